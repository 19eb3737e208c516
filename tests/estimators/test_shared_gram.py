"""Folds, targets and paths that are solved from one Gram matrix."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import linear_model
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import KFold, LeaveOneOut, RepeatedKFold, TimeSeriesSplit
from spoiled import MODELS, STORAGES, Draw

import dbcd_sklearn as dbcd
from dbcd_sklearn.solver import driver

NETS = [list(MODELS).index(name) for name in ("lasso", "positive", "elastic-net", "ridge")]
TIGHT = {"tol": 1e-10, "max_iter": 10**6}


@pytest.fixture
def handed_over(monkeypatch):
    """For each problem of a shared matrix, how many strengths it left to the driver."""
    counts, solve_path = [], driver.solve_path

    def spy(data, problem, strengths, *rest):
        counts.append(len(strengths))
        return solve_path(data, problem, strengths, *rest)

    monkeypatch.setattr(driver, "solve_path", spy)
    return counts


def table(n=90, p=12, seed=0):
    """With a constant column, a rare one, and one that lies far from zero."""
    rng = np.random.default_rng(seed)
    X = rng.normal(0.5, 1, (n, p)) * (rng.random((n, p)) < 0.7)
    X[:, 1] += X[:, 0]
    X[:, 3], X[:, 4], X[:, 5] = 2.0, np.arange(n) == 7, X[:, 5] + 300
    return X, X[:, :6] @ rng.normal(size=6) + rng.normal(size=n), rng.integers(0, 4, n) / 1.5


@pytest.mark.parametrize("store", STORAGES, ids=lambda store: store.__name__)
@pytest.mark.parametrize(
    "cv",
    [4, KFold(3, shuffle=True, random_state=0), TimeSeriesSplit(3), RepeatedKFold(random_state=0)],
    ids=["plain", "shuffled", "growing", "repeated"],
)
def test_held_out_errors_are_scikit_learns(store, cv, handed_over):
    X, y, weight = table()
    options = {"l1_ratio": [0.4, 1.0], "alphas": np.geomspace(1, 1e-3, 6), "cv": cv, **TIGHT}
    ours = dbcd.ElasticNetCV(**options).fit(store(X), y, weight)
    theirs = linear_model.ElasticNetCV(**options).fit(X, y, weight)
    assert set(handed_over) == {0}
    assert_allclose(ours.mse_path_, theirs.mse_path_, rtol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"standardize": True},
        {"standardize": True, "fit_intercept": False, "tol": 1e-8},
        {"positive": True},
        {"penalty_weights": np.r_[np.inf, np.linspace(0.5, 2, 11)]},
        {"cv": LeaveOneOut()},
    ],
    ids=lambda options: "-".join(options),
)
def test_folds_agree_with_fits_on_x_itself(options, handed_over):
    X, y, _ = table(40)
    model = dbcd.LassoCV(alphas=[0.5, 0.1, 0.01], cv=3, tol=1e-9).set_params(**options)
    shared = clone(model).fit(sparse.csr_array(X), y)
    assert handed_over.count(0) > len(handed_over) / 2
    plain = model.set_params(selection="random", random_state=0).fit(X, y)
    assert_allclose(shared.mse_path_, plain.mse_path_, rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("spoiled", ["column", "target"])
def test_an_outlier_in_one_fold_costs_the_others_no_digits(spoiled, standardize, handed_over):
    X, y, _ = table()
    (X[:, 0] if spoiled == "column" else y)[2] = 99999999
    model = dbcd.LassoCV(alphas=[0.5, 0.01], cv=3, tol=1e-9, standardize=standardize)
    shared = clone(model).fit(X, y)
    assert handed_over[0] == 2
    plain = model.set_params(selection="random", random_state=0).fit(X, y)
    assert_allclose(shared.mse_path_[:, 0], plain.mse_path_[:, 0], rtol=1e-6)


def test_tiny_held_out_errors_keep_their_digits(handed_over):
    X = np.random.default_rng(0).normal(size=(300, 4))
    y = X @ [1, 2, 3, 4]
    model = dbcd.LassoCV(alphas=[1e-7, 1e-8], cv=3, tol=1e-9).fit(X, y)
    assert handed_over == [0, 0, 0, 0]
    train = X[100:] - X[100:].mean(axis=0)
    bias = np.linalg.solve(train.T @ train / 200, np.full(4, 1e-8))
    expected = np.mean(((X[:100] - X[100:].mean(axis=0)) @ bias) ** 2)
    assert model.mse_path_[1, 0] == pytest.approx(expected, rel=1e-2, abs=0)


@pytest.mark.parametrize("l1_ratio", [1.0, 0.5])
def test_a_path_with_more_columns_than_rows_and_repeated_ones(l1_ratio, handed_over):
    rng = np.random.default_rng(0)
    X = np.tile(rng.normal(size=(30, 50)), 2)
    y = X[:, :5].sum(axis=1) + rng.normal(size=30)
    alphas, coefs, gaps = dbcd.enet_path(X, y, l1_ratio=l1_ratio, alphas=30, tol=1e-10)
    assert handed_over == [0]
    assert gaps.max() <= 1e-10 * y @ y / 30
    slopes = X.T @ (y[:, None] - X @ coefs) / 30 / alphas - (1 - l1_ratio) * coefs
    assert np.abs(slopes).max() <= l1_ratio + 1e-3
    assert_allclose(slopes[coefs != 0], l1_ratio * np.sign(coefs[coefs != 0]), atol=1e-3)


@pytest.mark.parametrize("store", STORAGES, ids=lambda store: store.__name__)
def test_each_of_many_targets_gets_its_own_model(store, handed_over):
    X, y, weight = table()
    Y = y[:, None] * np.arange(1, 7) + X[:, 6:] * 3
    ours = dbcd.Lasso(0.05, warm_start=True, **TIGHT).fit(store(X), Y, weight)
    theirs = linear_model.Lasso(0.05, **TIGHT).fit(X, Y, weight)
    assert_allclose(ours.predict(X), theirs.predict(X), atol=1e-3)
    assert min(ours.n_iter_) > 0
    assert ours.fit(store(X), Y, weight).n_iter_ == [0] * 6
    assert handed_over == [0] * 12


def test_the_gap_stays_true_on_spoiled_columns(handed_over):
    for seed in (len(MODELS) * k + net for k in range(25) for net in NETS):
        draw = Draw(seed, n_jobs=1)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            model = clone(draw.estimator).fit(
                draw.store(draw.X), np.c_[-draw.y, draw.y], draw.weight
            )
        model.coef_, model.dual_gap_ = model.coef_[1], model.dual_gap_[1]
        model.intercept_ = np.ravel(model.intercept_)[-1]
        assert draw.judge(model) == "good", str(draw)
    assert handed_over.count(0) > 50 and handed_over.count(1) > 10


def test_one_tall_fit_needs_no_check_on_x(handed_over):
    X, y, weight = table(n=90_000)
    ours = dbcd.ElasticNet(0.01, tol=1e-6).fit(X, y, weight)
    theirs = linear_model.ElasticNet(0.01, precompute=True, **TIGHT).fit(X, y, weight)
    assert handed_over == [0]
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-4)
