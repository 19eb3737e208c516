"""Bounds on the coefficients, against SciPy and the optimality conditions."""

import numpy as np
import pytest
from families import family, strength_name
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse
from scipy.special import expit
from sklearn.base import clone

import dbcd_sklearn as dbcd
from dbcd_sklearn.solver import plan

#: Boxes around zero, beside it, open on a side, far away and of one point.
LOWER = np.array([-0.1, -np.inf, 0.2, -0.6, 0, -1e12, 0.3, -np.inf])
UPPER = np.array([0.1, -0.05, np.inf, -0.3, 0.01, 1e12, 0.3, np.inf])
BOX = {"lower_bounds": LOWER, "upper_bounds": UPPER}
#: A model, its family's data, and the slope of one row's loss.
MODELS = {
    "squared": (dbcd.ElasticNet(), "lasso", lambda y, z: z - y),
    "poisson": (dbcd.PoissonRegressor(), "poisson", lambda y, z: np.exp(z) - y),
    "logistic": (dbcd.LogisticRegression(), "logistic", lambda y, z: expit(z) - (y == "yes")),
}


@pytest.mark.parametrize("method", ["proximal_newton", "gram", "iterations", "coordinate_descent"])
@pytest.mark.parametrize(("alpha", "ratio"), [(0.03, 1), (0.03, 0.5), (0.03, 0), (0, 1)])
@pytest.mark.parametrize("name", MODELS)
def test_optimality_and_true_gaps(name, alpha, ratio, method):
    model, data, slope_of = MODELS[name]
    _, X, y, weight, _ = family(data)
    factors, shares = np.arange(8.0) % 3 + (method == "proximal_newton"), weight / weight.sum()
    strength = alpha if name != "logistic" else 1 / (alpha * weight.sum()) if alpha else np.inf
    model = clone(model).set_params(**BOX, **{strength_name(model): strength})
    with plan.forced(method):
        model.set_params(l1_ratio=ratio, tol=1e-12, penalty_weights=factors).fit(X, y, weight)
    coef = model.coef_.ravel()
    r = shares * slope_of(y, X @ coef + model.intercept_)
    moved = coef - r @ X - alpha * factors * (1 - ratio) * coef
    shrunk = np.sign(moved) * np.maximum(np.abs(moved) - alpha * ratio * factors, 0)
    assert_allclose([*np.clip(shrunk, LOWER, UPPER), r.sum()], [*coef, 0], atol=1e-5)
    assert_array_equal(coef, np.clip(coef, LOWER, UPPER))
    objectives, gaps = model.history_["objective"], model.history_["gap"]
    assert (objectives - objectives[-1] <= gaps + 1e-12 * objectives).all()


@pytest.mark.parametrize(
    "options", [{}, {"standardize": True}, {"tau": 0.5, "n_jobs": 2}, {"step": "eso"}], ids=str
)
def test_least_squares_in_a_box(options):
    _, X, y, _, _ = family("lasso")
    upper = np.where(LOWER == UPPER, 0.4, UPPER)
    model = dbcd.Lasso(0, fit_intercept=False, lower_bounds=LOWER, upper_bounds=upper, tol=1e-13)
    expected = optimize.lsq_linear(X, y, (LOWER, upper), "bvls").x
    assert_allclose(
        model.set_params(**options).fit(sparse.csr_array(X), y).coef_, expected, atol=1e-5
    )


def test_a_lower_bound_of_zero_is_positive_on_wide_data():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(50, 400)), rng.normal(size=50)
    expected = dbcd.Lasso(0.02, positive=True, tol=1e-12).fit(X, y).coef_
    for options in ({"lower_bounds": 0}, {"positive": True, "upper_bounds": 100}):
        assert_allclose(dbcd.Lasso(0.02, tol=1e-12, **options).fit(X, y).coef_, expected, atol=1e-7)


@pytest.mark.parametrize("name", ["lasso", "tweedie", "logistic"])
def test_paths_searches_and_warm_starts_keep_to_the_box(name):
    model, X, y, _, _ = family(name, 2000 if name == "lasso" else 90)
    model.set_params(**BOX, **({} if name == "lasso" else {"l1_ratio": 1}))
    path, anchor = dbcd.fit_path(model, X, y, 12, eps=0.02), np.clip(0, LOWER, UPPER)
    assert_allclose(path.model(0).coef_.ravel(), anchor, atol=1e-6)
    assert np.abs(path.model(1).coef_ - anchor).max() > 1e-4
    assert_allclose(path.model(8).coef_, path.model(8).fit(X, y).coef_, atol=1e-5)
    best = dbcd.PathSearchCV(model, path.strengths[::4], cv=2).fit(X, y).best_estimator_
    assert_allclose(best.coef_, clone(best).fit(X, y).coef_, atol=1e-5)
    assert best.set_params(warm_start=True, tol=1e-8).fit(X, y).n_iter_ == 0
    assert best.set_params(lower_bounds=0.5, upper_bounds=None).fit(X, y).coef_.min() == 0.5


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("lasso", {"lower_bounds": UPPER.clip(-1, 1), "upper_bounds": 0}, "feature 0 are crossed"),
        ("lasso", {"upper_bounds": -1, "positive": True}, "contradicts"),
        ("lasso", {"lower_bounds": np.inf}, "must not hold"),
        ("poisson", {"upper_bounds": np.nan}, "must not hold"),
        ("poisson", {"lower_bounds": [0, 1]}, "one entry per feature"),
        ("poisson", {"lower_bounds": [None] * 8}, "real numbers"),
        ("poisson", {"lower_bounds": 1, "penalty_weights": [np.inf] * 8}, "exclude"),
        ("logistic", {"lower_bounds": 0, "groups": 2}, "groups"),
        ("multinomial", {"lower_bounds": 0}, "two classes"),
    ],
)
def test_bad_bounds(name, options, message):
    model, X, y, _, _ = family(name)
    with pytest.raises(ValueError, match=message):
        model.set_params(**options).fit(X, y)


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_rounding_to_float32_stays_inside(name, standardize):
    model, (X, y) = clone(MODELS[name][0]), family(MODELS[name][1])[1:3]
    X, lower = X.astype(np.float32), np.linspace(-0.7, 0.7, 8)
    model.set_params(lower_bounds=lower, upper_bounds=lower + 0.003, standardize=standardize)
    for fitted in (model.fit(X, y), dbcd.fit_path(model, X, y, [0.5]).model(0)):
        assert fitted.coef_.dtype == np.float32
        assert ((lower <= fitted.coef_) & (fitted.coef_ <= lower + 0.003)).all()
    # These intervals hold no float32.
    assert_array_equal(model.set_params(upper_bounds=lower).fit(X, y).coef_.ravel(), lower)
