"""The displays draw the numbers that they claim to."""

import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from docs.conftest import close_figures  # noqa: F401
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn import linear_model
from sklearn.datasets import load_iris, make_regression
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from dbcd_sklearn import (
    ElasticNetCV,
    Lasso,
    LassoCV,
    LinearSVC,
    LogisticRegressionCV,
    PathSearchCV,
    SparseLogisticRegression,
    fit_path,
    lasso_path,
)
from dbcd_sklearn.plotting import ConvergenceDisplay, CrossValidationDisplay, PathDisplay

X, y = make_regression(n_samples=60, n_features=8, n_informative=3, noise=5, random_state=0)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def legend(display):
    found = display.ax_.get_legend()
    return [] if found is None else [text.get_text() for text in found.get_texts()]


@pytest.mark.parametrize(("cost", "measure"), [("passes", "gap"), ("time", "objective")])
def test_convergence_draws_the_history(cost, measure):
    model = Lasso(tau=0.5, tol=1e-8).fit(X, y)
    display = ConvergenceDisplay.from_estimator(model, x=cost, y=measure, color="red")
    (line,) = display.lines_
    assert_array_equal(line.get_data(), [model.history_[cost], model.history_[measure]])
    assert display.ax_.get_yscale() == ("log" if measure == "gap" else "linear")
    assert line.get_color() == "red"
    assert display.figure_ is display.ax_.figure


def test_convergence_names_classes_targets_and_fits():
    flowers, codes = load_iris(return_X_y=True)
    pipeline = make_pipeline(StandardScaler(), LinearSVC()).fit(flowers, np.array([*"abc"])[codes])
    first = ConvergenceDisplay.from_estimator(pipeline)
    targets = Lasso().fit(X, np.column_stack([y, -y]))
    second = ConvergenceDisplay.from_estimator(targets, name="two", ax=first.ax_)
    assert legend(second) == ["class a", "class b", "class c", "two, target 0", "two, target 1"]
    assert len(plt.get_fignums()) == 1


def test_convergence_without_a_positive_gap():
    history = {"passes": [1, 2], "objective": [2.0, 1.0], "gap": [0.0, 0.0]}
    assert ConvergenceDisplay([history]).plot().ax_.get_yscale() == "linear"
    uncertified = ConvergenceDisplay([{**history, "gap": [np.nan, np.nan]}])
    with pytest.raises(ValueError, match="no duality gap"):
        uncertified.plot()
    assert list(uncertified.plot(y="objective").lines_[0].get_ydata()) == [2, 1]


def test_cross_validation_draws_the_mean_and_its_standard_error():
    model = LassoCV(alphas=[10, 1, 0.1], cv=4, tol=1e-12).fit(X, y)
    theirs = linear_model.LassoCV(alphas=[10, 1, 0.1], cv=4, tol=1e-12).fit(X, y)
    display = CrossValidationDisplay.from_estimator(model)
    mean, error = theirs.mse_path_.mean(axis=1), stats.sem(theirs.mse_path_, axis=1)
    assert_allclose(display.lines_[0].get_data(), [theirs.alphas_, mean], rtol=1e-4)
    outline = display.bands_[0].get_paths()[0].vertices
    for alpha, low, high in zip(theirs.alphas_, mean - error, mean + error, strict=True):
        assert_allclose(np.unique(outline[outline[:, 0] == alpha, 1]), [low, high], rtol=1e-4)
    assert display.chosen_line_.get_xdata()[0] == theirs.alpha_
    assert display.ax_.get_xscale() == "log"


@pytest.mark.parametrize("alphas", [3, [1.0, 0.1], [1.0], [1.0, 0.0]])
@pytest.mark.parametrize("ratios", [[0.5], [0.5, 1.0]])
@pytest.mark.parametrize("cv", [2, [(np.arange(40), np.arange(40, 60))]], ids=["folds", "split"])
def test_cross_validation_restores_dropped_axes(alphas, ratios, cv):
    display = CrossValidationDisplay.from_estimator(
        ElasticNetCV(l1_ratio=ratios, alphas=alphas, cv=cv).fit(X, y)
    )
    assert len(display.bands_) == (len(ratios) if cv == 2 else 0)
    for ratio, line in zip(ratios, display.lines_, strict=True):
        alone = ElasticNetCV(l1_ratio=ratio, alphas=alphas, cv=cv).fit(X, y)
        mean = alone.mse_path_.reshape(len(alone.alphas_), -1).mean(axis=1)
        assert_allclose(line.get_data(), [alone.alphas_, mean])


@pytest.mark.parametrize("legacy", [True, False])
def test_cross_validation_of_a_classifier(legacy):
    labels, options = np.digitize(y, [-30, 30]), {"Cs": [0.01, 1.0], "l1_ratios": [0, 1], "cv": 3}
    model = LogisticRegressionCV(use_legacy_attributes=legacy, **options).fit(X, labels)
    display = CrossValidationDisplay.from_estimator(model)
    scores = LogisticRegressionCV(**options).fit(X, labels).scores_[0]
    for k, line in enumerate(display.lines_):
        assert_allclose(line.get_data(), [options["Cs"], scores[:, :, k].mean(axis=0)])
    assert legend(display) == ["l1_ratio 0", "l1_ratio 1", "chosen: 1"]
    assert (display.ax_.get_xlabel(), display.ax_.get_ylabel()) == ("C", "held-out accuracy")


