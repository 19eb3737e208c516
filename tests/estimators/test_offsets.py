"""Offsets: against equivalent fits and optimality conditions, and through scikit-learn's tools."""

import pickle
from functools import partial

import numpy as np
import pytest
import sklearn
from families import family
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.special import expit
from sklearn.base import clone
from sklearn.metrics import get_scorer, log_loss, mean_poisson_deviance, mean_tweedie_deviance
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score, cross_validate
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from versions import SKLEARN

import dbcd_sklearn as dbcd
from dbcd_sklearn.tuning import global_scorer, neg_time_to_gap

OFFSET = np.random.default_rng(1).normal(1, 0.7, 90)


@pytest.mark.parametrize("method", [{}, {"tau": 0.5}, {"step": "eso"}], ids=str)
@pytest.mark.parametrize("power", [0, 1, 1.5, 2])
def test_an_exposure_is_a_weight_on_the_rate(power, method):
    _, X, y, weight, _ = family("gamma")
    model = dbcd.TweedieRegressor(power=power, alpha=0.02, l1_ratio=0.5, tol=1e-12, **method)
    ours = clone(model).fit(sparse.csr_array(X), y, weight, OFFSET)
    scaled = weight * np.exp((2 - power) * OFFSET) if power else weight
    model.set_params(alpha=0.02 * weight.sum() / scaled.sum())
    model.fit(X, y / np.exp(OFFSET) if power else y - OFFSET, scaled)
    assert_allclose(ours.coef_, model.coef_, atol=1e-5)
    rates = model.predict(X)
    assert_allclose(
        ours.predict(X, OFFSET), rates * np.exp(OFFSET) if power else rates + OFFSET, atol=1e-4
    )


@pytest.mark.parametrize("method", [{}, {"step": "eso", "working_set": False}], ids=str)
@pytest.mark.parametrize("kind", [dbcd.LogisticRegression, dbcd.SparseLogisticRegression])
def test_logistic_optimality_and_predictions(kind, method):
    _, X, y, weight, _ = family("logistic")
    model = kind(C=0.5, l1_ratio=0, tol=1e-13, **method).fit(X, y, weight, offset=OFFSET)
    chance = expit(X @ model.coef_[0] + model.intercept_ + OFFSET)
    slope = 0.5 * weight * (chance - (y == "yes"))
    assert_allclose([*(slope @ X + model.coef_[0]), slope.sum()], 0, atol=1e-5)
    assert_allclose(model.predict_proba(X, OFFSET)[:, 1], chance)
    assert_allclose(expit(model.decision_function(X, OFFSET)), chance)
    assert_array_equal(model.predict(X, OFFSET) == "yes", chance > 0.5)
    assert model.score(X, y, offset=OFFSET) == np.mean((y == "yes") == (chance > 0.5))


def test_a_path_of_least_squares_keeps_its_offset():
    rng = np.random.default_rng(0)
    X, (y, offset) = rng.normal(size=(3000, 20)), rng.normal(size=(2, 3000))
    model = dbcd.TweedieRegressor(l1_ratio=1, tol=1e-10)
    ours, plain = (
        dbcd.fit_path(model, X, y, 20, offset=offset),
        dbcd.fit_path(model, X, y - offset, 20),
    )
    assert_allclose(ours.model(10).coef_, plain.model(10).coef_, atol=1e-6)


def test_counts_of_zero_stay_without_an_optimum():
    X = family("poisson")[1]
    model = dbcd.PoissonRegressor().fit(X, np.zeros(90), offset=50 * OFFSET)
    assert model.predict(X, 50 * OFFSET).max() < 1e-15


@pytest.mark.parametrize("name", ["tweedie", "logistic", "cox"])
def test_a_path_starts_where_the_first_feature_enters(name):
    estimator, X, y, _, _ = family(name)
    path = dbcd.fit_path(estimator.set_params(l1_ratio=1), X, y, 2, eps=0.99, offset=OFFSET)
    assert_allclose(path.model(0).coef_, 0, atol=1e-6)
    assert np.abs(path.model(1).coef_).max() > 1e-4


@pytest.mark.parametrize("scoring", [None, "neg_log_loss", get_scorer("neg_log_loss")])
def test_validation_rows_are_scored_with_their_offsets(scoring):
    X, y = family("logistic")[1:3]
    held_out = X[60:], y[60:], {"offset": OFFSET[60:]}
    model, options = dbcd.LogisticRegression(), {"scoring": scoring, "offset": OFFSET[:60]}
    path = dbcd.fit_path(model, X[:60], y[:60], 3, validation=held_out, **options)
    losses = [log_loss(y[60:], path.model(i).predict_proba(X[60:], OFFSET[60:])) for i in range(3)]
    assert_allclose(-path.scores, losses)
    with pytest.raises(ValueError, match="validation needs one"):
        dbcd.fit_path(model, X[:60], y[:60], 3, validation=held_out[:2], **options)


