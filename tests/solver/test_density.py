"""A matrix whose storage does not suit its density is fitted from a copy, with the same result."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import linear_model

from dbcd_sklearn import Lasso
from dbcd_sklearn.solver.data.dataset import Dataset


def table(share):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2500, 100)) * (rng.random((2500, 100)) < share)
    return X, X[:, :5].sum(axis=1) + rng.normal(size=2500)


@pytest.mark.parametrize("store", [np.array, np.asfortranarray, sparse.csr_array, sparse.csc_array])
@pytest.mark.parametrize("share", [0.05, 0.9])
def test_the_storage_follows_the_density(store, share):
    X, y = table(share)
    assert Dataset(store(X)).sparse == (share < 0.5)
    best = linear_model.Lasso(0.005, tol=1e-12).fit(X, y)
    assert_allclose(Lasso(0.005, tol=1e-12).fit(store(X), y).coef_, best.coef_, atol=1e-7)


def test_indices_are_checked_before_a_dense_copy_is_made():
    X, y = table(0.9)
    X = sparse.csr_array(X)
    X.indices[-1] = 10**9
    with pytest.raises(ValueError, match="ind"):
        Lasso().fit(X, y)
