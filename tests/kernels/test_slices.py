"""Passes so long that they run in slices, between which Ctrl-C is seen."""

import numpy as np
import pytest
from solving import draw_matrix, store

from dbcd_sklearn.kernels.storage import outputs, packing, passes, row_products
from dbcd_sklearn.kernels.storage.matrix import Matrix

RNG = np.random.default_rng(0)
A = draw_matrix(RNG, 7, 1500, 0.9)
#: A table of lines can list the same few many times, at no cost in memory.
ROWS = RNG.integers(7, size=33_001)
V, W = RNG.normal(size=(1500, 4)), RNG.random((len(ROWS), 4))
MASS = np.array([np.bincount(ROWS, column) for column in W.T])


@pytest.mark.parametrize("storage", ["C-float32", "csr-float64-int32"])
def test_products(storage):
    lines = Matrix.of(store(A, storage)).lines.take(ROWS)
    v, w = V[:, 0].copy(), W[:, 0].copy()
    assert passes.dots(lines, v, 2) == pytest.approx((A @ v)[ROWS])
    assert passes.combine(lines, w, 3) == pytest.approx(MASS[0] @ A)
    product, total = passes.hessian_product(lines, v, 0.5, w, 2)
    assert product == pytest.approx(MASS[0] * (A @ v + 0.5) @ A)
    assert total == pytest.approx(MASS[0] @ (A @ v + 0.5))
    assert np.allclose(outputs.dots(lines, V, 2), (A @ V)[ROWS])
    assert np.allclose(outputs.combine(lines, W, 2), (MASS @ A).T)
    B, U = np.c_[A, np.ones(7)], RNG.standard_normal((1501, 8), np.float32)
    expected = B.T * MASS[0] @ B @ U
    found = outputs.hessian_product(lines, U, 8, None, w, None, False, 2)
    assert np.abs(found - expected).max() < 1e-3 * np.abs(expected).max()


def test_packing():
    lines, ids = Matrix.of(store(A, "csr-float32-int32")).lines.take(ROWS), np.arange(3, 1500, 50)
    counts, B = packing.count_indices(lines, 2), A[:, ids]
    assert np.array_equal(counts.sum(axis=0), np.bincount(ROWS) @ (A != 0))
    assert np.array_equal(packing.pack_sparse(lines, ids, counts)[0], B[ROWS].T[B[ROWS].T != 0])
    packed, v = row_products.PackedRows(lines, np.arange(1500), counts, lines.dtype), V[:, 0].copy()
    assert packed.times(v, 0) == pytest.approx((A @ v)[ROWS])
    dense, ids = Matrix.of(store(A, "C-float32")).lines.take(ROWS), np.arange(0, 1500, 4)
    assert np.array_equal(packing.pack_dense(dense, ids, 2), A[:, ids].astype("f")[ROWS].T)
