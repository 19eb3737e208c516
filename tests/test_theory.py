"""The paper's formulas against its printed numbers, and against every sampling of tiny problems."""

import itertools
import math

import numpy as np
import pytest

from dbcd_sklearn import theory

LOSSES = {
    # The value, its derivative, and a bound on its second derivative.
    "squared": (lambda z: (1 - z) ** 2 / 2, lambda z: z - 1, 1.0),
    "logistic": (lambda z: np.logaddexp(0, -z), lambda z: -1 / (1 + np.exp(z)), 0.25),
    "squared_hinge": (lambda z: np.maximum(1 - z, 0) ** 2 / 2, lambda z: np.minimum(z - 1, 0), 1.0),
}
#: Ranks, blocks per rank and tau.
SHAPES = [(1, 1, 1), (1, 5, 1), (1, 5, 3), (1, 4, 4), (2, 4, 2), (3, 3, 1), (3, 3, 2), (4, 1, 1)]


def samplings(n_nodes, s, tau):
    """Every (C, tau)-sampling, as rows of a 0/1 matrix. They are equally likely."""
    own = [np.isin(range(s), chosen) for chosen in itertools.combinations(range(s), tau)]
    return np.array([np.concatenate(each) for each in itertools.product(own, repeat=n_nodes)])


def measured_xi(A, n_nodes, block_size=1):
    touched = (A != 0).reshape(len(A), n_nodes, -1, block_size).any(axis=3)
    return max(touched.sum(axis=2).max(), 1)


def smallest_beta(A, masks):
    """The least beta for which the ESO of |Ax|^2 / 2 holds in every direction."""
    unit = A / np.linalg.norm(A, axis=0)
    together = masks.T.astype(float) @ masks / len(masks)
    return np.linalg.eigvalsh(together * (unit.T @ unit))[-1] / masks.mean()


@pytest.mark.parametrize(
    ("arguments", "printed"),
    [
        ((1e6, 100, 10, 50), (1.049, 1.0000086, 1.4279673)),
        ((1e7, 100, 10, 50), (1.005, 1.0000009, 1.0446901)),
        ((1e8, 100, 100, 100), (1.009, 1.0000010, 1.9801990)),
    ],
)
def test_table_1(arguments, printed):
    # The table cuts some entries and rounds others, so allow one unit of the last digit.
    beta_2, lower, upper = theory.cost_of_distribution(*arguments)
    assert beta_2 == pytest.approx(printed[0], abs=1e-3)
    assert (lower, upper) == pytest.approx(printed[1:], abs=1e-7)


def test_cost_of_distribution_is_a_ratio_of_betas():
    beta_2, lower, upper = theory.cost_of_distribution(400, 20, 4, 7)
    assert beta_2 == pytest.approx(1 + 19 * 27 / 399)
    assert lower * beta_2 == pytest.approx(theory.eso_beta(5, 7, 100, 4))
    assert upper * beta_2 == pytest.approx(theory.eso_beta(20, 7, 100, 4))


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("block_size", [1, 2])
@pytest.mark.parametrize(("n_nodes", "s", "tau"), SHAPES)
def test_eso_inequality_over_all_samplings(loss, block_size, n_nodes, s, tau):
    value, slope, curvature = LOSSES[loss]
    masks = np.repeat(samplings(n_nodes, s, tau), block_size, axis=1)
    rng = np.random.default_rng(0)
    for density in np.linspace(0.15, 1, 20):
        # Entries and steps of one sign make simultaneous updates interfere the most.
        A = rng.uniform(0.5, 1, (6, masks.shape[1])) * (rng.random((6, masks.shape[1])) < density)
        x, h = rng.normal(0, 0.1, A.shape[1]), -rng.uniform(0.5, 1, A.shape[1])
        blocks = np.split(A, n_nodes * s, axis=1)
        lipschitz = np.repeat([curvature * np.linalg.norm(B, 2) ** 2 for B in blocks], block_size)
        beta = theory.eso_beta(measured_xi(A, n_nodes, block_size), tau, s, n_nodes)
        expected = value((x + masks * h) @ A.T).sum(axis=1).mean()
        model = slope(A @ x) @ A @ h + beta / 2 * lipschitz @ h**2
        assert expected <= value(A @ x).sum() + tau / s * model + 1e-10