@pytest.mark.parametrize(
    ("power", "scoring"), [(0, None), (1, None), (1, "neg_mean_poisson_deviance")]
)
def test_a_search_fits_and_scores_each_fold_with_its_offsets(power, scoring):
    X, y = family("poisson")[1:3]
    model = dbcd.TweedieRegressor(power=power, alpha=0.1, l1_ratio=1, tol=1e-12)
    search = dbcd.PathSearchCV(model, [0.1], cv=3, scoring=scoring).fit(X, y, offset=OFFSET)
    deviances = []
    for train, test in KFold(3).split(X):
        means = model.fit(X[train], y[train], offset=OFFSET[train]).predict(X[test], OFFSET[test])
        deviances.append(mean_tweedie_deviance(y[test], means, power=power))
    assert_allclose(search.best_score_, -np.mean(deviances) / (1 if scoring else 2), rtol=1e-5)
    assert_allclose(search.best_estimator_.coef_, model.fit(X, y, offset=OFFSET).coef_, atol=1e-5)


def test_metadata_routing():
    model, X, y, _, _ = family("poisson")
    scaled = StandardScaler().fit_transform(X)
    alone = clone(model).set_params(alpha=0.1).fit(scaled, y, offset=OFFSET)
    means = alone.predict(scaled, OFFSET)
    with sklearn.config_context(enable_metadata_routing=True):
        for method in ("fit", "predict", "score"):
            getattr(model, f"set_{method}_request")(offset="exposure")
        for search, score in [
            (GridSearchCV(model, {"alpha": [0.1]}, cv=2), alone.score(scaled, y, offset=OFFSET)),
            (dbcd.PathSearchCV(model, [0.1], cv=2), alone.score(scaled, y, offset=OFFSET)),
            (
                dbcd.PathSearchCV(model, [0.1], cv=2, scoring="neg_mean_poisson_deviance"),
                -mean_poisson_deviance(y, means),
            ),
        ]:
            pipeline = make_pipeline(StandardScaler(), search).fit(X, y, exposure=OFFSET)
            assert_allclose(search.best_estimator_.coef_, alone.coef_, atol=1e-6)
            assert_allclose(search.score(scaled, y, exposure=OFFSET), score, rtol=1e-6)
        assert_allclose(pipeline.predict(X, exposure=OFFSET), means, rtol=1e-6)
        # The pipeline of 1.6 passes a `sample_weight` of None, which its own scorers refuse.
        if SKLEARN >= (1, 7):
            assert_allclose(pipeline.score(X, y, exposure=OFFSET), score, rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "offset", "message"),
    [
        ("poisson", OFFSET * np.inf, "offset contains infinity"),
        ("logistic", np.nan, "offset contains NaN"),
        ("cox", OFFSET[1:], "one entry per sample"),
        ("multinomial", OFFSET, "offset needs"),
        ("sparse-logistic", OFFSET, "offset needs"),
    ],
)
def test_bad_offsets(name, offset, message):
    model, X, y, _, _ = family(name)
    with pytest.raises(ValueError, match=message):
        model.fit(X, y, offset=offset)
    with pytest.raises(ValueError, match=message):
        model.fit(X, y).predict(X, offset=offset)


WITH_OFFSET = ["poisson", "gamma", "tweedie", "logistic", "cox"]


@pytest.mark.parametrize("name", WITH_OFFSET)
def test_a_model_that_was_fitted_with_offsets_asks_for_them(name):
    model, X, y, _, _ = family(name)
    path = dbcd.fit_path(model, X, y, [0.1], offset=OFFSET)
    search = dbcd.PathSearchCV(model, [0.1], cv=2).fit(X, y, offset=OFFSET)
    pipeline = Pipeline([("scale", StandardScaler()), ("model", clone(model))])
    pipeline.fit(X, y, model__offset=OFFSET)
    stored = pickle.loads(pickle.dumps(model.fit(X, y, offset=OFFSET)))
    for fitted in (model, stored, path.model(0), search, pipeline):
        for method in ("predict", "predict_proba", "predict_log_proba", "decision_function"):
            if hasattr(fitted, method):
                with pytest.raises(ValueError, match="needs offset="):
                    getattr(fitted, method)(X)
        with pytest.raises(ValueError, match="needs offset="):
            fitted.score(X, y)
    assert_array_equal(model.fit(X, y).predict(X), model.predict(X, offset=0))


def test_expected_claims_add_up_and_an_offset_of_zero_gives_the_rate():
    model, X, y, _, _ = family("poisson")
    model.fit(X, y, offset=OFFSET)
    assert_allclose(model.predict(X, OFFSET).sum(), y.sum())
    assert_allclose(model.predict(X, offset=0), np.exp(X @ model.coef_ + model.intercept_))


@pytest.mark.parametrize("name", WITH_OFFSET)
def test_an_export_is_given_its_one_offset(name):
    model, X, y, _, _ = family(name)
    model.fit(X, y, offset=OFFSET)
    with pytest.raises(ValueError, match="needs offset="):
        model.to_sklearn()
    with pytest.raises(ValueError, match="one number"):
        model.to_sklearn(OFFSET)
    method = "predict_proba" if name == "logistic" else "predict"
    for offset in (0.7, 0):
        served = model.to_sklearn(offset=offset)
        assert_allclose(getattr(served, method)(X), getattr(model, method)(X, offset))


