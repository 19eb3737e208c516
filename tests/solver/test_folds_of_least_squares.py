"""What the folds of a large search share, and the strengths that they leap over."""

from unittest import mock

import numpy as np
import pytest
from sklearn import linear_model
from solving import overridden

import dbcd_sklearn as dbcd
from dbcd_sklearn.estimators.paths import following
from dbcd_sklearn.solver.data.moments import Moments


def draw(n, p, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p)) + 0.3 * rng.normal(size=(n, 1))
    return X, X[:, :20] @ rng.normal(size=20) + 2 * rng.normal(size=n)


@pytest.mark.parametrize("ratio", [1.0, 0.5])
def test_the_gap_of_a_strength_that_was_leapt_over_bounds_its_error(ratio):
    (X, y), found, solutions_of = draw(90, 60), [], following.solutions_of

    def noted(*arguments):
        for solution in solutions_of(*arguments):
            found.append(solution)
            yield solution

    fold = [(np.arange(70), np.arange(70, 90))]
    with (
        overridden(NEGLIGIBLE_WORK=1, BEYOND_THE_BEST=0, shares_gram=lambda *_: False),
        mock.patch.object(following, "solutions_of", noted),
    ):
        model = dbcd.ElasticNetCV(l1_ratio=ratio, alphas=60, eps=0.02, cv=fold, tol=1e-3).fit(X, y)
    untouched = [each for each in found if len(each.history) == 1 and each.state.coef.any()]
    assert len(found) == 60 and len(untouched) >= 20
    best = linear_model.ElasticNet(l1_ratio=ratio, tol=1e-12, max_iter=10**5, warm_start=True)
    for alpha, solution, error in zip(model.alphas_, found, model.mse_path_, strict=True):
        best.set_params(alpha=alpha).fit(X[:70], y[:70])
        values = []
        for coef, intercept in (solution.state[:2], (best.coef_, best.intercept_)):
            penalty = ratio * np.abs(coef).sum() + (1 - ratio) * coef @ coef / 2
            values.append(np.mean((y - X @ coef - intercept)[:70] ** 2) / 2 + alpha * penalty)
        assert values[0] - values[1] <= solution.gap + 1e-12 <= 1e-3 * y[:70].var() + 1e-12
        coef, intercept = solution.state[:2]
        assert error == pytest.approx(np.mean((y - X @ coef - intercept)[70:] ** 2))


def test_the_final_fit_takes_the_sums_of_the_folds():
    X, y = draw(400, 30)
    with mock.patch.object(Moments, "of", wraps=Moments.of) as sums:
        model = dbcd.LassoCV(cv=3).fit(X, y)
    best = linear_model.Lasso(model.alpha_, tol=1e-14, max_iter=10**5).fit(X, y)
    assert sums.call_count == 3
    assert model.coef_ == pytest.approx(best.coef_, abs=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_leaps_leave_the_choice_and_the_errors_near_it_as_scikit_learns(seed):
    X, y = draw(80, 400, seed)
    with overridden(NEGLIGIBLE_WORK=1, shares_gram=lambda *_: False):
        ours = dbcd.LassoCV(cv=3, eps=0.003, tol=1e-6).fit(X, y)
    theirs = linear_model.LassoCV(cv=3, eps=0.003, tol=1e-8, max_iter=10**5).fit(X, y)
    assert ours.alpha_ == pytest.approx(theirs.alpha_)
    assert ours.mse_path_.mean(1).min() == pytest.approx(theirs.mse_path_.mean(1).min(), rel=1e-3)