@pytest.mark.parametrize(("n_nodes", "s", "tau"), SHAPES)
def test_no_smaller_beta_would_do(n_nodes, s, tau):
    for xi in range(1, s + 1):
        # Each row has xi neighbouring blocks of every rank, so every block is treated alike.
        band = np.array([np.roll(np.arange(s) < xi, shift) for shift in range(s)], dtype=float)
        least = smallest_beta(np.tile(band, n_nodes), samplings(n_nodes, s, tau))
        assert theory.eso_beta(xi, tau, s, n_nodes) == pytest.approx(least)
        assert theory.speedup_factor(xi, tau, s, n_nodes) == pytest.approx(n_nodes * tau / least)


@pytest.mark.parametrize(
    ("xi", "n_nodes", "ratio"), [(50, 4, 1e-3), (400, 1, 1e-2), (20, 64, 1e-4)]
)
def test_optimal_tau_minimises_the_time(xi, n_nodes, ratio):
    s = 100_000
    taus = np.arange(1, 5000)
    times = [(tau * ratio + 1) / theory.speedup_factor(xi, tau, s, n_nodes) for tau in taus]
    assert theory.optimal_tau(s, xi, n_nodes, ratio) == pytest.approx(taus[np.argmin(times)], 0.01)


def test_iteration_bounds_by_hand():
    shape = (3, 2, 5, 2)  # beta is 2.7.
    assert theory.convex_iteration_bound(*shape, initial_error=1, distance=2, epsilon=0.7) == 21
    assert theory.convex_iteration_bound(*shape, initial_error=1, distance=2, epsilon=7) == 0
    strong = {"initial_error": math.e**3, "mu_loss": 0.2, "mu_penalty": 0.3, "rho": 1 / math.e}
    # 2.5 * (3 / 0.5) * log(e^4 / 0.9) = 61.6
    assert theory.strongly_convex_iteration_bound(*shape, epsilon=0.9, **strong) == 62
    assert theory.strongly_convex_iteration_bound(*shape, epsilon=21, **strong) == 0


def test_iteration_bounds_hold_for_the_algorithm():
    n_nodes, s, tau, n_runs = 2, 4, 2, 200
    rng = np.random.default_rng(0)
    A = np.vstack([np.eye(8), rng.standard_normal((12, 8)) * (rng.random((12, 8)) < 0.3)])
    start, lipschitz = rng.standard_normal(8), (A**2).sum(axis=0)
    shape = (measured_xi(A, n_nodes), tau, s, n_nodes)
    masks, initial = samplings(n_nodes, s, tau), np.sum((A @ start) ** 2) / 2

    def errors_after(n_rounds):
        x = np.tile(start, (n_runs, 1))
        for _ in range(n_rounds):
            x -= rng.choice(masks, n_runs) * (x @ A.T @ A) / (theory.eso_beta(*shape) * lipschitz)
        return ((x @ A.T) ** 2).sum(axis=1) / 2

    distance = math.sqrt(lipschitz @ start**2)
    n_rounds = theory.convex_iteration_bound(
        *shape, initial_error=initial, distance=distance, epsilon=initial / 10
    )
    assert errors_after(n_rounds).mean() <= initial / 10
    mu = np.linalg.eigvalsh(A.T @ A / np.sqrt(np.outer(lipschitz, lipschitz)))[0]
    n_rounds = theory.strongly_convex_iteration_bound(
        *shape, initial_error=initial, mu_loss=mu, epsilon=1e-9, rho=0.1
    )
    assert np.mean(errors_after(n_rounds) <= 1e-9) >= 0.9
    assert np.mean(errors_after(n_rounds // 10) <= 1e-9) < 0.9


@pytest.mark.parametrize(
    ("function", "arguments", "cause"),
    [
        (theory.eso_beta, (0, 1, 5, 1), "xi"),
        (theory.eso_beta, (2, 6, 5, 1), "tau"),
        (theory.eso_beta, (2, 1, math.inf, 1), "^s "),
        (theory.speedup_factor, (2, 1, 5, 0), "n_nodes"),
        (theory.optimal_tau, (5, 2, 1, math.nan), "work_ratio"),
        (theory.cost_of_distribution, (7, 2, 4, 1), "^n "),
        (theory.cost_of_distribution, (8, 9, 4, 1), "omega"),
    ],
)
def test_bad_arguments_are_named(function, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        function(*arguments)
