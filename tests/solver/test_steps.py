"""The rounds of both step rules, replayed in NumPy."""

from itertools import pairwise
from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from solving import draw_data, solve, store

from dbcd_sklearn.kernels.descent.sweeps import Sampler
from dbcd_sklearn.solver import Problem
from dbcd_sklearn.solver.meter import Meter

SEED, TAU = 7, 4

on_threads = pytest.mark.parametrize("n_threads", [1, 2])
with_intercept = pytest.mark.parametrize("intercept", [False, True])
in_storages = pytest.mark.parametrize("storage", ["C-float64", "csc-float32-int32"])


def shrink(value, amount):
    return np.sign(value) * np.maximum(np.abs(value) - amount, 0)


def theorem_beta(touches, tau=TAU):
    """On one node. `touches[i, b]` says whether block `b` has a non-zero in entry `i`."""
    xi, s = touches.sum(axis=1).max(), touches.shape[1]
    return 1 + (xi - 1) * (tau - 1) / max(1, s - 1)


def run_eso(X, problem, strength, n_threads, tau=TAU):
    """A fit that is cut short, far from the optimum, where any wrong step still shows."""
    options = {"step": "eso", "tau": tau, "working_set": False, "seed": SEED}
    # `samples_of` needs the rounds between two checks, also those of one worker.
    count = Meter.add_rounds
    with mock.patch.object(Meter, "add_rounds", lambda meter, n, _: count(meter, n, 2)):
        solution = solve(X, problem, strength, tol=0, max_iter=8, n_threads=n_threads, **options)
    assert (solution.method, solution.status, solution.tau) == ("eso", "max_iter", tau)
    assert solution.history[-1].exchanges > 1
    return solution


def samples_of(solution, n_blocks):
    """The blocks of each round of a fit. The pool is put back in order at each check."""
    sampler = Sampler(SEED, 0)
    for earlier, later in pairwise(solution.history):
        pool = np.arange(n_blocks)
        for _ in range(later.exchanges - earlier.exchanges):
            yield sampler.draw(pool, solution.tau)


def test_sampler_draws_every_subset_equally_often():
    sampler, pool, n_draws = Sampler(SEED, 0), np.arange(5), 5000
    subsets = [tuple(sorted(sampler.draw(pool, 2))) for _ in range(n_draws)]
    pairs, counts = np.unique(subsets, axis=0, return_counts=True)
    assert len(pairs) == 10 and (pairs[:, 0] < pairs[:, 1]).all()
    assert np.abs(counts - n_draws / 10).max() < 4 * np.sqrt(n_draws * 0.09)


def test_seeds_and_ranks_have_samples_of_their_own():
    keys = (0, 0), (0, 1), (1, 0), (0, 0)
    draws = [tuple(Sampler(*key).draw(np.arange(100), 10)) for key in keys]
    assert len(set(draws)) == 3 and draws[0] == draws[-1]


@on_threads
@with_intercept
@in_storages
@pytest.mark.parametrize(
    ("shape", "density", "tau"),
    [((40, 18), 0.25, TAU), ((40, 18), 1, TAU), ((600, 60), 0.7, 30)],
    ids=["sparse", "full", "enough work to start threads"],
)
def test_eso_on_the_lasso(shape, density, tau, storage, intercept, n_threads):
    A, y, _ = draw_data(*shape, density)
    problem, alpha = Problem("squared", y, fit_intercept=intercept), 0.02
    solution = run_eso(store(A, storage), problem, alpha, n_threads, tau)

    beta, x = theorem_beta(A != 0, tau), np.zeros(A.shape[1])
    B, b = A - intercept * A.mean(axis=0), y - intercept * y.mean()
    # Centring fills in the zeros, so a beta that counts on them needs the uncentred curvatures.
    curvature = beta * ((B if density == 1 else A) ** 2).mean(axis=0)
    for S in samples_of(solution, len(x)):
        gradient = B[:, S].T @ (B @ x - b) / len(y)
        x[S] = shrink(x[S] - gradient / curvature[S], alpha / curvature[S])

    assert solution.beta == pytest.approx(beta)
    assert_allclose(solution.state.coef, x, atol=1e-12)
    assert solution.state.intercept == pytest.approx(intercept * np.mean(y - A @ x))


@on_threads
@with_intercept
@in_storages
@pytest.mark.parametrize("loss", ["hinge", "squared_hinge"])
def test_eso_on_the_svm_dual(loss, storage, intercept, n_threads):
    A, _, y = draw_data(30, 12, 0.3)
    A[:, 0] += ~A.any(axis=1)
    problem, C = Problem(loss, y, l1_ratio=0, fit_intercept=intercept, intercept_scaling=2), 0.4
    solution = run_eso(store(A, storage), problem, C, n_threads)

    Z = y[:, None] * np.c_[A, np.full(len(y), 2 * intercept)]
    beta, a = theorem_beta(Z.T != 0), np.zeros(len(y))
    ridge, cap = (0, C) if loss == "hinge" else (0.5 / C, np.inf)
    curvature = beta * (Z**2).sum(axis=1) + ridge
    for S in samples_of(solution, len(a)):
        gradient = Z[S] @ (a @ Z) - 1 + ridge * a[S]
        a[S] = np.clip(a[S] - gradient / curvature[S], 0, cap)

    assert solution.beta == pytest.approx(beta)
    assert_allclose(solution.state.dual, a, atol=1e-12)
    assert_allclose([*solution.state.coef, solution.state.intercept / 2], a @ Z, atol=1e-12)


