"""What a program written for scikit-learn's logistic and generalised models relies on."""

import warnings

import numpy as np
import pytest
import sklearn
from catalogue import data_for
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, sparse
from sklearn import linear_model
from sklearn.base import clone, is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import get_scorer
from solving import overridden

import dbcd_sklearn as dbcd

storages = pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
kinds = pytest.mark.parametrize("kind", ["binary", "multinomial", "poisson", "gamma", "tweedie"])


def model_and_data(kind, penalty, n_samples=150, n_features=8, **options):
    """`penalty` multiplies the ridge, beside the mean loss."""
    n_classes = 2 if kind == "binary" else 3
    X, y = data_for("logistic", n_samples, n_features, n_classes)
    if kind in ("binary", "multinomial"):
        C = 1 / (penalty * n_samples) if penalty else np.inf
        return dbcd.LogisticRegression(C=C, random_state=0, **options), X, y
    power = {"poisson": 1, "tweedie": 1.5, "gamma": 2}[kind]
    return dbcd.TweedieRegressor(power=power, alpha=penalty, **options), X, y + 0.5


def steepest(model, X, y, penalty):
    """The largest entry of the mean objective's gradient."""
    if is_classifier(model):
        slopes = (model.predict_proba(X) - np.eye(len(model.classes_))[y])[:, -len(model.coef_) :]
    else:
        means = model.predict(X)
        slopes = ((means - y) * means ** (1 - model.power))[:, None]
    gradient = slopes.T @ X / len(y) + penalty * model.coef_
    return max(np.abs(gradient).max(), np.abs(slopes.mean(axis=0)).max())


@kinds
@pytest.mark.parametrize("tol", [1e-7, 1e-11])
@pytest.mark.parametrize("penalty", [0, 0.01, 1])
def test_a_tight_tol_bounds_the_gradient(penalty, tol, kind):
    model, X, y = model_and_data(kind, penalty, tol=tol)
    assert steepest(model.fit(X, y), X, y, penalty) <= tol
    assert model.dual_gap_ == model.history_["gap"][-1] <= tol * model.history_["objective"][-1]


@kinds
def test_a_tight_tol_bounds_the_gradient_of_wide_sparse_data(kind):
    model, X, y = model_and_data(kind, 0.1, 100, 1500, tol=1e-8)
    X[:, 4:] *= np.random.default_rng(0).random((100, 1496)) < 0.05
    with overridden(LARGEST_GRAM=10):
        assert steepest(model.fit(sparse.csr_array(X), y), X, y, 0.1) <= 1e-8
    assert model.solver_ != "gram"


@pytest.mark.parametrize("alpha", [0, 1e-3])
def test_a_tight_tol_settles_smooth_least_squares(alpha):
    X, y = data_for("lasso", 300, 100)
    model = dbcd.ElasticNet(alpha, l1_ratio=0, precompute=False, tol=1e-12).fit(X, y)
    X = X - X.mean(axis=0)
    expected = np.linalg.solve(X.T @ X + 300 * alpha * np.eye(100), X.T @ y)
    assert_allclose(model.coef_, expected, rtol=0, atol=1e-9)


@kinds
def test_a_looser_tol_ends_at_the_first_gap_that_meets_it(kind):
    model, X, y = model_and_data(kind, 1, tol=1e-6)
    history = model.fit(X, y).history_
    assert np.flatnonzero(history["gap"] <= 1e-6 * history["objective"]) == len(history["gap"]) - 1


@overridden(SMALL_DATA=0)
def test_the_gap_alone_decides_whether_a_fit_has_converged():
    model, X, y = model_and_data("poisson", 1, tol=1e-7)
    history = model.fit(X, y).history_
    first = np.argmax(history["gap"] <= 1e-7 * history["objective"])
    assert first < len(history["gap"]) - 1
    model.set_params(max_iter=int(history["passes"][first] - history["passes"][0])).fit(X, y)
    assert model.converged_
    assert len(model.history_["gap"]) == first + 1


