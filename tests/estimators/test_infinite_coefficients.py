"""Fits with no optimum say so, and no others do. A linear program tells which are which."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import linprog
from sklearn.base import clone

import dbcd_sklearn as dbcd

MODELS = {
    "cox": dbcd.CoxRegressor(alpha=0),
    "poisson": dbcd.PoissonRegressor(alpha=0),
    "tweedie": dbcd.TweedieRegressor(power=1.5, alpha=0),
    "logistic": dbcd.LogisticRegression(C=np.inf),
    "multinomial": dbcd.LogisticRegression(C=np.inf),
}


def draw(name, rng, n_rows=200, silent=1):
    """Two numbers, then the marks of groups 1 and 2 of three. Group `silent` has no events."""
    groups = np.arange(n_rows) % 3
    X = np.c_[rng.normal(size=(n_rows, 2)), groups == 1, groups == 2]
    y = rng.poisson(np.exp(X[:, 0] / 2)) * (groups != silent)
    if name == "cox":
        return X, np.c_[np.round(5 * rng.exponential(np.exp(-X[:, 0]))), y > 0]
    return X, {"logistic": y > 0, "multinomial": y.clip(max=2)}.get(name, y)


def complaint(model, *data, **params):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        clone(model).fit(*data, **params)
    return " ".join(str(each.message) for each in caught if "infinite" in str(each.message))


@pytest.mark.parametrize("tol", [1e-2, 1e-4, 1e-12])
@pytest.mark.parametrize("name", MODELS)
def test_a_group_without_events_is_named(name, tol):
    model, rng = clone(MODELS[name]).set_params(tol=tol), np.random.default_rng(0)
    X, y = draw(name, rng)
    assert "coefficient of feature 2 is infinite" in complaint(model, X, y)
    assert "feature 2 is" in complaint(model, sparse.csr_array(X), y)
    assert "feature 'c' is" in complaint(model, pd.DataFrame(X + 1e4, columns=list("abcd")), y)
    assert "features 2, 3 are" in complaint(model, *draw(name, rng, silent=0))
    X, y = draw(name, rng, silent=None)
    assert not complaint(model, X, y)
    events = (y[:, 1] if name == "cox" else y) > 0
    assert "feature 2 is" in complaint(model, X, y, sample_weight=1 - X[:, 2] * events)


@pytest.mark.parametrize("name", MODELS)
def test_only_a_free_coefficient_is_infinite(name):
    X, y = draw(name, np.random.default_rng(0))
    model = clone(MODELS[name])
    model.set_params(**{"C": 1e4} if "C" in model.get_params() else {"alpha": 1e-6})
    assert not complaint(model, X, y)
    assert not complaint(model.set_params(penalty_weights=[0, 0, 1, 0]), X, y)
    assert "feature 2 is" in complaint(model.set_params(penalty_weights=[1, 1, 0, 1]), X, y)


def test_bounds_offsets_and_separated_classes():
    X, y = draw("poisson", np.random.default_rng(0))
    assert not complaint(dbcd.PoissonRegressor(alpha=0, lower_bounds=-100), X, y)
    assert "2 is" in complaint(dbcd.PoissonRegressor(alpha=0, upper_bounds=9), X, y, offset=X[:, 1])
    assert not complaint(MODELS["poisson"], X, 0 * y)
    for model in (
        dbcd.SparseLogisticRegression(C=np.inf),
        dbcd.LogisticRegression(C=np.inf, solver="liblinear"),
        dbcd.LogisticRegression(C=np.inf, fit_intercept=False),
    ):
        assert "are infinite" in complaint(model, X[:, :2], X[:, 0] > X[:, 1])


def has_no_optimum(name, X, y):
    """Whether some direction makes no comparison worse and one better."""
    A = np.c_[X, np.ones(len(X))]
    if name == "cox":
        rows = np.vstack([A[i] - A[y[:, 0] >= y[i, 0]] for i in np.flatnonzero(y[:, 1])])
    elif name in ("poisson", "tweedie"):
        rows = np.vstack([-A, A[y > 0]])
    else:
        marks = np.eye(3)[y.astype(int)]
        pairs = [(a, own - other) for a, own in zip(A, marks, strict=True) for other in np.eye(3)]
        rows = np.array([np.kron(d, a) for a, d in pairs if marks.any(axis=0)[d != 0].all()])
    return -linprog(-rows.sum(axis=0), -rows, np.zeros(len(rows)), bounds=(-1, 1)).fun > 1e-6


@pytest.mark.parametrize("name", MODELS)
def test_the_warning_agrees_with_a_linear_program(name, n_draws=20):
    truths = []
    for seed in range(n_draws):
        rng = np.random.default_rng(seed)
        X, y = draw(name, rng, rng.integers(9, 30), silent=rng.choice([0, 1, 3, 3, 3, 3]))
        if not (y[:, 1] if name == "cox" else y).any() or np.ptp(y * 1) == 0:
            continue
        truths.append(has_no_optimum(name, X, y))
        mixed = X @ rng.normal(size=(4, 4)) if seed % 2 else X
        weight = rng.lognormal(size=len(y))
        assert bool(complaint(MODELS[name], mixed, y, weight)) == truths[-1], seed
    assert 0 < sum(truths) < len(truths)


@pytest.mark.parametrize("partition", ["samples", "features", "replicated"])
def test_every_rank_warns(world, partition):
    backend = dbcd.MPIBackend(comm=world, partition=partition)
    for name, model in MODELS.items():
        for silent in (1, None):
            X, y = draw(name, np.random.default_rng(0), silent=silent)
            if partition == "samples":  # Each rank has one group.
                X, y = X[world.rank :: 3], y[world.rank :: 3]
            elif partition == "features":
                X = np.array_split(X, world.size, axis=1)[world.rank]
            said = complaint(clone(model).set_params(backend=backend), X, y)
            assert "feature 2 is" in said if silent else not said
