"""Every method reaches the optimum, as judged by its conditions written out in NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from solving import STORAGES, draw_data, overridden, solve, store

from dbcd_sklearn.solver import Dataset, Problem, Settings, solve_path
from dbcd_sklearn.solver.data.size import LARGEST_GRAM
from dbcd_sklearn.solver.objectives.mixed import WIDEST_EXACT_BLOCK
from dbcd_sklearn.solver.plan import forced

ROUNDS = {
    "search": {"tau": 1.0},
    "search on two workers": {"tau": 0.5, "n_threads": 2},
    "search on four workers": {"tau": 0.5, "n_threads": 4},
    "eso": {"step": "eso", "tau": 4, "n_threads": 2},
}


def violation(A, problem, strength, state):
    """How far zero is from the subdifferential of a model with a sparse penalty."""
    x, y, z = state.coef, problem.y, A @ state.coef + state.intercept
    weight = np.ones(len(y)) if problem.sample_weight is None else problem.sample_weight
    if problem.loss == "squared":
        slopes, level = weight * (z - y) / weight.sum(), strength
    else:
        wrong = expit(-y * z) if problem.loss == "logistic" else 2 * np.maximum(1 - y * z, 0)
        slopes, level = -y * wrong * weight / len(y), 1 / strength / len(y)
    groups = np.arange(len(x)) if problem.groups is None else problem.groups
    gradient = slopes @ A + level * (1 - problem.l1_ratio) * x
    norms, l1 = np.sqrt(np.bincount(groups, x**2)), level * problem.l1_ratio
    gradient += l1 * x / np.where(norms > 0, norms, 1)[groups]
    excess = np.sqrt(np.bincount(groups, gradient**2)) - l1 * (norms == 0)
    return max(excess.max(), abs(slopes.sum()) * problem.fit_intercept)


def svm_gap(A, problem, C, state):
    """The primal objective less the dual one, relative to the first."""
    Z = problem.y[:, None] * np.c_[A, np.ones(len(A))]
    w, a = np.r_[state.coef, state.intercept], state.dual
    squared = problem.loss == "squared_hinge"
    a = 2 * C * np.maximum(1 - Z @ w, 0) if a is None else a
    assert a.min() >= 0 and (squared or a.max() <= C)
    primal = w @ w / 2 + C * np.sum(np.maximum(1 - Z @ w, 0) ** (1 + squared))
    dual = a.sum() - np.sum((a @ Z) ** 2) / 2 - squared * (a @ a) / (4 * C)
    return (primal - dual) / primal


@pytest.mark.parametrize("method", ["gram", *ROUNDS])
@pytest.mark.parametrize("model", ["lasso", "elastic net", "groups", "logistic", "squared hinge"])
def test_sparse_models(model, method):
    A, y, labels = draw_data(120, 80, 0.3)
    weight = np.arange(120.0) % 3
    problem, strength = {
        "lasso": (Problem("squared", y), 0.03),
        "elastic net": (Problem("squared", y, weight, l1_ratio=0.5), 0.06),
        "groups": (Problem("squared", y, groups=np.arange(80) % 23), 0.06),
        "logistic": (Problem("logistic", labels, weight), 0.4),
        "squared hinge": (Problem("squared_hinge", labels, fit_intercept=False), 0.08),
    }[model]
    reference = solve(A, problem, strength, tau=1, working_set=False).state.coef
    options = ROUNDS.get(method, {"precompute": True})
    solution = solve(store(A, "csr-float64-int32"), problem, strength, **options)
    assert (solution.status, solution.method) == ("converged", method.split()[0])
    assert violation(A, problem, strength, solution.state) < 1e-6
    assert_allclose(solution.state.coef, reference, atol=1e-5)
    assert 0 < np.count_nonzero(reference) < 60
    assert_array_equal(solution.state.coef == 0, reference == 0)


@pytest.mark.parametrize("method", ["newton", "gram", *ROUNDS])
@pytest.mark.parametrize("loss", ["hinge", "squared_hinge"])
def test_svm(loss, method):
    A, _, y = draw_data(40, 60, 0.3)
    problem, C = Problem(loss, y, l1_ratio=0, intercept_scaling=1.0), 0.1
    options = {"newton": {"dual": False}, "gram": {"dual": True, "precompute": True}, **ROUNDS}
    first = "semismooth_newton" if method == "newton" else "dual_coordinate_descent"
    with overridden(uses_tiers=lambda *_: False), forced(first):
        solution = solve(A, problem, C, tol=1e-9, **options[method])
    assert (solution.status, solution.method) == ("converged", method.split()[0])
    assert svm_gap(A, problem, C, solution.state) <= 1.01e-9


@pytest.mark.parametrize("storage", STORAGES)
def test_whole_fits_in_each_storage(storage):
    A, y, labels = draw_data(70, 45)
    X = store(A, storage)
    for options in ({"precompute": True}, {"tau": 1.0, "n_threads": 2}):
        for problem, strength in (Problem("squared", y), 0.1), (Problem("logistic", labels), 0.3):
            state = solve(X, problem, strength, **options).state
            assert violation(A, problem, strength, state) < 1e-6
        problem = Problem("squared_hinge", labels, l1_ratio=0, intercept_scaling=1.0)
        assert svm_gap(A, problem, 0.05, solve(X, problem, 0.05, **options).state) < 1e-10


@pytest.mark.parametrize("loss", ["hinge", "squared_hinge"])
def test_a_dual_that_crawls_hands_over_to_newton(loss):
    A, _, y = draw_data(400, 10, 1)
    A = (A + 5) * np.logspace(0, 3, 10)
    problem = Problem(loss, y, l1_ratio=0, intercept_scaling=1.0)
    options = {"tol": 1e-6, "max_iter": 1000, "dual": True, "precompute": False}
    with forced("dual_coordinate_descent"):
        assert solve(A, problem, 1.0, **options).status == "max_iter"
    assert solve(A, problem, 1.0, **options | {"max_iter": 2}).method == "search"
    solution = solve(A, problem, 1.0, **options)
    assert (solution.status, solution.method) == ("converged", "newton")
    assert svm_gap(A, problem, 1.0, solution.state) <= 1.01e-6


@pytest.mark.parametrize("method", ["gram", "search", "eso"])
def test_a_group_too_wide_for_an_exact_step(method):
    width = WIDEST_EXACT_BLOCK + 1
    A, y, _ = draw_data(60, width + 12)
    problem = Problem("squared", y, groups=np.r_[np.arange(12) // 3, np.full(width, 4)])
    solution = solve(A, problem, 0.3, **ROUNDS.get(method, {"precompute": True}))
    assert (solution.status, solution.method) == ("converged", method)
    assert solution.state.coef[-width:].all()
    assert violation(A, problem, 0.3, solution.state) < 1e-5


def test_a_gradient_test_stands_in_when_too_many_coordinates_are_free():
    A, y, _ = draw_data(30, LARGEST_GRAM + 1)
    problem, tol = Problem("squared", y, fit_intercept=False), 1e-6
    solution = solve(A, problem, 0.0, tol=tol)
    assert solution.status == "converged" and np.isnan(solution.gap)
    assert solution.threshold == pytest.approx(tol * np.abs(y @ A).max() / len(y))
    assert violation(A, problem, 0.0, solution.state) <= solution.threshold
    assert solve(A, problem, 0.0, tol=0, max_iter=1).status == "max_iter"
    assert solve(A[:, :20].copy(), problem, 0.0, tol=tol).gap >= 0


@pytest.mark.parametrize("kind", ["plain", "repeated", "nearly repeated", "huge", "tiny"])
def test_a_first_gram_matrix_in_float32_costs_no_accuracy(kind):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((3000, 280)) + 3
    y = A @ rng.standard_normal(280) + rng.standard_normal(3000)
    if "repeated" in kind:
        A[:, :20] = A[:, 20:40] + 1e-4 * (kind != "repeated") * rng.standard_normal((3000, 20))
    unit = {"huge": 1e25, "tiny": 1e-25}.get(kind, 1.0)
    problem, settings = Problem("squared", y), Settings(tol=1e-12, max_iter=1000, precompute=True)
    (solution,) = solve_path(Dataset(A * unit), problem, [1e-3 * unit], settings)
    assert solution.status == "converged"
    state = solution.state._replace(coef=solution.state.coef * unit)
    assert violation(A, problem, 1e-3, state) < 1e-8


@pytest.mark.parametrize("tau", ["auto", 1.0])
def test_a_path_that_follows_its_last_solutions_has_exact_zeros_and_true_gaps(tau):
    A, y, _ = draw_data(40, 90, 0.5)
    problem, alphas = Problem("squared", y), np.geomspace(0.3, 0.003, 150)
    settings = Settings(tol=1e-10, max_iter=10_000, tau=tau)
    path = list(solve_path(Dataset(A), problem, alphas, settings))
    supports = np.array([solution.state.coef != 0 for solution in path])
    assert (supports[:-1] & ~supports[1:]).any(), "some coefficient must leave the path"
    for alpha, solution in zip(alphas, path, strict=True):
        assert solution.status == "converged"
        assert violation(A, problem, alpha, solution.state) < 1e-7
