"""`fit_path`, against single fits and scikit-learn's metrics."""

import pickle
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from families import FAMILIES, family, strength_name
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import linear_model, metrics
from sklearn.base import clone

import dbcd_sklearn as dbcd
from dbcd_sklearn import fit_path
from dbcd_sklearn.checkpoint import deferred_removal
from dbcd_sklearn.solver import driver


@pytest.mark.parametrize("name", FAMILIES)
def test_each_model_is_the_single_fit(name):
    estimator, X, y, weight, scoring = family(name)
    X = sparse.csc_array(X) if len(name) % 2 else X
    validation = X[60:], y[60:], {"sample_weight": weight[60:]}
    options = {"validation": validation, "scoring": scoring, "sample_weight": weight[:60]}
    path = pickle.loads(pickle.dumps(fit_path(estimator, X[:60], y[:60], 4, eps=0.02, **options)))
    assert not hasattr(estimator, "coef_") and len(path.strengths) == 4
    assert (np.diff(path.strengths) > 0).all() == (strength_name(estimator) == "C")
    for index, strength in enumerate(path.strengths):
        single = clone(estimator).set_params(**{strength_name(estimator): strength})
        model, single = path.model(index), single.fit(X[:60], y[:60], weight[:60])
        assert (
            model.get_params() == single.get_params() and vars(model).keys() == vars(single).keys()
        )
        for attribute in ("coef_", "intercept_"):
            found, expected = (np.asarray(getattr(one, attribute)) for one in (model, single))
            assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
            assert_allclose(found, expected, atol=1e-4)
        score = metrics.get_scorer(scoring)(model, X[60:], y[60:], sample_weight=weight[60:])
        assert path.scores[index] == pytest.approx(score)
    assert path.best_index == path.scores.argmax()


def hinge(model, X, y):
    signs = np.where(y == "yes", 1, -1) if y.ndim == 1 else 2 * y - 1
    return np.maximum(1 - signs * model.decision_function(X), 0)


ROW_LOSSES = {
    "lasso": lambda model, X, y: (model.predict(X) - y) ** 2 / 2,
    "targets": lambda model, X, y: ((model.predict(X) - y) ** 2).sum(axis=1) / 2,
    "multi-task": lambda model, X, y: ((model.predict(X) - y) ** 2).sum(axis=1) / 2,
    "gamma": lambda model, X, y: y / model.predict(X) - np.log(y / model.predict(X)) - 1,
    "svr": lambda model, X, y: np.maximum(np.abs(model.predict(X) - y) - 0.1, 0),
    "hinge": hinge,
    "labels": lambda model, X, y: (hinge(model, X, y) ** 2).sum(axis=1),
    "logistic": lambda model, X, y: -model.predict_log_proba(X)[y[:, None] == model.classes_],
    "multinomial": lambda model, X, y: -model.predict_log_proba(X)[y[:, None] == model.classes_],
}


@pytest.mark.parametrize("name", ROW_LOSSES)
def test_the_default_score_is_minus_the_mean_loss(name):
    estimator, X, y, weight, _ = family(name)
    validation = X[60:], y[60:], {"sample_weight": weight[60:]}
    path = fit_path(estimator, X[:60], y[:60], [0.03, 0.3], validation=validation)
    losses = [ROW_LOSSES[name](path.model(i), X[60:], y[60:]) for i in range(2)]
    assert_allclose(path.scores, -np.average(losses, axis=1, weights=weight[60:]))


@pytest.mark.parametrize("has_free", [False, True])
@pytest.mark.parametrize(
    "name", ["lasso", "targets", "multi-task", "gamma", "tweedie", "sparse-logistic", "multinomial"]
)
def test_an_automatic_path_starts_where_the_first_feature_enters(name, has_free):
    estimator, X, y, weight, _ = family(name)
    estimator.set_params(penalty_weights=np.r_[1 - has_free, np.linspace(1, 2, 7)])
    path = fit_path(estimator, X, y, 2, eps=0.99, sample_weight=weight)
    first, second = (np.abs(path.model(i).coef_[..., int(has_free) :]).max() for i in range(2))
    assert first < 1e-5 < second


def test_the_path_of_a_ridge_follows_the_units_of_x():
    estimator, X, y, _, _ = family("logistic")
    plain, scaled = (fit_path(estimator, factor * X, y, 3) for factor in (1, 100))
    assert_allclose(plain.model(1).coef_, 100 * scaled.model(1).coef_, rtol=1e-4)


def test_it_stops_patience_strengths_after_the_best_and_solves_no_more():
    estimator, X, y, _, _ = family("sparse-logistic")
    data, options = (X[:30], y[:30] == 3, 25), {"validation": (X[30:], y[30:] == 3)}
    whole = fit_path(estimator, *data, patience=None, **options)
    with mock.patch.object(driver, "Solution", wraps=driver.Solution) as solved:
        short = fit_path(estimator, *data, patience=3, **options)
    assert len(short.strengths) == whole.best_index + 4 < len(whole.strengths) == 25
    assert solved.call_count < 25
    assert_array_equal(short.scores, whole.scores[: len(short.scores)])