@storages
@kinds
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_dependent_columns_get_the_least_norm(fit_intercept, kind, store):
    model, X, y = model_and_data(kind, 0, tol=1e-10, fit_intercept=fit_intercept)
    X = np.c_[X, 3 * X[:, 0], np.eye(3)[np.arange(150) % 3], np.zeros(150)]
    weight = np.arange(150) % 4
    X[weight == 0, 8] = 7
    rows = X[weight > 0] - fit_intercept * X[weight > 0].mean(axis=0)
    idle = linalg.null_space(rows, 1e-10)
    assert idle.shape[1] == 2 + fit_intercept
    model.fit(store(X), y, weight)
    assert_allclose(model.coef_ @ idle, 0, atol=1e-10)
    assert_allclose(model.coef_[..., 8], 3 * model.coef_[..., 0])
    independent = [*range(8), *range(9, 12 - fit_intercept)]
    expected = clone(model).fit(X[:, independent], y, weight)
    method = "predict_proba" if is_classifier(model) else "predict"
    assert_allclose(
        getattr(model, method)(X[weight > 0]),
        getattr(expected, method)(X[weight > 0][:, independent]),
        atol=1e-8,
    )


@pytest.mark.parametrize("standardize", [False, True])
def test_a_wide_model_interpolates_with_the_least_norm(standardize):
    model, X, y = model_and_data("gamma", 0, 12, 40, tol=1e-10, standardize=standardize)
    scale = X.std(axis=0) if standardize else 1
    expected = np.linalg.pinv((X - X.mean(axis=0)) / scale, 1e-10) @ np.log(y) / scale
    assert_allclose(model.fit(X, y).coef_, expected, atol=1e-9)
    assert_allclose(model.predict(X), y)


def test_columns_that_are_only_nearly_dependent_keep_their_optimum():
    model, X, y = model_and_data("poisson", 0, tol=1e-6)
    expected = model.fit(X, y).predict(X)
    X[:, 1] = X[:, 0] + 5e-7 * X[:, 1]
    assert_allclose(model.fit(X, y).predict(X), expected, rtol=1e-2)


def test_an_excluded_copy_stays_at_zero():
    model, X, y = model_and_data("poisson", 0, penalty_weights=[*[1] * 9, np.inf])
    coef = model.fit(np.c_[X, X[:, 0], X[:, 0]], y).coef_
    assert coef[9] == 0 != coef[0] == pytest.approx(coef[8])


@pytest.mark.parametrize(
    ("model", "start"),
    [
        (dbcd.LogisticRegression(), "lbfgs failed to converge"),
        (dbcd.LogisticRegression(solver="saga"), "The max_iter was reached"),
        (dbcd.LogisticRegressionCV(Cs=2, solver="liblinear"), "Liblinear failed to converge"),
        (dbcd.PoissonRegressor(solver="newton-cholesky"), "Newton solver did not converge after 1"),
        (dbcd.Lasso(1e-3, tau=1), "Objective did not converge. You might want to increase"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_filter_for_scikit_learns_warning_catches_ours(model, start):
    X, y = data_for("logistic")
    model = clone(model).set_params(max_iter=1, tol=1e-12)
    with pytest.warns(ConvergenceWarning, match="reached max_iter=1 with a duality gap"):
        model.fit(X, y)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", start)
        assert not model.fit(X, y).converged_


@pytest.mark.parametrize("name", ["LogisticRegression", "LogisticRegressionCV"])
@pytest.mark.parametrize("options", [{}, {"penalty": "l2"}], ids=str)
def test_penalty_is_deprecated_if_it_is_in_scikit_learn(options, name, recwarn):
    getattr(dbcd, name)(**options).fit(*data_for("logistic"))
    deprecated = linear_model.LogisticRegression().get_params().get("penalty") != "l2"
    expected = [FutureWarning] if options and deprecated else []
    assert [warning.category for warning in recwarn] == expected


@pytest.mark.filterwarnings("ignore:'penalty' was deprecated")
def test_an_overridden_argument_warns():
    X, y = data_for("logistic")
    with pytest.warns(UserWarning, match="Inconsistent values: penalty=l2 with l1_ratio=1"):
        overridden = dbcd.LogisticRegression("l2", l1_ratio=1).fit(X, y)
    assert_array_equal(overridden.coef_, dbcd.LogisticRegression().fit(X, y).coef_)
    with pytest.warns(UserWarning, match="penalty=None will ignore the C"):
        dbcd.LogisticRegression(None, C=2).fit(X, y)


def test_score_refuses_weights_that_its_scorer_has_declined():
    X, y = data_for("logistic")
    with sklearn.config_context(enable_metadata_routing=True):
        scorer = get_scorer("accuracy").set_score_request(sample_weight=False)
        model = dbcd.LogisticRegressionCV(Cs=2, scoring=scorer).fit(X, y, np.ones(60))
        assert model.score(X, y) == np.mean(model.predict(X) == y)
        with pytest.raises(TypeError, match="not routed to any object"):
            model.score(X, y, np.ones(60))
