"""How a fit under an L1 term gets through a hinge's margins, and how it ends."""

from unittest import mock

import numpy as np
import pytest
from logs import click_log
from scipy import sparse
from scipy.special import expit
from solving import overridden

import dbcd_sklearn as dbcd
from dbcd_sklearn.solver.plan import forced
from dbcd_sklearn.solver.quadratic.owl_qn import OrthantSteps


def test_the_last_models_meet_the_duals_bounds_and_the_gap_is_true():
    X, y = click_log(20_000)
    amounts = np.random.default_rng(0).lognormal(size=(len(y), 1)) * 10
    X = sparse.hstack([X, amounts], format="csr")
    model = dbcd.SparseLogisticRegression(C=1, n_jobs=1, random_state=0)

    def objective():
        margins = model.decision_function(X) * np.where(y > 0, 1, -1)
        return -np.log(expit(margins)).sum() + np.abs(model.coef_).sum()

    settle, shares = OrthantSteps.settle, []

    def noted(self, goal):
        settle(self, goal)
        self._find_orthant()
        shares.append(np.abs(self._orthant.gradient).max() / goal.violation)

    with forced("iterations"), mock.patch.object(OrthantSteps, "settle", noted):
        model.fit(X, y)
        assert shares and max(shares) <= 1
        reached, gap = objective(), model.dual_gap_
        model.set_params(tol=1e-7, warm_start=True).fit(X, y)
    assert 0 <= reached - objective() <= gap <= 1e-4 * reached


@pytest.mark.parametrize("seed", range(3))
def test_soft_margins_save_steps_where_the_classes_nearly_separate(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(600, 150)) * (rng.random((600, 150)) < 1 / np.arange(1, 151) ** 0.8)
    y = X @ rng.normal(size=150) + rng.normal(size=600) / 3 > 0
    hard, soft = (dbcd.LinearSVC("l1", C=100, tol=1e-6) for _ in "12")
    with forced("gram"):
        soft.fit(X, y)
        with overridden(FIRST_SOFTNESS=0):
            hard.fit(X, y)
    assert len(soft.history_["gap"]) < len(hard.history_["gap"])
    assert soft.history_["objective"][-1] == pytest.approx(hard.history_["objective"][-1], 2e-6)
