"""Awkward weights, offsets, ties and column means, in every family of models."""

from inspect import signature

import numpy as np
import pytest
from conic import Program
from scipy import sparse

import dbcd_sklearn as dbcd

#: The estimator, its kind of target, and the options to draw from.
FAMILIES = {
    "lasso": (dbcd.Lasso, "real", {}),
    "net": (dbcd.ElasticNet, "real", {"l1_ratio": [0.05, 0.5]}),
    "groups": (dbcd.GroupLasso, "real", {"groups": [2]}),
    "tasks": (dbcd.MultiTaskElasticNet, "reals", {"l1_ratio": [0.5, 1.0]}),
    "quantile": (dbcd.QuantileRegressor, "real", {"quantile": [0.05, 0.5, 0.8]}),
    "svr": (dbcd.LinearSVR, "real", {"epsilon": [0.0, 0.3]}),
    "squared-svr": (dbcd.LinearSVR, "real", {"loss": ["squared_epsilon_insensitive"]}),
    "svc": (dbcd.LinearSVC, "binary", {}),
    "hinge": (dbcd.LinearSVC, "binary", {"loss": ["hinge"]}),
    "l1-svc": (dbcd.LinearSVC, "binary", {"penalty": ["l1"]}),
    "logistic": (dbcd.LogisticRegression, "binary", {"l1_ratio": [0.0, 0.5, 1.0]}),
    "liblinear": (
        dbcd.LogisticRegression,
        "binary",
        {"l1_ratio": [0.0, 1.0], "solver": ["liblinear"]},
    ),
    "multinomial": (dbcd.LogisticRegression, "classes", {"l1_ratio": [0.0, 1.0]}),
    "poisson": (dbcd.PoissonRegressor, "count", {"l1_ratio": [0.0, 1.0]}),
    "gamma": (dbcd.GammaRegressor, "positive", {"l1_ratio": [0.0, 1.0]}),
    "tweedie": (dbcd.TweedieRegressor, "count", {"power": [1.5], "l1_ratio": [0.0, 1.0]}),
    "cox": (dbcd.CoxRegressor, "times", {"l1_ratio": [0.0, 1.0], "ties": ["breslow"]}),
}


def draw(family, seed):
    """Return an estimator, X, y and the other arguments of `fit`."""
    rng = np.random.default_rng([seed, list(FAMILIES).index(family)])
    kind, target, choices = FAMILIES[family]

    def pick(*values):
        return values[rng.integers(len(values))]

    n, p = pick((30, 4), (80, 10), (24, 70), (70, 30))
    Z = rng.normal(size=(n, p))
    Z = Z.round() if pick(True, False) else Z
    X = Z + pick(0, 1, 1) * 10 ** (6 * rng.random(p)) * (rng.random(p) < pick(0.3, 1))
    score = Z[:, :3] @ [1, -0.5, 0.3] + pick(0, 0.3, 1) * rng.normal(size=n)
    real = score.round() if pick(True, False) else score
    ranks = score.argsort().argsort()
    times = np.ceil(4 * rng.exponential(np.exp(-score)) ** 0.3)
    y = {
        "real": real + pick(0, 100),
        "reals": np.c_[real, rng.normal(size=n)],
        "binary": (ranks > pick(0.5, 0.8) * n).astype(int),
        "classes": ranks * 3 // n,
        "count": rng.poisson(np.exp(score)).astype(float),
        "positive": np.ceil(10 * rng.gamma(2, np.exp(score))) / 10,
        "times": np.rec.fromarrays([rng.random(n) < 0.7, times], names="event,time"),
    }[target]
    options = {name: pick(*values) for name, values in choices.items()}
    if "C" in signature(kind).parameters:
        options["C"] = 10.0 ** pick(-2, 0, 2, 4, 6)
    else:
        options["alpha"] = 10.0 ** pick(-4, -2, -1, 0)
    weights = None, rng.lognormal(0, 2, n), rng.lognormal(0, 4, n), rng.integers(0, 4, n) / 1.0
    per_row = {"sample_weight": pick(*weights)}
    if "offset" in signature(kind.fit).parameters and target != "classes":
        per_row["offset"] = pick(None, rng.normal(0, 2, n), rng.normal(5, 1, n))
    return kind(**options, random_state=seed), X, y, per_row


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("family", FAMILIES)
def test_no_fit_ends_above_another_solver_by_more_than_its_gap(family):
    n_close = 0
    for seed in range(12):
        model, X, y, per_row = draw(family, seed)
        model.fit(X if seed % 3 else sparse.csr_array(X), y, **per_row)
        # Where C and the means are both huge, one rounding of a coefficient can outweigh `tol`.
        assert model.converged_ or X.max() * getattr(model, "C", 0) > 1e9, seed
        program = Program(model, X, y, **per_row)
        ours, theirs = program.at(model), program.least()
        assert ours - model.dual_gap_ <= theirs + 1e-9 * abs(theirs), seed
        n_close += theirs <= ours + 1e-3 * abs(ours)
    assert n_close >= 6, "The other solver is too far off to judge by."
