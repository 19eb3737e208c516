"""Multinomial, multi-task and other later models reach the one-process optimum on real ranks."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression

import dbcd_sklearn as dbcd
from dbcd_sklearn.solver.plan import forced

pytestmark = pytest.mark.filterwarnings("error:.* (a|no) duality gap")

#: Each model, and how its target follows from the classes and the scores behind them.
CASES = {
    "multinomial": (dbcd.LogisticRegression(standardize=True), lambda y, z: y),
    "l1 multinomial": (
        dbcd.LogisticRegression(l1_ratio=1, class_weight="balanced"),
        lambda y, z: y,
    ),
    "group multinomial": (dbcd.LogisticRegression(l1_ratio=0.9, groups=3), lambda y, z: y),
    "logistic": (dbcd.LogisticRegression(solver="liblinear"), lambda y, z: y > 0),
    "group logistic": (dbcd.LogisticRegression(l1_ratio=0.9, groups=3), lambda y, z: y > 0),
    "cv": (dbcd.LogisticRegressionCV(Cs=[0.1, 1], cv=2, scoring="neg_log_loss"), lambda y, z: y),
    "labels": (dbcd.SparseLogisticRegression(), lambda y, z: np.eye(3, dtype=int)[y]),
    "svc labels": (dbcd.LinearSVC(C=0.1), lambda y, z: np.eye(3, dtype=int)[y]),
    "multi-task lasso": (dbcd.MultiTaskLasso(0.1), lambda y, z: z),
    "multi-task": (dbcd.MultiTaskElasticNet(0.1, l1_ratio=0.9), lambda y, z: z),
    "poisson": (dbcd.PoissonRegressor(alpha=0.03, l1_ratio=0.9), lambda y, z: y),
    "gamma": (dbcd.GammaRegressor(alpha=0.1), lambda y, z: y + 1),
    "tweedie": (dbcd.TweedieRegressor(power=1.5, alpha=0.1), lambda y, z: y),
    "sparse group": (dbcd.GroupLasso(3, 0.05, l1_ratio=0.5), lambda y, z: z[:, 0]),
    "svr": (dbcd.LinearSVR(epsilon=0.2, C=0.05), lambda y, z: z[:, 0]),
    "squared svr": (
        dbcd.LinearSVR(epsilon=0.2, C=0.05, loss="squared_epsilon_insensitive"),
        lambda y, z: z[:, 0],
    ),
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


def share(world, split, classes, X, *over_rows):
    """The backend, and this rank's part of X and of the other arrays."""
    if split == "columns":
        X = sparse.csr_array(np.array_split(X, 3, axis=1)[world.rank])
        return dbcd.MPIBackend(world, "features"), (X, *over_rows)
    own = (classes if split == "a class each" else classes // 2 * 2) == world.rank
    X = X[own] if split == "one has none" else sparse.csr_array(X[own])
    return dbcd.MPIBackend(world, "samples"), (X, *(values[own] for values in over_rows))


splits = pytest.mark.parametrize("split", ["a class each", "one has none", "columns"])


@splits
@pytest.mark.parametrize("name", CASES)
def test_the_one_process_optimum(world, name, split):
    model, X, y, classes = problem(name)
    weight = 1.0 + np.arange(90) % 2
    expected = clone(model).fit(X, y, weight)
    backend, own = share(world, split, classes, X, y, weight)
    model.set_params(backend=backend).fit(*own)
    assert_same(model, expected)
    assert (
        len(set(world.allgather(model.coef_.tobytes() + np.array(model.intercept_).tobytes()))) == 1
    )
    if name == "cv":
        assert_allclose(model.scores_[0], expected.scores_[0], atol=1e-4)


@splits
@pytest.mark.parametrize("path", ["lasso_path", "enet_path"])
def test_paths_of_several_targets(world, path, split):
    _, X, Y, classes = problem("multi-task")
    options = {"alphas": 3, "eps": 0.3, "tol": 1e-10, "n_jobs": 1}
    expected = getattr(dbcd, path)(X, Y, **options)
    backend, own = share(world, split, classes, X, Y)
    alphas, coefs, _ = getattr(dbcd, path)(*own, backend=backend, **options)
    assert_allclose(alphas, expected[0])
    assert_allclose(coefs, expected[1], atol=3e-4)


@splits
@pytest.mark.parametrize(
    ("name", "options"), [("multinomial", {"C": np.inf}), ("gamma", {"alpha": 0})], ids=str
)
def test_no_penalty_and_a_repeated_column(world, name, options, split):
    model, X, y, classes = problem(name, 9)
    X = X[:, [6, 7, 8, 6]]  # These do not separate the classes, so there is an optimum.
    expected = clone(model.set_params(**options)).fit(X, y)
    backend, own = share(world, split, classes, X, y)
    assert_same(model.set_params(backend=backend).fit(*own), expected)
    assert_allclose(model.coef_[..., 0], model.coef_[..., 3])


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


def test_a_sample_of_rows_steers_a_tall_multinomial(world):
    """With a rare class, a feature of three rows, and a rank that has none."""
    rng = np.random.default_rng(0)
    X = np.c_[rng.normal(size=(6000, 5)), np.arange(6000) % 2000 == 7]
    y = (X @ rng.normal(size=(6, 4)) + rng.gumbel(size=(6000, 4)) - [0, 0, 0, 5]).argmax(axis=1)
    own = np.split(np.argsort(y, kind="stable"), [4000, 4000])[world.rank]
    model = dbcd.LogisticRegression(tol=1e-10, backend=dbcd.MPIBackend(world, partition="samples"))
    with forced("iterations"):
        model.fit(X[own], y[own])
    expected = LogisticRegression(solver="newton-cholesky", tol=1e-10).fit(X, y)
    assert model.converged_ and len(model.history_["gap"]) < 25
    assert_allclose(model.coef_, expected.coef_, atol=1e-3)
