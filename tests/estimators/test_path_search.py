"""`PathSearchCV` against `GridSearchCV`, and the multi-task searches against scikit-learn's."""

import tracemalloc
from unittest import mock

import numpy as np
import pytest
from families import FAMILIES, family, strength_name
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import config_context, linear_model
from sklearn.metrics import get_scorer
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, ShuffleSplit
from versions import N_ALPHAS, SKLEARN

import dbcd_sklearn as dbcd
from dbcd_sklearn import PathSearchCV
from dbcd_sklearn.solver import driver
from dbcd_sklearn.solver.paths import shared_gram


def assert_as_grid_search(estimator, X, y, cv, scoring, **params):
    name = strength_name(estimator)
    ours = PathSearchCV(estimator, [0.3, 0.02, 2], cv=cv, scoring=scoring).fit(X, y, **params)
    grid = {name: sorted([0.3, 0.02, 2], reverse=name == "alpha")}
    theirs = GridSearchCV(estimator, grid, cv=cv, scoring=scoring).fit(X, y, **params)
    assert ours.cv_results_.keys() == theirs.cv_results_.keys()
    assert ours.cv_results_["params"] == theirs.cv_results_["params"]
    for key in theirs.cv_results_:
        if "test_score" in key:
            assert_allclose(ours.cv_results_[key], theirs.cv_results_[key], atol=1e-4)
    assert ours.best_params_ == theirs.best_params_
    assert ours.best_score_ == pytest.approx(theirs.best_score_, abs=1e-4)
    assert_allclose(ours.best_estimator_.coef_, theirs.best_estimator_.coef_, atol=1e-10)
    assert ours.predict(X) == pytest.approx(theirs.predict(X))
    assert ours.score(X, y) == pytest.approx(theirs.score(X, y))
    assert hasattr(ours, "predict_proba") == hasattr(theirs, "predict_proba")


@pytest.mark.parametrize("name", FAMILIES)
def test_it_chooses_as_grid_search_does(name):
    estimator, X, y, weight, scoring = family(name)
    X = [np.asarray, sparse.csr_array, sparse.csc_array][len(name) % 3](X)
    # Before 1.7, GridSearchCV weighs the fits and not the scores.
    weights = {"sample_weight": weight} if len(name) % 2 and SKLEARN >= (1, 7) else {}
    cv = KFold(3) if name == "cox" else 3  # `GridSearchCV` does not balance folds by event.
    assert_as_grid_search(estimator, X, y, cv, scoring, **weights)


def test_a_callable_sees_the_real_model_and_rows():
    def scoring(model, X, y):
        return model.score(X, y) - np.abs(model.coef_).sum() * X[:, 7].std() * model.alpha

    estimator, X, y, weight, _ = family("lasso")
    assert_as_grid_search(estimator, X, y, ShuffleSplit(2, random_state=0), scoring)
    with pytest.warns(UserWarning, match="does not take sample_weight"):
        PathSearchCV(estimator, 2, scoring=scoring).fit(X, y, sample_weight=weight)


def test_groups_and_routing():
    estimator, X, y, weight, scoring = family("logistic")
    groups = np.arange(len(y)) % 7
    assert_as_grid_search(estimator, X, y, GroupKFold(2), scoring, groups=groups)
    with config_context(enable_metadata_routing=True):
        estimator.set_fit_request(sample_weight="trust")
        scorer = get_scorer(scoring).set_score_request(sample_weight=False)
        assert_as_grid_search(estimator, X, y, GroupKFold(2), scorer, groups=groups, trust=weight)


@pytest.mark.parametrize(
    ("name", "scoring", "factor"),
    [
        ("lasso", "neg_mean_squared_error", 1 / 2),
        ("targets", "neg_mean_squared_error", 3 / 2),
        ("poisson", "neg_mean_poisson_deviance", 1 / 2),
        ("multinomial", "neg_log_loss", 1),
    ],
)
def test_the_default_score_and_the_rule_of_one_standard_error(name, scoring, factor):
    estimator, X, y, weight, _ = family(name)
    own = PathSearchCV(estimator, 12, cv=3, rule="1se").fit(X, y, sample_weight=weight)
    named = PathSearchCV(estimator, 12, cv=3, scoring=scoring).fit(X, y, sample_weight=weight)
    means, spreads = (named.cv_results_[f"{part}_test_score"] for part in ("mean", "std"))
    assert_allclose(own.cv_results_["mean_test_score"], factor * means)
    limit = means.max() - spreads[means.argmax()] / np.sqrt(2)
    assert own.best_index_ == np.flatnonzero(means >= limit)[0] < named.best_index_


@pytest.mark.parametrize("scoring", [None, "accuracy"])
def test_x_is_not_copied(scoring):
    rng = np.random.default_rng(0)
    X = rng.random((40_000, 100))
    search = PathSearchCV(dbcd.LogisticRegression(n_jobs=1), [1e-5, 1e-4], cv=2, scoring=scoring)
    tracemalloc.start()
    try:
        search.fit(X, X[:, 0] > 0.5)
        assert tracemalloc.get_traced_memory()[1] < 0.45 * X.nbytes
    finally:
        tracemalloc.stop()


