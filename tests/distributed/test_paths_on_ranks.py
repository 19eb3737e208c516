"""Paths and searches on uneven ranks are those of one process."""

import numpy as np
import pandas as pd
import pytest
from estimators.families import FAMILIES, family, strength_name
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import config_context
from sklearn.base import clone
from sklearn.metrics import get_scorer

from dbcd_sklearn import (
    LogisticRegression,
    LogisticRegressionCV,
    MPIBackend,
    MultiTaskLassoCV,
    PathSearchCV,
    fit_path,
)


def shares(world, partition, X, *vectors):
    """Rank 0 has most rows or columns, and rank 1 has no row."""
    if partition == "features":
        return X[:, slice(*[0, 5, 6, 8][world.rank :][:2])], *vectors
    cuts = [0, 3 * len(X) // 4, 3 * len(X) // 4, len(X)][world.rank :][:2]
    rows = slice(*cuts) if partition == "samples" else slice(None)
    return X[rows], *(vector[rows] for vector in vectors)


CASES = [(name, "samples") for name in FAMILIES]
CASES += [("lasso", "features"), ("logistic", "features"), ("hinge", "replicated")]
CASES += [("cox", "features"), ("quantile", "features")]


@pytest.mark.parametrize(("name", "partition"), CASES)
def test_paths_and_searches(world, name, partition):
    estimator, X, y, weight, scoring = family(name)
    shared = clone(estimator).set_params(backend=MPIBackend(world, partition=partition))
    train, held_out = ((X[rows], y[rows], weight[rows]) for rows in (slice(60), slice(60, None)))

    def path_of(estimator, train, held_out):
        validation = *held_out[:2], {"sample_weight": held_out[2]}
        return fit_path(
            estimator, *train[:2], 3, eps=0.1, validation=validation, sample_weight=train[2]
        )

    ours = path_of(shared, shares(world, partition, *train), shares(world, partition, *held_out))
    alone = path_of(estimator, train, held_out)
    assert_allclose(ours.strengths, alone.strengths, rtol=1e-6)
    assert_allclose(ours.scores, alone.scores, atol=1e-4)
    assert_allclose(ours.model(2).coef_, alone.model(2).coef_, atol=1e-4)

    own_X, own_y, own_weight = shares(world, partition, X, y, weight)
    options = {"cv": 2, "scoring": scoring if partition == "samples" else get_scorer(scoring)}
    ours = PathSearchCV(shared, [0.02, 0.3], **options).fit(own_X, own_y, sample_weight=own_weight)
    alone = PathSearchCV(estimator, [0.02, 0.3], **options).fit(X, y, sample_weight=weight)
    assert_allclose(*(each.cv_results_["mean_test_score"] for each in (ours, alone)), atol=1e-4)
    assert_allclose(ours.best_estimator_.coef_, alone.best_estimator_.coef_, atol=1e-4)


def test_a_multi_task_search(world):
    _, X, Y, _, _ = family("multi-task")
    alone = MultiTaskLassoCV(alphas=3, cv=2, tol=1e-11)
    ours = clone(alone).set_params(backend=MPIBackend(world, partition="samples"))
    assert_allclose(
        ours.fit(*shares(world, "samples", X, Y)).mse_path_, alone.fit(X, Y).mse_path_, 1e-4
    )


def test_bad_input_on_one_rank_is_raised_on_all(world):
    estimator, X, y, _, _ = family("logistic")
    estimator.set_params(backend=MPIBackend(world, partition="samples"))
    X, y = shares(world, "samples", X, y)
    for change, message in [
        ({"validation": None}, "same kind of validation"),
        ({"validation": (X * np.nan, y)}, "NaN"),
        ({"validation": (X, np.full(len(y), "maybe"))}, "maybe"),
        ({"validation": (X, y, {"sample_weight": 1})}, "same names"),
        ({"strengths": 3}, "same strengths"),
        ({"weights": 1}, "takes only"),
    ]:
        arguments = {"strengths": 2, "validation": (X, y)} | (change if world.rank == 2 else {})
        with pytest.raises((ValueError, TypeError), match=message):
            fit_path(estimator, X, y, **arguments)


@pytest.mark.parametrize("name", ["poisson", "labels"])
def test_a_predicted_path_with_checkpoints(world, name, tmp_path):
    estimator, X, y, _, _ = family(name)
    alone = fit_path(estimator, X, y, 12, eps=0.3)
    estimator.set_params(backend=MPIBackend(world, partition="samples"), checkpoint_dir=tmp_path)
    ours = fit_path(estimator, *shares(world, "samples", X, y), 12, eps=0.3)
    for index in (3, 9):
        assert_allclose(ours.model(index).coef_, alone.model(index).coef_, atol=1e-4)


@pytest.mark.parametrize(("partition", "tau"), [("samples", "auto"), ("features", 0.5)])
@pytest.mark.parametrize("name", ["cox", "tweedie", "logistic"])
def test_offsets_and_bounds_with_a_free_column(world, name, partition, tau, tmp_path):
    estimator, X, y, weight, _ = family(name)
    estimator.set_params(penalty_weights=np.arange(8.0), **{strength_name(estimator): 0.02})
    if name != "cox":
        estimator.set_params(lower_bounds=np.linspace(-0.2, 0.1, 8), upper_bounds=0.15)
    offset = np.sin(np.arange(len(y)))
    alone = clone(estimator).fit(X, y, weight, offset)
    backend = MPIBackend(world, partition=partition)
    estimator.set_params(backend=backend, tau=tau, checkpoint_dir=tmp_path)
    X, *rest, offset = shares(world, partition, X, y, weight, offset)
    X = X if tau == "auto" else sparse.csc_array(X)
    assert_allclose(estimator.fit(X, *rest, offset).coef_, alone.coef_, atol=1e-5)
    assert estimator.converged_ and estimator.dual_gap_ >= 0
    with pytest.raises(ValueError, match="same offset"):
        estimator.fit(X, *rest, offset if world.rank else None)


@pytest.mark.parametrize("partition", ["samples", "features"])
def test_a_cox_search_on_sorted_rows(world, partition):
    estimator, X, y, weight, _ = family("cox")
    order = np.lexsort((y[:, 0], -y[:, 1]))
    X, y, weight, offset = X[order], y[order], weight[order], np.sin(np.arange(90))
    alone = PathSearchCV(estimator, 4, cv=3).fit(X, y, sample_weight=weight, offset=offset)
    estimator.set_params(backend=MPIBackend(world, partition=partition))
    X, y, weight, offset = shares(world, partition, X, y, weight, offset)
    ours = PathSearchCV(estimator, 4, cv=3).fit(X, y, sample_weight=weight, offset=offset)
    for key in ("mean_test_score", "std_test_score"):
        assert_allclose(ours.cv_results_[key], alone.cv_results_[key], atol=1e-5)
    assert ours.best_estimator_.coef_.any() and len(set(world.allgather(ours.refit_time_))) == 1


class ByIndex:
    def split(self, X, y):
        odd = np.asarray((X.index % 2 == 1) ^ (X["h"] > 1))
        return [(odd, ~odd), (~odd, odd)]


def by_column(model, X, y):
    return np.mean((model.predict(X) == y) * X["b"]) - np.abs(model.coef_).sum()


@pytest.mark.parametrize("partition", ["samples", "features"])
def test_splitters_and_scorers_that_read_a_frame(world, partition):
    _, X, y, _, _ = family("logistic")
    index = np.random.default_rng(0).permutation(90)
    X, y = pd.DataFrame(X, index, list("abcdefgh")), pd.Series(y, index)
    own = (
        (*shares(world, partition, X.iloc), y)
        if partition == "features"
        else shares(world, partition, X, y)
    )
    options = {"cv": ByIndex(), "scoring": by_column}

    def scores(X, y, **shared):
        model = LogisticRegression(tol=1e-11, **shared)
        search = LogisticRegressionCV(Cs=[0.5], tol=1e-11, **shared, **options).fit(X, y)
        return [
            PathSearchCV(model, [0.5], **options).fit(X, y).best_score_,
            search.scores_["yes"].mean(),
            *fit_path(model, X, y, [0.5], validation=(X, y), scoring=by_column).scores,
        ]

    backend = MPIBackend(world, partition=partition)
    assert_allclose(scores(*own, backend=backend), scores(X, y), rtol=1e-4)


def test_a_scorer_that_only_predicts_gets_the_real_model_and_no_rows(world):
    def scoring(model, X, y):
        seen.add(type(X))
        return model.score(X, y) - np.abs(model.coef_).sum()

    estimator, X, y, _, _ = family("poisson")
    offset, seen = np.sin(np.arange(90)), set()
    search = PathSearchCV(estimator, [0.1], cv=2, scoring=scoring)
    alone = search.fit(X, y, offset=offset).best_score_
    estimator.set_params(backend=MPIBackend(world, partition="samples"))
    X, y, offset = shares(world, "samples", X, y, offset)
    seen.clear()
    assert_allclose(search.fit(X, y, offset=offset).best_score_, alone, rtol=1e-5)
    assert np.ndarray not in seen


def test_weights_that_the_score_declines_and_a_grid_that_goes_on(world):
    estimator, X, y, weight, _ = family("lasso")
    y = y + 1e4 * X[:, 5]
    with config_context(enable_metadata_routing=True):
        estimator.set_fit_request(sample_weight=True).set_score_request(sample_weight=False)
        alone = PathSearchCV(estimator, cv=2).fit(X, y, sample_weight=weight).cv_results_
        estimator.set_params(backend=MPIBackend(world, partition="samples"))
        X, y, weight = shares(world, "samples", X, y, weight)
        ours = PathSearchCV(estimator, cv=2).fit(X, y, sample_weight=weight).cv_results_
    assert len(ours["params"]) > 100
    assert_allclose(ours["mean_test_score"], alone["mean_test_score"], rtol=1e-3)
