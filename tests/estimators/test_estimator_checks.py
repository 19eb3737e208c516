"""scikit-learn's contract for estimators, and life inside its tools."""

import doctest
import inspect
import pickle
import pickletools
from unittest import SkipTest

import numpy as np
import pandas as pd
import pytest
from catalogue import CLASSIFIERS, assert_same_model, data_for, every_model, make, plain_models
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import linear_model, svm
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    estimator_checks_generator,
)
from versions import SKLEARN

import dbcd_sklearn as dbcd

CHECKED = [
    dbcd.Lasso(),
    dbcd.ElasticNet(),
    dbcd.GroupLasso(2),
    dbcd.LinearSVC(),
    dbcd.LinearSVC(loss="hinge"),
    dbcd.LinearSVC("l1"),
    dbcd.SparseLogisticRegression(),
    dbcd.LassoCV(alphas=5, cv=3),
    dbcd.ElasticNetCV(alphas=5, cv=3),
    dbcd.GroupLasso(2, l1_ratio=0.5),
    dbcd.LinearSVR(),
    dbcd.LogisticRegression(),
    dbcd.LogisticRegression(solver="liblinear", l1_ratio=1),
    dbcd.LogisticRegressionCV(Cs=2, cv=3),
    dbcd.MultiTaskLasso(),
    dbcd.MultiTaskElasticNet(),
    dbcd.MultiTaskLassoCV(alphas=3, cv=3),
    dbcd.MultiTaskElasticNetCV(alphas=3, cv=3),
    dbcd.PathSearchCV(dbcd.Lasso(), 3, cv=3),
    dbcd.PathSearchCV(dbcd.LogisticRegression(), 2, cv=2),
    dbcd.PoissonRegressor(),
    dbcd.QuantileRegressor(),
    dbcd.GammaRegressor(),
    dbcd.TweedieRegressor(),
    dbcd.TweedieRegressor(power=1.5),
    dbcd.LinearRegression(),
    dbcd.Ridge(),
    dbcd.RidgeCV(),
    dbcd.RidgeCV(cv=3),
    dbcd.RidgeClassifier(),
    dbcd.RidgeClassifierCV(),
]
SHARED_NAMES = [
    "Lasso",
    "ElasticNet",
    "LassoCV",
    "ElasticNetCV",
    "lasso_path",
    "enet_path",
    "LogisticRegression",
    "LogisticRegressionCV",
    "MultiTaskLasso",
    "MultiTaskElasticNet",
    "MultiTaskLassoCV",
    "MultiTaskElasticNetCV",
    "PoissonRegressor",
    "QuantileRegressor",
    "GammaRegressor",
    "TweedieRegressor",
    "LinearRegression",
    "Ridge",
    "RidgeCV",
    "RidgeClassifier",
    "RidgeClassifierCV",
]
PUBLIC = [*SHARED_NAMES, "LinearSVC", "LinearSVR", "GroupLasso", "SparseLogisticRegression"]
PUBLIC += ["CoxRegressor"]


@pytest.mark.parametrize("estimator", CHECKED, ids=repr)
def test_passes_every_estimator_check(estimator, monkeypatch):
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")
    names = []
    for instance, check in estimator_checks_generator(estimator):
        names.append(check.func.__name__)
        # The check of 1.6 merges three classes into two differently for its two fits.
        is_liblinear = getattr(instance, "solver", None) == "liblinear"
        if "sample_weight_equivalence" in names[-1] and SKLEARN < (1, 7) and is_liblinear:
            continue
        try:
            check(instance)
        except SkipTest as skipped:  # It would hide the checks that follow.
            assert "does not have a predict_proba" in str(skipped)
    weighted = "sample_weight" in inspect.signature(estimator.fit).parameters
    assert f"check_{'sample_weight_equivalence_on_sparse_data' if weighted else 'fit1d'}" in names
    check_dataframe_column_names_consistency(type(estimator).__name__, estimator)