def test_a_path_equals_separate_fits():
    frame = pd.DataFrame(X, columns=[*"abcdefgh"])
    weight = np.arange(len(y)) % 3
    model = Lasso(tol=1e-12)
    display = PathDisplay.from_estimator(
        model, frame, y, strengths=[3, 30, 9], sample_weight=weight
    )
    expected = np.column_stack(
        [linear_model.Lasso(alpha, tol=1e-12).fit(X, y, weight).coef_ for alpha in (30, 9, 3)]
    )
    used = np.flatnonzero(expected.any(axis=1))
    assert 0 < len(used) < 8
    assert_array_equal(display.features_, used)
    assert_allclose([line.get_ydata() for line in display.lines_], expected[used], atol=1e-3)
    assert_array_equal(display.lines_[0].get_xdata(), [30, 9, 3])
    assert legend(display) == list(frame.columns[used])
    assert not hasattr(model, "coef_")
    assert not model.warm_start


@pytest.mark.parametrize("kind", [SparseLogisticRegression, LinearSVC])
def test_a_classifiers_path_is_over_c(kind):
    display = PathDisplay.from_estimator(kind(tol=1e-10), X, y > 0, strengths=[1.0, 0.1])
    assert display.ax_.get_xlabel() == "C"
    assert_array_equal(display.strengths, [0.1, 1.0])
    assert_allclose(display.coefs[:, 1], kind(tol=1e-10).fit(X, y > 0).coef_[0], atol=1e-3)


def test_a_path_function_can_be_drawn_and_a_long_legend_is_left_out():
    wide = np.random.default_rng(0).standard_normal((60, 20))
    alphas, coefs, _ = lasso_path(wide, y, alphas=5)
    display = PathDisplay(alphas, coefs, feature_names=[f"x{j}" for j in range(20)]).plot()
    assert len(display.lines_) == 20
    assert legend(display) == []


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: ConvergenceDisplay.from_estimator(Lasso().fit(X, y), x="epochs"), "x must be"),
        (lambda: ConvergenceDisplay.from_estimator(Lasso().fit(X, y), y="loss"), "y must be"),
        (lambda: ConvergenceDisplay.from_estimator(StandardScaler().fit(X)), "no history_"),
        (lambda: CrossValidationDisplay.from_estimator(Lasso().fit(X, y)), "pass a LassoCV"),
        (lambda: CrossValidationDisplay([1.0], [[1.0, 2.0]]).plot(), "must have shape"),
        (lambda: PathDisplay.from_estimator(LassoCV(), X, y, strengths=[1]), "takes alpha or C"),
        (lambda: PathDisplay.from_estimator(Lasso(), X, y, strengths=10), "list of values"),
        (lambda: PathDisplay.from_estimator(Lasso(), X, X, strengths=[1]), "one model"),
        (lambda: PathDisplay([1.0, 2.0], np.ones((2, 3))).plot(), "must have shape"),
        (lambda: PathDisplay([1.0], [[1.0]], feature_names=["a", "b"]).plot(), "Expected 1 names"),
    ],
)
def test_bad_input_names_its_cause_and_leaves_no_figure(draw, message):
    with pytest.raises(ValueError, match=message):
        draw()
    assert plt.get_fignums() == []


@pytest.mark.parametrize("display", [ConvergenceDisplay, CrossValidationDisplay])
def test_an_unfitted_estimator(display):
    with pytest.raises(NotFittedError):
        display.from_estimator(LassoCV())


def test_only_drawing_needs_matplotlib():
    script = """
import sys
sys.modules["matplotlib"] = None
from dbcd_sklearn import plotting
display = plotting.PathDisplay([1.0], [[1.0]])
print("imported")
display.plot()
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout == "imported\n"
    assert "ImportError: dbcd_sklearn.plotting needs matplotlib" in result.stderr


def test_paths_and_searches_can_be_drawn():
    path = fit_path(Lasso(), X[:40], y[:40], 6, validation=(X[40:], y[40:]))
    display = PathDisplay.from_path(path)
    assert_array_equal(display.lines_[0].get_xdata(), path.strengths)
    assert_array_equal(display.coefs[:, 4], path.model(4).coef_)
    display = CrossValidationDisplay.from_path(path)
    assert_array_equal(display.lines_[0].get_ydata(), path.scores)
    assert display.chosen == path.strengths[path.best_index]

    search = PathSearchCV(Lasso(), 4, cv=3, scoring="r2").fit(X, y)
    display = CrossValidationDisplay.from_estimator(search)
    assert_allclose(display.lines_[0].get_ydata(), search.cv_results_["mean_test_score"])
    assert display.ax_.get_ylabel() == "held-out r2"
    assert ConvergenceDisplay.from_estimator(search).histories == [search.best_estimator_.history_]
