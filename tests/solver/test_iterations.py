"""L-BFGS and conjugate gradients on sparse tables whose columns are nearly dependent."""

import numpy as np
import pytest
from scipy import sparse
from scipy.special import expit
from solving import overridden

import dbcd_sklearn as dbcd
from benchmarks.hard_cases import survey
from dbcd_sklearn.solver.plan import forced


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
