"""Life inside scikit-learn's ensembles and selectors, and with pandas' sparse frames."""

import numpy as np
import pandas as pd
import pytest
from catalogue import (
    CLASSIFIERS,
    REGRESSORS,
    SPARSE_PENALTIES,
    assert_same_model,
    data_for,
    every_model,
    make,
)
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import ensemble, multiclass
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor
from sklearn.feature_selection import RFE, RFECV, SelectFromModel
from sklearn.multioutput import MultiOutputRegressor

from dbcd_sklearn import SparseLogisticRegression, lasso_path

storages = pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])


@storages
@pytest.mark.parametrize("name", SPARSE_PENALTIES)
def test_selectors_keep_the_features_that_count(name, store):
    X, y = data_for(name, n_samples=200)
    model = make(name, tol=1e-6)
    if "elastic" in name:  # As in scikit-learn, only a pure L1 penalty cuts at zero.
        model.set_params(l1_ratio=1.0)
    selector = SelectFromModel(model).fit(store(X), y)
    sizes = np.abs(selector.estimator_.coef_).ravel()
    assert ((sizes > 0) & (sizes < sizes.mean())).any()
    assert_array_equal(selector.get_support(), sizes > 0)
    assert RFE(model, n_features_to_select=3).fit(store(X), y).support_[:3].all()
    assert RFECV(model, step=3, cv=2).fit(store(X), y).support_[:2].all()


@storages
@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("name", CLASSIFIERS)
def test_bags_that_miss_a_rare_class(name, n_classes, store):
    X = np.random.default_rng(0).normal(size=(200, 5))
    y = (X[:, 0] > 0) * (n_classes - 2)
    y[:4] = n_classes - 1
    bags = ensemble.BaggingClassifier(make(name, tol=1e-4), max_samples=0.3, random_state=0)
    bags.fit(store(X), y)
    assert any(rows.min() >= 4 for rows in bags.estimators_samples_)
    assert bags.decision_function(store(X)).shape == ((200,) if n_classes == 2 else (200, 3))
    assert_allclose(bags.predict_proba(store(X)).sum(axis=1), 1)
    assert bags.score(store(X), y) > 0.9


@pytest.mark.parametrize("weighted", [0, 1])
def test_a_logistic_model_of_one_weighted_class_is_certain(weighted):
    X, y = data_for("logistic")
    for model in (
        SparseLogisticRegression().fit(X, y, y == weighted),
        SparseLogisticRegression(class_weight={1 - weighted: 0}).fit(X, y),
    ):
        assert model.converged_
        assert not model.coef_.any()
        margins = model.decision_function(X)[y == weighted] * (2 * weighted - 1)
        loss = np.logaddexp(0, -margins).sum()
        assert model.dual_gap_ == pytest.approx(loss, rel=1e-9, abs=0)
        assert loss < 1e-14


@storages
@pytest.mark.parametrize("name", CLASSIFIERS)
def test_wrappers_of_classifiers(name, store):
    X, _ = data_for(name, n_samples=150)
    y = X[:, :3].argmax(axis=1)
    model = make(name, tol=1e-4)
    for wrapper in (
        # Its weights sum to 1, which C must make up for.
        ensemble.AdaBoostClassifier(make(name, tol=1e-4, C=100.0), n_estimators=3),
        ensemble.StackingClassifier([("ours", model)], cv=2),
        ensemble.VotingClassifier([("ours", model)]),
        CalibratedClassifierCV(model, cv=2),
        multiclass.OneVsRestClassifier(model),
        multiclass.OneVsOneClassifier(model),
        multiclass.OutputCodeClassifier(model, code_size=4, random_state=0),
    ):
        assert wrapper.fit(store(X), y).score(store(X), y) > 0.8, wrapper


@storages
@pytest.mark.parametrize("name", REGRESSORS)
def test_wrappers_of_regressors(name, store):
    X, y = data_for(name, n_samples=150)
    model = make(name, tol=1e-4)
    for wrapper, target in (
        (ensemble.BaggingRegressor(model, 3, max_samples=0.5, random_state=0), y),
        (ensemble.AdaBoostRegressor(model, n_estimators=3, random_state=0), y),
        (TransformedTargetRegressor(model), y),
        (MultiOutputRegressor(model), np.c_[y, -y]),
    ):
        assert wrapper.fit(store(X), target).score(store(X), target) > 0.7, wrapper


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("kind", "fill"), [(float, 0.0), (int, 0), (float, 1.0), (float, np.nan)])
@every_model
def test_a_frame_of_sparse_columns(name, kind, fill):
    X, y = data_for(name)
    X = X.round()
    frame = pd.DataFrame(X.astype(kind)).add_prefix("x").astype(pd.SparseDtype(kind, fill))
    model, plain = make(name).fit(frame, y), make(name).fit(sparse.csr_array(X), y)
    assert_same_model(model, plain)
    assert list(model.feature_names_in_) == list(frame)
    assert_allclose(model.predict(frame), plain.predict(X), atol=1e-4)


def test_a_sparse_frame_stays_sparse_and_its_missing_values_are_refused(monkeypatch):
    X, y = data_for("lasso")
    missing = pd.DataFrame(np.where(X == 0, np.nan, X)).astype(pd.SparseDtype(float))
    with pytest.raises(ValueError, match="NaN"):
        make("lasso").fit(missing, y)
    frame = pd.DataFrame(X).astype(pd.SparseDtype(float, 0.0))
    monkeypatch.delattr(type(frame.sparse), "to_dense")
    assert_allclose(lasso_path(frame, y, tol=1e-12)[1], lasso_path(X, y, tol=1e-12)[1], atol=1e-5)
