"""Wide data under a ridge, which is solved on a factor of its samples' Gram matrix."""

from unittest import mock

import numpy as np
import pytest
from estimators.spoiled import MODELS, Draw
from numpy.testing import assert_allclose
from scipy import sparse
from sharing import own
from sklearn import linear_model, svm
from solving import overridden

import dbcd_sklearn as dbcd
from dbcd_sklearn.solver.data.reduction import Reduction
from dbcd_sklearn.solver.plan import forced


def wide(n=60, p=400):
    """Correlated columns with a mean, and two repeated rows."""
    rng = np.random.default_rng(0)
    X = (rng.normal(size=(n, p)) + rng.normal(size=(n, 1)) + 1) * (rng.random((n, p)) < 0.5)
    X[-2:] = X[:2]
    return X, X[:, :9] @ rng.normal(size=(9, 3)) + rng.normal(size=(n, 3)), 1 + np.arange(n) % 3


def watched():
    return mock.patch.object(Reduction, "__init__", autospec=True, side_effect=Reduction.__init__)


@pytest.mark.parametrize(
    "store", [np.asarray, np.asfortranarray, sparse.csr_array, sparse.csc_array]
)
@pytest.mark.parametrize("intercept", [True, False])
def test_a_multinomial_equals_scikit_learn(store, intercept):
    X, scores, weight = wide()
    data, options = (store(X), scores.argmax(axis=1), weight), {"fit_intercept": intercept}
    with forced("reduction"):
        ours = dbcd.LogisticRegression(tol=1e-11, **options).fit(*data)
    theirs = linear_model.LogisticRegression(solver="newton-cg", tol=1e-10, **options).fit(*data)
    assert ours.converged_
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-5)


def test_several_targets_with_weighted_ridges_equal_the_closed_form():
    (X, Y, _), weights = wide(p=3500), 1 + np.arange(3500) % 4
    model = dbcd.MultiTaskElasticNet(0.1, l1_ratio=0, standardize=True, tol=1e-12)
    with watched() as reduced:
        model.set_params(penalty_weights=weights).fit(X, Y)
    A = (X - X.mean(axis=0)) / X.std(axis=0)
    dual = np.linalg.solve(A / weights @ A.T + 0.1 * len(X) * np.eye(len(X)), Y - Y.mean(axis=0))
    assert reduced.called
    assert_allclose(model.coef_ * X.std(axis=0), dual.T @ A / weights, atol=1e-6)


@pytest.mark.parametrize("loss", ["hinge", "squared_hinge"])
def test_the_classes_of_an_svm_share_one_reduction(loss):
    X, scores, _ = wide(p=1200)
    X, y = X[:-2], scores[:-2].argmax(axis=1)
    with watched() as reduced:
        ours = dbcd.LinearSVC(loss=loss, tol=1e-9, intercept_scaling=3).fit(X, y)
    theirs = svm.LinearSVC(loss=loss, tol=1e-7, intercept_scaling=3, max_iter=10**5).fit(X, y)
    assert reduced.call_count == 1 and ours.converged_
    assert_allclose(ours.decision_function(X), theirs.decision_function(X), atol=1e-3)


def test_the_gap_stays_true_on_spoiled_columns():
    n_reduced = 0
    for seed in range(6 * len(MODELS)):
        draw = Draw(seed, shape=(20, 60), n_jobs=1)
        with watched() as reduced, overridden(SMALL_DATA=0, SMALL_COPY=0):
            fitted = draw.fit()
        if reduced.called:
            n_reduced += 1
            assert draw.judge(fitted) == "good", str(draw)
    assert n_reduced >= 8


def test_a_column_without_a_ridge_is_not_reduced():
    X, scores, _ = wide()
    weights = np.r_[0, np.ones(X.shape[1] - 1)]
    with watched() as reduced:
        model = dbcd.LogisticRegression(penalty_weights=weights).fit(X, scores.argmax(axis=1))
    assert model.converged_ and not reduced.called


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("kind", [dbcd.LogisticRegression, dbcd.LinearSVC])
def test_ranks_give_the_model_of_one_process(world, kind, store):
    X, scores, weight = wide()
    y, rows = scores.argmax(axis=1), own(world, len(X))
    alone = kind(tol=1e-9, standardize=True).fit(store(X), y, weight)
    shared = kind(tol=1e-9, standardize=True, backend=dbcd.MPIBackend(world))
    with forced("reduction"):
        shared.fit(store(X[rows]), y[rows], weight[rows])
    assert shared.converged_
    assert_allclose(shared.coef_, alone.coef_, atol=1e-4)


def test_ranks_that_hold_columns_check_the_result_on_them(world):
    X, scores, _ = wide()
    y, columns = np.round(np.exp(scores[:, 0] / 5)), own(world, X.shape[1])
    alone = dbcd.PoissonRegressor(tol=1e-9).fit(X, y)
    shared = dbcd.PoissonRegressor(tol=1e-9, backend=dbcd.MPIBackend(world, partition="features"))
    with forced("reduction"):
        shared.fit(X[:, columns], y)
    assert shared.converged_
    assert_allclose(shared.coef_, alone.coef_, atol=1e-4)
