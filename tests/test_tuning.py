"""Searches score the rows of all ranks, and so pick the same parameters on each."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sharing import assert_same_on_all, make_data, own, share
from sklearn import config_context
from sklearn.base import clone, is_classifier
from sklearn.compose import TransformedTargetRegressor
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.linear_model import Ridge
from sklearn.metrics import check_scoring, mean_poisson_deviance
from sklearn.model_selection import GridSearchCV, PredefinedSplit, cross_validate
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import Normalizer

from dbcd_sklearn import (
    GroupLasso,
    Lasso,
    LassoCV,
    LinearSVC,
    MPIBackend,
    PathSearchCV,
    PoissonRegressor,
    SparseLogisticRegression,
)
from dbcd_sklearn.tuning import global_scorer, measure_tau, neg_time_to_gap

SCORINGS = [
    (Lasso(0.05), 0, None),
    (Lasso(0.05), 0, "neg_median_absolute_error"),
    (LinearSVC(), 2, "roc_auc"),
    (LinearSVC(), 3, "f1_macro"),
    (SparseLogisticRegression(), 3, "neg_log_loss"),
]


@pytest.mark.parametrize(
    ("world", "partition"),
    [(1, "auto"), (2, "replicated"), (3, "auto"), (4, "samples"), (4, "features")],
)
def test_the_score_is_that_of_all_rows(world, partition):
    for model, n_classes, scoring in SCORINGS:
        X, y = make_data("wide", n_classes)
        if n_classes:
            y = np.array(["a", "bb", "ccc"], dtype=object if n_classes == 2 else str)[y]
        model = clone(model).set_params(random_state=0).fit(X[::2], y[::2])
        model.set_params(backend=MPIBackend(world, partition))
        for weights in (None, np.linspace(0.1, 2, len(y))):
            expected = check_scoring(model, scoring)(model, X, y, sample_weight=weights)
            score = global_scorer(scoring)(model, *share(world, partition, X, y, weights))
            assert_allclose(score, expected, rtol=1e-12)
            assert_same_on_all(world, score)


@pytest.mark.parametrize("world", [2])
def test_several_targets_and_sparse_coefficients(world):
    X, y = make_data("tall")
    for model, targets in [(Lasso(0.1), np.c_[y, y**2]), (LinearSVC(), y > y.mean())]:
        model.set_params(random_state=0).fit(X, targets)
        if is_classifier(model):
            model.sparsify()
        for partition in ("samples", "features"):
            model.set_params(backend=MPIBackend(world, partition))
            score = global_scorer()(model, *share(world, partition, X, targets))
            assert_allclose(score, model.score(X, targets))


def test_a_search_on_split_samples_equals_the_one_process_search(world):
    X, y = make_data("tall", 2)
    folds, rows = np.arange(len(y)) % 2, own(world, len(y))
    pipeline = make_pipeline(Normalizer(), LinearSVC(tol=1e-9, random_state=0))
    grid = {"linearsvc__C": [1e-3, 1.0]}
    expected = GridSearchCV(pipeline, grid, scoring="roc_auc", cv=PredefinedSplit(folds)).fit(X, y)

    pipeline.set_params(linearsvc__backend=MPIBackend(world))
    scoring = global_scorer("roc_auc")
    search = GridSearchCV(pipeline, grid, scoring=scoring, cv=PredefinedSplit(folds[rows]))
    scores = search.fit(X[rows], y[rows]).cv_results_["mean_test_score"]
    assert_allclose(scores, expected.cv_results_["mean_test_score"])
    assert search.best_params_ == expected.best_params_
    assert_same_on_all(world, scores, search.best_estimator_[-1].coef_)
    assert pickle.loads(pickle.dumps(search)).best_params_ == search.best_params_


@pytest.mark.parametrize("world", [4])
def test_wrappers_are_scored_on_all_rows(world):
    (X, y), ranks = make_data("tall"), MPIBackend(world)
    lasso, labels = Lasso(0.05, backend=ranks), np.arange(len(y)) % 3
    target = TransformedTargetRegressor(lasso, func=np.arcsinh, inverse_func=np.sinh)
    search = PathSearchCV(lasso, scoring="neg_mean_absolute_error")
    for model, values, scoring in [
        (target, y, None),
        (make_pipeline(Normalizer(), search), y, None),
        (OneVsRestClassifier(SparseLogisticRegression(backend=ranks)), labels, "neg_log_loss"),
    ]:
        expected = check_scoring(model, scoring)(model.fit(X, values), X, values)
        assert_allclose(global_scorer(scoring)(model, *share(world, "auto", X, values)), expected)


def test_a_scorer_reads_the_true_coefficients_and_never_a_false_X():
    X, y = make_data("tall")
    model = Lasso(0.3).fit(X, y)
    assert global_scorer(lambda model, X, y: model.coef_.sum())(model, X, y) == model.coef_.sum()
    with pytest.raises(TypeError, match="not read it"):
        global_scorer(lambda model, X, y: X[:, 0].sum())(model, X, y)


def test_offsets_and_weights_reach_the_score(world):
    rng = np.random.default_rng(0)
    X, offset, weights = rng.normal(size=(90, 3)), rng.normal(size=90), rng.random(90)
    y, folds = rng.poisson(np.exp(X[:, 0] + offset)), np.arange(90) % 2
    model, expected = PoissonRegressor(alpha=0.01, tol=1e-10), []
    for test in (folds == 0, folds == 1):
        model.fit(X[~test], y[~test], weights[~test], offset[~test])
        means = np.exp(X[test] @ model.coef_ + model.intercept_ + offset[test])
        deviance = mean_poisson_deviance(y[test], means, sample_weight=weights[test])
        expected.append((model.score(X[test], y[test], weights[test], offset[test]), -deviance))

    X, y, offset, weights, folds = share(world, "samples", X, y, offset, weights, folds)
    scoring = {"d2": global_scorer(), "loss": global_scorer("neg_mean_poisson_deviance")}
    with config_context(enable_metadata_routing=True):
        model.set_params(backend=MPIBackend(world)).set_fit_request(sample_weight=True)
        params = {"offset": offset, "sample_weight": weights}
        found = cross_validate(
            model, X, y, scoring=scoring, cv=PredefinedSplit(folds), params=params
        )
    assert_allclose(np.c_[found["test_d2"], found["test_loss"]], expected, rtol=1e-6)
    with pytest.raises(ValueError, match="offset="):
        global_scorer()(model, X, y)


@pytest.mark.parametrize("world", [2])
def test_a_search_by_time_picks_the_same_on_all_ranks(world):
    X, y = share(world, "samples", *make_data("wide"))
    grid = {"tau": [0.25, 1.0], "backend__exchange": ["allreduce", "ring"]}
    model = Lasso(0.05, backend=MPIBackend(world))
    search = GridSearchCV(model, grid, scoring=neg_time_to_gap, cv=2).fit(X, y)
    scores = search.cv_results_["mean_test_score"]
    assert (scores < 0).all()
    assert_same_on_all(world, scores, search.best_index_)


def test_time_is_that_of_the_slowest_rank_over_all_classes(world):
    model = LinearSVC().fit(*make_data("tall", 3)).set_params(backend=MPIBackend(world))
    for history in model.history_:
        history["time"][-1] = 1.0 + world.rank
    assert neg_time_to_gap(make_pipeline(model)) == -9.0


def test_a_fit_that_did_not_converge_ranks_last():
    with pytest.warns(ConvergenceWarning):
        model = Lasso(1e-3, tau=1, max_iter=1, tol=1e-12).fit(*make_data("wide"))
    assert neg_time_to_gap(model) == -np.inf


def test_a_scoring_error_on_one_rank_is_raised_on_all(world):
    X, y = make_data("tall")
    model = Lasso().fit(X, y).set_params(backend=MPIBackend(world))
    with pytest.raises(ValueError, match=r"rank 1.*features"):
        global_scorer()(model, X[:, 1:] if world.rank == 1 else X, y)


@pytest.mark.parametrize("world", [1, 2])
@pytest.mark.parametrize(
    "model",
    [Lasso(0.01), GroupLasso(3, 0.01), LinearSVC(loss="hinge"), SparseLogisticRegression()],
    ids=repr,
)
def test_measured_tau_minimises_the_papers_cost(world, model):
    X, y = share(world, "samples", *make_data("wide", 3))
    found = measure_tau(model.set_params(backend=MPIBackend(world)), X, y)
    assert not hasattr(model, "coef_")
    assert_same_on_all(world, list(found.values()))
    assert 1 <= found.xi <= found.s
    taus = np.arange(1, found.s + 1)
    cost = (found.s / (found.xi * world.size) + taus) * (
        found.update_seconds + found.exchange_seconds / taus
    )
    assert abs(found.tau - taus[cost.argmin()]) <= 1


def test_bad_arguments():
    X, y = make_data("tall")
    for model in (Ridge(), LassoCV()):
        with pytest.raises(ValueError, match=type(model).__name__):
            measure_tau(model, X, y)
    with pytest.raises(ValueError, match="Ridge"):
        neg_time_to_gap(Ridge().fit(X, y))
    with pytest.raises(NotFittedError):
        global_scorer()(Lasso(), X, y)
    for scoring in ("acuracy", ["accuracy"]):
        with pytest.raises(ValueError, match="scoring"):
            global_scorer(scoring)
