"""What the scorers and splitters of paths and searches are given, and what is made of scores."""

import pickle

import numpy as np
import pandas as pd
import pytest
from families import family
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.exceptions import NotFittedError
from sklearn.metrics import get_scorer, make_scorer, mean_poisson_deviance
from sklearn.model_selection import GridSearchCV, KFold

import dbcd_sklearn as dbcd
from dbcd_sklearn import PathSearchCV, fit_path


def few_positives(seed, n=450):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 10))
    return X, X[:, :4].sum(axis=1) + 1.5 * rng.normal(size=n) > 2.3


@pytest.mark.parametrize("seed", range(4))
def test_a_path_by_accuracy_gets_past_the_one_class_model(seed):
    X, y = few_positives(seed)
    data = dbcd.SparseLogisticRegression(), X[:300], y[:300], 60
    named, made = (
        fit_path(*data, validation=(X[300:], y[300:]), scoring=scoring)
        for scoring in ("accuracy", get_scorer("accuracy"))
    )
    assert_array_equal(named.scores, made.scores)
    assert named.scores[named.best_index] > np.mean(~y[300:])


def test_a_dip_after_a_level_start_does_not_end_a_path():
    estimator, X, y, _, _ = family("lasso")
    scores = iter([5, 5, 5, 5, 4, 4, 4, 6, 6, 6, 7])
    options = {"validation": (X, y), "scoring": lambda *_: next(scores), "patience": 2}
    path = fit_path(estimator, X, y, 11, **options)
    assert (path.best_index, len(path.scores)) == (7, 10)


def test_empty_models_whose_scores_differ_within_the_tolerance_do_not_end_a_path():
    estimator, X, y, _, _ = family("gamma")
    estimator.set_params(tol=1e-4, penalty_weights=np.r_[np.ones(7), 0])
    alphas = np.geomspace(1e4, 1e-2, 40)
    path = fit_path(estimator, X[:60], y[:60], alphas, validation=(X[60:], y[60:]))
    assert path.model(path.best_index).coef_[:7].any()


@pytest.mark.parametrize(("seed", "cv"), [(0, 3), (1, 3), (2, 9)])
def test_accuracies_tie_as_in_grid_search(seed, cv):
    X, y = few_positives(seed, 130)
    model, Cs = dbcd.LogisticRegression(tol=1e-8), [1e-4, 1e-3, 1, 3, 10]
    theirs = GridSearchCV(model, {"C": Cs}, cv=cv, scoring="accuracy").fit(X, y)
    ours = PathSearchCV(model, Cs, cv=cv, scoring="accuracy").fit(X, y)
    for key in ("mean_test_score", "rank_test_score"):
        assert_array_equal(ours.cv_results_[key], theirs.cv_results_[key])
    assert ours.best_index_ == theirs.best_index_
    own = dbcd.LogisticRegressionCV(Cs=Cs, cv=cv, tol=1e-8, use_legacy_attributes=False).fit(X, y)
    folds = [theirs.cv_results_[f"split{k}_test_score"] for k in range(cv)]
    assert_array_equal(own.scores_[:, 0], folds)


def test_logistic_regression_cv_refuses_scores_that_are_never_numbers():
    with pytest.raises(ValueError, match="NaN"):
        dbcd.LogisticRegressionCV(Cs=2, scoring=lambda *_: np.nan).fit(*few_positives(0, 60))


@pytest.mark.parametrize("request_", [False, "other", True, None])
@pytest.mark.parametrize(
    ("name", "loss"),
    [
        ("lasso", lambda y, means, weight: np.average((y - means) ** 2, weights=weight)),
        ("poisson", lambda y, means, weight: mean_poisson_deviance(y, means, sample_weight=weight)),
    ],
)
def test_the_default_score_has_the_weights_that_score_requests(name, loss, request_):
    model, X, y, weight, _ = family(name)
    scored = {False: np.ones(90), "other": weight[::-1]}.get(request_, weight)
    params = {"sample_weight": weight} | ({"other": scored} if request_ == "other" else {})
    with config_context(enable_metadata_routing=True):
        model.set_fit_request(sample_weight=True).set_score_request(sample_weight=request_)
        search = PathSearchCV(model, [0.1], cv=3).fit(X, y, **params)
    model.set_params(alpha=0.1)
    losses = [
        loss(y[test], model.fit(X[train], y[train], weight[train]).predict(X[test]), scored[test])
        for train, test in KFold(3).split(X)
    ]
    assert_allclose(search.best_score_, -np.mean(losses) / 2, rtol=1e-5)


