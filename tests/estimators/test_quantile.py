"""Quantile regression against scikit-learn's linear program, and against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import linear_model
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import mean_pinball_loss

import dbcd_sklearn as dbcd


def data(n, p):
    rng = np.random.default_rng(0)
    X = rng.normal(0.5, 1, (n, p)) * (rng.random((n, p)) < 0.6)
    return X, 3 + X[:, :3] @ [2, -1, 0.5] + rng.standard_t(2, n), rng.integers(0, 4, n) / 1.7


def objective(model, X, y, weight=None):
    loss = mean_pinball_loss(y, model.predict(X), sample_weight=weight, alpha=model.quantile)
    return loss + model.alpha * np.abs(model.coef_).sum()


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize(
    ("shape", "quantile", "alpha", "options"),
    [
        ((200, 8), 0.5, 0, {}),
        ((200, 8), 0.9, 0.02, {}),
        ((200, 8), 0.02, 0.001, {}),
        ((200, 8), 0.3, 5, {}),
        ((200, 8), 0.7, 0.02, {"tau": 0.5, "n_jobs": 2}),
        ((60, 300), 0.4, 0.03, {}),
        ((300, 120), 0.8, 0.01, {}),
    ],
)
def test_reaches_the_linear_program(shape, quantile, alpha, options, fit_intercept):
    X, y, weight = data(*shape)
    shared = {"quantile": quantile, "alpha": alpha, "fit_intercept": fit_intercept}
    theirs = linear_model.QuantileRegressor(**shared).fit(X, y, weight)
    best = objective(theirs, X, y, weight)
    for store in (np.asarray, sparse.csc_array):
        ours = dbcd.QuantileRegressor(**shared, **options).fit(store(X), y, weight)
        assert -1e-12 <= objective(ours, X, y, weight) - best <= ours.dual_gap_ + 1e-12
        assert ours.dual_gap_ <= 1.01e-6 * best
        assert np.count_nonzero(ours.coef_) <= np.count_nonzero(theirs.coef_) + 2
    assert_array_equal(ours.to_sklearn().predict(X), ours.predict(X))


def test_a_ridge_on_the_median_is_the_svr():
    X, y, _ = data(100, 5)
    shared = {"fit_intercept": False, "tol": 1e-11}
    ours = dbcd.QuantileRegressor(alpha=0.05, l1_ratio=0, **shared).fit(X, y)
    assert_allclose(ours.coef_, dbcd.LinearSVR(C=0.1, **shared).fit(X, y).coef_, atol=1e-4)


def test_a_path_starts_from_the_quantile_of_y():
    X, y, _ = data(101, 5)
    path = dbcd.fit_path(dbcd.QuantileRegressor(quantile=0.255, tol=1e-10), X, y, 2, eps=0.98)
    empty = path.model(0).set_params(alpha=1.001 * path.strengths[0]).fit(X, y)
    assert not empty.coef_.any()
    assert_allclose(empty.intercept_, np.sort(y)[25], atol=1e-6)
    assert path.model(1).coef_.any()


@pytest.mark.parametrize("alpha", [0, 0.01])
@pytest.mark.parametrize("slope", [0, 2])
def test_targets_without_noise(slope, alpha):
    X = data(50, 3)[0]
    model = dbcd.QuantileRegressor(alpha=alpha).fit(X, 7 + slope * X[:, 0])
    assert_allclose([*model.coef_, model.intercept_], [slope, 0, 0, 7], atol=1e-5)


def test_an_outlier_does_not_end_the_fit_early():
    X, y, _ = data(400, 3)
    near, far = (dbcd.QuantileRegressor(alpha=0.01).fit(X, [top, *y[1:]]) for top in (100, 1e10))
    assert_allclose(far.coef_, near.coef_, atol=5e-3)


def test_dependent_columns_without_a_penalty():
    X, y, _ = data(400, 3)
    levels = np.eye(4)[np.arange(400) % 4]
    ours = dbcd.QuantileRegressor(alpha=0).fit(np.c_[X, levels], y)
    theirs = linear_model.QuantileRegressor(alpha=0).fit(np.c_[X, levels], y)
    excess = objective(ours, np.c_[X, levels], y) - objective(theirs, np.c_[X, levels], y)
    assert excess <= ours.dual_gap_ + 1e-12
    # A coefficient of 1e11 would fit y far better, and no gap may deny that.
    with pytest.warns(ConvergenceWarning, match="nearly dependent"):
        ours.fit(np.c_[X, X[:, 0] + 1e-11 * y], y)
    assert np.isnan(ours.dual_gap_)


def test_bad_arguments():
    X, y, _ = data(20, 3)
    with pytest.raises(ValueError, match="'quantile' parameter"):
        dbcd.QuantileRegressor(quantile=1).fit(X, y)
    with pytest.warns(UserWarning, match="presolve"):
        dbcd.QuantileRegressor(solver_options={"presolve": False}).fit(X, y)


@pytest.mark.parametrize("seed", range(8))
def test_wide_data_with_uneven_weights(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(100, 300))
    y, weight = X[:, :5].sum(axis=1) + rng.normal(size=100), rng.lognormal(0, 2, 100)
    ours = dbcd.QuantileRegressor(alpha=0.01).fit(X, y, weight)
    theirs = linear_model.QuantileRegressor(alpha=0.01).fit(X, y, weight)
    assert ours.converged_
    assert objective(ours, X, y, weight) == pytest.approx(objective(theirs, X, y, weight), 1e-6)


def tied(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(200, 12))
    return X, np.round(rng.choice([0.2, 1]) * X[:, 0] + rng.normal(size=200) * rng.choice([0.3, 1]))


@pytest.mark.parametrize("alpha", [0.003, 0.03, 0.1])
def test_tied_targets_give_exact_zeros(alpha):
    for seed in range(15):
        X, y = tied(seed)
        ours = dbcd.QuantileRegressor(alpha=alpha).fit(X, y)
        theirs = linear_model.QuantileRegressor(alpha=alpha).fit(X, y)
        assert_array_equal(ours.coef_ != 0, np.abs(theirs.coef_) > 1e-12, f"seed {seed}")


@pytest.mark.parametrize("n_free", [0, 2])
@pytest.mark.parametrize("quantile", [0.3, 0.5])
def test_the_first_model_of_a_path_is_empty(quantile, n_free):
    model = dbcd.QuantileRegressor(quantile=quantile, penalty_weights=np.arange(12) >= n_free)
    for seed in range(15):
        X, y = tied(seed)
        y += seed % 3 * np.random.default_rng(seed).normal(size=200)
        assert not dbcd.fit_path(model, X, y, 2).model(0).coef_[n_free:].any(), seed


def test_a_fit_that_passes_through_most_rows_converges():
    for seed in range(40):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(70, 10)).round()
        y = X[:, 0] + rng.normal(size=70) * (rng.random(70) < 0.2)
        assert dbcd.QuantileRegressor(alpha=1e-4).fit(X, y, rng.lognormal(0, 3, 70)).converged_
