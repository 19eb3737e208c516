"""On wide data a path's steps read only the columns that may matter, and its gaps read all."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from partial_likelihood import partial_likelihood, survival_times
from scipy.special import expit

import dbcd_sklearn as dbcd


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("name", ["logistic", "cox"])
def test_every_column_meets_its_condition_after_few_passes(name, order):
    rng = np.random.default_rng(0)
    X = np.asarray(rng.integers(0, 3, (250, 4200)), np.int8, order)
    signal, factors = X[:, :6] @ np.full(6, 0.5) - 3, np.r_[0, np.ones(4199)]
    y = survival_times(rng, signal) if name == "cox" else rng.random(250) < expit(signal)
    kind = dbcd.CoxRegressor if name == "cox" else dbcd.SparseLogisticRegression
    path = dbcd.fit_path(kind(penalty_weights=factors, tol=1e-9), X, y, 12, eps=0.45)
    for index in (5, 11):
        model, strength = path.model(index), path.strengths[index]
        coef = model.coef_.ravel()
        if name == "cox":
            r = partial_likelihood(y, X @ coef, np.ones(250), "efron")[1] / (250 * strength)
        else:
            r = strength * (expit(X @ coef + model.intercept_) - y)
        assert_allclose((r @ X)[coef != 0], -(factors * np.sign(coef))[coef != 0], atol=1e-3)
        assert np.abs(r @ X).max() < 1.001
        assert len(model.history_["gap"]) <= 5
