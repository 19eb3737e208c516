"""Entries that a sparse matrix stores for one cell add up, wherever it is read."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from dbcd_sklearn import Lasso, PathSearchCV, matrices

SHAPE = 60, 7


def repeating(layout, dtype, n_entries=500):
    """A matrix with unsorted, repeated entries whose sums overflow integers, and its dense form."""
    rng = np.random.default_rng(0)
    places = [rng.integers(length, size=n_entries) for length in SHAPE]
    places[0][:60] = places[1][:60] = 3
    top = np.iinfo(dtype).max if np.dtype(dtype).kind in "iu" else 9
    values = (top * rng.uniform(0.5, 0.9, n_entries)).astype(dtype)
    dense = np.zeros(SHAPE)
    np.add.at(dense, tuple(places), values.astype(float))
    if layout == "coo":
        return sparse.coo_array((values, tuple(places)), SHAPE), dense
    outer, inner = places[::-1] if layout == "csc" else places
    order = outer.argsort(kind="stable")
    pointers = np.searchsorted(outer[order], np.arange(SHAPE[layout == "csc"] + 1))
    values = values[order, None, None] if layout == "bsr" else values[order]
    return getattr(sparse, f"{layout}_array")((values, inner[order], pointers), SHAPE), dense


def targets(dense):
    return dense / dense.std() @ np.random.default_rng(1).normal(size=(dense.shape[1], 2))


@pytest.mark.parametrize("dtype", ["?", "i1", "u1", "i2", "i8", "f4", "f8"])
@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr"])
def test_fit_predict_and_save_agree_with_the_dense_form(layout, dtype, tmp_path):
    X, A = repeating(layout, dtype)
    before, y, ones = X.data.copy(), targets(A), np.ones((len(A), 1), np.int8)
    joined, wide = matrices.hstack([X, ones]), np.c_[A, ones]
    matrices.save(joined, tmp_path)
    for given, dense in [(X, A), (joined, wide), (matrices.load(tmp_path), wide)]:
        for target in (y, y[:, 0]):
            model = Lasso(0.01, standardize=True, tol=1e-10)
            expected = model.fit(dense, target).predict(dense)
            assert_allclose(model.predict(given), expected, atol=1e-4)
            assert_allclose(model.fit(given, target).predict(dense), expected, atol=1e-3)
    assert_allclose(joined.tocsr().toarray(), wide, rtol=1e-6)
    assert_allclose(joined[[3, 3, 9]] @ np.ones(8), wide[[3, 3, 9]].sum(axis=1), rtol=1e-6)
    assert_array_equal(X.data, before)


@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_searches_score_the_sums(layout):
    X, A = repeating(layout, "i1")
    y, search = targets(A)[:, 0], PathSearchCV(Lasso(tol=1e-10), cv=3)
    expected = search.fit(A, y).cv_results_["mean_test_score"]
    for given in (X, matrices.hstack([X, np.zeros((len(A), 1))])):
        assert_allclose(search.fit(given, y).cv_results_["mean_test_score"], expected, atol=1e-4)


def test_a_sum_that_is_infinite_is_refused():
    X = sparse.csr_array(([1e308, 1e308, 1.0], [0, 0, 0], [0, 2, 3]), (2, 1))
    with pytest.raises(ValueError, match="infinity"):
        Lasso().fit(X, [0, 1])
