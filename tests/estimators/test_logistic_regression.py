"""`LogisticRegression` and its cross-validation, against scikit-learn and optimality."""

import numpy as np
import pytest
import sklearn
from catalogue import assert_same_model, data_for
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import linear_model
from sklearn.datasets import load_wine
from sklearn.ensemble import BaggingClassifier
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import GridSearchCV, GroupKFold, StratifiedKFold
from sklearn.preprocessing import StandardScaler

from dbcd_sklearn import LogisticRegression, LogisticRegressionCV
from dbcd_sklearn.solver.plan import forced

pytestmark = [
    pytest.mark.filterwarnings("ignore::FutureWarning"),
    pytest.mark.filterwarnings("error:.* (a|no) duality gap"),
]
storages = pytest.mark.parametrize("store", [np.asarray, np.asfortranarray, sparse.csr_array])
class_counts = pytest.mark.parametrize("n_classes", [2, 3, 5])
TIGHT = {"tol": 1e-13, "random_state": 0}
MODERN = linear_model.LogisticRegression().get_params().get("penalty") != "l2"


def theirs(l1_ratio=0.0, **options):
    solver = "saga" if l1_ratio else "newton-cg"
    if l1_ratio:
        options |= {"l1_ratio": l1_ratio} | ({} if MODERN else {"penalty": "elasticnet"})
    options = {"solver": solver, "tol": 1e-11, "max_iter": 10**5, "random_state": 0, **options}
    return linear_model.LogisticRegression(**options)


@storages
@class_counts
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"l1_ratio": 0.6, "class_weight": {0: 2.0}},
        {"l1_ratio": 1.0, "C": 0.5, "fit_intercept": False},
        {"C": np.inf},
    ],
    ids=str,
)
def test_agrees_with_scikit_learn(options, n_classes, store):
    X, y = data_for("logistic", 200, 6, n_classes)
    weight = np.linspace(0.5, 1.5, 200)
    model = LogisticRegression(**options, **TIGHT).fit(store(X), y, weight)
    expected = theirs(**options).fit(X, y, weight)
    assert_allclose(model.coef_, expected.coef_, atol=2e-5)
    assert_allclose(model.predict_proba(store(X)), expected.predict_proba(X), atol=1e-5)
    assert model.n_iter_.shape == (1,)
    assert model.dual_gap_ < 1e-9


@pytest.mark.parametrize("penalty", ["l1", "l2"])
def test_liblinear_penalises_the_intercept(penalty):
    X, y = data_for("logistic")
    options = {"solver": "liblinear", "penalty": penalty, "intercept_scaling": 0.7}
    if MODERN:
        options["l1_ratio"] = float(penalty == "l1")
    expected = linear_model.LogisticRegression(tol=1e-10, max_iter=10**4, **options)
    assert_same_model(LogisticRegression(**options, **TIGHT).fit(X, y), expected.fit(X, y))


def assert_optimal(model, X, y, labels):
    """Each group's gradient balances its penalty, and the intercepts' is zero."""
    slopes = model.C * (model.predict_proba(X) - np.eye(len(model.classes_))[y])
    slopes = slopes[:, -len(model.coef_) :]
    assert_allclose(slopes.sum(axis=0), 0, atol=1e-5)
    gradient = (X.T @ slopes).T + (1 - model.l1_ratio) * model.coef_
    if labels is None:
        pairs = zip(model.coef_.reshape(-1, 1), gradient.reshape(-1, 1), strict=True)
    else:
        pairs = ((model.coef_[:, labels == g], gradient[:, labels == g]) for g in set(labels))
    for block, slope in pairs:
        if norm := np.linalg.norm(block):
            assert_allclose(slope, -model.l1_ratio * block / norm, atol=1e-4)
        else:
            assert np.linalg.norm(slope) <= model.l1_ratio + 1e-4


