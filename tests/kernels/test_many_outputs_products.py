"""Products with many outputs, and arithmetic on their columns, against NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from solving import draw_matrix, store

from dbcd_sklearn.kernels.descent import columns
from dbcd_sklearn.kernels.storage import outputs, packing
from dbcd_sklearn.kernels.storage.matrix import Matrix


@pytest.mark.parametrize(
    "storage", ["C-float64", "C-float32", "C-int8", "csr-float64-int32", "csr-float32-int64"]
)
@pytest.mark.parametrize(("n", "p", "k"), [(1, 1, 1), (37, 16, 3), (50, 4200, 11), (700, 47, 41)])
def test_products(storage, n, p, k):
    rng = np.random.default_rng(0)
    A = (4 * draw_matrix(rng, n, p)).round()
    X, width = store(A, storage), -(-k // 8) * 8
    lines, shift = Matrix.of(X).lines, None if sparse.issparse(X) else rng.normal(size=p)
    B = np.c_[A if shift is None else A - shift, np.ones(n)]
    V, shares = np.zeros((p + 1, width), "f"), np.zeros((n, width), "f")
    V[:, :k], shares[:, :k] = rng.normal(size=(p + 1, k)), rng.dirichlet(np.ones(k), n)
    U, weights = B @ V, rng.random(n)
    for coupled in (False, True):
        bent = shares * (U - coupled * (shares * U).sum(axis=1, keepdims=True))
        found = outputs.hessian_product(lines, V, k, shift, weights, shares, coupled, 3)
        assert_allclose(found, B.T * weights @ bent, atol=1e-5 * np.abs(B.T @ U).max())
    V = V[:-1].astype(float)
    assert_allclose(outputs.dots(lines, V, 3, None, shift), B[:, :-1] @ V, atol=1e-9)
    assert_allclose(
        outputs.combine(lines, U, 3, None, shift, True), B[:, :-1].T ** 2 @ U, atol=1e-6
    )


@pytest.mark.parametrize("dtype", ["f", "d"])
@pytest.mark.parametrize("shape", [(5,), (70_001,), (3, 8), (9001, 24), (7, 200)])
def test_arithmetic_on_columns(dtype, shape):
    u, v, each = np.random.default_rng(0).standard_normal((3, *shape), dtype)
    assert_allclose(columns.dots(u, v, 2), (u.astype(float) * v).sum(axis=0), atol=1e-3)
    for factors in (each, each[0]):
        expected = u + factors * v
        columns.add(u, factors, v, 2)
        assert_allclose(u, expected, atol=1e-5)
    if u.ndim == 2:
        u[:, 5:] = 0
        expected = u[:, :5] - u[:, :5].mean(axis=1, keepdims=True)
        columns.centre_rows(u, 5, 2)
        assert_allclose(u[:, :5], expected, atol=1e-5)
        assert not u[:, 5:].any()


def test_rounding_refuses_what_float32_cannot_square():
    A = np.random.default_rng(0).normal(size=(9, 5))
    assert np.array_equal(packing.rounded(Matrix.of(A).lines, 2), A.astype("f"))
    A[8, 4] = 1e20
    assert packing.rounded(Matrix.of(A).lines, 2) is None
