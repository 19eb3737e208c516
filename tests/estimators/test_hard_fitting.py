"""Problems on which solvers tend to go wrong."""

import re
import warnings

import numpy as np
import pytest
from catalogue import (
    CLASSIFIERS,
    PLAIN,
    REGRESSORS,
    SPARSE_PENALTIES,
    assert_same_model,
    data_for,
    every_model,
    make,
    plain_models,
)
from numpy.testing import assert_allclose, assert_array_equal
from optimality import Fitted
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression, Ridge

storages = pytest.mark.parametrize("store", [np.asarray, sparse.csr_array], ids=["dense", "csr"])
methods = pytest.mark.parametrize("tau", ["auto", 0.5])


@storages
@methods
@pytest.mark.parametrize("name", ["lasso", "elastic-net", "group-lasso"])
def test_no_penalty_is_least_squares(name, tau, store):
    X, y = data_for(name, 40, 5)
    assert make(name, alpha=0, tau=tau, tol=1e-4).fit(store(X), y).converged_
    assert_same_model(make(name, alpha=0, tau=tau).fit(store(X), y), LinearRegression().fit(X, y))


@storages
@methods
def test_no_l1_part_is_ridge(tau, store):
    X, y = data_for("elastic-net", 40, 5)
    model = make("elastic-net", alpha=0.5, l1_ratio=0, tau=tau).fit(store(X), y)
    assert_same_model(model, Ridge(0.5 * 40).fit(X, y))


@storages
@pytest.mark.parametrize("value", [7, 0.1])
@pytest.mark.parametrize("name", REGRESSORS)
def test_constant_target(name, value, store):
    X, _ = data_for(name)
    for weight in (None, np.linspace(0, 1, len(X))):
        model = make(name).fit(store(X), np.full(len(X), value), weight)
        assert not model.coef_.any()
        assert model.intercept_ == pytest.approx(value, rel=1e-14)
        assert model.n_iter_ == 0


@pytest.mark.parametrize("name", CLASSIFIERS)
def test_one_class(name):
    X, y = data_for(name)
    with pytest.raises(ValueError, match="only one class: 'a'"):
        make(name).fit(X, ["a"] * len(X))
    assert (make(name).fit(X, y, sample_weight=y).predict(X) == 1).all()


@plain_models
def test_warning_gives_gap_and_threshold_in_the_same_units(name):
    X, y = data_for(name, n_features=40)
    X += X[:, :1]
    y = y if name in CLASSIFIERS else y * 1e4
    with pytest.warns(ConvergenceWarning, match="max_iter=1 ") as caught:
        model = make(name, max_iter=1, tol=1e-6, tau=1.0).fit(X, y)
    assert [warning.filename for warning in caught] == [__file__]
    gap, threshold = map(float, re.findall(r"\d\.\d+e[+-]\d+", str(caught[0].message)))
    scale = Fitted(model, X, y).objective() if name in CLASSIFIERS else y.var()
    assert not model.converged_
    assert gap == pytest.approx(model.dual_gap_, rel=1e-3)
    assert threshold == pytest.approx(1e-6 * scale, rel=1e-3)
    # The same work, with a tol that its last check meets.
    assert model.set_params(tol=1.01 * gap / scale).fit(X, y).converged_


@pytest.mark.parametrize("name", ["lasso-cv", "elastic-net-cv"])
def test_folds_share_one_warning(name):
    X, y = data_for(name, n_features=40)
    with pytest.warns(ConvergenceWarning, match=r"the worst of \d+ such problems") as caught:
        make(name, max_iter=1, tau=1.0).fit(X, y)
    assert len(caught) == 1


