"""Each kind of matrix fits as its dense form does: in memory, from disk and on ranks."""

import pickle
import tracemalloc

import numpy as np
import pytest
from matrix_forms import FORMS, click_log, draw, scores_for
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import dbcd_sklearn as dbcd
from dbcd_sklearn import matrices
from dbcd_sklearn.checkpoint.fingerprint import matrix_fingerprint
from dbcd_sklearn.distributed import ONE_RANK

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")

TARGETS = {
    "real": lambda z: z[:, 0],
    "reals": lambda z: z,
    "binary": lambda z: z[:, 0] > 0,
    "classes": lambda z: z.argmax(axis=1),
    "survival": lambda z: np.c_[np.exp(z[:, 0]).round(1) + 0.1, z[:, 1] < 0.5],
    "counts": lambda z: np.floor(np.exp(z[:, 0])),
}
#: One model of each family and method. Each has a ridge, so its optimum is one point.
MODELS = {
    "elastic net": (dbcd.ElasticNet(0.05, standardize=True), "real"),
    "rounds": (dbcd.ElasticNet(0.1, tau=4, n_jobs=2), "real"),
    "cv": (dbcd.ElasticNetCV(alphas=[0.3, 0.1], cv=2), "real"),
    "multi-task": (dbcd.MultiTaskElasticNet(0.1), "reals"),
    "groups": (dbcd.LogisticRegression(C=0.1, l1_ratio=0.5, groups=3), "binary"),
    "multinomial": (dbcd.LogisticRegression(C=0.1, standardize=True), "classes"),
    "l1 multinomial": (dbcd.LogisticRegression(C=0.1, l1_ratio=0.5), "classes"),
    "logistic cv": (dbcd.LogisticRegressionCV(Cs=[0.1], cv=2, scoring="neg_log_loss"), "binary"),
    "poisson": (dbcd.PoissonRegressor(alpha=0.2, l1_ratio=0.5), "counts"),
    "svm": (dbcd.LinearSVC(C=0.01, standardize=True), "binary"),
    "svm dual": (dbcd.LinearSVC(C=0.01, loss="hinge", dual=True), "binary"),
    "quantile": (dbcd.QuantileRegressor(quantile=0.7, alpha=0.3, l1_ratio=0.2), "real"),
    "cox": (dbcd.CoxRegressor(alpha=0.2, l1_ratio=0.3), "survival"),
    "svr": (dbcd.LinearSVR(C=0.01, epsilon=0.1), "real"),
}
N_ROWS = 90


def problem(name, form):
    (X, A), (model, target) = draw(form, N_ROWS), MODELS[name]
    model = clone(model).set_params(tol=1e-10, max_iter=100_000, random_state=0)
    weight = np.random.default_rng(0).integers(0, 4, N_ROWS) / 2
    return model, X, A, TARGETS[target](scores_for(A)), weight


