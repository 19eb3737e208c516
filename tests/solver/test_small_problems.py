"""The kernels and head starts of small problems, against NumPy and scikit-learn."""

import numpy as np
import pytest
from scipy import sparse
from sklearn import linear_model, svm
from solving import overridden

import dbcd_sklearn as dbcd
from dbcd_sklearn.kernels.descent.small_design import SmallDesign
from dbcd_sklearn.kernels.storage import packing
from dbcd_sklearn.kernels.storage.lines import Lines
from dbcd_sklearn.kernels.storage.matrix import Matrix
from dbcd_sklearn.solver.data.density import suited_lines


def thinned(rng, shape, fill):
    return rng.normal(size=shape) * (rng.random(shape) < fill)


@pytest.mark.parametrize("store", [np.ascontiguousarray, np.asfortranarray, sparse.csr_array])
@pytest.mark.parametrize(("width", "fill"), [(3, 1), (20, 1), (60, 0.1), (60, 0.6), (150, 0.5)])
def test_products_and_updated_gram_matrices_equal_numpys(width, fill, store):
    rng = np.random.default_rng(width)
    X, shift = thinned(rng, (300, width), fill), np.zeros(width + 1)
    X[:, 1], shift[1] = 50 + rng.normal(size=300), 50
    offset, scale = rng.normal(size=width + 1), rng.uniform(0.5, 2, width + 1)
    A = (np.c_[X, np.zeros(300)] - shift + offset) * scale
    design = SmallDesign(suited_lines(Matrix.of(store(X)), shift), shift, offset, scale, 0.0, 2)
    x, r, gradient = rng.normal(size=width + 1), rng.normal(size=300), np.empty(width + 1)
    design.adjoint(r, gradient)
    np.testing.assert_allclose(design.apply(x), A @ x, atol=1e-10)
    np.testing.assert_allclose(gradient, r @ A, atol=1e-10)
    for ids in (np.arange(width + 1), np.arange(0, width, 2)):
        weights = rng.random(300) * (rng.random(300) < 0.8)
        for step in range(4):
            gram = design.gram(ids, weights, np.ones(width + 1))
            np.testing.assert_allclose(gram, (A[:, ids].T * weights) @ A[:, ids], atol=1e-9)
            assert not step or design.n_read <= 20
            weights[rng.integers(300, size=20)] = rng.random(20) * rng.integers(2, size=20)


def test_a_gram_matrix_is_rebuilt_when_an_outlier_leaves():
    X = np.random.default_rng(0).normal(size=(100, 4))
    X[0], weights, ids = 1e12, np.ones(100), np.arange(4)
    design = SmallDesign((Lines.dense(X), None), None, None, None, 0.0, 1)
    design.gram(ids, weights, np.ones(4))
    weights[0] = 0
    np.testing.assert_allclose(design.gram(ids, weights, np.ones(4)), X[1:].T @ X[1:])


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int8])
def test_compressed_rows_keep_their_values_and_the_zeros_that_are_asked_for(dtype):
    X = (9 * thinned(np.random.default_rng(0), (40, 30), 0.2)).astype(dtype)
    kept = (np.arange(30) == 7) * 1.0
    stored = sparse.csr_array(packing.compress(Lines.dense(X), kept, X.size), X.shape)
    assert stored.dtype == dtype and np.array_equal(stored.toarray(), X)
    assert stored.nnz == np.count_nonzero((X != 0) | (kept != 0))
    assert packing.compress(Lines.dense(X), kept, stored.nnz - 1) is None


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("loss", ["hinge", "epsilon_insensitive"])
def test_sweeps_of_the_dual_end_a_strongly_penalised_hinge(loss, store):
    rng = np.random.default_rng(1)
    X, weight = thinned(rng, (4000, 12), 0.5), rng.integers(3, size=4000)
    y = X[:, 0] + rng.normal(size=4000)
    name, y = ("LinearSVC", np.sign(y)) if loss == "hinge" else ("LinearSVR", y)
    options = {"loss": loss, "C": 0.002, "random_state": 0}
    options |= {} if loss == "hinge" else {"epsilon": 0.3}
    ours = getattr(dbcd, name)(**options).fit(store(X), y, weight)
    theirs = getattr(svm, name)(tol=1e-9, max_iter=10**5, **options).fit(X, y, weight)

    def objective(model):
        w = np.append(model.coef_, model.intercept_)
        z = X @ w[:-1] + w[-1]
        excess = 1 - y * z if loss == "hinge" else np.abs(y - z) - 0.3
        return w @ w / 2 + 0.002 * weight @ np.maximum(excess, 0)

    assert ours.converged_ and ours.history_["passes"][-1] < 15
    assert -1e-9 <= objective(ours) - objective(theirs) <= ours.dual_gap_ + 1e-9


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("intercept", [True, False])
def test_a_small_softmax_is_not_slowed_by_the_scales_of_its_columns(intercept, store):
    rng = np.random.default_rng(2)
    X = rng.normal(size=(600, 8))
    y = (X[:, :5] + rng.gumbel(size=(600, 5))).argmax(axis=1)
    X, weight = (X + 3) * np.logspace(-1, 2, 8), rng.random(600)
    ours = dbcd.LogisticRegression(fit_intercept=intercept).fit(store(X), y, weight)
    theirs = linear_model.LogisticRegression(fit_intercept=intercept, solver="newton-cholesky")
    theirs.set_params(tol=1e-10).fit(X, y, weight)
    assert ours.solver_ == "lbfgs" and len(ours.history_["gap"]) == 2 and ours.n_iter_[0] < 80
    np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=3e-3)


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
def test_a_small_l1_model_meets_its_optimality_conditions_on_a_working_set(store):
    rng = np.random.default_rng(3)
    X = thinned(rng, (500, 400), 0.15)
    y = np.sign(X[:, :30].sum(axis=1) + rng.normal(size=500))
    model = dbcd.LogisticRegression(C=0.5, l1_ratio=1, tol=1e-6).fit(store(X), y)
    slopes = -0.5 * y / (1 + np.exp(y * model.decision_function(X)))
    gradient, (coef,) = slopes @ X, model.coef_
    assert len(model.history_["gap"]) == 2 and 30 < np.count_nonzero(coef) < 200
    assert np.abs(gradient).max() < 1 + 1e-4 and abs(slopes.sum()) < 1e-4
    np.testing.assert_allclose(gradient[coef != 0], -np.sign(coef[coef != 0]), atol=1e-4)


