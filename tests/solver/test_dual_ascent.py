"""Sweeps of the dual of a smooth loss, with which a large GLM under a ridge starts."""

from contextlib import contextmanager
from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import logsumexp
from sklearn import linear_model
from sklearn.base import clone

import dbcd_sklearn as dbcd
from dbcd_sklearn.solver.newton import dual_ascent, proximal_newton

MODELS = {
    "logistic": dbcd.LogisticRegression(C=2),
    "liblinear": dbcd.LogisticRegression(solver="liblinear", intercept_scaling=3),
    "no intercept": dbcd.LogisticRegression(fit_intercept=False),
    "multinomial": dbcd.LogisticRegression(C=0.5),
    "poisson": dbcd.PoissonRegressor(alpha=1e-3),
    "gamma": dbcd.GammaRegressor(alpha=1e-3),
    "tweedie": dbcd.TweedieRegressor(power=1.5, alpha=1e-3),
}


@contextmanager
def swept():
    """Treat small data as large."""
    with (
        mock.patch.object(proximal_newton, "may_ascend", return_value=True),
        mock.patch.object(dual_ascent, "ascent_budget", return_value=300),
        mock.patch.object(dual_ascent, "parts_for", lambda work, n_threads: n_threads),
        mock.patch.object(dual_ascent, "RUN_VALUES", 50),
    ):
        yield


def draw(name, seed=0, n=500, p=200):
    """Rare counts, beside an amount and a column of ones. Some rows have no weight."""
    rng = np.random.default_rng(seed)
    X = rng.poisson(1 / np.arange(2, p + 2), (n, p)).astype(float)
    X[:, 0], X[:, 1] = 5 * rng.lognormal(size=n), 1
    z = X[:, 2:] @ rng.normal(size=(p - 2, 5)) / 3
    mean, weight = np.exp(z[:, 0]), rng.integers(0, 3, n).astype(float)
    targets = {"poisson": rng.poisson(mean), "gamma": rng.gamma(2, mean)}
    targets |= {"tweedie": rng.poisson(mean) * rng.random(n)}
    noisy = z + rng.gumbel(size=z.shape)
    y = targets.get(name, noisy.argmax(1) if name == "multinomial" else noisy[:, 0] > noisy[:, 1])
    return sparse.csr_array(X), y, weight


def objective(model, X, y, weight):
    z, squares = X @ model.coef_.T + model.intercept_, (model.coef_**2).sum()
    if hasattr(model, "C"):
        z = z if z.shape[1] > 1 else np.c_[0 * z, z]
        squares += (model.solver == "liblinear") * (model.intercept_[0] / 3) ** 2
        return model.C * weight @ (logsumexp(z, axis=1) - z[np.arange(len(y)), y * 1]) + squares / 2
    losses = model._base_loss.loss(y * 1.0, z) + model._base_loss.constant_to_optimal_zero(y * 1.0)
    return np.average(losses, weights=weight) + model.alpha * squares / 2


def exact(model, X, y, weight):
    names = getattr(linear_model, type(model).__name__)().get_params().keys() - {"n_jobs"}
    options = {name: value for name, value in model.get_params().items() if name in names}
    options["solver"] = "liblinear" if model.solver == "liblinear" else "newton-cholesky"
    kind = getattr(linear_model, type(model).__name__)
    return kind(**options | {"tol": 1e-12, "max_iter": 1000}).fit(X, y, weight)


@pytest.mark.parametrize("n_jobs", [1, 3])
@pytest.mark.parametrize("name", MODELS)
def test_the_sweeps_end_within_their_gap_of_scikit_learns_optimum(name, n_jobs):
    X, y, weight = draw(name)
    with swept():
        ours = clone(MODELS[name]).set_params(n_jobs=n_jobs).fit(X, y, weight)
    theirs = exact(ours, X, y, weight)
    best = objective(theirs, X, y, weight)
    theirs.coef_, theirs.intercept_ = ours.coef_, ours.intercept_
    assert ours.solver_ == "sdca" and ours.converged_
    assert -1e-9 * best <= objective(theirs, X, y, weight) - best <= ours.dual_gap_ <= 2e-4 * best


@pytest.mark.parametrize("dense", [False, True])
def test_offsets_scales_and_penalty_weights_give_the_model_of_newtons_steps(dense):
    (X, y, weight), rng = draw("poisson", 1), np.random.default_rng(1)
    X, offset = X.toarray() if dense else X, rng.normal(size=len(y)) / 3
    options = {"standardize": True, "penalty_weights": rng.uniform(0.5, 2, X.shape[1])}
    model = dbcd.PoissonRegressor(alpha=0.1, tol=2e-6, **options)
    newton = clone(model).set_params(tol=1e-12).fit(X, y, weight, offset=offset)
    with swept():
        model.fit(X, y, weight, offset=offset)
    assert model.solver_ == "sdca" != newton.solver_
    assert_allclose(model.predict(X, offset=0), newton.predict(X, offset=0), rtol=2e-2)


def test_a_warm_start_saves_sweeps_and_a_path_goes_on_from_them():
    X, y, _ = draw("logistic")
    model = dbcd.LogisticRegression(warm_start=True)
    with swept():
        cold = model.fit(X, y).history_["passes"][-1]
        warm = model.set_params(C=1.05).fit(X, y).history_["passes"][-1]
        path = dbcd.fit_path(clone(model), X, y, strengths=[0.1, 0.3, 1.05])
    assert model.solver_ == "sdca" and warm < cold
    assert_allclose(path.model(2).predict_proba(X), model.predict_proba(X), atol=2e-2)


def test_newtons_steps_finish_where_a_large_mean_stalls_the_sweeps():
    X, y, weight = draw("logistic", 2)
    X = X.toarray()
    X[:, 2] += 1e6
    with swept():
        ours = dbcd.LogisticRegression().fit(X, y, weight)
    X[:, 2] -= 1e6
    assert ours.converged_ and ours.solver_ != "sdca"
    assert_allclose(ours.coef_, exact(ours, X, y, weight).coef_, atol=2e-2)


def test_large_text_is_swept_by_default_and_repeats_without_a_seed():
    rng = np.random.default_rng(0)
    X = sparse.random(3000, 5000, 0.02, "csr", random_state=rng) / 6
    y = X @ rng.normal(size=5000) > 0
    first, second = (dbcd.LogisticRegression(n_jobs=2).fit(X, y) for _ in "12")
    assert first.solver_ == "sdca" and np.array_equal(first.coef_, second.coef_)
