"""Every estimator reaches the one-process optimum, however the data is shared out."""

from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sharing import assert_same_on_all, chunk_limit, make_data, own, share, strategy_backend
from sklearn.base import clone, is_classifier
from sklearn.model_selection import KFold

from dbcd_sklearn import (
    ElasticNet,
    ElasticNetCV,
    GroupLasso,
    Lasso,
    LassoCV,
    LinearSVC,
    MPIBackend,
    SparseLogisticRegression,
    enet_path,
    lasso_path,
)

TIGHT = {"tol": 1e-10, "random_state": 0}


def free_first(n_features):
    return np.r_[0.0, np.linspace(0.5, 2, n_features - 1)]


#: Each makes a model for this many features. "weighted" ones are given sample weights, and
#: classifiers have two classes unless the name ends in 3.
MODELS = {
    "lasso": lambda n: Lasso(0.04),
    "weighted net": lambda n: ElasticNet(0.1, standardize=True, penalty_weights=free_first(n)),
    "positive": lambda n: Lasso(0.04, positive=True, fit_intercept=False),
    # Every group has a column on each rank.
    "weighted groups": lambda n: GroupLasso(np.arange(n) % (n // 3), 0.06),
    "hinge": lambda n: LinearSVC(loss="hinge", C=0.05),
    "weighted svm 3": lambda n: LinearSVC(C=0.02, class_weight="balanced", standardize=True),
    "l1 svm": lambda n: LinearSVC(penalty="l1", C=0.15),
    "weighted logistic 3": lambda n: SparseLogisticRegression(C=0.5, l1_ratio=0.7),
    "lasso cv": lambda n: LassoCV(alphas=3, eps=0.3, cv=2),
    "weighted net cv": lambda n: ElasticNetCV(
        alphas=[0.2, 0.1], cv=KFold(2, shuffle=True, random_state=0), standardize=True
    ),
}
#: The ranks, the partition and the data. With two ranks and more, a shard has only some classes;
#: with four, one is empty.
LAYOUTS = [
    (1, "auto", "wide"),
    (2, "samples", "wide"),
    (2, "features", "tall"),
    (2, "replicated", "tall"),
    (3, "auto", "tall"),
    (3, "replicated", "wide"),
    (4, "samples", "tall"),
    (4, "features", "wide"),
]


@cache
def case(name, shape):
    """The unfitted model, its data, and its one-process fit."""
    n_features = make_data(shape)[0].shape[1]
    model = MODELS[name](n_features).set_params(**TIGHT)
    X, y = make_data(shape, is_classifier(model) and 2 + name.endswith("3"))
    weights = None
    if name.startswith("weighted"):
        weights = np.random.default_rng(1).integers(0, 4, len(y)) / 1.5
    return model, (X, y, weights), clone(model).fit(X, y, weights)


def assert_same_model(world, fitted, expected, atol=2e-4):
    assert fitted.converged_
    assert np.count_nonzero(expected.coef_) > 1
    assert_allclose(fitted.coef_, expected.coef_, atol=atol)
    assert_allclose(fitted.intercept_, expected.intercept_, atol=atol)
    assert fitted.n_features_in_ == expected.n_features_in_
    assert_same_on_all(world, fitted.coef_, fitted.intercept_, fitted.dual_gap_, fitted.n_iter_)
    for name in ("alphas_", "alpha_", "mse_path_"):
        if hasattr(expected, name):
            assert_allclose(getattr(fitted, name), getattr(expected, name), rtol=1e-3)


@pytest.mark.parametrize(("world", "partition", "shape"), LAYOUTS)
@pytest.mark.parametrize("name", MODELS)
def test_one_process_optimum(world, partition, shape, name):
    model, data, expected = case(name, shape)
    model = clone(model).set_params(backend=MPIBackend(world, partition))
    assert_same_model(world, model.fit(*share(world, partition, *data)), expected)


@pytest.mark.parametrize(
    ("world", "partition", "shape"), [(4, "samples", "wide"), (2, "features", "tall")]
)
@pytest.mark.parametrize("name", [name for name in MODELS if not name.endswith("cv")])
def test_one_process_optimum_by_rounds(world, partition, shape, name):
    model, data, expected = case(name, shape)
    model = clone(model).set_params(backend=MPIBackend(world, partition), tau=0.5, tol=1e-11)
    assert_same_model(world, model.fit(*share(world, partition, *data)), expected)
    assert model.solver_ == "search"


@pytest.mark.parametrize(("world", "partition", "shape"), LAYOUTS[1::2])
@pytest.mark.parametrize("path", [lasso_path, enet_path])
def test_paths(world, partition, shape, path):
    X, y = make_data(shape)
    options = {"alphas": 4, "eps": 0.2, **TIGHT}
    weights = None
    if path is enet_path:
        weights, options["standardize"] = np.linspace(0, 2, len(y)), True
    expected = path(X, y, sample_weight=weights, **options)
    X, y, weights = share(world, partition, X, y, weights)
    found = path(X, y, sample_weight=weights, backend=MPIBackend(world, partition), **options)
    assert_allclose(found[0], expected[0], rtol=1e-12)
    assert_allclose(found[1], expected[1], atol=2e-4)
    assert_same_on_all(world, *found)


@pytest.mark.parametrize("world", [3, 4, 6])
@pytest.mark.parametrize("step", ["search", "eso"])
@pytest.mark.parametrize("overlap", ["", "-overlap"])
@pytest.mark.parametrize("exchange", ["allreduce", "ring", "torus"])
def test_every_strategy(world, exchange, overlap, step):
    """A primal problem and a dual one, taken in turn to keep the suite short."""
    name = ["lasso", "hinge"][(world.size // 2 + bool(overlap) + (step == "eso")) % 2]
    model, data, expected = case(name, "wide")
    backend = strategy_backend(world, exchange + overlap)
    model = clone(model).set_params(backend=backend, step=step, tau=0.5, tol=1e-7)
    assert_same_model(world, model.fit(*share(world, "auto", *data)), expected, atol=3e-3)
    assert model.solver_ == step


@pytest.mark.parametrize(
    ("world", "strategy", "step"), [(1, "torus-overlap", "search"), (3, "ring-overlap", "eso")]
)
@pytest.mark.parametrize(
    "name", ["weighted net", "weighted groups", "l1 svm", "weighted logistic 3"]
)
def test_other_models_on_stale_data(world, strategy, step, name):
    model, data, expected = case(name, "wide")
    model = clone(model).set_params(backend=strategy_backend(world, strategy), step=step)
    assert_same_model(world, model.fit(*share(world, "auto", *data)), expected, atol=2e-3)


@pytest.mark.parametrize("world", [2])
@pytest.mark.parametrize("name", ["lasso", "hinge"])
def test_ranks_with_threads_and_unlike_storage(world, name):
    model, (X, y, _), expected = case(name, "wide")
    X, y = share(world, "samples", X, y)
    X = X.toarray() if world.rank else sp.csc_matrix(X)
    model = clone(model).set_params(backend=MPIBackend(world), n_jobs=1 + world.rank, tau=0.5)
    assert_same_model(world, model.fit(X, y), expected)


@pytest.mark.parametrize("name", ["lasso", "hinge"])
def test_a_warm_start_takes_less_work(world, name):
    model, data, expected = case(name, "wide")
    model = clone(model).set_params(backend=MPIBackend(world), warm_start=True, tau=0.5)
    cold = model.fit(*share(world, "auto", *data)).n_iter_
    assert_same_model(world, model.fit(*share(world, "auto", *data)), expected)
    assert model.n_iter_ < cold


@pytest.mark.parametrize("world", [2])
@pytest.mark.parametrize("strategy", ["allreduce", "ring"])
def test_messages_above_the_chunk_limit(world, strategy):
    model, data, expected = case("lasso", "wide")
    sizes = []

    def recording(name):
        def send(comm, *arguments):
            sizes.extend(each.nbytes for each in arguments if isinstance(each, np.ndarray))
            return getattr(type(world), name)(comm, *arguments)

        return send

    methods = {name: recording(name) for name in ("Allreduce", "Reduce", "Bcast", "Isend")}
    watched = type("Watched", (type(world),), methods)(world)
    model = clone(model).set_params(backend=strategy_backend(watched, strategy), tau=0.5)
    whole = model.fit(*share(world, "auto", *data)).coef_
    assert max(sizes) > 200
    sizes.clear()
    with chunk_limit(200):
        assert_same_model(world, model.fit(*share(world, "auto", *data)), expected)
    assert max(sizes) == 200
    assert_array_equal(model.coef_, whole)


@pytest.mark.parametrize("name", ["lasso", "hinge"])
def test_ranks_agree_without_a_seed(world, name):
    model, data, expected = case(name, "wide")
    model = clone(model).set_params(backend=MPIBackend(world), random_state=None, tau=0.5)
    if name == "lasso":
        model.set_params(selection="random")
    assert_same_model(world, model.fit(*share(world, "auto", *data)), expected)


def test_each_rank_has_one_class(world):
    X, y = make_data("tall", 3)
    names = np.array(["low", "middle", "high"])[y]
    model = LinearSVC(C=0.1, backend=MPIBackend(world), **TIGHT)
    model.fit(X[y == world.rank], names[y == world.rank])
    assert_same_model(world, model, LinearSVC(C=0.1, **TIGHT).fit(X, names))
    assert model.classes_.tolist() == ["high", "low", "middle"]


@pytest.mark.parametrize("world", [4])
@pytest.mark.parametrize("tau", ["auto", 1])
def test_more_ranks_than_features(world, tau):
    X, y = make_data("tall")
    X = X[:, [0, 3]]
    rows = own(world, len(y))
    model = Lasso(0.04, tau=tau, backend=MPIBackend(world), **TIGHT).fit(X[rows], y[rows])
    assert_same_model(world, model, Lasso(0.04, **TIGHT).fit(X, y))
