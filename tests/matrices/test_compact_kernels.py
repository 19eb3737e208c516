"""What the solver asks of a matrix, in every compact storage, against NumPy."""

import numpy as np
import pytest
from matrix_forms import FORMS, draw
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from dbcd_sklearn import matrices
from dbcd_sklearn.kernels.storage import outputs, packing, passes
from dbcd_sklearn.kernels.storage.inspection import checked_matrix
from dbcd_sklearn.kernels.storage.lines import Lines
from dbcd_sklearn.kernels.storage.matrix import Matrix

every_form = pytest.mark.parametrize("form", FORMS)
#: Around the sizes of a reader and of a tile, and enough for threads.
SHAPES = pytest.mark.parametrize(("n_rows", "n_threads"), [(1, 1), (49, 1), (513, 1), (4003, 3)])


def wrap(X):
    return checked_matrix(matrices.hstack([X]).blocks, 1)[1]


def as_array(lines):
    values, indices = packing.flatten(lines, np.int64)
    if not lines.index_bytes:
        return values.reshape(lines.n_lines, lines.length)
    indptr = np.r_[0, np.cumsum(lines.sizes())]
    return sparse.csr_array((values, indices, indptr), (lines.n_lines, lines.length)).toarray()


def assert_close(actual, expected):
    assert_allclose(actual, expected, rtol=0, atol=1e-11 * np.abs(expected).max(initial=1))


@every_form
@SHAPES
def test_products(form, n_rows, n_threads):
    (X, A), rng = draw(form, n_rows), np.random.default_rng(1)
    matrix, v = wrap(X), rng.normal(size=A.shape[1])
    w = rng.random(n_rows) * (rng.random(n_rows) < 0.8)
    # Only a column that stores every row may be shifted.
    full = matrix.column_sizes(n_threads) == n_rows
    for shift in (np.zeros(len(v)), full * rng.normal(size=len(v))):
        B = A - shift
        assert_close(matrix.times(v, n_threads, shift), B @ v)
        assert_close(matrix.transposed_times(w, n_threads, shift), w @ B)
        assert_close(matrix.column_moments(w, shift, n_threads), [w @ B, w @ B**2])
        ids = rng.permutation(len(v))[:7]
        for chosen in (ids, ids[:2], np.arange(len(v))[:20]):
            C = np.column_stack([B[:, chosen], np.ones(n_rows)])
            panel = matrix.gram_panel(chosen, 1, shift[chosen], w, None, n_threads)
            assert_close(panel, ((C.T * w) @ C)[1:])
    assert_close(matrix.times(v, n_threads), A @ v)
    assert_close(matrix.hessian_product(v, 2.0, w, n_threads)[0], (w * (A @ v + 2)) @ A)
    rows, many = matrix.row_lines(n_threads), rng.normal(size=(len(v), 8))
    assert_close(passes.squares(rows, v, n_threads), A**2 @ v)
    assert_close(outputs.dots(rows, many, n_threads), A @ many)
    assert_close(outputs.combine(rows, A @ many, n_threads), A.T @ (A @ many))
    listed = Matrix(rows.take(np.arange(n_rows)[::-1].copy()), True)
    assert_close(listed.times(v, n_threads), (A @ v)[::-1])
    assert_close(listed.column_moments(w, 0 * v, n_threads), [w[::-1] @ A, w[::-1] @ A**2])


