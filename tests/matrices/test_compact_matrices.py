"""`one_hot`, `hstack` and the matrix that they return."""

import numpy as np
import pandas as pd
import pytest
from matrix_forms import FORMS, draw
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.preprocessing import StandardScaler

from dbcd_sklearn import Lasso, matrices
from dbcd_sklearn.matrices.conversion import read_matrix


@pytest.mark.parametrize("form", FORMS)
def test_shape_rows_products_and_csr(form):
    (X, A), rng = draw(form, 30), np.random.default_rng(0)
    X = matrices.hstack([X])
    keys = (
        slice(None),
        slice(4, -3),
        slice(9, 2),
        slice(None, None, -2),
        A[:, 1] > 0,
        [3, -1, 3],
        [],
    )
    for key in keys:
        part, csr = X[key], X[key, ...].tocsr()
        assert part.shape == A[key].shape and csr.has_canonical_format and csr.data.all()
        assert_array_equal(csr.toarray(), A[key])
        for shape in ((), (1,), (5,), (0,)):
            factor = rng.normal(size=(A.shape[1], *shape))
            assert_allclose(part @ factor, A[key] @ factor, atol=1e-12)


def test_nothing_is_copied():
    wide, codes = np.ones((6, 8), np.int8), np.zeros((6, 4), np.uint8)
    given = [wide[:, :3], np.asfortranarray(wide).view(bool), sparse.csc_array(wide)]
    X = matrices.hstack([*given, matrices.hstack([matrices.one_hot(codes[:, ::2])])])
    sources = wide, given[1], given[2].data, given[2].indices, given[2].indptr, codes
    assert all(map(np.shares_memory, X.stored_arrays, sources))
    assert np.shares_memory(X[2:5].stored_arrays[-1], codes)


def test_levels():
    codes = np.array([[0, -1, 4], [2, -1, 0]])
    assert matrices.one_hot(codes).shape == (2, 8)
    assert matrices.one_hot(codes, 5).shape == (2, 15)
    assert matrices.one_hot(codes[:0], [3, 1, 5]).shape == (0, 9)
    assert matrices.one_hot([-1, -1]).tocsr().shape == (2, 0)
    assert_array_equal(matrices.one_hot(codes.astype(">i2")) @ np.arange(8), [7, 5])


@pytest.mark.parametrize(
    ("codes", "n_levels", "cause"),
    [
        ([0.0, 1.0], None, "must be integers"),
        (["a"], None, "must be integers"),
        ([[[0]]], None, "one or two dimensions"),
        (np.ma.masked_equal([0, 1], 1), None, "masked"),
        ([[0, 1], [0, 3]], 3, "code 3 in row 1 is out of range.* number 1 "),
        (np.uint64([2**63]), 3, "out of range"),
        ([2**40], None, "hashes"),
        ([0], 1.5, "whole numbers"),
        ([0], -1, "not negative"),
        ([[0, 0]], [1, 1, 1], "each of the 2 fields"),
    ],
)
def test_bad_codes(codes, n_levels, cause):
    with pytest.raises(ValueError, match=cause):
        matrices.one_hot(codes, n_levels)


def test_bad_blocks_and_bad_uses():
    X = matrices.one_hot([0, 1, 2])
    for call, kind, cause in [
        (lambda: matrices.hstack([]), ValueError, "at least one"),
        (lambda: matrices.hstack(np.eye(3)), TypeError, "list of matrices"),
        (lambda: matrices.hstack([X, np.eye(2)]), ValueError, "block 1 has 2"),
        (lambda: matrices.hstack([X, np.ones(3)]), ValueError, "2D array"),
        (lambda: X[3], IndexError, "Row 3 is out of range"),
        (lambda: X[:, 0], IndexError, "Only the rows"),
        (lambda: X[[True]], IndexError, "mask"),
        (lambda: X[[0.5]], IndexError, "integers"),
        (lambda: X @ np.ones(2), ValueError, "cannot be multiplied"),
        (lambda: X @ np.ones(3, complex), TypeError, "real numbers"),
        (lambda: StandardScaler().fit(X), TypeError, "tocsr"),
        (lambda: Lasso().fit(X[:0], []), ValueError, "at least one row"),
        (lambda: Lasso().fit(X, [1, 2, 3]).predict(matrices.one_hot([1])), ValueError, "2 feat"),
    ]:
        with pytest.raises(kind, match=cause):
            call()


def test_every_block_is_checked_at_each_use():
    codes, numbers, words = np.array([0, 1, 2]), np.ones((3, 1)), sparse.csr_array(np.eye(3))
    X, y = matrices.hstack([numbers, matrices.one_hot(codes), words]), [1, 2, 3]
    model = Lasso().fit(X, y)
    for array, value, cause in [
        (codes, 3, "code 3 in row 1"),
        (numbers, np.nan, "NaN"),
        (words.indices, 7, "index that is out of range"),
        (words.indptr, 9, "index pointer"),
    ]:
        kept, array[1] = array[1].copy(), value
        for use in (model.predict, lambda X: Lasso().fit(X, y)):
            with pytest.raises(ValueError, match=cause):
                use(X)
        array[1] = kept


def test_duplicate_bytes_add_up_without_overflow():
    twice = sparse.csr_array((np.int8([100, 100, 1]), [0, 0, 0], [0, 2, 3, 3]), (3, 1))
    expected = Lasso(0.01).fit([[200], [1], [0]], [3, 1, 0]).coef_
    for X in (twice, matrices.hstack([twice, np.zeros((3, 1))])):
        assert Lasso(0.01).fit(X, [3, 1, 0]).coef_[0] == pytest.approx(expected[0])
    assert twice.nnz == 3


def test_booleans_are_one_whatever_their_bytes():
    flags = np.uint8([[255, 0], [1, 7]]).view(bool)
    assert_array_equal(matrices.hstack([flags]) @ [1, 10], [1, 11])


def test_a_frame_of_bytes_is_not_widened():
    frame = pd.DataFrame({"a": [True, False], "b": [True, True]})
    assert read_matrix(frame).itemsize == read_matrix(frame.astype(np.int8)).itemsize == 1
    assert_array_equal(read_matrix(frame.assign(c=np.int8(-1))), [[1, 1, -1], [0, 1, -1]])