def test_folds_on_threads_give_the_same_scores():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(5000, 41)), rng.integers(3, size=5000)
    one, two = (
        PathSearchCV(dbcd.LinearSVC(n_jobs=n_jobs, random_state=0), 2, cv=2).fit(X, y).best_score_
        for n_jobs in (1, 2)
    )
    assert one == pytest.approx(two)


def test_a_score_that_is_never_a_number_is_refused():
    estimator, X, y, _, _ = family("lasso")
    with pytest.raises(ValueError, match="NaN"):
        PathSearchCV(estimator, 2, scoring=lambda *_: np.nan).fit(X, y)


@pytest.mark.parametrize("options", [{}, {"l1_ratio": [0.3, 0.9], "fit_intercept": False}])
def test_multi_task_searches_against_scikit_learn(options):
    _, X, Y, weight, _ = family("multi-task")
    name = "MultiTaskElasticNetCV" if options else "MultiTaskLassoCV"
    options = {**options, N_ALPHAS: 8, "eps": 0.01, "cv": 3, "tol": 1e-12, "max_iter": 10**5}
    ours, theirs = (getattr(home, name)(**options).fit(X, Y) for home in (dbcd, linear_model))
    for attribute in ("alphas_", "alpha_", "mse_path_", "coef_"):
        assert np.shape(getattr(ours, attribute)) == np.shape(getattr(theirs, attribute))
        assert_allclose(getattr(ours, attribute), getattr(theirs, attribute), atol=1e-5)
    assert getattr(ours, "l1_ratio_", None) == getattr(theirs, "l1_ratio_", None)
    assert ours.set_params(rule="1se").fit(X, Y, weight).alpha_ > theirs.alpha_
    with pytest.raises(ValueError, match=f"mono-task outputs, use {name[9:]}"):
        ours.fit(X, Y[:, 0])


@pytest.mark.parametrize(
    ("name", "scoring"),
    [
        ("logistic", "accuracy"),
        ("logistic", "roc_auc"),
        ("sparse-logistic", "neg_log_loss"),
        ("tweedie", "neg_mean_poisson_deviance"),
    ],
)
def test_a_named_score_is_the_scorers_on_the_real_rows(name, scoring):
    """Whole numbers in X make ties, and two far rows make probabilities that are clipped."""
    estimator, X, y, weight, _ = family(name)
    X = X[:, :2].round()
    X[-2:] *= 1 if name == "tweedie" else -1e3
    validation = X[50:], y[50:], {"sample_weight": weight[50:]}
    path = dbcd.fit_path(estimator, X[:50], y[:50], 3, validation=validation, scoring=scoring)
    for index, score in enumerate(path.scores):
        expected = get_scorer(scoring)(path.model(index), X[50:], y[50:], sample_weight=weight[50:])
        assert score == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("selection", ["cyclic", "random"])
@pytest.mark.parametrize(("shape", "l1_ratio"), [((60, 12), 1.0), ((25, 60), 1.0), ((25, 60), 0.5)])
def test_the_gaps_of_a_multi_task_path_on_the_gram_matrix(shape, l1_ratio, selection):
    rng = np.random.default_rng(0)
    X = rng.normal(size=shape) + rng.normal(size=(shape[0], 1))
    Y = X[:, :4] @ rng.normal(size=(4, 3)) + rng.normal(size=(len(X), 3))
    with mock.patch.object(driver, "Plan", side_effect=AssertionError):
        alphas, coefs, gaps = dbcd.enet_path(
            X,
            Y,
            l1_ratio=l1_ratio,
            alphas=8,
            eps=0.03,
            tol=1e-3,
            selection=selection,
            random_state=0,
        )
    best = linear_model.enet_path(
        X, Y, l1_ratio=l1_ratio, alphas=alphas, tol=1e-13, max_iter=10**5
    )[1]

    def objectives(coefs):
        norms, errors = np.linalg.norm(coefs, axis=0), X @ coefs - Y.T[:, :, None]
        penalty = (l1_ratio * norms + (1 - l1_ratio) * norms**2 / 2).sum(axis=0)
        return (errors**2).sum(axis=(0, 1)) / 2 / len(X) + alphas * penalty

    assert (objectives(coefs) - objectives(best) <= gaps + 1e-12).all()
    assert (gaps <= 1e-3 * (Y**2).sum() / len(X)).all()


def test_multi_task_options_on_the_gram_matrix_are_those_on_x():
    _, X, Y, weight, _ = family("multi-task")
    X[:, 4], X[:, 5], factors = 1e6 + X[:, 4], 2.0, [0, 0, 1, np.inf, 2, 1, 1, 1]
    model = dbcd.MultiTaskElasticNetCV(
        alphas=5, cv=3, penalty_weights=factors, standardize=True, tol=1e-10
    )
    shared = model.fit(X, Y + 1e4, weight).mse_path_
    with mock.patch.object(shared_gram, "shares_gram", return_value=False):
        assert_allclose(shared, model.fit(X, Y + 1e4, weight).mse_path_, rtol=1e-4)