@every_form
@SHAPES
def test_chosen_rows_and_columns(form, n_rows, n_threads):
    (X, A), rng = draw(form, n_rows), np.random.default_rng(1)
    matrix = wrap(X)
    for _ in range(3):
        ids = rng.permutation(A.shape[1])[:9]
        assert_array_equal(as_array(matrix.columns(ids, n_threads)), A[:, ids].T)
    assert_array_equal(as_array(matrix.row_lines(n_threads)), A)
    part, v = matrix.row_span(n_rows // 3, n_rows, n_threads), rng.normal(size=A.shape[1])
    assert_close(part.times(v, n_threads), A[n_rows // 3 :] @ v)
    if matrix.sparse and matrix.by_rows:
        assert_close(matrix.packed_rows(ids, n_threads).times(v[:9], 0), A[:, ids] @ v[:9])


@pytest.mark.parametrize("dtype", [np.int8, np.uint8])
@pytest.mark.parametrize("length", [1, 3, 4, 7, 8, 9, 13, 256])
def test_bytes_are_read_over_their_whole_range(dtype, length):
    rng = np.random.default_rng(0)
    A = rng.permutation(256 * length).astype(dtype).reshape(256, length)
    v, w = rng.normal(size=length), rng.normal(size=256)
    for X in (A, sparse.csr_array(A)):
        assert_close(passes.dots(Matrix.of(X).lines, v, 1), A.astype(float) @ v)
        assert_close(passes.combine_powers(Matrix.of(X).lines, w, 2, 1), w @ A.astype(float) ** 2)


def test_lines_of_different_storage_make_one_list():
    A = np.array([[-3, 0, 5], [200, 1, 0], [0, 0.5, 0]])
    parts = [A[:1].astype(np.int8), A[1:2].astype(np.uint8), sparse.csr_array(A[2:])]
    lines = [Matrix.of(part).lines for part in parts]
    assert Lines.joined(lines[:2]).dtype == np.float32
    assert_array_equal(as_array(Lines.joined(lines[:2])), A[:2])
    assert_array_equal(as_array(Lines.joined(lines)), A)
    renumbered = packing.renumber(Lines.joined(lines), np.int32([2, 0, 1]), 3)
    assert_array_equal(as_array(renumbered), A[:, [1, 2, 0]])


def test_packed_columns_keep_their_own_types():
    matrix = wrap(draw("covariates", 40)[0])
    assert matrix.columns(np.arange(3, 20), 1).dtype == np.int8
    assert matrix.copy_bytes(np.array([0, 5, 21])) == 40 * (8 + 1 + 4)


def test_a_code_that_changes_after_the_check_is_not_followed():
    codes = np.array([0, 1, 2], dtype=np.int32)
    matrix = wrap(matrices.one_hot(codes))
    codes[1] = 2**31 - 1
    assert_array_equal(matrix.times(np.array([1.0, 2, 3]), 1), [1, 0, 3])
    assert_array_equal(matrix.transposed_times(np.ones(3), 1), [1, 0, 1])
    assert_array_equal(as_array(matrix.lines), np.diag([1, 0, 1]))


@pytest.mark.parametrize("form", ["int8", "covariates"])
def test_the_cache_of_columns_is_bounded(form):
    X, A = draw(form, 50)
    matrix = wrap(X)
    matrix.cache_bytes = 6 * 50
    for first in [*range(3, 18), *range(3, 18)]:
        ids = np.arange(first, first + 3)
        assert_array_equal(as_array(matrix.columns(ids, 1)), A[:, ids].T)
        assert 3 <= matrix._packed.n_lines <= 6


@pytest.mark.parametrize(("n_rows", "index_type"), [(2**16, "u2"), (2**16 + 1, "i4")])
@pytest.mark.parametrize(
    ("last", "dtype"), [(1, "u1"), (255, "u1"), (256, "f4"), (-1, "f4"), (0.5, "f4"), (0.1, "f8")]
)
def test_working_columns_take_the_fewest_bytes_that_are_exact(n_rows, index_type, last, dtype):
    X = sparse.csr_array(([1.0, 1, last], ([0, 9, n_rows - 1], [1, 0, 1])), (n_rows, 2))
    columns, vectors = Matrix.of(X).columns(np.arange(2), 1), np.arange(8.0).reshape(2, 4)
    assert (columns.dtype, columns.index_dtype) == (dtype, index_type)
    assert_array_equal(as_array(columns), X.T.toarray())
    assert_close(outputs.combine(columns, vectors, 1), X @ vectors)
    assert_close(passes.dots(columns, np.arange(n_rows, dtype=float), 1), X.T @ np.arange(n_rows))


def test_rows_of_very_different_sizes_and_sources():
    """A reader copies short rows many at a time, a long one alone, and the longest not at all."""
    rng = np.random.default_rng(0)
    words = rng.random((120, 5000)) < rng.choice(
        [0, 0.002, 0.3, 1], (120, 1), p=[0.1, 0.8, 0.05, 0.05]
    )
    codes = rng.integers(4, size=(120, 2)) - (rng.random((120, 2)) < 0.03) * 9
    A = np.hstack([words, codes[:, :1] == np.arange(4), codes[:, 1:] == np.arange(4)])
    with_words = wrap(matrices.hstack([sparse.csr_array(words), matrices.one_hot(codes, 4)])).lines
    without = wrap(matrices.one_hot(np.c_[np.zeros(120, int), codes], [5000, 4, 4])).lines
    B = np.hstack([np.eye(1, 5000).repeat(120, axis=0), A[:, 5000:]])
    plain = Matrix.of(sparse.csr_array(A[:3], dtype=float)).lines
    assert_array_equal(as_array(with_words), A)
    lines, expected = (
        Lines.joined([without, with_words, plain, without]),
        np.vstack([B, A, A[:3], B]),
    )
    for order in (np.arange(len(expected)), rng.permutation(len(expected))):
        assert_array_equal(as_array(lines.take(order)), expected[order])
