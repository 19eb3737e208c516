"""Options keep the work that folds, classes and strengths share, and change no answer."""

from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import linear_model
from sklearn.base import clone
from sklearn.model_selection import KFold

import dbcd_sklearn as dbcd
from dbcd_sklearn.checkpoint import deferred_removal
from dbcd_sklearn.solver import driver
from dbcd_sklearn.solver.paths import shared_gram, shared_sweeps, stretches

SHAPES = {"tall": (300, 12), "wide": (45, 2500)}


def draw(shape):
    rng = np.random.default_rng(0)
    X = rng.normal(size=SHAPES[shape]) + rng.normal(size=(SHAPES[shape][0], 1))
    return X, X[:, :6] @ rng.normal(size=6) + rng.normal(size=len(X)), rng.integers(1, 4, len(X))


def fit_without_the_driver(model, *data):
    with mock.patch.object(driver, "Plan", wraps=driver.Plan) as formulate:
        model.fit(*data)
    widths = [call.args[0].n_features for call in formulate.call_args_list]
    # The final fit is one problem, and has nothing to share.
    assert widths.count(model.n_features_in_) <= 1
    return model


def partialled_out_errors(X, y, weight, n_free, alphas, ratio):
    """Held-out errors by scikit-learn, on what a regression on the free columns leaves."""
    free, rest = np.c_[np.ones(len(X)), X[:, :n_free]], np.c_[X[:, n_free:], y]
    for train, test in KFold(3).split(X):
        root = np.sqrt(weight[train] / weight[train].mean())[:, None]
        left = rest - free @ np.linalg.lstsq(free[train] * root, rest[train] * root, rcond=None)[0]
        A, options = left[train] * root, {"tol": 1e-13, "max_iter": 10**6}
        path = linear_model.enet_path(A[:, :-1], A[:, -1], alphas=alphas, l1_ratio=ratio, **options)
        yield np.average((left[test, -1:] - left[test, :-1] @ path[1]) ** 2, 0, weight[test])


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("kind", ["plain", "sparse", "shifted", "constant", "dependent"])
def test_unpenalised_features(shape, kind):
    X, y, weight = draw(shape)
    X[:, 0] = {"shifted": 1e4 + X[:, 0], "constant": 3, "dependent": X[:, 1]}.get(kind, X[:, 0])
    factors, ratio = (np.arange(X.shape[1]) >= 3) * 1.0, 0.8 if kind == "sparse" else 1.0
    model = dbcd.ElasticNetCV(l1_ratio=ratio, alphas=12, eps=0.2, cv=3, tol=1e-9)
    model.set_params(penalty_weights=factors)
    if kind == "dependent" or (kind, shape) == ("sparse", "wide"):
        model.fit(sparse.csr_array(X), y, weight)
    else:
        fit_without_the_driver(model, sparse.csr_array(X) if kind == "sparse" else X, y, weight)
    expected = list(partialled_out_errors(X, y, weight, 3, model.alphas_, ratio))
    assert_allclose(model.mse_path_.T, expected, rtol=1e-4)


@pytest.mark.parametrize("shape", SHAPES)
def test_gaps_bound_the_error_with_unpenalised_features(shape):
    X, y, _ = draw(shape)
    factors = (np.arange(X.shape[1]) >= 2) * 1.0
    alphas, coefs, gaps = dbcd.lasso_path(
        X, y, alphas=12, eps=0.1, penalty_weights=factors, tol=0.02
    )
    left = np.c_[X[:, 2:], y]
    left -= X[:, :2] @ np.linalg.lstsq(X[:, :2], left, rcond=None)[0]
    A, b = left[:, :-1], left[:, -1]
    best = linear_model.lasso_path(A, b, alphas=alphas, tol=1e-13, max_iter=10**6)[1]
    least = ((b[:, None] - A @ best) ** 2).mean(0) / 2 + alphas * np.abs(best).sum(0)
    found = ((y[:, None] - X @ coefs) ** 2).mean(0) / 2 + alphas * (factors @ np.abs(coefs))
    assert (found - least <= gaps + 1e-12).all()


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("option", ["selection", "checkpoint_dir", "standardize"])
def test_options_of_least_squares(shape, option, tmp_path):
    X, y, weight = draw(shape)
    value = {"selection": "random", "checkpoint_dir": tmp_path, "standardize": True}[option]
    model = dbcd.LassoCV(alphas=12, eps=0.2, cv=3, tol=1e-9, random_state=0, **{option: value})
    fit_without_the_driver(model, X.astype(np.float32), y, weight)
    on_x = clone(model).set_params(working_set=False, precompute=False)
    assert_allclose(model.mse_path_, on_x.fit(X.astype(np.float32), y, weight).mse_path_, 1e-4)


def test_a_random_order_follows_the_seed():
    X, y, _ = draw("tall")
    paths = [
        dbcd.lasso_path(X, y, alphas=[0.1, 0.01], tol=0.1, selection="random", random_state=seed)[1]
        for seed in (0, 0, *range(1, 6))
    ]
    assert_array_equal(paths[0], paths[1])
    assert any((path != paths[0]).any() for path in paths)


@pytest.mark.parametrize("shape", SHAPES)
def test_shared_paths_are_replayed_from_checkpoints(shape, tmp_path):
    X, y, _ = draw(shape)
    model = dbcd.LassoCV(alphas=12, eps=0.2, cv=3, checkpoint_dir=tmp_path)
    with deferred_removal():
        first = clone(model).fit(X, y)
        with (
            mock.patch.object(shared_gram, "GramPath", side_effect=AssertionError),
            mock.patch.object(stretches, "_Path", side_effect=AssertionError),
        ):
            assert_array_equal(model.fit(X, y).mse_path_, first.mse_path_)


def test_classes_share_their_sweeps_under_checkpoints(tmp_path):
    rng = np.random.default_rng(0)
    columns = rng.integers(4000, size=120_000)
    X = sparse.csr_array((np.full(120_000, 0.1), (np.arange(1500).repeat(80), columns)))
    y, model = rng.integers(4, size=1500), dbcd.LinearSVC(n_jobs=1, random_state=0)
    plain = clone(model).fit(X, y)
    with mock.patch.object(shared_sweeps, "_sweep", wraps=shared_sweeps._sweep) as sweep:
        model.set_params(checkpoint_dir=tmp_path).fit(X, y)
    assert sweep.called
    assert_array_equal(model.coef_, plain.coef_)