@pytest.mark.parametrize("name", [*SHARED_NAMES, "LinearSVC", "LinearSVR"])
def test_takes_every_argument_of_scikit_learn_in_its_position(name):
    theirs = inspect.signature(getattr(svm if "SV" in name else linear_model, name))
    ours = inspect.signature(getattr(dbcd, name))
    removed_since = {"multi_class"} if name.startswith("Logistic") else {"store_cv_values"}
    assert set(theirs.parameters) - removed_since <= set(ours.parameters)

    def positional(signature):
        return [p.name for p in signature.parameters.values() if p.kind is p.POSITIONAL_OR_KEYWORD]

    assert positional(ours) == positional(theirs)


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring_is_complete_and_its_examples_run(name):
    target = getattr(dbcd, name)
    for argument in inspect.signature(target).parameters:
        assert f"{argument} : " in target.__doc__
    examples = doctest.DocTestParser().get_doctest(target.__doc__, {}, name, None, None)
    assert doctest.DocTestRunner().run(examples).failed == 0


@every_model
def test_fitted_state_is_plain_and_pickles_under_the_public_name(name):
    X, y = data_for(name)
    model = make(name).fit(X, y)
    assert model.converged_ is True
    assert model.solver_ in ("search", "gram", "newton")
    assert model.beta_ is None
    assert list(model.history_) == ["time", "objective", "gap", "passes", "exchanges", "bytes"]
    assert model.history_["gap"][-1] == model.dual_gap_

    stored = pickle.dumps(model, protocol=2)
    imports = [arg for op, arg, _ in pickletools.genops(stored) if op.name == "GLOBAL"]
    assert [arg for arg in imports if "dbcd" in arg] == [f"dbcd_sklearn {type(model).__name__}"]
    loaded = pickle.loads(stored)
    assert vars(loaded).keys() == vars(model).keys()
    assert_array_equal(loaded.predict(X), model.predict(X))


def test_refuses_a_pickle_from_the_future():
    state = dbcd.Lasso().__getstate__()
    state["_format"] += 1
    with pytest.raises(ValueError, match="Upgrade dbcd-sklearn"):
        dbcd.Lasso().__setstate__(state)


@plain_models
def test_search_over_tau_in_a_pipeline_reaches_one_model(name):
    X, y = data_for(name)
    pipeline = make_pipeline(StandardScaler(), make(name, tol=1e-10))
    grid = {f"{pipeline.steps[-1][0]}__tau": ["auto", 3, 0.5]}
    search = GridSearchCV(pipeline, grid, cv=2, n_jobs=2, error_score="raise").fit(X, y)
    assert np.ptp(search.cv_results_["mean_test_score"]) < 1e-4
    assert_same_model(search.best_estimator_[-1], pipeline.fit(X, y)[-1], atol=2e-4)


def test_select_from_model_keeps_the_support():
    X, y = data_for("lasso")
    selector = SelectFromModel(dbcd.Lasso(0.2)).fit(X, y)
    assert_array_equal(selector.get_support(), selector.estimator_.coef_ != 0)


@every_model
def test_feature_names_follow_the_last_fit(name):
    X, y = data_for(name)
    frame = pd.DataFrame(X, columns=list("abcdefgh"))
    model = make(name).fit(frame, pd.Series(y))
    assert list(model.feature_names_in_) == list("abcdefgh")
    with pytest.warns(UserWarning, match="feature names"):
        model.predict(X)
    assert not hasattr(model.fit(X, y), "feature_names_in_")


@every_model
def test_a_failed_fit_leaves_the_previous_model(name):
    X, y = data_for(name)
    model = make(name).fit(X, y)
    expected = model.predict(X)
    with pytest.raises(ValueError, match="NaN"):
        model.fit(pd.DataFrame(np.full((len(y), 2), np.nan), columns=["a", "b"]), y)
    assert model.n_features_in_ == X.shape[1]
    assert_array_equal(model.predict(X), expected)


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("name", CLASSIFIERS)
def test_sparsify_keeps_scores_and_warm_starts(name, n_classes):
    X, y = data_for(name, n_classes=n_classes)
    model = make(name, warm_start=True).fit(X, y)
    scores = model.decision_function(X)
    assert sparse.issparse(model.sparsify().coef_)
    for matrix in (X, sparse.csr_array(X)):
        assert_allclose(model.decision_function(matrix), scores, atol=1e-12)
    assert isinstance(model.densify().coef_, np.ndarray)
    assert_allclose(model.sparsify().fit(X, y).decision_function(X), scores, atol=1e-4)


@every_model
def test_checkpoints_change_nothing_and_are_removed(name, tmp_path):
    X, y = data_for(name, n_classes=3)
    assert_same_model(make(name, checkpoint_dir=tmp_path).fit(X, y), make(name).fit(X, y))
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]
