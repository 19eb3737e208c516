"""Kinds of ordinary fit that thresholds once got wrong. Work is counted, and never timed."""

import tracemalloc
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import datasets, linear_model, preprocessing, svm
from sklearn.exceptions import ConvergenceWarning

import dbcd_sklearn as dbcd
from benchmarks.hard_cases import CASES, one_hot_fields, policies


def hinge_objective(model, X, y):
    margins = (2 * y - 1) * model.decision_function(X)
    both = np.append(model.coef_, model.intercept_)
    return model.C * np.maximum(1 - margins, 0).sum() + both @ both / 2


def cancer():
    X, y = datasets.load_breast_cancer(return_X_y=True)
    return preprocessing.scale(X), y


def blobs(scale=1):
    X, y = datasets.make_classification(2000, 20, random_state=0)
    return scale * X, y


@pytest.mark.filterwarnings("ignore:Liblinear failed")
@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(("data", "C"), [(blobs, 10), (lambda: blobs(5), 1), (cancer, 30)])
def test_a_plain_hinge_reaches_the_optimum(data, C, store):
    X, y = data()
    ours = dbcd.LinearSVC(loss="hinge", C=C).fit(store(X), y)
    theirs = svm.LinearSVC(loss="hinge", C=C, max_iter=20_000, random_state=0).fit(X, y)
    assert ours.converged_ and ours.score(X, y) > 0.98
    assert hinge_objective(ours, X, y) - ours.dual_gap_ <= hinge_objective(theirs, X, y)


@pytest.mark.parametrize("name", CASES)
def test_a_hard_fit_converges_within_its_work(name):
    case = CASES[name]
    model = case.model(dbcd).set_params(n_jobs=1, random_state=0).fit(*case.data())
    assert model.converged_ and np.max(model.n_iter_) <= case.passes


def test_a_column_of_ones_costs_nothing():
    case = CASES["poisson-ones"]
    X, y = case.data()
    plain, ones = (case.model(dbcd).fit(data, y) for data in (X[:, :-1].copy(), X))
    assert ones.history_["passes"][-1] <= plain.history_["passes"][-1] + 5
    assert_allclose(ones.predict(X), plain.predict(X[:, :-1]), rtol=0.02)


def test_a_factorisation_counts_as_a_few_passes():
    rng = np.random.default_rng(0)
    X = one_hot_fields(rng, 1500, [300, 200, 100])
    y = X @ rng.normal(size=600) + rng.normal(size=1500)
    model = dbcd.Lasso(1e-5, precompute=True, max_iter=50).fit(X, y)
    assert model.converged_ and model.history_["passes"][-1] > 10 * model.max_iter


def test_many_classes_take_under_four_arrays_of_scores():
    case = CASES["500-classes"]
    X, y = case.data()
    X, y = X[:4000], y[:4000] % 200
    tracemalloc.start()
    try:
        dbcd.LogisticRegression(n_jobs=1).fit(X, y)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 4 * 8 * 4000 * 200 + 2e6


def test_nearly_equal_columns_without_a_penalty_end_early():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 40))
    X[:, 1] = X[:, 0] + 1e-9 * rng.normal(size=2000)
    y = X[:, :5].sum(axis=1) + rng.normal(size=2000)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = dbcd.Lasso(0).fit(X, y)
    messages = [str(one.message) for one in caught if one.category is ConvergenceWarning]
    assert model.converged_ or "too nearly dependent" in messages[0]
    assert model.n_iter_ < 1000
    # The same model in columns that are not nearly equal.
    basis = np.c_[X[:, 0], (X[:, 1] - X[:, 0]) * 1e9, X[:, 2:], np.ones(2000)]
    least = np.linalg.lstsq(basis, y, rcond=None)[1][0] / 4000
    assert not np.mean((y - model.predict(X)) ** 2) / 2 - model.dual_gap_ > least + 1e-8


@pytest.mark.parametrize("alpha", [0, 1e-10])
def test_a_negligible_penalty_gives_the_predictions_of_the_optimum(alpha):
    X, y = policies(100_000)
    ours = dbcd.PoissonRegressor(alpha=alpha).fit(X, y)
    theirs = linear_model.PoissonRegressor(alpha=1e-10, solver="newton-cholesky", tol=1e-12)
    assert_allclose(ours.predict(X), theirs.fit(X, y).predict(X), rtol=0.005)


@pytest.mark.parametrize("l1_ratio", [0, 1])
@pytest.mark.parametrize("shift", [1e3, 1e7])
def test_a_multinomials_intercepts_sum_to_zero(shift, l1_ratio):
    X, y = datasets.load_iris(return_X_y=True)
    plain = dbcd.LogisticRegression(l1_ratio=l1_ratio, tol=1e-9).fit(X, y)
    moved = X + np.array([0, 0, shift, 0])
    model = dbcd.LogisticRegression(l1_ratio=l1_ratio, tol=1e-9).fit(moved, y)
    assert abs(model.intercept_.sum()) <= 1e-14 * np.abs(model.intercept_).max()
    assert_allclose(model.predict_proba(moved), plain.predict_proba(X), atol=1e-4)
