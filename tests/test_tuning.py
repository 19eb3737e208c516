"""Searches score the rows of all ranks, and so pick the same parameters on each."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sharing import assert_same_on_all, make_data, own, share
from sklearn.base import clone, is_classifier
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.linear_model import Ridge
from sklearn.metrics import check_scoring
from sklearn.model_selection import GridSearchCV, PredefinedSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import Normalizer

from dbcd_sklearn import (
    GroupLasso,
    Lasso,
    LassoCV,
    LinearSVC,
    MPIBackend,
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
