"""Cox's model against its definition."""

from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose
from partial_likelihood import partial_likelihood, survival_times
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

import dbcd_sklearn as dbcd
from dbcd_sklearn.solver import plan
from dbcd_sklearn.solver.objectives.cox import CoxHessian

both_rules = pytest.mark.parametrize("ties", ["efron", "breslow"])


def data(n=120, p=8, signal=1):
    rng = np.random.default_rng(0)
    X = rng.normal(0.5, 1, (n, p)) * (rng.random((n, p)) < 0.6)
    y = survival_times(rng, signal * X[:, :3] @ [1, -1, 0.5])
    return X, y, rng.integers(0, 4, n) / 1.7


def assert_optimal(model, X, y, weight, offset=0.0, atol=1e-6):
    coef, ratio = model.coef_, model.l1_ratio
    slope = partial_likelihood(y, X @ coef + offset, weight, model.ties)[1] @ X / weight.sum()
    alphas = model.alpha * (1 if model.penalty_weights is None else model.penalty_weights)
    slope += alphas * (1 - ratio) * coef
    excess = np.maximum(np.abs(slope) - alphas * ratio, 0)
    assert_allclose(np.where(coef, slope + alphas * ratio * np.sign(coef), excess), 0, atol=atol)


@both_rules
@pytest.mark.parametrize("method", ["gram", "iterations", "coordinate_descent"])
@pytest.mark.parametrize(
    "penalty",
    [{}, {"l1_ratio": 0}, {"alpha": 0}, {"l1_ratio": 0.5, "penalty_weights": np.arange(8) / 2}],
    ids=["lasso", "ridge", "none", "weighted"],
)
def test_every_method_meets_the_optimality_conditions(penalty, method, ties):
    (X, y, weight), offset = data(), np.sin(np.arange(120))
    with plan.forced(method):
        model = dbcd.CoxRegressor(ties=ties, tol=1e-12, **penalty)
        model.fit(sparse.csr_array(X) if ties == "efron" else X, y, weight, offset)
    assert_optimal(model, X, y, weight, offset)


@both_rules
@pytest.mark.parametrize("free", [0, 2])
def test_every_gap_on_the_way_is_true(ties, free):
    X, y, weight = data(80, 150)
    factors = (np.arange(150) >= free) * 1.0
    model = dbcd.CoxRegressor(0.03, ties=ties, tol=1e-10, penalty_weights=factors).fit(X, y, weight)
    assert_optimal(model, X, y, weight)
    objectives, gaps = model.history_["objective"], model.history_["gap"]
    assert (objectives - objectives[-1] <= gaps + 1e-13).all()
    first, last = (
        partial_likelihood(y, z, weight, ties)[0] for z in (0 * X[:, 0], X @ model.coef_)
    )
    fall = (first - last) / weight.sum() - 0.03 * factors @ np.abs(model.coef_)
    assert_allclose(objectives[0] - objectives[-1], fall)


def test_risks_that_span_more_than_a_float_can():
    X, y, weight = data(400, signal=200)
    model = dbcd.CoxRegressor(1e-5, tol=1e-8).fit(X, y, weight)
    assert np.ptp(model.predict(X)) > 800
    assert_optimal(model, X, y, weight)


def test_breslow_weights_are_copies_and_y_may_be_structured():
    X, y, weight = data()
    copies = np.repeat(np.arange(120), np.round(weight * 1.7).astype(int))
    model = dbcd.CoxRegressor(ties="breslow", tol=1e-12, standardize=True)
    structured = np.rec.fromarrays([y[:, 1] == 1, y[:, 0]], names=["dead", "days"])
    copied = clone(model).fit(X[copies], structured[copies])
    assert_allclose(model.fit(X, y, weight).coef_, copied.coef_, atol=1e-6)
    assert_allclose(model.score(X, y, weight), model.score(X[copies], structured[copies]))
    assert_allclose(model.to_sklearn().predict(X), X @ model.coef_)
    path = dbcd.fit_path(
        model, X, structured, 1, validation=(X, structured), scoring=lambda m, X, y: y["days"].sum()
    )
    assert path.scores[0] == y[:, 0].sum()


def test_the_score_counts_pairs():
    X, y, weight = data()
    model = dbcd.CoxRegressor(0.2).fit(X, y)
    risk, (time, event) = model.predict(X), y.T
    outlived = (time[:, None] < time) | ((time[:, None] == time) & (event == 0))
    pairs = outlived * np.outer(weight * event, weight)
    right = (1 + np.sign(risk[:, None] - risk)) / 2
    assert (right[outlived] == 0.5).any()
    assert_allclose(model.score(X, y, weight), (pairs * right).sum() / pairs.sum())


def test_bad_targets():
    X, y, _ = data()
    for bad, weight, message in [
        (y * [1, 0], None, "no event"),
        (y, 1 - y[:, 1], "no event"),
        (y[:, ::-1], None, "second column"),
        (y[:, 0], None, "two columns"),
        (y * [np.nan, 1], None, "NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            dbcd.CoxRegressor().fit(X, bad, weight)
    with pytest.raises(ValueError, match="needs an event"):
        dbcd.CoxRegressor().fit(X, y).score(X, y * [1, 0])
    with pytest.warns(ConvergenceWarning):
        dbcd.CoxRegressor(max_iter=1, tol=1e-12).fit(X, y)


def test_an_unpenalised_field_is_certified_without_its_exact_hessian():
    rng = np.random.default_rng(0)
    codes = rng.integers(150, size=4000)
    X = sparse.csr_array((np.ones(4000), codes, np.arange(4001)))
    y = np.c_[rng.exponential(np.exp(rng.normal(size=150)[codes] / 3)), rng.random(4000) < 0.7]
    spy = mock.patch.object(CoxHessian, "gram", autospec=True, side_effect=CoxHessian.gram)
    with plan.forced("iterations"), spy as built:
        model = dbcd.CoxRegressor(alpha=0).fit(X, y)
    assert model.converged_ and built.call_count < len(model.history_["gap"]) - 1
    exact = clone(model).set_params(tol=1e-11).fit(X, y)
    error = model.history_["objective"][-1] - exact.history_["objective"][-1]
    assert -1e-12 <= error <= model.dual_gap_ + 1e-12