@pytest.mark.parametrize("method", [{}, {"tau": 0.5, "n_jobs": 2}, {"step": "eso"}], ids=str)
@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("l1_ratio", [0.7, 1.0])
def test_groups_are_optimal(l1_ratio, n_classes, method):
    X, y = data_for("logistic", 100, 12, n_classes)
    labels = np.array([0, 1, 0, 1, 2, 2, 3, 4, 3, 5, 5, 5])
    model = LogisticRegression(C=0.2, l1_ratio=l1_ratio, groups=labels, **method, **TIGHT)
    assert_optimal(model.fit(sparse.csr_array(X), y), X, y, labels)
    assert 0 < np.count_nonzero(model.coef_.any(axis=0)) < 12


@pytest.mark.parametrize(
    ("shape", "density", "l1_ratio", "method"),
    [
        ((900, 150), 1, 0, "iterations"),
        ((200, 900), 0.02, 0, "iterations"),
        ((300, 900), 0.02, 1, "coordinate_descent"),
    ],
)
def test_each_method_is_optimal_on_many_classes(shape, density, l1_ratio, method):
    rng = np.random.default_rng(0)
    X = rng.normal(size=shape) * (rng.random(shape) < density)
    y = (X @ rng.normal(size=(shape[1], 27)) + rng.gumbel(size=(shape[0], 27))).argmax(axis=1)
    y = np.unique(y, return_inverse=True)[1]
    model = LogisticRegression(l1_ratio=l1_ratio, n_jobs=2, tol=1e-13)
    with forced(method):
        model.fit(X if density == 1 else sparse.csr_array(X), y)
    assert model.solver_ == ("search" if l1_ratio else "newton-cg")
    assert_optimal(model, X, y, None)


@storages
def test_raw_columns_and_standardizing(store):
    X, y = load_wine(return_X_y=True)
    assert_optimal(LogisticRegression(**TIGHT).fit(store(X), y), X, y, None)
    scaled = StandardScaler().fit_transform(X)
    model = LogisticRegression(standardize=True, class_weight="balanced", **TIGHT).fit(store(X), y)
    expected = theirs(class_weight="balanced").fit(scaled, y)
    assert_allclose(model.predict_proba(X), expected.predict_proba(scaled), atol=1e-5)


def test_warm_starts_float32_and_penalty_weights():
    X, y = data_for("logistic", 100, 8, 3)
    model = LogisticRegression(l1_ratio=1, tol=1e-8, warm_start=True).fit(X, y)
    assert model.set_params(tol=1e-6).fit(X, y).n_iter_ == 0
    model.set_params(C=1e-3, penalty_weights=[np.inf, 0, *[1] * 6]).fit(X.astype(np.float32), y)
    assert model.coef_.dtype == np.float32
    assert_array_equal(model.coef_.any(axis=0), np.arange(8) == 1)
    assert_allclose(model.coef_[:, [1]], theirs(C=np.inf).fit(X[:, [1]], y).coef_, atol=1e-2)


