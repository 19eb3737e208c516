"""Least squares and the ridge models, beside scikit-learn's and beside exact arithmetic."""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.linalg import solve_triangular
from sharing import assert_same_on_all, share
from sklearn import linear_model
from sklearn.base import clone, is_classifier

import dbcd_sklearn as dbcd
from dbcd_sklearn.solver import routes

ALPHAS = [0.01, 1.0, 30.0, 1000.0]
MODELS = [
    ("LinearRegression", {}),
    ("LinearRegression", {"fit_intercept": False}),
    ("Ridge", {"alpha": 3.0}),
    ("Ridge", {"alpha": np.array([0.1, 5.0, 50.0])}),
    ("RidgeCV", {"alphas": ALPHAS, "store_cv_results": True}),
    ("RidgeCV", {"alphas": ALPHAS, "alpha_per_target": True}),
    ("RidgeCV", {"alphas": ALPHAS, "scoring": "neg_mean_absolute_error"}),
    ("RidgeClassifier", {"class_weight": {0: 3.0}}),
    ("RidgeClassifierCV", {"alphas": ALPHAS}),
]
every_model = pytest.mark.parametrize(("name", "arguments"), MODELS, ids=str)
every_shape = pytest.mark.parametrize("shape", [(90, 12), (31, 70)], ids=["tall", "wide"])


def draw(name, shape, seed=0):
    """Return X, y, weights and new rows."""
    rng = np.random.default_rng(seed)
    X, new = np.split(rng.normal(1, 1, (shape[0] + 20, shape[1])), [shape[0]])
    y = X[:, :6] @ rng.normal(size=(6, 3)) + rng.normal(size=(shape[0], 3)) * [0.1, 1, 9]
    y = (y - y.mean(axis=0)).argmax(axis=1) if "Classifier" in name else y
    return X, y, rng.uniform(0.2, 3, shape[0]), new


def assert_same_predictions(ours, theirs, new, share=1e-6):
    method = "decision_function" if is_classifier(theirs) else "predict"
    expected = getattr(theirs, method)(new)
    assert_allclose(getattr(ours, method)(new), expected, rtol=0, atol=share * expected.std())
    assert_array_equal(getattr(ours, "alpha_", None), getattr(theirs, "alpha_", None))


@every_model
@every_shape
@pytest.mark.parametrize("weighted", [False, True])
def test_equals_scikit_learn_and_exports_to_it(name, arguments, shape, weighted):
    X, y, weight, new = draw(name, shape)
    weight = weight if weighted else None
    ours = getattr(dbcd, name)(**arguments).fit(X, y, sample_weight=weight)
    theirs = getattr(linear_model, name)(**arguments).fit(X, y, sample_weight=weight)
    assert ours.converged_
    assert_same_predictions(ours, theirs, new)
    assert_allclose(ours.to_sklearn().predict(new), ours.predict(new))
    for attribute in {"best_score_", "cv_results_"} & vars(theirs).keys():
        assert_allclose(getattr(ours, attribute), getattr(theirs, attribute), rtol=1e-6)


@every_model
@every_shape
@pytest.mark.parametrize("partition", ["samples", "features", "replicated"])
def test_ranks_equal_scikit_learn(world, name, arguments, shape, partition):
    X, y, weight, _ = draw(name, shape)
    ours = getattr(dbcd, name)(**arguments, backend=dbcd.MPIBackend(world, partition=partition))
    ours.fit(*share(world, partition, X, y, weight))
    assert_same_on_all(world, ours.coef_, ours.intercept_)
    theirs = getattr(linear_model, name)(**arguments).fit(X, y, sample_weight=weight)
    assert_allclose(ours.coef_, theirs.coef_, rtol=0, atol=1e-6)
    assert_array_equal(getattr(ours, "alpha_", None), getattr(theirs, "alpha_", None))


@every_shape
@pytest.mark.parametrize("name", ["RidgeCV", "RidgeClassifierCV"])
def test_folds_choose_as_scikit_learns_do(name, shape):
    X, y, _, new = draw(name, shape)
    ours, theirs = (getattr(home, name)(ALPHAS, cv=3).fit(X, y) for home in (dbcd, linear_model))
    assert_same_predictions(ours, theirs, new)
    assert ours.best_score_ == pytest.approx(theirs.best_score_, abs=1e-5)


@every_shape
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, sparse.csc_array])
def test_leave_one_out_equals_refitting(shape, form):
    X, y, weight, _ = draw("Ridge", shape)
    X, y, weight[3] = X * (X > 1), y[:, 1], 0
    model = dbcd.RidgeCV([2.0], scoring="r2", store_cv_results=True).fit(form(X), y, weight)
    for row in range(6):
        others = np.arange(len(y)) != row
        refit = linear_model.Ridge(2.0).fit(X[others], y[others], weight[others])
        assert model.cv_results_[row, 0] == pytest.approx(refit.predict(X[[row]])[0])


@pytest.mark.parametrize("alpha", [0, 1e-16, 1e-9])
@pytest.mark.parametrize("repeats", [False, True])
def test_a_faint_ridge_on_wide_data_has_the_least_norm(alpha, repeats):
    X, y, _, _ = draw("Ridge", (31, 70))
    X[1] = X[0] if repeats else X[1]
    expected = np.linalg.pinv(X - X.mean(axis=0), 1e-10) @ y
    assert_allclose(dbcd.Ridge(alpha).fit(X, y).coef_, expected.T, atol=1e-5)


