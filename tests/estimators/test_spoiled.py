"""Columns as real tables have them: the gap stays true, and the answer stays right."""

import tracemalloc
import warnings

import numpy as np
import pytest
from catalogue import CLASSIFIERS, PLAIN, REGRESSORS, SPARSE_PENALTIES, data_for, every_model, make
from numpy.testing import assert_allclose, assert_array_equal
from optimality import Fitted
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression, LogisticRegression
from spoiled import FIRST_SPECIAL, METHODS, verdicts

import dbcd_sklearn as dbcd
from dbcd_sklearn.solver.objectives.checks import certify

storages = pytest.mark.parametrize(
    "store", [np.ascontiguousarray, np.asfortranarray, sparse.csr_array], ids=["C", "F", "csr"]
)
methods = pytest.mark.parametrize("method", [{}, {"tau": 0.5}, {"step": "eso"}], ids=str)


def faults(seeds, **options):
    return [(verdict, str(draw)) for _, draw, verdict in verdicts(seeds, **options)]


def test_spoiled_columns_at_default_settings():
    found = [fault for fault in faults(range(200)) if fault[0] != "good"]
    assert len(found) <= 2
    assert all(verdict == "unconverged" for verdict, _ in found), found


def test_spoiled_columns_under_offsets_bounds_quantiles_and_survival():
    found = faults(range(FIRST_SPECIAL, FIRST_SPECIAL + 48))
    assert not [fault for fault in found if fault[0] not in ("good", "unconverged")]
    assert sum(verdict == "good" for verdict, _ in found) >= 46


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_no_method_lies_about_spoiled_columns(method):
    found = faults(range(200, 230), max_iter=200, **method)
    assert not [fault for fault in found if fault[0] not in ("good", "unconverged")]


def test_a_negative_gap_is_a_failure_unless_it_is_rounding():
    assert certify(1.0, -1e-16, 1e-4, 1.0) == certify(1.0, 0.0, 1e-4, 1.0)
    for gap in (-3e95, -1e-9, np.nan):
        check = certify(1.0, gap, 1e-4, 1.0)
        assert not check.certified
        assert check.provisional


def total_of_shares(n):
    total = np.random.default_rng(0).dirichlet(np.ones(5), n).sum(1)
    assert np.ptp(total) > 0
    return total


@storages
@every_model
def test_a_total_of_shares_is_standardized_as_a_constant(name, store):
    X, y = data_for(name, 50)
    expected = make(name, standardize=True).fit(X, y)
    model = make(name, standardize=True).fit(store(np.c_[X, total_of_shares(50)]), y)
    assert_allclose(model.coef_.ravel(), [*expected.coef_.ravel(), 0], atol=2e-5)
    assert_allclose(model.intercept_, expected.intercept_, atol=2e-5)


@storages
@methods
@pytest.mark.parametrize("n_samples", [50, 2000])
def test_an_unpenalised_total_of_shares_is_left_out(n_samples, method, store):
    X, y = data_for("lasso", n_samples)
    model = make("lasso", alpha=0, **method).fit(store(np.c_[X, total_of_shares(n_samples)]), y)
    assert_allclose(model.coef_, [*LinearRegression().fit(X, y).coef_, 0], atol=2e-5)
    assert np.isnan(model.dual_gap_)


@storages
@methods
@pytest.mark.parametrize("name", [*REGRESSORS, *CLASSIFIERS])
def test_times_in_milliseconds_change_only_the_intercept(name, method, store):
    X, y = data_for(name, 200, 4)
    X[:, 3] = np.arange(200)
    # The SVM penalises its intercept, so only standardizing makes it blind to a shift.
    standardize = isinstance(make(name), dbcd.LinearSVC) or bool(method)
    options = {"tol": 1e-8, "standardize": standardize, **method}
    expected = make(name, **options).fit(X, y)
    shifted = X + np.array([0, 0, 0, 1.7e12])
    model = make(name, **options).fit(store(shifted), y)
    assert_allclose(model.coef_, expected.coef_, atol=1e-3)
    assert_allclose(
        shifted @ model.coef_.T + model.intercept_,
        X @ expected.coef_.T + expected.intercept_,
        atol=1e-2,
    )