def test_classes_of_no_weight_and_wrappers():
    X, y = data_for("logistic", 200, 8, 4)
    model = LogisticRegression(**TIGHT).fit(X, y, y != 1)
    expected = theirs().fit(X[y != 1], y[y != 1]).predict_proba(X)
    assert_allclose(model.predict_proba(X), np.insert(expected, 1, 0, axis=1), atol=1e-6)
    assert (LogisticRegression().fit(X, y, y == 2).predict(X) == 2).all()
    y[y == 0], y[:2] = 1, 0
    bags = BaggingClassifier(LogisticRegression(), max_samples=0.2, random_state=0).fit(X, y)
    assert bags.decision_function(X).shape == (200, 4)
    selector = SelectFromModel(LogisticRegression("l1", C=0.1, l1_ratio=1)).fit(X, y)
    assert_array_equal(selector.get_support(), selector.estimator_.coef_.any(axis=0))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (LogisticRegression(solver="liblinear"), "multiclass"),
        (LogisticRegression(dual=True), "lbfgs supports only dual=False"),
        (LogisticRegression("elasticnet", l1_ratio=None), "l1_ratio must be specified"),
        (LogisticRegression(groups=[0, 1]), "one label for each"),
        (LogisticRegressionCV(Cs=[1, -1]), "Cs must be above 0"),
        (LogisticRegressionCV(l1_ratios=[2]), "between 0 and 1"),
        (LogisticRegressionCV(penalty=None), "nothing to choose"),
        (LogisticRegressionCV(scoring="best"), "best"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_arguments(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(*data_for("logistic", n_classes=3))


@pytest.mark.parametrize("refit", [True, False])
@pytest.mark.parametrize("n_classes", [2, 3] if MODERN else [2])
@pytest.mark.parametrize("legacy", [True, False] if MODERN else [True])
def test_cross_validation_agrees_with_scikit_learn(legacy, n_classes, refit):
    X, y = data_for("logistic", 150, 6, n_classes)
    y, weight = np.array(list("abc"))[y], np.linspace(0.5, 1.5, 150)
    options = {"Cs": [0.01, 0.3, 10], "cv": 3, "scoring": "neg_log_loss", "refit": refit}
    if MODERN:
        options |= {"use_legacy_attributes": legacy, "l1_ratios": (0.0,)}
    else:  # Its scorer ignored the weights.
        weight = None
    model = LogisticRegressionCV(**options, **TIGHT).fit(X, y, weight)
    expected = linear_model.LogisticRegressionCV(solver="newton-cg", tol=1e-11, **options)
    assert_same_model(model, expected.fit(X, y, weight))
    for name in ("C_", "Cs_", "scores_", "coefs_paths_"):
        ours, other = getattr(model, name), getattr(expected, name)
        if isinstance(other, dict):
            assert list(ours) == list(other)
            ours, other = list(ours.values()), list(other.values())
        assert np.shape(ours) == np.shape(other)
        assert_allclose(ours, other, atol=2e-5)
    assert model.n_iter_.shape == expected.n_iter_.shape
    assert model.score(X, y) == pytest.approx(expected.score(X, y), abs=1e-5)
    assert np.isnan(model.dual_gap_) != refit


def test_cross_validation_is_a_grid_search():
    X, y = data_for("logistic", 120, 8, 3)
    X, grid = sparse.csr_array(X), {"C": [0.05, 1.0], "l1_ratio": [0.0, 0.5, 1.0]}
    shared = {"standardize": True, **TIGHT}
    search = GridSearchCV(LogisticRegression(**shared), grid, scoring="neg_log_loss", cv=3).fit(
        X, y
    )
    model = LogisticRegressionCV(
        Cs=grid["C"],
        l1_ratios=grid["l1_ratio"],
        scoring="neg_log_loss",
        cv=StratifiedKFold(3),
        use_legacy_attributes=False,
        **shared,
    ).fit(X, y)
    means = model.scores_.mean(axis=0).T.ravel()
    assert_allclose(means, search.cv_results_["mean_test_score"], atol=1e-6)
    assert {"C": model.C_, "l1_ratio": model.l1_ratio_} == search.best_params_
    assert_same_model(model, search.best_estimator_)


@pytest.mark.parametrize("n_classes", [2, 3])
def test_folds_by_group_that_miss_a_class(n_classes):
    X, y = data_for("logistic", 90, 6, n_classes)
    groups = np.where(y == 0, 0, np.arange(90) % 3)
    with sklearn.config_context(enable_metadata_routing=True):
        model = LogisticRegressionCV(Cs=2, cv=GroupKFold(3), scoring="neg_log_loss")
        scores = model.set_params(use_legacy_attributes=False).fit(X, y, groups=groups).scores_
    assert model.converged_
    assert np.sort(scores[:, 0, 0])[0] < -5 < np.sort(scores[:, 0, 0])[1]
