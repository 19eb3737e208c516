"""The rounds on wide, correlated columns, for one target and many."""

import numpy as np
import pytest
from scipy.signal import lfilter
from sklearn import linear_model
from solving import overridden

import dbcd_sklearn as dbcd


def draw(seed, n_targets, n=61, p=203):
    """Counts from 0 to 2 in linked runs."""
    rng = np.random.default_rng(seed)
    hidden = lfilter([0.44], [1, -0.9], rng.normal(size=(2, n, p)))
    X = (hidden > 0.3).sum(axis=0).astype(np.int8)
    return X, X[:, ::20] @ rng.normal(size=(11, n_targets)) + rng.normal(size=(n, n_targets))


@pytest.mark.parametrize("seed", range(8))
def test_many_targets_reach_scikit_learns_optimum(seed):
    """Whole weights act as repeated rows. Units beyond float32 must not matter."""
    X, Y = draw(seed, [2, 5, 9][seed % 3])
    counts = np.random.default_rng(seed).integers(0, 3, len(Y)) if seed % 2 else np.ones(61, int)
    unit = [1, 1, 1e25, 1e-25][seed // 2]
    options = {"alpha": 0.1, "tol": 1e-11, "max_iter": 10**5}
    theirs = linear_model.MultiTaskLasso(**options)
    theirs.fit(X.repeat(counts, axis=0).astype(float), Y.repeat(counts, axis=0))
    ours = dbcd.MultiTaskLasso(**options, n_jobs=1 + (seed % 4 > 1), tau=0.3)
    ours.set_params(alpha=0.1 * unit).fit(X if unit == 1 else X * unit, Y, counts)
    assert ours.converged_ and ours.solver_ == "search"
    assert ours.coef_ * unit == pytest.approx(theirs.coef_, abs=1e-5)


@pytest.mark.parametrize("model", [dbcd.Lasso, dbcd.MultiTaskLasso])
def test_momentum_saves_passes(model):
    X, Y = draw(0, 3)
    fit = model(0.01, tol=1e-6, tau=1.0, n_jobs=1).fit
    target = Y[:, 0] if model is dbcd.Lasso else Y
    passes = fit(X, target).history_["passes"][-1]
    with overridden(CREEPING=np.inf):
        assert fit(X, target).history_["passes"][-1] > 1.5 * passes
