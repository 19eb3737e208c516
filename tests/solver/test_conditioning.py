"""Inputs on which rounding can fake a certificate or hide a direction."""

from unittest import mock

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning
from solving import draw_data, overridden, solve

import dbcd_sklearn as dbcd
from dbcd_sklearn.solver import Dataset, Problem, Settings, solve_path
from dbcd_sklearn.solver.objectives import projection
from dbcd_sklearn.solver.quadratic.goal import AIM


def objective(A, y, alpha, state):
    residual = y - A @ state.coef - state.intercept
    return np.mean(residual**2) / 2 + alpha * np.abs(state.coef).sum()


@pytest.mark.parametrize("degree", [8, 10, 12, 14])
def test_nearly_dependent_free_columns_get_a_true_gap_or_none(degree):
    t = np.linspace(0, 1, 200)
    powers, y = np.vander(t, degree + 1), np.sin(25 * t)
    best = np.mean((y - powers @ np.linalg.lstsq(powers, y, rcond=None)[0]) ** 2) / 2
    A = powers[:, :-1].copy()
    solution = solve(A, Problem("squared", y), 0.0, tol=1e-4, max_iter=1000)
    if degree == 8 or not np.isnan(solution.gap):
        assert objective(A, y, 0, solution.state) - best <= solution.gap + solution.threshold / 100


def test_equal_free_columns_keep_their_certificate():
    A, y, _ = draw_data(50, 8)
    solution = solve(np.c_[A, A[:, 0], A[:, 1] - A[:, 2]], Problem("squared", y), 0.0, tol=1e-8)
    assert solution.gap <= solution.threshold


@pytest.mark.parametrize("tau", ["auto", 1.0])
@pytest.mark.parametrize("factor", [1e12, 1e15])
def test_the_gap_holds_after_a_far_start(factor, tau):
    A, y, _ = draw_data(100, 10)
    problem, start = Problem("squared", y), solve(A, Problem("squared", factor * y), 0.1).state
    (solution,) = solve_path(Dataset(A), problem, [0.1], Settings(1e-8, 1000, tau), start)
    best = objective(A, y, 0.1, solve(A, problem, 0.1).state)
    assert solution.status == "converged"
    assert objective(A, y, 0.1, solution.state) - best <= solution.gap + 1e-13


@pytest.mark.parametrize("tau", ["auto", 1.0])
@pytest.mark.parametrize("factor", [1e7, 1e8])
def test_a_group_keeps_its_small_columns_beside_a_huge_one(factor, tau):
    A, y, _ = draw_data(100, 6)
    problem, first = Problem("squared", y, groups=np.arange(6) // 3), np.arange(6) == 0
    # Already at this scale the first coefficient adds nothing to its group's norm.
    reference = solve(A * np.where(first, 1e3, 1), problem, 0.01, tol=1e-8)
    solution = solve(A * np.where(first, factor, 1), problem, 0.01, 1e-4, 1000, tau=tau)
    assert solution.status == "converged"
    assert solution.state.coef[1:] == pytest.approx(reference.state.coef[1:], rel=0.01)


@pytest.mark.parametrize("loss", ["hinge", "squared_hinge"])
def test_the_dual_converges_on_small_unscaled_data(loss):
    A, _, y = draw_data(400, 10, 1)
    problem = Problem(loss, y, l1_ratio=0, intercept_scaling=1.0)
    solution = solve((A + 5) * np.logspace(0, 3, 10), problem, 100.0, 1e-4, 1000, dual=True)
    assert solution.status == "converged"


@pytest.mark.parametrize("seed", range(6))
def test_the_gap_allows_for_rounded_predictions_on_a_kink(seed):
    rng = np.random.default_rng(seed)
    X, y = 3000 * rng.normal(size=(40, 2000)), rng.choice([-1, 1], 40) * rng.uniform(20, 40, 40)
    model = dbcd.LinearSVR(C=100, epsilon=0.3, tol=1e-3, random_state=0).fit(X, y)
    w = np.append(model.coef_, model.intercept_).astype(np.longdouble)
    objective = 100 * np.maximum(np.abs(X @ w[:-1] + w[-1] - y) - 0.3, 0).sum() + w @ w / 2
    signs = np.sign(y - model.predict(X))
    # Every row sits on a kink, so the optimum is the shortest vector that puts them there.
    ones = np.column_stack([X, np.ones(40)])
    shortest = np.linalg.lstsq(ones, y - 0.3 * signs, rcond=None)[0]
    assert model.converged_
    assert objective - shortest @ shortest / 2 <= model.dual_gap_


@pytest.mark.parametrize("shape", [(400, 30), (60, 300)])
@pytest.mark.parametrize("tau", ["auto", 1.0])
def test_a_fit_that_explains_nearly_all_of_y_narrows_its_gap(shape, tau):
    rng = np.random.default_rng(0)
    X = rng.normal(size=shape) + rng.normal(size=(shape[0], 1))
    y = 100 * X[:, :5].sum(axis=1) + rng.normal(size=shape[0])
    model = dbcd.Lasso(0.5, tau=tau, random_state=0).fit(X, y)
    assert model.score(X, y) > 0.999 and model.dual_gap_ <= AIM * model.tol * y.var()


def test_a_lagging_gap_is_not_projected_off_more_columns_than_there_are_samples():
    rng = np.random.default_rng(0)
    X, y = 1e4 * rng.normal(size=(30, 400)), 1 + rng.poisson(3, 30)
    inverse = mock.Mock(wraps=projection._Inverse)
    with overridden(_Inverse=inverse, Lag=lambda: bool), pytest.warns(ConvergenceWarning):
        dbcd.PoissonRegressor(alpha=1e-8, max_iter=5).fit(X, y)
    assert not inverse.called
