"""Under a very strong or a very weak penalty, a start can meet `tol` far from the optimum."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import linear_model
from sklearn.model_selection import KFold, StratifiedKFold

import dbcd_sklearn as dbcd


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("C", [1e-4, 1e-7])
def test_a_strong_ridge(C, n_classes):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(400, 1))
    y = np.digitize(X[:, 0] + 3 * rng.normal(size=400), [0, 2][: n_classes - 1])
    best = linear_model.LogisticRegression(C=C, solver="newton-cg", tol=1e-12).fit(X, y)
    close = 0.01 * np.abs(best.coef_).max()
    assert_allclose(dbcd.LogisticRegression(C=C).fit(X, y).coef_, best.coef_, atol=close)
    search = dbcd.LogisticRegressionCV(Cs=[C, 2 * C], use_legacy_attributes=False).fit(X, y)
    assert search.C_ == C
    assert_allclose(search.coef_, best.coef_, atol=close)
    train = next(StratifiedKFold().split(X, y))[0]
    best.set_params(C=2 * C).fit(X[train], y[train])
    assert_allclose(search.coefs_paths_[0, 0, 1, :, :1], best.coef_, atol=2 * close)


def test_a_strong_ridge_on_least_squares():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(100, 3)), rng.normal(size=100)
    best = linear_model.Ridge(100 * 1e5).fit(X, y)
    assert_allclose(dbcd.ElasticNet(1e5, l1_ratio=0).fit(X, y).coef_, best.coef_, rtol=0.01)
    tasks = dbcd.MultiTaskElasticNet(1e5, l1_ratio=0).fit(X, np.c_[y, -y])
    assert_allclose(tasks.coef_, [best.coef_, -best.coef_], rtol=0.01)


@pytest.mark.parametrize(("seed", "count"), [(0, 100), (1, 30), (2, 10)])
def test_a_lasso_path_down_to_interpolation(seed, count):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(60, 150))
    y = X[:, :5] @ rng.normal(0, 3, 5) + rng.normal(size=60)
    alphas = np.geomspace(1, 1e-5, count)
    errors = dbcd.LassoCV(alphas=alphas).fit(X, y).mse_path_
    for found, (train, test) in zip(errors.T, KFold().split(X), strict=True):
        A, b = X - X[train].mean(axis=0), y - y[train].mean()
        knots, _, exact = linear_model.lars_path(A[train], b[train], method="lasso")
        coefs = np.array([np.interp(alphas, knots[::-1], row[::-1]) for row in exact])
        assert_allclose(found, ((b[test, None] - A[test] @ coefs) ** 2).mean(axis=0), rtol=0.01)
