"""Empty columns change no model, and cost no vectors."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sharing import share
from sklearn.base import clone, is_classifier
from solving import draw_data

import dbcd_sklearn as dbcd

WIDTH = 40_000
IDS = np.sort(np.random.default_rng(0).choice(WIDTH, 60, replace=False))
WEIGHTS = np.random.default_rng(1).uniform(0.5, 2, WIDTH)

MODELS = {
    "lasso": dbcd.Lasso(0.02, standardize=True),
    "weights": dbcd.ElasticNet(0.02, penalty_weights=WEIGHTS),
    "bounds": dbcd.Lasso(0.02, lower_bounds=-WEIGHTS / 99, upper_bounds=WEIGHTS),
    "bounds that exclude zero": dbcd.Lasso(0.02, lower_bounds=WEIGHTS / 99),
    "search": dbcd.LassoCV(alphas=10, eps=0.05, cv=3),
    "classes": dbcd.LinearSVC(C=0.1),
    "softmax": dbcd.LogisticRegression(),
    "softmax search": dbcd.LogisticRegressionCV(Cs=[0.1, 1], cv=3, scoring="neg_log_loss"),
}


def problem(name, width=WIDTH):
    """The narrow matrix, the same among empty columns, the targets, and a model for each."""
    A, y, _ = draw_data(120, 60, 0.3)
    narrow, model = sparse.csr_array(A), clone(MODELS[name]).set_params(tol=1e-9, n_jobs=1)
    wide = sparse.csr_array((narrow.data, IDS[narrow.indices], narrow.indptr), (120, width))
    own = {k: v[IDS] for k, v in model.get_params().items() if np.shape(v) == (WIDTH,)}
    y = np.digitize(y, [-1, 1]) if is_classifier(model) else y
    return narrow, wide, y, clone(model).set_params(**own), model


def assert_same_model(model, expected):
    lower = getattr(model, "lower_bounds", None)
    whole = np.zeros(model.coef_.shape) if lower is None else np.maximum(lower, 0)
    whole[..., IDS] = expected.coef_
    assert_allclose(model.coef_, whole, atol=1e-3)
    assert_allclose(model.intercept_, expected.intercept_, atol=1e-3)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("storage", ["csr", "csc"])
@pytest.mark.parametrize("name", MODELS)
def test_empty_columns_change_nothing(name, storage):
    narrow, wide, y, expected, model = problem(name)
    assert_same_model(model.fit(wide.asformat(storage), y), expected.fit(narrow, y))


@pytest.mark.parametrize("world", [4])
@pytest.mark.parametrize("partition", ["samples", "features", "replicated"])
@pytest.mark.parametrize("name", ["weights", "search", "classes", "softmax"])
def test_on_ranks(world, name, partition):
    narrow, wide, y, expected, model = problem(name)
    model.set_params(backend=dbcd.MPIBackend(world, partition))
    assert_same_model(model.fit(*share(world, partition, wide, y)), expected.fit(narrow, y))


def test_a_warm_start_forgets_columns_that_have_become_empty():
    narrow, wide, y, expected, model = problem("lasso")
    model.set_params(warm_start=True).fit(wide[:, ::-1], y)
    assert_same_model(model.fit(wide, y), expected.fit(narrow, y))


@pytest.mark.parametrize("name", ["lasso", "classes", "softmax"])
def test_only_the_result_is_as_long_as_all_columns(name):
    _, wide, y, _, model = problem(name, 10**6)
    tracemalloc.start()
    try:
        model.fit(wide, y)
        assert tracemalloc.get_traced_memory()[1] < 2.5 * model.coef_.nbytes
    finally:
        tracemalloc.stop()
