"""Paths over many features, which are solved on a few columns at a time."""

from contextlib import contextmanager
from unittest import mock

import numpy as np
import pytest
from scipy import sparse
from sklearn import linear_model
from solving import STORAGES, draw_matrix, overridden, store
from spoiled import SPOILERS
from versions import N_ALPHAS

import dbcd_sklearn as dbcd
from dbcd_sklearn.solver.paths import stretches


@contextmanager
def narrow_stretches():
    """So few columns that stretches often miss one, and have to be cut short."""
    sizes = {"DENSE_STRETCH": 6, "SPARSE_STRETCH": 6, "STRETCH_SUPPORTS": 1.2, "STRETCH_REACH": 0.3}
    verify, outcomes = stretches._Path._verify, []

    def noted(self, ids, coefs, *rest):
        outcomes.append((verify(self, ids, coefs, *rest), len(coefs)))
        return outcomes[-1][0]

    with (
        overridden(shares_gram=lambda size, *_: size.n_features < 40, **sizes),
        mock.patch.object(stretches._Path, "_verify", noted),
    ):
        yield outcomes


def draw(seed=0, n=40, p=600):
    rng = np.random.default_rng(seed)
    A = draw_matrix(rng, n, p, 0.5)
    return A, A[:, :8] @ rng.normal(size=8) + rng.normal(0, 0.5, n)


def objectives(A, y, alphas, coefs, ratio):
    penalty = ratio * np.abs(coefs).sum(axis=0) + (1 - ratio) * (coefs**2).sum(axis=0) / 2
    return ((y[:, None] - A @ coefs) ** 2).mean(axis=0) / 2 + alphas * penalty


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize(("ratio", "positive"), [(1.0, False), (0.5, False), (1.0, True)])
def test_gaps_bound_the_error_on_all_columns(storage, ratio, positive):
    A, y = draw()
    options = {"l1_ratio": ratio, "positive": positive}
    with narrow_stretches() as outcomes:
        X = store(A, storage)
        alphas, coefs, gaps = dbcd.enet_path(X, y, alphas=30, eps=0.03, tol=1e-6, **options)
    assert any(0 < n_valid < length for n_valid, length in outcomes)
    best = linear_model.enet_path(A, y, alphas=alphas, tol=1e-12, max_iter=10**5, **options)[1]
    found = objectives(A, y, alphas, coefs.astype(np.float64), ratio)
    excess = found - objectives(A, y, alphas, best, ratio)
    rounding = 1e-12 if coefs.dtype == np.float64 else 1e-6
    assert (excess <= gaps + rounding).all() and (gaps <= 1e-6 * y @ y / len(y) * 1.001).all()


@pytest.mark.parametrize("seed", range(16))
def test_cross_validation_is_that_of_the_whole_problem(seed):
    """With an intercept, weights and a spoiled column, against fits that read all of X."""
    rng, (A, y) = np.random.default_rng(seed), draw(seed)
    spoiler = [name for name in SPOILERS if name not in ("huge", "outlier")][seed % 6]
    A[:, 1] = SPOILERS[spoiler](rng, A[:, 1], A[:, 0])
    X, y = sparse.csr_array(A) if seed % 2 else A, y + 1e6 * (seed % 3)
    weight = rng.integers(0, 3, len(y)) if seed % 4 > 1 else None
    factors = np.r_[rng.uniform(0.5, 2, 599), np.inf] if seed % 5 == 0 else None
    options = {"alphas": 12, "eps": 0.05, "cv": 3, "tol": 1e-10, "standardize": seed % 8 > 3}
    with narrow_stretches() as outcomes:
        ours = dbcd.LassoCV(penalty_weights=factors, **options).fit(X, y, weight)
    with overridden(stretches_pay=lambda *_: False):
        whole = dbcd.LassoCV(penalty_weights=factors, **options).fit(X, y, weight)
    assert outcomes
    assert ours.mse_path_ == pytest.approx(whole.mse_path_, rel=1e-3)


def test_default_settings_against_scikit_learn():
    A, y = draw(n=50, p=3000)
    options = {"l1_ratio": [0.7, 1], N_ALPHAS: 15, "eps": 0.05, "cv": 3, "tol": 1e-9}
    with mock.patch.object(stretches, "_Path", wraps=stretches._Path) as path:
        ours = dbcd.ElasticNetCV(**options).fit(A, y)
    theirs = linear_model.ElasticNetCV(**options)
    assert path.call_count == 6
    assert ours.mse_path_ == pytest.approx(
        theirs.set_params(max_iter=10**5).fit(A, y).mse_path_, 1e-3
    )


def test_strengths_that_stretches_cannot_take_go_to_the_driver():
    A, y = draw()
    alphas = np.r_[np.geomspace(5, 0.05, 12), 0]
    start = np.random.default_rng(0).normal(size=600) * (np.arange(600) < 5)
    with narrow_stretches():
        _, coefs, _ = dbcd.lasso_path(A, y, alphas=alphas, coef_init=start, tol=1e-10)
    assert not coefs[:, 0].any()
    assert A @ coefs[:, -1] == pytest.approx(y, abs=1e-3)