@every_shape
def test_constant_columns_leave_the_mean(shape):
    y = draw("Ridge", shape)[1]
    model = dbcd.LinearRegression().fit(np.full(shape, 0.1), y)
    assert model.converged_
    assert model.rank_ == 0
    assert_allclose(model.intercept_, y.mean(axis=0))


def test_iterations_find_the_least_norm_too(monkeypatch):
    monkeypatch.setattr(routes, "decomposes", lambda *_, **__: False)
    X, y, _, new = draw("Ridge", (31, 70))
    X = X * (X > 1)
    ours = dbcd.LinearRegression().fit(sparse.csr_array(X), y)
    assert not hasattr(ours, "rank_")
    assert_same_predictions(ours, linear_model.LinearRegression().fit(X, y), new, 1e-3)


def test_iterations_reach_an_optimum_on_columns_of_unlike_scales(monkeypatch):
    X, y, _, _ = draw("Ridge", (600, 300))
    X, y = X * (X > 2) * np.logspace(0, 6, 300), y[:, 0]
    expected = dbcd.LinearRegression().fit(X, y)
    monkeypatch.setattr(routes, "decomposes", lambda *_, **__: False)
    ours = dbcd.LinearRegression().fit(sparse.csr_array(X), y)
    assert ours.converged_
    assert_same_predictions(ours, expected, X, 1e-3)


@every_shape
def test_large_columns_do_not_round_the_others_away(shape):
    X, y, _, _ = draw("Ridge", shape)
    X[:, -2:] *= [1e9, 1e6]

    def refit(rows):
        """By a QR factorisation, which does not feel the columns' units."""
        centred, target = X[rows] - X[rows].mean(axis=0), y[rows] - y[rows].mean(axis=0)
        q, r = np.linalg.qr(np.r_[centred, np.eye(shape[1])])
        coef = solve_triangular(r, q[: len(target)].T @ target)
        return (X - X[rows].mean(axis=0)) @ coef + y[rows].mean(axis=0)

    search = dbcd.RidgeCV([1e-3, 1.0, 1e5], store_cv_results=True).fit(X, y)
    errors = y[0] - refit(slice(1, None))[0]
    assert_allclose(search.cv_results_[0, :, 1], errors**2, rtol=1e-6)
    for model in (dbcd.Ridge(), dbcd.RidgeCV([1.0])):
        assert_allclose(model.fit(X, y).predict(X), refit(slice(None)), atol=1e-5)


def test_leave_one_out_names_folds_when_both_sides_are_long():
    X = sparse.eye_array(20_000, format="csr")
    with pytest.raises(ValueError, match="cv=5"):
        dbcd.RidgeCV().fit(X, np.arange(20_000.0))


def exact_coefficients(X, y):
    with mpmath.workdps(80):
        A = mpmath.matrix(np.c_[X, np.ones(len(X))].astype(float).tolist())
        solution = mpmath.lu_solve(A.T * A, A.T * mpmath.matrix(y.astype(float).tolist()))
        return np.array([float(value) for value in solution])[:-1]


#: Longley (1967): employment, prices, product, unemployed, armed forces and population.
LONGLEY = """
60323 83.0 234289 2356 1590 107608   61122 88.5 259426 2325 1456 108632
60171 88.2 258054 3682 1616 109773   61187 89.5 284599 3351 1650 110929
63221 96.2 328975 2099 3099 112075   63639 98.1 346999 1932 3594 113270
64989 99.0 365385 1870 3547 115094   63761 100.0 363112 3578 3350 116219
66019 101.2 397469 2904 3048 117388  67857 104.6 419180 2822 2857 118734
68169 108.4 442769 2936 2798 120445  66513 110.8 444546 4681 2637 121950
68655 112.6 482704 3813 2552 123366  69564 114.2 502601 3931 2514 125368
69331 115.7 518173 4806 2572 127852  70551 116.9 554894 4007 2827 130081
"""


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-9), (np.float32, 1e-6)])
@pytest.mark.parametrize("data", ["longley", "powers"])
def test_nearly_singular_data_keeps_its_digits(data, dtype, rtol):
    if data == "longley":
        table = np.array(LONGLEY.split(), float).reshape(16, 6)
        X, y = np.c_[table[:, 1:], np.arange(1947, 1963)], table[:, 0]
    else:
        points = np.linspace(0, 1, 50)
        X, y = points[:, None] ** np.arange(1, 8), np.sin(9 * points)
    X, y = X.astype(dtype), y.astype(dtype)
    assert_allclose(dbcd.LinearRegression().fit(X, y).coef_, exact_coefficients(X, y), rtol=rtol)


@pytest.mark.parametrize("model", [dbcd.Ridge(), dbcd.RidgeClassifier()], ids=repr)
def test_a_path_equals_single_fits(model):
    X, y, _, _ = draw(type(model).__name__, (90, 12))
    path = dbcd.fit_path(model, X, y, strengths=[100.0, 1.0])
    for place, alpha in enumerate([100.0, 1.0]):
        alone = clone(model).set_params(alpha=alpha).fit(X, y)
        assert_allclose(path.model(place).coef_, alone.coef_, atol=1e-6)