def test_a_small_softmax_leaves_an_unpenalised_feature_free():
    rng = np.random.default_rng(4)
    X = rng.normal(size=(600, 8))
    y = (X[:, :4] + rng.gumbel(size=(600, 4))).argmax(axis=1)
    weights = np.r_[0, np.ones(7)]
    model = dbcd.LogisticRegression(C=0.01, penalty_weights=weights, tol=1e-8).fit(X, y)
    gradient = 0.01 * (model.predict_proba(X) - np.eye(4)[y]).T @ X + weights * model.coef_
    assert model.history_["passes"][-1] < 80
    np.testing.assert_allclose(gradient, 0, atol=1e-4)


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
def test_sweeps_of_the_dual_end_a_strongly_penalised_squared_hinge(store):
    rng = np.random.default_rng(5)
    X = thinned(rng, (1500, 100), 1)
    y = np.sign(X[:, :9].sum(axis=1) + rng.normal(size=1500))

    def objective(model):
        w = np.append(model.coef_, model.intercept_)
        return w @ w / 2 + 1e-3 * (np.maximum(1 - y * model.decision_function(X), 0) ** 2).sum()

    # At this size the default is compiled Newton steps, which read more but call Python less.
    ours = dbcd.LinearSVC(C=1e-3, dual=True, random_state=0).fit(store(X), y)
    newton = dbcd.LinearSVC(C=1e-3, random_state=0).fit(store(X), y)
    theirs = svm.LinearSVC(C=1e-3, dual=False, tol=1e-10).fit(X, y)
    assert ours.converged_ and ours.history_["passes"][-1] < newton.history_["passes"][-1]
    assert -1e-9 <= objective(ours) - objective(theirs) <= ours.dual_gap_ + 1e-9


@pytest.mark.parametrize("store", [np.asarray, np.asfortranarray, sparse.csr_array])
def test_a_small_softmax_gives_the_same_model_from_pieces_of_its_rows(store):
    rng = np.random.default_rng(6)
    X, weight = thinned(rng, (700, 8), 0.7), rng.random(700)
    y = (X[:, :5] + rng.gumbel(size=(700, 5))).argmax(axis=1)
    whole = dbcd.LogisticRegression().fit(store(X), y, weight)
    with overridden(PIECE_SCORES=1, PIECE_ROWS=111):
        pieces = dbcd.LogisticRegression().fit(store(X), y, weight)
    assert pieces.solver_ == "lbfgs" and len(pieces.history_["gap"]) == 2
    np.testing.assert_allclose(pieces.coef_, whole.coef_, atol=1e-9)