def assert_ends_cleanly(model, X, y):
    """The fit gives a finite model and owns up to a stall, or says what is wrong."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        try:
            model.fit(X, y)
        except ValueError as error:
            assert re.search("overflow|too large|too small", str(error))
            return
    assert np.isfinite(model.coef_).all()
    assert np.isfinite(model.intercept_).all()
    assert all("stalled" in str(warning.message) for warning in caught)
    assert model.converged_ or caught


@storages
@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("scale", [1e-200, 1e200])
@every_model
def test_extreme_entries(name, scale, standardize, store):
    X, y = data_for(name)
    assert_ends_cleanly(make(name, standardize=standardize, tol=1e-4), store(X * scale), y)


@pytest.mark.parametrize("name", CLASSIFIERS)
def test_margins_near_900(name):
    X, y = data_for(name)
    model = make(name, warm_start=True).fit(X, y)
    expected = model.coef_.copy()
    model.coef_ *= -900 / np.abs(X @ model.coef_.T).max()
    assert_allclose(model.fit(X, y).coef_, expected, atol=1e-4)
    X[0] *= 900 / np.abs(model.decision_function(X[:1]))
    assert Fitted(make(name).fit(X, y), X, y).objective() < np.inf


@storages
@pytest.mark.parametrize("name", CLASSIFIERS)
def test_separable_data_with_a_huge_c(name, store):
    X, _ = data_for(name)
    y = X[:, 0] > 0.5
    model = make(name, C=1e12, tol=1e-15)
    assert_ends_cleanly(model, store(X), y)
    assert model.score(X, y) == 1


@methods
@plain_models
def test_an_unreachable_tol_is_reported_as_a_stall(name, tau):
    X, y = data_for(name)
    model = make(name, tol=0, tau=tau)
    assert_ends_cleanly(model, X, y)
    assert Fitted(model, X, y).violation() < 1e-6


@storages
@methods
@pytest.mark.parametrize("name", [*REGRESSORS, "logistic"])
def test_columns_with_a_large_mean(name, tau, store):
    X, y = data_for(name)
    model = make(name, tau=tau, tol=1e-10).fit(store(X + 1e6), y)
    assert_allclose(model.coef_, make(name).fit(X, y).coef_, atol=2e-4)


@storages
@plain_models
def test_scales_a_million_apart(name, store):
    X, y = data_for(name)
    X *= np.geomspace(1e-3, 1e3, 8)[[0, 7, 3, 4, 1, 6, 2, 5]]
    model = make(name, tol=1e-10).fit(store(X), y)
    assert Fitted(model, X, y).violation() < 5e-5


@storages
@methods
@pytest.mark.parametrize("standardize", [False, True])
@every_model
def test_degenerate_columns_and_rows(name, standardize, tau, store):
    X, y = data_for(name)
    X[:, 4], X[:, 6], X[20:, 7], X[::9] = 0, X[:, 0], 0, 0
    for constant in (0, 0.1):
        X[:, 5] = constant
        model = make(name, standardize=standardize, tau=tau, tol=1e-10).fit(store(X), y)
        assert model.coef_[..., 4] == 0
        assert Fitted(model, X, y).violation() < 5e-5
        assert np.isfinite(getattr(model, "mse_path_", 0)).all()


@storages
@pytest.mark.parametrize("standardize", [False, True])
@every_model
def test_whole_weights_are_repeated_rows(name, standardize, store):
    X, y = data_for(name, n_classes=4)
    counts = np.random.default_rng(0).integers(0, 4, len(y))
    weighted = make(name, standardize=standardize)
    if name in CLASSIFIERS:
        weighted.set_params(class_weight="balanced")
        counts[y == 1] = 0
    X[counts == 0] *= 1e3
    rows = np.repeat(np.arange(len(y)), counts)
    repeated = clone(weighted)
    if name not in PLAIN:
        for model, fold in ((weighted, np.arange(len(y)) % 3), (repeated, rows % 3)):
            model.set_params(cv=[(fold != k, fold == k) for k in range(3)])
    weighted.fit(store(X), y, counts)
    if name in CLASSIFIERS:
        # The class of zero weight keeps a model of its own, and changes no other.
        assert weighted.classes_.tolist() == [0, 1, 2, 3]
        assert 1 not in weighted.predict(X[rows])
        for attribute in ("classes_", "coef_", "intercept_"):
            setattr(weighted, attribute, np.delete(getattr(weighted, attribute), 1, axis=0))
    assert_same_model(weighted, repeated.fit(store(X[rows]), y[rows]))
    for attribute in ("classes_", "alphas_", "mse_path_"):
        assert_allclose(getattr(weighted, attribute, 0), getattr(repeated, attribute, 0), rtol=1e-5)


@storages
@methods
@pytest.mark.parametrize("name", SPARSE_PENALTIES)
def test_zero_penalty_weights_leave_features_free(name, tau, store):
    X, y = data_for(name, n_features=40)
    factors = np.full(20 if name == "group-lasso" else 40, 50.0)
    factors[-2:] = 0
    model = make(name, penalty_weights=factors, tau=tau).fit(store(X), y)
    assert model.coef_[..., -2:].all()
    assert Fitted(model, X, y).violation() < 1e-5


@methods
@plain_models
def test_warm_start_reaches_the_optimum_in_less_work(name, tau):
    X, y = data_for(name, 200, 60, n_classes=3)
    strength = "C" if name in CLASSIFIERS else "alpha"
    warm = make(name, warm_start=True, tau=tau, tol=1e-10).fit(X, y)
    first = np.sum(warm.n_iter_)
    assert np.sum(warm.fit(X, y).n_iter_) < max(first, 2)
    warm.set_params(**{strength: 0.99 * getattr(warm, strength)}).fit(X, y)
    cold = clone(warm).fit(X, y)
    assert_same_model(warm, cold, atol=3e-4)
    if tau != "auto":  # Direct methods take so few passes that rounding up hides the saving.
        # The passes for the last digits of a plain hinge depend on the seed more than on the start.
        warm.set_params(tol=1e-6, **{strength: 0.99 * getattr(warm, strength)}).fit(X, y)
        cold = clone(warm).fit(X, y)
        assert np.sum(warm.n_iter_) < np.sum(cold.n_iter_)


@plain_models
def test_warm_start_on_other_data(name):
    X, y = data_for(name)
    warm = make(name, warm_start=True).fit(X, y)
    previous, kept = warm.coef_, warm.coef_.copy()
    for rows in (slice(None, None, -1), slice(10, None)):
        assert_same_model(warm.fit(X[rows], y[rows]), make(name).fit(X[rows], y[rows]))
    assert_array_equal(previous, kept)
    with pytest.raises(ValueError, match="warm_start needs coef_ of shape"):
        warm.fit(X[:, 1:], y)
    assert "_duals" not in vars(warm.set_params(warm_start=False).fit(X, y))


def test_warm_start_from_outside_the_positive_constraint():
    X, y = data_for("lasso")
    warm = make("lasso", warm_start=True).fit(X, y).set_params(positive=True).fit(X, y)
    assert_same_model(warm, make("lasso", positive=True).fit(X, y))