def assert_same_fit(model, expected, X, A):
    assert model.coef_.dtype == np.float64
    assert_allclose(model.coef_, expected.coef_, rtol=0, atol=2e-4)
    scores = "decision_function" if hasattr(model, "classes_") else "predict"
    assert_allclose(getattr(model, scores)(X), getattr(expected, scores)(A), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("form", FORMS)
def test_in_memory_and_from_disk(form, name, tmp_path):
    model, X, A, y, weight = problem(name, form)
    expected = clone(model).fit(A, y, sample_weight=weight)
    matrices.save(X, tmp_path)
    # The second fit has no cache to speak of.
    with pytest.MonkeyPatch.context() as patch:
        for same in (X, matrices.load(tmp_path)):
            assert_same_fit(model.fit(same, y, sample_weight=weight), expected, same, A)
            for module in ("matrix", "joined"):
                patch.setattr(f"dbcd_sklearn.kernels.storage.{module}.CACHE_BYTES", 500)


@pytest.mark.parametrize("form", FORMS)
def test_on_ranks_of_which_one_is_empty(world, form):
    rows = [slice(0, 65), slice(0, 0), slice(65, None)][world.rank]
    # The forms take turns, so that each family meets rows, columns and joined blocks.
    for name in list(MODELS)[list(FORMS).index(form) % 3 :: 3]:
        model, X, A, y, weight = problem(name, form)
        expected = clone(model).fit(A, y, sample_weight=weight)
        model.set_params(backend=dbcd.MPIBackend(world), n_jobs=1)
        model.fit(X[rows], y[rows], sample_weight=weight[rows])
        assert_same_fit(model, expected, X, A)


@pytest.mark.parametrize("name", ["rounds", "multinomial", "svm dual"])
def test_ranks_that_hold_everything_or_columns_or_unlike_storage(world, name):
    for form in ("click log", "covariates by columns"):
        model, X, A, y, _ = problem(name, form)
        expected = clone(model).fit(A, y)
        model.set_params(backend=dbcd.MPIBackend(world), n_jobs=1)
        assert_same_fit(model.fit(X, y), expected, X, A)
        rows = slice(30 * world.rank, 30 * world.rank + 30)
        assert_same_fit(model.fit([X, A, X.tocsr()][world.rank][rows], y[rows]), expected, X, A)
    parts = [draw(form, N_ROWS) for form in ("int8", "click log", "bool by columns")]
    A = np.hstack([dense for _, dense in parts])
    expected = clone(expected).fit(A, y)
    model.set_params(backend=dbcd.MPIBackend(world, partition="features"))
    assert_same_fit(model.fit(parts[world.rank][0], y), expected, A, A)


def test_ranks_must_agree_on_the_levels(world):
    X = matrices.one_hot([[0, 1], [1, 0]], [2, 3] if world.rank else [3, 2])
    with pytest.raises(ValueError, match="same n_levels"):
        dbcd.Lasso(backend=dbcd.MPIBackend(world, partition="samples")).fit(X, [0, 1])


@pytest.mark.parametrize(
    ("model", "solver", "n_classes"),
    [
        (dbcd.LogisticRegression(C=0.05), "sdca", 2),
        (dbcd.LogisticRegression(C=0.3, l1_ratio=0.2), "lbfgs", 2),
        (dbcd.LinearSVC(C=0.002, n_jobs=2), "search", 2),
        (dbcd.LinearSVC(C=0.002, n_jobs=1), "search", 4),
    ],
)
def test_the_methods_for_a_long_click_log(model, solver, n_classes):
    X, y = click_log(52_000, (3, 5, 7, 40, 300, 700, 4000))
    y = y + 2 * (np.arange(len(y)) % (n_classes // 2))
    model = clone(model).set_params(tol=1e-6, random_state=0)
    expected = clone(model).fit(X.tocsr(), y)
    assert np.all(model.fit(X, y).solver_ == solver)
    assert_allclose(model.decision_function(X), expected.decision_function(X.tocsr()), atol=0.02)


@pytest.mark.parametrize("model", [dbcd.LogisticRegression(C=0.05), dbcd.LinearSVC(C=0.002)])
def test_a_long_click_log_on_uneven_ranks_that_are_sorted_by_class(world, model):
    X, y = click_log(52_000, (3, 5, 7, 40, 300, 700, 4000))
    rows = np.split(y.argsort(kind="stable"), [40_000, 40_000])[world.rank]
    model = clone(model).set_params(tol=1e-6, random_state=0, n_jobs=1)
    expected = clone(model).fit(X, y).decision_function(X)
    # A slow link keeps the rows from all going to rank 0.
    model.set_params(backend=dbcd.MPIBackend(world, bandwidth=1e7)).fit(X[rows], y[rows])
    assert_allclose(model.decision_function(X), expected, atol=0.02)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("joined", [False, True])
def test_a_map_of_bytes_is_never_widened(order, joined, tmp_path):
    rng = np.random.default_rng(0)
    np.save(tmp_path / "X.npy", np.array(rng.integers(0, 3, (3000, 4000), np.int8), order=order))
    X = np.load(tmp_path / "X.npy", mmap_mode="r")[:-10]
    y, weight = X[:, :5].sum(axis=1) + rng.normal(size=len(X)), rng.random(len(X))
    X = matrices.hstack([rng.random((len(X), 2)), X]) if joined else X
    tracemalloc.start()
    try:
        model = dbcd.LassoCV(alphas=[0.5, 0.2], cv=2, standardize=True, n_jobs=1)
        score = model.fit(X, y, sample_weight=weight).score(X, y)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert score > 0.6 and peak < X.nbytes / 3


@pytest.mark.parametrize("form", ["int8", "click log"])
def test_sparse_coefficients_and_a_precomputed_gram_matrix(form):
    X, A = draw(form, N_ROWS)
    y = scores_for(A)[:, 0]
    model = dbcd.SparseLogisticRegression().fit(X, y > 0)
    assert_allclose(model.decision_function(A), model.sparsify().decision_function(X))
    given = dbcd.enet_path(X, y, alphas=[0.1], precompute=A.T @ A, Xy=y @ A, tol=1e-10)
    assert_allclose(given[1], dbcd.enet_path(A, y, alphas=[0.1], tol=1e-10)[1], atol=1e-5)


def test_in_a_pipeline_and_a_search():
    X, A = draw("click log", N_ROWS)
    y = scores_for(A)[:, 0] > 0
    pipeline = make_pipeline(FunctionTransformer(), dbcd.LogisticRegression(tol=1e-10))
    search = GridSearchCV(pipeline, {"logisticregression__C": [0.01, 1]}, scoring="neg_log_loss")
    expected = clone(search).fit(A, y)
    search.fit(pickle.loads(pickle.dumps(X)), y)
    scores = (each.cv_results_["mean_test_score"] for each in (search, expected))
    assert_allclose(*scores, rtol=1e-5)
    assert_allclose(search.predict_proba(X), expected.predict_proba(A), atol=1e-5)


@pytest.mark.parametrize("form", ["int8", "click log", "covariates", "covariates by columns"])
@pytest.mark.parametrize("scoring", [None, "r2", "neg_median_absolute_error"])
def test_paths_and_their_searches(form, scoring):
    X, A = draw(form, N_ROWS)
    y, model = scores_for(A)[:, 0], dbcd.ElasticNet(tol=1e-12)

    def scores(X):
        held_out = X[60:], y[60:]
        path = dbcd.fit_path(
            model, X[:60], y[:60], 4, eps=0.1, validation=held_out, scoring=scoring
        )
        search = dbcd.PathSearchCV(model, 4, eps=0.1, cv=2, scoring=scoring).fit(X, y)
        return np.r_[path.scores, search.cv_results_["mean_test_score"], search.predict(X)]

    assert_allclose(scores(X), scores(A), atol=1e-4)


@pytest.mark.parametrize("form", FORMS)
def test_a_checkpoint_is_found_by_the_values_alone(form):
    X, A = draw(form, 50)
    ours, theirs = (matrix_fingerprint(matrices.hstack([M]), ONE_RANK, ONE_RANK) for M in (X, A))
    assert ours == theirs
