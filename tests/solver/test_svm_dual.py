"""The sweeps of the SVM's dual, judged by a gap that is written out here."""

import numpy as np
import pytest
from logs import click_log
from scipy import sparse
from solving import draw_data, overridden, solve

import dbcd_sklearn as dbcd
from dbcd_sklearn.solver import Problem
from dbcd_sklearn.solver.plan import forced


@pytest.mark.parametrize("seed", range(16))
def test_the_multipliers_are_feasible_and_prove_the_gap(seed):
    rng = np.random.default_rng(seed)
    A, y, signs = draw_data(200, 30, 0.4)
    squared, tube, n_threads = seed % 2, seed // 2 % 2, 1 + 4 * (seed // 4 % 2)
    loss, y = "squared_" * squared + ("tube" if tube else "hinge"), y if tube else signs
    cost, epsilon = 10 ** rng.uniform(-1, 0.5) * rng.integers(3, size=200), 0.2 * tube
    problem = Problem(loss, y, cost, 0, intercept_scaling=1.0, loss_parameter=epsilon or None)
    X = sparse.csr_array(A) if seed < 8 else A
    with forced("tiers"), overridden(tier_threads=lambda n, *_: n):
        solution = solve(X, problem, 1.0, tol=1e-5, n_threads=n_threads)
    (coef, intercept, a), sign = solution.state, np.ones(200) if tube else signs
    Z, w = sign[:, None] * np.c_[A, np.ones(200)], np.append(coef, intercept)
    shortfall = sign * y - Z @ w
    excess = np.maximum(np.abs(shortfall) - epsilon if tube else shortfall, 0)
    primal = w @ w / 2 + cost @ excess ** (1 + squared)
    dual = a @ (sign * y) - epsilon * np.abs(a).sum() - np.sum((a @ Z) ** 2) / 2
    dual -= squared * a @ (a / np.where(cost > 0, 4 * cost, 1))
    assert (tube or a.min() >= 0) and (np.abs(a) <= (1e9 if squared else 1) * cost).all()
    assert solution.status == "converged" and primal - dual <= solution.gap + 1e-10 * primal


def test_momentum_saves_most_passes_on_one_hot_fields():
    X, y = click_log()
    X, y = X[:8000], y[:8000]
    model = dbcd.LinearSVC(loss="hinge", C=3, n_jobs=1, random_state=0)
    with forced("tiers"):
        passes = model.fit(X, y).n_iter_
        with overridden(SLOW_SWEEP=np.inf):
            assert 2 * passes < model.fit(X, y).n_iter_


@pytest.mark.parametrize("loss", ["hinge", "squared_hinge"])
@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_the_unit_of_x_does_not_matter(scale, loss):
    A, _, y = draw_data(200, 30)
    model = dbcd.LinearSVC(loss=loss, C=0.1, tol=1e-8, random_state=0)
    with forced("tiers"):
        coef = model.fit(A, y).coef_
        model.set_params(C=0.1 / scale**2, intercept_scaling=scale).fit(A * scale, y)
    assert model.coef_ * scale == pytest.approx(coef, abs=1e-3)