@pytest.mark.parametrize("cv", [2, KFold(2)])
@pytest.mark.parametrize("name", ["lasso", "logistic", "cox"])
def test_groups_that_the_folds_ignore_are_warned_of(name, cv):
    model, X, y, _, _ = family(name)
    with pytest.warns(UserWarning, match="groups parameter is ignored"):
        PathSearchCV(model, [0.1], cv=cv).fit(X, y, groups=np.arange(90) % 7)


def labelled(name):
    model, X, y, _, _ = family(name)
    index = np.random.default_rng(0).permutation(90) + 100
    kind = pd.Series if y.ndim == 1 else pd.DataFrame
    return model, pd.DataFrame(X, index, list("abcdefgh")), kind(y, index)


class ByIndex:
    def get_n_splits(self, *_, **__):
        return 2

    def split(self, X, y=None, groups=None):
        odd = np.asarray(X.index % 2 == 1)
        return [(np.flatnonzero(rows), np.flatnonzero(~rows)) for rows in (odd, ~odd)]


@pytest.mark.parametrize(
    ("name", "search", "scores"),
    [
        ("lasso", dbcd.LassoCV(alphas=2), "mse_path_"),
        ("lasso", dbcd.ElasticNetCV(alphas=2), "mse_path_"),
        ("multi-task", dbcd.MultiTaskLassoCV(alphas=2), "mse_path_"),
        ("multi-task", dbcd.MultiTaskElasticNetCV(alphas=2), "mse_path_"),
        ("logistic", dbcd.LogisticRegressionCV(Cs=2, use_legacy_attributes=False), "scores_"),
        ("cox", PathSearchCV(dbcd.CoxRegressor(), 2), "best_score_"),
    ],
)
def test_a_splitter_gets_the_callers_frame(name, search, scores):
    _, X, y = labelled(name)
    found, listed = (
        getattr(search.set_params(cv=cv).fit(X, y), scores)
        for cv in (ByIndex(), ByIndex().split(X))
    )
    assert_allclose(found, listed, rtol=1e-3)


def by_column(model, X, y):
    assert X.index.equals(y.index)
    chosen = X["b"] > 0
    return model.score(X[chosen], y[chosen]) - np.abs(model.coef_).sum() / 100


def test_a_scorer_gets_the_callers_frame():
    _, X, y = labelled("logistic")
    model, options = dbcd.LogisticRegression(tol=1e-10), {"cv": 2, "scoring": by_column}
    expected = GridSearchCV(model, {"C": [0.5]}, **options).fit(X, y).best_score_
    assert_allclose(PathSearchCV(model, [0.5], **options).fit(X, y).best_score_, expected, 1e-5)
    own = dbcd.LogisticRegressionCV(Cs=[0.5], tol=1e-10, use_legacy_attributes=False, **options)
    assert_allclose(own.fit(X, y).scores_.mean(), expected, 1e-5)
    path = fit_path(model, X[:50], y[:50], [0.5], validation=(X[50:], y[50:]), scoring=by_column)
    assert_allclose(path.scores, by_column(path.model(0), X[50:], y[50:]))


@pytest.mark.parametrize("scoring", [None, "neg_mean_absolute_error"])
def test_the_attributes_of_grid_search(scoring):
    model, X, y, _, _ = family("lasso")
    search = PathSearchCV(model, [0.1], cv=2, scoring=scoring)
    assert not any(hasattr(search, name) for name in ("scorer_", "refit_time_", "multimetric_"))
    with pytest.raises(NotFittedError):
        search.score(X, y)
    search = pickle.loads(pickle.dumps(search.fit(X, y)))
    theirs = GridSearchCV(model, {"alpha": [0.1]}, cv=2, scoring=scoring).fit(X, y)
    public = [name for name in vars(theirs) if name.endswith("_") and not name.startswith("_")]
    assert [name for name in public if not hasattr(search, name)] == []
    assert_allclose(search.scorer_(search, X, y), theirs.scorer_(theirs, X, y))
    assert search.multimetric_ is False and isinstance(search.refit_time_, float)