@pytest.mark.parametrize("power", [0, 1, 1.5, 2])
def test_the_null_model_of_d2_has_the_offset(power):
    _, X, y, weight, _ = family("gamma")
    y, model = y * np.exp(OFFSET), dbcd.TweedieRegressor(power=power, alpha=0.1, tol=1e-13)
    null = clone(model).fit(0 * X, y, weight, OFFSET)
    model.fit(X, y, weight, OFFSET)
    ours, nulls = (
        mean_tweedie_deviance(y, each.predict(X, OFFSET), sample_weight=weight, power=power)
        for each in (model, null)
    )
    assert_allclose(model.score(X, y, weight, OFFSET), 1 - ours / nulls)
    assert_allclose(null.score(X, y, weight, OFFSET), 0, atol=1e-9)


def bare_score(model, X, y):
    return model.score(X, y)


@pytest.mark.parametrize("name", ["poisson", "logistic", "cox"])
def test_cross_validation_stops_where_offsets_would_miss_the_score(name):
    model, X, y, _, scoring = family(name)
    pipeline = Pipeline([("scale", StandardScaler()), ("model", model)])
    refused = partial(pytest.raises, ValueError, match="Use dbcd_sklearn.PathSearchCV")
    for estimator, key in [(model, "offset"), (pipeline, "model__offset")]:
        with refused():
            GridSearchCV(estimator, {}, cv=2).fit(X, y, **{key: OFFSET})
        with refused():
            cross_val_score(estimator, X, y, cv=2, params={key: OFFSET})
        with sklearn.config_context(enable_metadata_routing=True):
            for scorer in (scoring, bare_score, {"one": scoring}):
                with refused():
                    cross_validate(estimator, X, y, cv=2, scoring=scorer, params={"offset": OFFSET})
    with refused():
        cross_val_score(dbcd.PathSearchCV(model, 2, cv=2), X, y, cv=2, params={"offset": OFFSET})


def test_cross_validation_stops_in_workers_too():
    model, X, y, _, _ = family("poisson")
    with pytest.raises(ValueError, match="PathSearchCV"):
        GridSearchCV(model, {}, cv=2, n_jobs=2).fit(X, y, offset=OFFSET)


@pytest.mark.parametrize("name", ["poisson", "logistic", "cox"])
def test_routing_takes_offsets_to_the_score_unasked(name):
    model, X, y, _, _ = family(name)
    folds = list(KFold(2).split(X))
    expected = [
        model.fit(X[a], y[a], offset=OFFSET[a]).score(X[b], y[b], offset=OFFSET[b])
        for a, b in folds
    ]
    with sklearn.config_context(enable_metadata_routing=True):
        for estimator in (model, make_pipeline("passthrough", model)):
            scores = cross_val_score(estimator, X, y, cv=folds, params={"offset": OFFSET})
            assert_allclose(scores, expected)
        search = GridSearchCV(estimator, {}, cv=folds).fit(X, y, offset=OFFSET)
        assert_allclose(search.best_score_, np.mean(expected))
        model.fit(X, y, offset=OFFSET)
        assert_array_equal(estimator.predict(X, offset=OFFSET), model.predict(X, OFFSET))
        with pytest.raises(ValueError, match="PathSearchCV"):
            cross_val_score(model.set_score_request(offset=False), X, y, params={"offset": OFFSET})


class FirstColumnIsOffset(dbcd.PoissonRegressor):
    def fit(self, X, y):
        return super().fit(X[:, 1:], y, offset=X[:, 0])

    def score(self, X, y):
        return super().score(X[:, 1:], y, offset=X[:, 0])


def test_searches_that_lose_no_offsets_go_ahead():
    model, X, y, _, _ = family("poisson")
    assert (cross_val_score(FirstColumnIsOffset(), np.c_[OFFSET, X], y, cv=2) < 1).all()
    times = cross_val_score(model, X, y, cv=2, scoring=neg_time_to_gap, params={"offset": OFFSET})
    assert np.isfinite(times).all()


def test_offsets_are_asked_for_on_every_rank(world):
    model, X, y, _, _ = family("poisson")
    expected = clone(model).fit(X, y, offset=OFFSET).predict(X, OFFSET)
    model.set_params(backend=dbcd.MPIBackend(comm=world, partition="samples"))
    own = slice(world.rank, None, world.size)
    model.fit(X[own], y[own], offset=OFFSET[own])
    assert_allclose(model.predict(X, OFFSET), expected, rtol=1e-5)
    with pytest.raises(ValueError, match="needs offset="):
        model.predict(X)
    search = GridSearchCV(model, {}, cv=2, scoring=global_scorer())
    with pytest.raises(ValueError, match="PathSearchCV"):
        search.fit(X[own], y[own], offset=OFFSET[own])
    with sklearn.config_context(enable_metadata_routing=True):
        search.fit(X[own], y[own], offset=OFFSET[own])
    assert np.isfinite(search.best_score_)
    assert_allclose(search.best_estimator_.predict(X, OFFSET), expected, rtol=1e-5)
