"""A fit must not end while a large part of the objective hides the rest."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import dbcd_sklearn as dbcd


def one_strong_feature(n, p, strong):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, p))
    coef = np.r_[strong, np.ones(5), np.zeros(p - 6)]
    return X, X @ coef + rng.normal(size=n) / 10, coef


@pytest.mark.parametrize("strong", [30, 1e3, 1e5])
@pytest.mark.parametrize("shape", [(200, 500), (400, 20), (300, 3000)])
@pytest.mark.parametrize("store", [np.asarray, sparse.csc_array])
def test_weak_features_are_found_beside_a_strong_one(store, shape, strong):
    X, y, coef = one_strong_feature(*shape, strong)
    found = {
        "lasso": dbcd.Lasso(0.05).fit(store(X), y).coef_,
        "groups": dbcd.GroupLasso(2, alpha=0.05).fit(store(X), y).coef_,
        "rounds": dbcd.Lasso(0.05, tau=8).fit(store(X), y).coef_,
        "path": dbcd.lasso_path(store(X), y, alphas=np.geomspace(strong, 0.05, 12))[1][:, -1],
        "tasks": dbcd.MultiTaskLasso(0.05).fit(X, np.c_[y, y]).coef_[0],
    }
    for name, values in found.items():
        assert_allclose(values, coef, atol=0.25, err_msg=name)


@pytest.mark.parametrize("seed", range(3))
def test_an_svm_on_columns_with_large_means(seed):
    rng = np.random.default_rng(seed)
    Z = rng.normal(size=(600, 200))
    X, y = Z + 10 ** (6 * rng.random(200)), Z[:, 0] > 0
    model = dbcd.LinearSVC(C=1e4).fit(X, y)
    assert model.converged_
    assert model.score(X, y) == 1