@on_threads
@with_intercept
@in_storages
def test_eso_on_the_logistic_loss(storage, intercept, n_threads):
    A, _, y = draw_data(40, 18, 0.25)
    problem, C = Problem("logistic", y, fit_intercept=intercept), 3.0
    solution = run_eso(store(A, storage), problem, C, n_threads)

    beta, x, level = theorem_beta(A != 0), np.zeros(A.shape[1]), 0.0
    means = intercept * A.mean(axis=0)
    B, curvature = A - means, beta * C * (A**2).sum(axis=0) / 4
    for S in samples_of(solution, len(x)):
        slopes = -y * expit(-y * (B @ x + level))
        x[S] = shrink(x[S] - C * slopes @ B[:, S] / curvature[S], 1 / curvature[S])
        level -= intercept * 4 * slopes.mean()

    assert solution.beta == pytest.approx(beta)
    assert_allclose(solution.state.coef, x, atol=1e-12)
    assert solution.state.intercept == pytest.approx(level - means @ x)


@on_threads
@in_storages
def test_eso_on_groups(storage, n_threads):
    A, y, _ = draw_data(50, 30, 0.12)
    groups = np.random.default_rng(1).permutation(np.arange(30) * 7 % 40 // 4)
    problem, alpha = Problem("squared", y, groups=groups, fit_intercept=False), 0.05
    solution = run_eso(store(A, storage), problem, alpha, n_threads)

    members = groups == np.arange(groups.max() + 1)[:, None]
    beta, x = theorem_beta((A != 0) @ members.T), np.zeros(A.shape[1])
    for S in samples_of(solution, len(members)):
        gradient = A.T @ (A @ x - y) / len(y)
        for block in members[S]:
            curvature = beta * np.linalg.norm(A[:, block], 2) ** 2 / len(y)
            target = x[block] - gradient[block] / curvature
            x[block] = target * max(0, 1 - alpha / curvature / np.linalg.norm(target))

    assert solution.beta == pytest.approx(beta)
    assert_allclose(solution.state.coef, x, atol=1e-12)


def coordinate_descent(A, y, alpha, x, columns):
    """The change that one sweep over these columns makes."""
    new = x.copy()
    for j in columns:
        curvature = np.mean(A[:, j] ** 2)
        gradient = np.mean(A[:, j] * (A @ new - y))
        new[j] = shrink(new[j] - gradient / curvature, alpha / curvature)
    return new - x


def one_sweep(X, problem, alpha, **options):
    solution = solve(X, problem, alpha, tol=0, max_iter=1, working_set=False, **options)
    assert solution.method == "search"
    return solution


@with_intercept
@in_storages
@pytest.mark.parametrize("tau", [1, 5, 1.0])
def test_search_with_one_worker_is_coordinate_descent(tau, storage, intercept):
    A, y, _ = draw_data(40, 18)
    problem = Problem("squared", y, fit_intercept=intercept)
    solution = one_sweep(store(A, storage), problem, 0.05, tau=tau)
    B = A - intercept * A.mean(axis=0)
    expected = coordinate_descent(B, y, 0.05, np.zeros(18), range(18))
    assert_allclose(solution.state.coef, expected, atol=1e-12)


@with_intercept
@pytest.mark.parametrize("storage", ["C-float64", "csc-float64-int32"])
@pytest.mark.parametrize(("n_samples", "tau"), [(40, 12), (40, 4), (2000, 12)])
def test_search_with_two_workers_is_two_sweeps_and_a_line_search(
    n_samples, tau, storage, intercept
):
    A, y, _ = draw_data(n_samples, 12, 1)
    # A common factor makes both workers correct the same error, so their sum overshoots.
    A, alpha = A + 2 * y[:, None], 0.05
    problem = Problem("squared", y, fit_intercept=intercept)
    solution = one_sweep(store(A, storage), problem, alpha, tau=tau, n_threads=2)

    B, x, lengths = A - intercept * A.mean(axis=0), np.zeros(12), []
    for halves in np.arange(12).reshape(-1, 2, tau // 2):
        change = sum(coordinate_descent(B, y, alpha, x, half) for half in halves)
        slope = np.mean((B @ x - y) * (B @ change)) + alpha * (abs(x + change) - abs(x)).sum()
        best = -slope / np.mean((B @ change) ** 2)
        lengths.append(1 if best >= 0.75 else best)
        x += lengths[-1] * change

    assert min(lengths) < 1
    assert_allclose(solution.state.coef, x, atol=1e-11)


@on_threads
@pytest.mark.parametrize(
    ("tau", "blocks", "rounds"), [(1, 1, 20), (6, 6, 4), (0.25, 5, 4), (1.0, 20, 1), (99, 20, 1)]
)
@pytest.mark.parametrize("step", ["search", "eso"])
def test_tau_sets_the_rounds_of_a_sweep(step, tau, blocks, rounds, n_threads):
    A, y, _ = draw_data(40, 20, 1)
    options = {"step": step, "tau": tau, "n_threads": n_threads, "working_set": False}
    solution = solve(A, Problem("squared", y), 0.01, tol=0, max_iter=1, **options)
    assert (solution.tau, solution.rounds) == (blocks, rounds)
    assert solution.history[-1].exchanges == (rounds if min(n_threads, blocks) > 1 else 0)
