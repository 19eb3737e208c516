"""Conjugate gradients in the samples' space: wide models with a ridge and several outputs."""

from unittest import mock

import numpy as np
import pytest
from estimators.spoiled import MODELS, STORAGES, Draw
from numpy.testing import assert_allclose
from scipy import sparse
from sharing import own
from sklearn import linear_model
from solving import overridden

import dbcd_sklearn as dbcd
from dbcd_sklearn.kernels.storage import outputs
from dbcd_sklearn.kernels.storage.matrix import Matrix
from dbcd_sklearn.solver.methods.sample_space import SampleSpace
from dbcd_sklearn.solver.plan import forced


def wide(n=120, p=900):
    rng = np.random.default_rng(0)
    X = rng.normal(0.5, 1, (n, p)) * (rng.random((n, p)) < 0.2)
    scores = X[:, :30] @ rng.normal(size=(30, 5))
    return X, scores, rng.integers(0, 3, n) / 2


def watched():
    return mock.patch.object(SampleSpace, "solve", autospec=True, side_effect=SampleSpace.solve)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.parametrize("width", [4, 28])
def test_the_product_equals_numpy(dtype, dense, width):
    rng = np.random.default_rng(0)
    L = (rng.normal(size=(1000, 600)) * (rng.random((1000, 600)) < 0.5)).astype(dtype)
    vectors, factors, shift = rng.normal(size=(600, width)), rng.random(1000), rng.random(1000)
    lines = Matrix.of(L if dense else sparse.csr_array(L)).lines
    shifted = L - shift[:, None] * (dense or L != 0)
    expected = shifted.T @ (factors[:, None] * (shifted @ vectors))
    for n_threads in (1, 3):
        found = outputs.there_and_back(lines, vectors, factors, n_threads, shift)
        assert_allclose(found, expected, atol=1e-8)


@pytest.mark.parametrize("store", STORAGES)
@pytest.mark.parametrize("intercept", [True, False])
def test_a_multinomial_equals_scikit_learn(store, intercept):
    X, scores, weight = wide()
    data, options = (store(X), scores.argmax(axis=1), weight), {"fit_intercept": intercept}
    with watched() as solve:
        ours = dbcd.LogisticRegression(tol=1e-11, **options).fit(*data)
    theirs = linear_model.LogisticRegression(solver="newton-cg", tol=1e-10, **options).fit(*data)
    assert solve.called and ours.converged_ and ours.history_["passes"][-1] < 150
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-5)


def test_several_targets_equal_the_closed_form():
    X, Y, _ = wide(p=3500)
    with watched() as solve, forced("sample_space"):
        ours = dbcd.MultiTaskElasticNet(0.1, l1_ratio=0, standardize=True, tol=1e-12).fit(X, Y)
    A = (X - X.mean(axis=0)) / X.std(axis=0)
    coef = A.T @ np.linalg.solve(A @ A.T + 0.1 * len(X) * np.eye(len(X)), Y - Y.mean(axis=0))
    assert solve.called
    assert_allclose(ours.coef_.T * X.std(axis=0)[:, None], coef, atol=1e-6)


def test_the_gap_stays_true_on_spoiled_columns():
    first, n_taken = list(MODELS).index("multinomial"), 0
    for seed in range(first, 24 * len(MODELS), len(MODELS)):
        draw = Draw(seed, shape=(30, 60), n_jobs=1)
        if draw.strength < np.inf:
            with watched() as solve, overridden(LARGEST_GRAM=10, SMALL_DATA=0):
                fitted = draw.fit()
            if solve.called:
                n_taken += 1
                assert draw.judge(fitted) == "good", str(draw)
    assert n_taken >= 8


def test_a_column_without_a_ridge_is_left_to_the_rounds():
    X, scores, _ = wide()
    weights = np.r_[0, np.ones(X.shape[1] - 1)]
    with watched() as solve:
        model = dbcd.LogisticRegression(penalty_weights=weights).fit(X, scores.argmax(axis=1))
    assert model.converged_ and not solve.called


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
def test_ranks_take_the_passes_of_one_process(world, store):
    X, scores, weight = wide()
    y, rows = scores.argmax(axis=1), own(world, len(X))
    alone = dbcd.LogisticRegression(tol=1e-9, standardize=True).fit(store(X), y, weight)
    shared = dbcd.LogisticRegression(tol=1e-9, standardize=True, backend=dbcd.MPIBackend(world))
    with watched() as solve:
        shared.fit(store(X[rows]), y[rows], weight[rows])
    assert solve.called
    assert shared.history_["passes"][-1] == pytest.approx(alone.history_["passes"][-1], rel=0.2)
    assert_allclose(shared.coef_, alone.coef_, atol=1e-4)
