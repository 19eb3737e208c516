"""A method that is losing gives way early. Passes do not depend on the machine."""

import numpy as np
import pytest
from sklearn import svm

import dbcd_sklearn as dbcd
from dbcd_sklearn.solver import policy


def test_a_stiff_dual_goes_to_newtons_method_at_once():
    rng = np.random.default_rng(0)
    X = 3 * rng.normal(size=(2000, 400))
    y = X[:, :20].sum(axis=1) + 5 * rng.normal(size=2000) > 0
    ours = dbcd.LinearSVC(dual=True, tol=1e-8, random_state=0).fit(X, y)
    size = policy.Size(*X.shape, X.size, False, 1, X.nbytes)
    assert ours.solver_ == "newton"
    assert ours.n_iter_ < policy.newton_cost(size) / X.size
    assert ours.coef_ == pytest.approx(svm.LinearSVC(tol=1e-10).fit(X, y).coef_, abs=1e-4)
