"""Work that does not pay is left early. Passes do not depend on the machine."""

from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn import linear_model, svm
from solving import overridden

import dbcd_sklearn as dbcd
from dbcd_sklearn.solver.data.design import Design


@overridden(SMALL_DATA=0)
def test_a_stiff_dual_goes_to_newtons_method_at_once(capsys):
    rng = np.random.default_rng(0)
    X = 3 * rng.normal(size=(2000, 400))
    y = X[:, :20].sum(axis=1) + 5 * rng.normal(size=2000) > 0
    ours = dbcd.LinearSVC(tol=1e-8, verbose=True, random_state=0).fit(X, y)
    assert ours.solver_ == "newton"
    assert "dual" not in capsys.readouterr().err
    assert ours.coef_ == pytest.approx(svm.LinearSVC(tol=1e-10).fit(X, y).coef_, abs=1e-4)


def test_a_dear_preconditioner_outlasts_short_newton_steps():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(20_000, 400)) / 20
    y = X @ rng.normal(size=400) + rng.logistic(size=len(X)) > 0
    spy = mock.patch.object(Design, "gram_sums", autospec=True, side_effect=Design.gram_sums)
    with spy as built:
        ours = dbcd.LogisticRegression(C=100, tol=1e-6).fit(X, y)
    n_steps = len(ours.history_["gap"]) - 1
    assert ours.solver_ == "newton-cg" and 0 < built.call_count < n_steps
    theirs = linear_model.LogisticRegression(C=100, solver="newton-cholesky", tol=1e-10).fit(X, y)
    assert ours.coef_ == pytest.approx(theirs.coef_, abs=0.01)


def test_a_wide_squared_hinge_leaves_newtons_steps_for_its_dual():
    """With weights far apart, rows keep crossing their margins."""
    rng = np.random.default_rng(0)
    X = sp.random(3000, 30_000, 0.0015, "csr", random_state=rng) / 4
    y, weight = (
        X @ rng.normal(size=30_000) + rng.normal(size=3000) > 0,
        10 ** rng.uniform(-3, 3, 3000),
    )
    model = dbcd.LinearSVC(C=30, dual=False, n_jobs=1, random_state=0).fit(
        X, y, sample_weight=weight
    )
    assert model.converged_ and model.n_iter_ < 600
