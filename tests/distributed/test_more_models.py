"""Multinomial, multi-task and other later models reach the one-process optimum on real ranks."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.base import clone

import dbcd_sklearn as dbcd

pytestmark = pytest.mark.filterwarnings("error:Objective did not converge")

#: Each model, and how its target follows from the classes and the scores behind them.
CASES = {
    "multinomial": (dbcd.LogisticRegression(standardize=True), lambda y, z: y),
    "l1 multinomial": (
        dbcd.LogisticRegression(l1_ratio=1, class_weight="balanced"),
        lambda y, z: y,
    ),
    "group multinomial": (dbcd.LogisticRegression(l1_ratio=0.9, groups=3), lambda y, z: y),
    "group logistic": (dbcd.LogisticRegression(l1_ratio=0.9, groups=3), lambda y, z: y > 0),
    "cv": (dbcd.LogisticRegressionCV(Cs=[0.1, 1], cv=2, scoring="neg_log_loss"), lambda y, z: y),
    "labels": (dbcd.SparseLogisticRegression(), lambda y, z: np.eye(3, dtype=int)[y]),
    "multi-task": (dbcd.MultiTaskElasticNet(0.1, l1_ratio=0.9), lambda y, z: z),
    "poisson": (dbcd.PoissonRegressor(alpha=0.03, l1_ratio=0.9), lambda y, z: y),
    "gamma": (dbcd.GammaRegressor(alpha=0.1), lambda y, z: y + 1),
    "tweedie": (dbcd.TweedieRegressor(power=1.5, alpha=0.1), lambda y, z: y),
    "sparse group": (dbcd.GroupLasso(3, 0.05, l1_ratio=0.5), lambda y, z: z[:, 0]),
    "svr": (dbcd.LinearSVR(epsilon=0.2, C=0.05), lambda y, z: z[:, 0]),
}


def problem(name, n_features=120):
    """Rows sorted by class."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(90, n_features)) * (rng.random((90, n_features)) < 0.3)
    z = X[:, :6] @ rng.normal(size=(6, 3)) + rng.normal(0, 0.5, (90, 3))
    order = np.argsort(z.argmax(axis=1), kind="stable")
    X, z, (model, target) = X[order], z[order], CASES[name]
    classes = z.argmax(axis=1)
    model = clone(model).set_params(tol=1e-10, random_state=0, n_jobs=1)
    return model, X, target(classes, z), classes


def assert_same(model, expected):
    assert_allclose(model.coef_, expected.coef_, atol=3e-4)
    assert_allclose(model.intercept_, expected.intercept_, atol=3e-4)
    assert model.converged_


@pytest.mark.parametrize("split", ["a class each", "one has none", "columns"])
@pytest.mark.parametrize("name", CASES)
def test_the_one_process_optimum(world, name, split):
    model, X, y, classes = problem(name)
    weight = 1.0 + np.arange(90) % 2
    expected = clone(model).fit(X, y, weight)
    rows = {"a class each": classes == world.rank, "one has none": classes // 2 * 2 == world.rank}
    if split == "columns":
        X, partition = np.array_split(X, 3, axis=1)[world.rank], "features"
    else:
        own, partition = rows[split], "samples"
        X, y, weight = X[own], y[own], weight[own]
    X = X if split == "one has none" else sparse.csr_array(X)
    model.set_params(backend=dbcd.MPIBackend(world, partition)).fit(X, y, weight)
    assert_same(model, expected)
    assert (
        len(set(world.allgather(model.coef_.tobytes() + np.array(model.intercept_).tobytes()))) == 1
    )
    if name == "cv":
        assert_allclose(model.scores_[0], expected.scores_[0], atol=1e-4)


@pytest.mark.parametrize(
    ("method", "exchange"),
    [
        ({"tau": 0.5}, {}),
        ({"step": "eso", "tau": 0.5}, {}),
        ({}, {"exchange": "ring"}),
        ({}, {"overlap": True}),
    ],
    ids=str,
)
@pytest.mark.parametrize("name", ["l1 multinomial", "multi-task"])
def test_rounds_of_many_outputs(world, name, method, exchange):
    model, X, y, classes = problem(name, 15)
    # A strong penalty keeps the rounds few.
    model.set_params(**{"C": 0.2} if "C" in model.get_params() else {"alpha": 0.4})
    expected, own = clone(model).fit(X, y), classes == world.rank
    model.set_params(backend=dbcd.MPIBackend(world, **exchange), **method)
    assert_same(model.fit(sparse.csr_array(X[own]), y[own]), expected)
    assert model.solver_ == method.get("step", "search")


def test_tall_rows_send_nothing_as_long_as_the_samples(world):
    rng = np.random.default_rng(world.rank)
    X = rng.normal(size=(20000, 5))
    z = X[:, :3] + rng.normal(size=(20000, 3))
    for model, y in (
        (dbcd.LogisticRegression(l1_ratio=1), z.argmax(1)),
        (dbcd.MultiTaskLasso(0.1), z),
    ):
        model.set_params(backend=dbcd.MPIBackend(world)).fit(X, y)
        assert model.history_["bytes"][-1] < 8 * 20000


def test_a_target_out_of_range_on_one_rank(world):
    y = [1.0, -2.0 if world.rank == 1 else world.rank]
    with pytest.raises(ValueError, match=r"On rank 1: .*Poisson deviance .* holds -2"):
        dbcd.PoissonRegressor(backend=dbcd.MPIBackend(world, "samples")).fit([[0.0], [1.0]], y)
