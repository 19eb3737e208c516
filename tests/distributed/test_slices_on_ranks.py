"""Ranks that each own a slice of the coordinates reach the model of one process."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.base import clone
from solving import draw_data, overridden

import dbcd_sklearn as dbcd
from dbcd_sklearn.solver.plan import forced

WEIGHTS = np.append([0.0, np.inf], np.linspace(0.5, 2, 38))
MODELS = {
    "weighted": dbcd.ElasticNet(0.02, penalty_weights=WEIGHTS, standardize=True),
    "bounded": dbcd.Lasso(0.02, lower_bounds=-0.05, upper_bounds=1.2),
    "ridge": dbcd.ElasticNet(0.02, l1_ratio=0.0),
    "constant feature": dbcd.LinearSVC("l1", C=0.1, standardize=True),
}


@pytest.mark.parametrize("mean", [0.0, 1e6])
@pytest.mark.parametrize("name", MODELS)
def test_slices_give_the_same_model(world, name, mean):
    X, y, signs = draw_data(150, 40, 1)
    X[:, 3] += mean
    X[:, 39], y = mean, y if hasattr(MODELS[name], "alpha") else signs
    model = clone(MODELS[name]).set_params(tol=1e-9, n_jobs=1)
    expected = clone(model).fit(X, y).coef_
    own = slice(world.rank, None, world.size)
    with forced("iterations"), overridden(LEAST_SLICED=0, HEAVY_LOAD=1):
        model.set_params(backend=dbcd.MPIBackend(world)).fit(X[own], y[own])
    assert model.solver_ in ("lbfgs", "newton-cg") and model.converged_
    assert_allclose(model.coef_, expected, atol=1e-3)


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("l1_ratio", [0.5, 1])
def test_ranks_whose_rows_miss_most_columns_give_the_same_model(world, l1_ratio, n_classes):
    X, y, _ = draw_data(240, 120, 0.02)
    X[:, 7] = 1e3 + y
    X, y = sparse.csr_array(X), (y.argsort().argsort() + np.arange(240) % 90) // 40 % n_classes
    model = dbcd.LogisticRegression(C=5, l1_ratio=l1_ratio, tol=1e-9, n_jobs=1)
    expected = clone(model).fit(X, y).predict_proba(X)
    own = slice(world.rank, None, world.size)
    with forced("iterations"), overridden(LEAST_SLICED=0, HEAVY_LOAD=1):
        model.set_params(backend=dbcd.MPIBackend(world)).fit(X[own], y[own])
    assert (model.solver_, model.converged_) == ("lbfgs", True)
    assert_allclose(model.predict_proba(X), expected, atol=1e-3)