def test_it_does_not_stop_while_every_model_is_as_good_as_the_empty_one():
    estimator, X, y, _, _ = family("sparse-logistic")
    strengths, y = np.geomspace(1e-6, 1, 12), y == 3
    path = fit_path(estimator, X, y, strengths, validation=(X, y), scoring="roc_auc", patience=2)
    assert path.scores[3] == 0.5 < path.scores[path.best_index]


def test_a_wide_path_is_stored_sparsely_and_its_models_share_nothing():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 8000)).astype(np.float32)
    y = X[:, 0] + rng.normal(size=60)
    path = fit_path(dbcd.Lasso(), X[:40], y[:40], 20, eps=0.2, validation=(X[40:], y[40:]))
    assert len(pickle.dumps(path)) < 2 * X[0].nbytes
    path.model(-1).coef_[:] = 0
    last = path.model(-1)
    assert last.coef_.dtype == np.float32 and last.coef_.any()
    assert path.scores[-1] == pytest.approx(
        -np.mean((last.predict(X[40:]) - y[40:]) ** 2) / 2, 1e-5
    )


def test_no_penalty_gives_the_optimum_of_least_norm():
    estimator, X, y, _, _ = family("poisson")
    X[:, 1] = 2 * X[:, 0]
    coef = fit_path(estimator, X, y, [0, 1]).model(1).coef_
    assert coef[1] == pytest.approx(2 * coef[0])


def test_progress_and_checkpoints(tmp_path, capsys):
    estimator, X, y, _, _ = family("l1-svc")
    estimator.set_params(checkpoint_dir=tmp_path, verbose=1)
    with deferred_removal():
        first = fit_path(estimator, X, y, 4)
        assert "C 4 of 4" in (err := capsys.readouterr().err) and "[##########] 12/12" in err
        with mock.patch.object(driver, "Plan", side_effect=AssertionError):
            again = fit_path(estimator, X, y, 4)
    assert_array_equal(again.model(2).coef_, first.model(2).coef_)
    assert first.scores is first.best_index is None and not list(tmp_path.iterdir())


X, Y = family("logistic")[1:3]
FRAME = pd.DataFrame(X).add_prefix("x")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"estimator": linear_model.Lasso()}, "takes alpha or C"),
        ({"estimator": dbcd.LassoCV()}, "takes alpha or C"),
        ({"estimator": dbcd.LogisticRegression(None)}, "no strength"),
        ({"strengths": 0}, "'strengths' parameter"),
        ({"strengths": []}, "list of values of C"),
        ({"strengths": [1, -1]}, "value of C.*-1"),
        ({"strengths": [1, np.nan]}, "value of C.*nan"),
        ({"eps": 2}, "'eps' parameter"),
        ({"patience": 0}, "'patience' parameter"),
        ({"scoring": "accuracy"}, "needs rows to score"),
        ({"scoring": "best", "validation": (X, Y)}, "names no scorer"),
        ({"weights": 1}, "takes only .'sample_weight'"),
        ({"validation": X}, r"must be \(X, y\)"),
        ({"validation": (X, Y, {"groups": Y})}, "has .'groups'"),
        ({"validation": (X, Y, {"sample_weight": -1})}, "validation.*negative"),
        ({"validation": (X, Y, {"sample_weight": 0})}, "no row of non-zero weight"),
        ({"validation": (X[:, 1:], Y)}, "validation.*shapes"),
        ({"validation": (X, Y[1:])}, "validation.*rows"),
        ({"validation": (X * np.nan, Y)}, "validation.*NaN"),
        ({"validation": (X, np.full(len(X), "maybe"))}, "label 'maybe'"),
        ({"X": FRAME, "validation": (FRAME.iloc[:, ::-1], Y)}, "feature names"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    arguments = {"estimator": dbcd.LogisticRegression(), "X": X, "y": Y, "strengths": 2}
    with pytest.raises(ValueError, match=message):
        fit_path(**arguments | change)


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("poisson", {}),
        ("logistic", {"standardize": True}),
        ("multinomial", {"l1_ratio": 0}),
        ("labels", {"dual": True}),
    ],
)
def test_predicted_models_of_a_ridge_are_within_their_gaps(name, change):
    estimator, X, y, weight, _ = family(name)
    estimator.set_params(**change)
    strengths = np.geomspace(1e-2, 1, 32)
    exact = fit_path(estimator, X, y, strengths[2::7], sample_weight=weight)
    path = fit_path(estimator.set_params(tol=1e-4), X, y, strengths, sample_weight=weight)
    if name != "labels":  # The dual has kinks where a row leaves the margin.
        assert sum(np.all(path.model(i).n_iter_ == 0) for i in range(32)) >= 16
    for index, strength in enumerate(exact.strengths):
        model, best = path.model(path.strengths.tolist().index(strength)), exact.model(index)
        assert model.converged_
        assert_allclose(model.coef_, best.coef_, atol=0.02 * np.abs(best.coef_).max())
        # A ridge makes the objective grow at least with the square of the error.
        ridge = strength if strength_name(estimator) == "alpha" else 1
        error = (model.coef_ - best.coef_) * (X.std(axis=0) if model.standardize else 1)
        assert ridge * (error**2).sum() / 2 <= np.sum(model.dual_gap_) + 1e-9