OFFSET = np.sin(np.arange(90))


def sparing_d2(model, X, y, offset=None):
    return model.score(X, y, offset=offset) - np.abs(model.coef_).sum() * X[:, 7].std()


@pytest.mark.parametrize(
    "scoring",
    [
        lambda model, X, y: sparing_d2(model, X, y),
        lambda model, X, y, offset: sparing_d2(model, X[::-1], y[::-1], offset[::-1]),
    ],
)
def test_with_offsets_a_scorer_gets_the_real_model_and_rows(scoring):
    model, X, y, _, _ = family("poisson")
    search = PathSearchCV(model, [0.1], cv=2, scoring=scoring).fit(X, y, offset=OFFSET)
    model.set_params(alpha=0.1)
    expected = [
        sparing_d2(model.fit(X[a], y[a], offset=OFFSET[a]), X[b], y[b], OFFSET[b])
        for a, b in KFold(2).split(X)
    ]
    assert_allclose(search.best_score_, np.mean(expected), rtol=1e-5)
    whole = sparing_d2(search.best_estimator_, X, y, OFFSET)
    assert_allclose(search.score(X, y, offset=OFFSET), whole)


@pytest.mark.parametrize("scoring", [None, "r2", make_scorer(mean_poisson_deviance)])
def test_what_was_fitted_with_offsets_needs_them(scoring):
    model, X, y, _, _ = family("poisson")
    search = PathSearchCV(model, [0.1], cv=2, scoring=scoring).fit(X, y, offset=OFFSET)
    of_path = pickle.loads(pickle.dumps(fit_path(model, X, y, [0.1], offset=OFFSET))).model(0)
    for fitted in (search, of_path):
        with pytest.raises(ValueError, match="offset="):
            fitted.predict(X)
        with pytest.raises(ValueError, match="offset="):
            fitted.score(X, y)
    assert_allclose(search.predict(X, offset=OFFSET), of_path.predict(X, OFFSET), rtol=1e-5)


def test_a_scorer_cannot_predict_other_rows_without_their_offsets():
    model, X, y, _, _ = family("poisson")
    search = PathSearchCV(model, [0.1], scoring=lambda model, X, y: model.score(X[::-1], y[::-1]))
    with pytest.raises(ValueError, match="offset="):
        search.fit(X, y, offset=OFFSET)


@pytest.mark.parametrize(
    ("model", "coef", "noise"),
    [(dbcd.ElasticNet(), [2e4] * 6, 1e4), (dbcd.Lasso(), [1000, 1, 1, 1, 1, 1], 0.1)],
)
def test_the_default_grid_goes_on_while_it_gains(model, coef, noise):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 6))
    y = X @ coef + noise * rng.normal(size=400)
    search = PathSearchCV(model, cv=3).fit(X[:200], y[:200])
    path = fit_path(model, X[:200], y[:200], validation=(X[200:300], y[200:300]))
    for chosen in (search, path.model(path.best_index)):
        assert np.std(chosen.predict(X[300:]) - y[300:]) < 1.3 * noise
    alphas = search.cv_results_["param_alpha"].data
    assert_allclose(alphas[1:] / alphas[:-1], 1e-3 ** (1 / 99))
    assert len(search.set_params(strengths=50).fit(X, y).cv_results_["params"]) == 50


def test_the_default_grid_does_not_chase_separable_classes():
    X = np.random.default_rng(0).normal(size=(60, 3))
    X[:, 0] += np.sign(X[:, 0])
    path = fit_path(dbcd.LogisticRegression(), X, X[:, 0] > 0, validation=(X, X[:, 0] > 0))
    assert len(path.strengths) <= 133
