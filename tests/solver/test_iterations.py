"""L-BFGS and conjugate gradients on sparse tables whose columns are nearly dependent."""

from unittest import mock

import numpy as np
import pytest
from scipy import sparse
from scipy.special import expit
from solving import overridden

import dbcd_sklearn as dbcd
from benchmarks.hard_cases import survey
from dbcd_sklearn.solver.plan import forced
from dbcd_sklearn.solver.quadratic.outputs_hessian import OutputsHessian


def violation(model, gradient):
    """How far the optimality conditions of an L1 term of strength one are from holding."""
    coef = model.coef_.reshape(gradient.shape)
    return np.where(coef, np.abs(gradient + np.sign(coef)), np.abs(gradient) - 1).max()


@pytest.mark.parametrize("store", [sparse.csr_array, sparse.csc_array])
def test_a_weak_l1_term_converges_on_fields_and_a_nearly_repeated_column(store):
    X, y = survey(3000, 300)
    age = X[:, [-2]].toarray() + 1e-3 * np.random.default_rng(1).normal(size=(3000, 1))
    X = store(sparse.hstack([X, age]))
    with forced("iterations"):
        model = dbcd.LogisticRegression(C=10, l1_ratio=1, tol=1e-7).fit(X, y)
    assert (model.solver_, model.converged_) == ("lbfgs", True)
    assert violation(model, 10 * (expit(model.decision_function(X)) - y) @ X) < 1e-2


def test_sparse_columns_are_turned_into_rows_once_that_pays():
    X, y = survey(3000, 300)
    fits = []
    for passes in (20, np.inf):
        with forced("iterations"), overridden(TURNING_PASSES=passes):
            fits.append(dbcd.LogisticRegression(C=10, tol=1e-8).fit(X.tocsc(), y))
    turned, kept = fits
    assert turned.history_["passes"][-1] < 0.8 * kept.history_["passes"][-1]
    np.testing.assert_allclose(turned.coef_, kept.coef_, atol=1e-3)


def test_an_l1_multinomial_meets_its_optimality_conditions():
    X, y = survey(2000, 200, 4)
    with forced("iterations"):
        model = dbcd.LogisticRegression(l1_ratio=1, tol=1e-7).fit(X, y)
    assert (model.solver_, model.converged_) == ("lbfgs", True)
    assert violation(model, (model.predict_proba(X) - np.eye(4)[y]).T @ X) < 1e-2


def test_interior_points_turn_to_a_factorisation_before_iterations_use_up_max_iter():
    X, y = survey(3000, 600, 0)
    model = dbcd.LinearSVR(C=100, max_iter=300, random_state=0)
    with forced("interior_point"), overridden(DIRECT_PASSES=0):
        assert model.fit(X, y).converged_


@pytest.mark.parametrize("epsilon", [0.0, 3.0])
def test_interior_points_solve_a_squared_tube(epsilon):
    (X, y), weight = survey(1500, 200, 0), np.arange(1500) % 3
    model = dbcd.LinearSVR(loss="squared_epsilon_insensitive", epsilon=epsilon, tol=1e-10)
    with forced("interior_point"):
        residual = model.fit(X, y, weight).predict(X) - y
    slopes = 2 * weight * (residual - residual.clip(-epsilon, epsilon))
    norms = np.sqrt(1 + weight @ X.power(2))
    np.testing.assert_allclose((model.coef_ + slopes @ X) / norms, 0, atol=0.01)


def test_crawling_steps_on_a_wide_squared_hinge_hand_over_to_interior_points(capsys):
    X, y = survey(6000, 3200)
    model = dbcd.LinearSVC(C=1000, standardize=True, random_state=0, n_jobs=1, verbose=True)
    with overridden(HARD_SWEEPS=30):
        assert model.fit(X, y).converged_
    assert "Using the interior-point method" in capsys.readouterr().err


def rare_words(n_samples, n_features, n_classes=2):
    """Short texts with noisy labels, which their rare words all but separate."""
    rng = np.random.default_rng(0)
    words = (n_features ** rng.random((n_samples, 6))).astype(int)
    cells = np.arange(n_samples).repeat(6), words.ravel()
    X = sparse.csr_array((np.ones(words.size), cells), (n_samples, n_features))
    scores = X @ rng.normal(size=(n_features, n_classes)) + rng.gumbel(size=(n_samples, n_classes))
    return X, scores.argmax(axis=1)


def test_soft_margins_spare_a_nearly_separable_logistic_fit_its_short_steps():
    X, y = rare_words(12_000, 5000)
    fits = []
    for softness in (0.01, 0.0):
        with forced("iterations"), overridden(FIRST_SOFTNESS=softness):
            path = dbcd.fit_path(dbcd.LogisticRegression(n_jobs=1), X, y, [0.05, 20, 1e4])
            fits.append(path.model(2))
    soft, plain = (fit.history_ for fit in fits)
    assert soft["passes"][-1] < 0.8 * plain["passes"][-1]
    assert soft["objective"][-1] == pytest.approx(plain["objective"][-1], rel=2e-4)


def test_the_stages_of_a_weak_l1_penalty_are_whole_steps():
    X, y = rare_words(600, 20_000)
    model = dbcd.LogisticRegression(C=1000, l1_ratio=1, n_jobs=1).fit(X, y)
    objective = model.history_["objective"]
    assert model.converged_ and (np.diff(objective[:10]) < 0).all()
    assert violation(model, 1000 * (expit(model.decision_function(X)) - y) @ X) < 1e-2


@pytest.mark.parametrize(("spread", "dtype"), [(0, "f"), (1, "f"), (1e-4, "d")])
def test_many_classes_keep_float32_products_beside_a_column_that_is_mostly_one(spread, dtype):
    X, y = rare_words(2000, 300, 4)
    ones = 1 + spread * (np.arange(2000) % 20 == 0)[:, None]
    X, dtypes, product = sparse.hstack([X, ones], "csr"), set(), OutputsHessian.product

    def noted(hessian, *arguments):
        dtypes.add(np.dtype(hessian.dtype).char)
        return product(hessian, *arguments)

    with forced("iterations"), mock.patch.object(OutputsHessian, "product", noted):
        model = dbcd.LogisticRegression(tol=1e-8).fit(X, y)
    gradient = (model.predict_proba(X) - np.eye(4)[y]).T @ X + model.coef_
    assert dtypes == {dtype} and np.abs(gradient).max() < 1e-3