@storages
@pytest.mark.parametrize("factor", [1e-30, 1e30])
@every_model
def test_scaling_a_standardized_column_changes_only_its_coefficient(name, factor, store):
    X, y = data_for(name)
    factors = np.where(np.arange(8) == 1, factor, 1)
    model = make(name, standardize=True).fit(store(X * factors), y)
    assert_allclose(model.coef_ * factors, make(name, standardize=True).fit(X, y).coef_, atol=2e-5)


def test_the_gap_allows_for_the_rounding_of_a_large_intercept():
    X, y = data_for("lasso")
    X[:, 0] = np.round(8 * X[:, 0]) / 8
    shift = np.where(np.arange(8) == 0, 1e14, 0)
    best = Fitted(make("lasso").fit(X, y), X, y).objective()
    with pytest.warns(ConvergenceWarning, match="stalled"):
        model = make("lasso").fit(X + shift, y)
    model.intercept_ = float(model.intercept_ + shift.astype(np.longdouble) @ model.coef_)
    assert 1e-9 < Fitted(model, X, y).objective() - best <= 1.1 * model.dual_gap_


@pytest.mark.parametrize("degree", [8, 10, 12, 14])
def test_a_polynomial_is_solved_or_not_called_converged(degree):
    t = np.linspace(0, 1, 200)
    powers, y = np.vander(t, degree + 1), np.sin(25 * t)
    best = np.mean((y - powers @ np.linalg.lstsq(powers, y, rcond=None)[0]) ** 2) / 2
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = dbcd.Lasso(0, max_iter=1000).fit(powers[:, :-1], y)
    if model.converged_:
        assert np.mean((y - model.predict(powers[:, :-1])) ** 2) / 2 - best <= 1e-4 * y.var()
    else:
        assert "standardize=True" in str(caught[0].message)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@methods
@pytest.mark.parametrize("name", PLAIN)
def test_a_short_fit_ends_below_its_start_and_the_zero_model(name, method):
    X, y = data_for(name)
    X += 3
    model = make(name, warm_start=True, **method).fit(X, y)
    for factor in (0, 1.01, -3):
        start = make(name, warm_start=True, max_iter=1, **method)
        start.classes_ = getattr(model, "classes_", None)
        start.coef_, start.intercept_ = 0 * model.coef_, 0 * model.intercept_
        ceiling = Fitted(start, X, y).objective()
        start.coef_, start.intercept_ = factor * model.coef_, factor * model.intercept_
        ceiling = min(ceiling, Fitted(start, X, y).objective())
        assert Fitted(start.fit(X, y), X, y).objective() <= ceiling * (1 + 1e-12)


@storages
def test_an_infinite_c_is_no_penalty(store):
    X, y = data_for("logistic", 200)
    model = make("logistic", C=np.inf).fit(store(X), y)
    expected = LogisticRegression(C=1e15, solver="newton-cholesky", tol=1e-12).fit(X, y)
    assert_allclose(model.coef_, expected.coef_, atol=2e-5)
    assert model.dual_gap_ < 1e-9
    separable = X[:, 0] > 0.5
    assert dbcd.SparseLogisticRegression(np.inf).fit(store(X), separable).score(X, separable) == 1
    with pytest.raises(ValueError, match="'C' parameter of LinearSVC"):
        dbcd.LinearSVC(C=np.inf).fit(X, y)


@storages
@pytest.mark.parametrize("options", [{}, {"tau": 0.5, "standardize": True}], ids=str)
@pytest.mark.parametrize("name", SPARSE_PENALTIES)
def test_an_infinite_penalty_weight_keeps_a_feature_at_zero(name, options, store):
    X, y = data_for(name)
    n_blocks = 1 if name == "group-lasso" else 2
    weights = np.repeat([np.inf, 1, 1, 1], n_blocks)
    model = make(name, **options)
    if name in PLAIN:
        model.set_params(warm_start=True).fit(X, y)
    model.set_params(penalty_weights=weights).fit(store(X), y)
    assert_array_equal(model.coef_[..., :2], 0)
    assert_allclose(model.coef_[..., 2:], make(name, **options).fit(X[:, 2:], y).coef_, atol=2e-5)


def test_many_threads_share_the_room_for_gram_matrices():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((8000, 600))
    y = X.sum(axis=1)
    tracemalloc.start()
    try:
        model = dbcd.Lasso(1e-3, n_jobs=64).fit(X, y)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert model.solver_ == "gram"
    assert peak < 32e6
