"""Matrices of labels, and models that are handed over to scikit-learn."""

import pickle

import numpy as np
import pandas as pd
import pytest
from catalogue import MODELS, data_for, make
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone, is_classifier
from sklearn.exceptions import NotFittedError
from sklearn.multiclass import OneVsRestClassifier

import dbcd_sklearn as dbcd

ONE_AGAINST_REST = ["hinge", "l1-svc", "logistic"]
label_storages = pytest.mark.parametrize("store", [np.asarray, sparse.csr_array, sparse.coo_array])


def labelled():
    X, _ = data_for("logistic")
    return X, X[:, :3] + np.random.default_rng(0).normal(size=(60, 3)) > 0.5


def dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else matrix


@label_storages
@pytest.mark.parametrize("n_labels", [2, 3])
@pytest.mark.parametrize("name", ONE_AGAINST_REST)
def test_each_label_gets_the_model_of_its_column(name, n_labels, store):
    X, Y = labelled()
    Y, model = Y[:, :n_labels].astype(int), make(name, class_weight="balanced")
    expected = OneVsRestClassifier(model).fit(X, Y)
    model.fit(X, store(Y))
    assert_array_equal(model.classes_, range(n_labels))
    assert sparse.issparse(model.predict(X)) == (store is not np.asarray)
    assert_array_equal(dense(model.predict(X)), expected.predict(X))
    method = "predict_proba" if name == "logistic" else "decision_function"
    assert_allclose(getattr(model, method)(X), getattr(expected, method)(X), atol=1e-5)
    assert model.score(X, store(Y)) == expected.score(X, Y)
    assert model.fit(X, Y[:, 0]).predict(X).shape == (60,)


@label_storages
@pytest.mark.parametrize("name", ONE_AGAINST_REST)
def test_labels_that_are_constant_or_not_labels(name, store):
    X, Y = labelled()
    Y[:, 0], Y[:, 1] = False, True
    assert_array_equal(dense(make(name).fit(X, store(Y)).predict(X))[:, :2], Y[:, :2])
    with pytest.raises(ValueError, match="only 0 and 1"):
        make(name).fit(X, store(2 * Y))


def assert_exports(model, X):
    other = model.to_sklearn()
    stored = pickle.dumps(other)
    assert b"dbcd" not in stored
    other = pickle.loads(stored)
    assert_array_equal(other.feature_names_in_, list(X))
    for method in ("predict", "decision_function", "predict_proba"):
        if hasattr(model, method):
            ours, theirs = (dense(getattr(each, method)(X)) for each in (model, other))
            if ours.dtype.kind == "f":
                assert_allclose(theirs, ours, rtol=1e-10, atol=1e-12)
            else:
                assert_array_equal(theirs, ours)
    return other


EXPORTED = [
    *MODELS.values(),
    dbcd.LinearSVC(fit_intercept=False),
    dbcd.LinearSVR(),
    dbcd.LogisticRegression(l1_ratio=0.5, groups=2),
    dbcd.LogisticRegression(C=np.inf),
    dbcd.LogisticRegressionCV(Cs=2, cv=2),
    dbcd.MultiTaskLasso(0.1),
    dbcd.MultiTaskLassoCV(alphas=2, cv=2),
    dbcd.MultiTaskElasticNetCV(alphas=2, cv=2),
    dbcd.MultiTaskElasticNet(0.1, fit_intercept=False),
    dbcd.PoissonRegressor(l1_ratio=0.5, alpha=0.1),
    dbcd.GammaRegressor(),
    dbcd.TweedieRegressor(power=1.5),
    dbcd.TweedieRegressor(),
]


@pytest.mark.filterwarnings("ignore:Liblinear failed")
@pytest.mark.parametrize("n_outputs", [2, 3])
@pytest.mark.parametrize("model", EXPORTED, ids=lambda model: type(model).__name__)
def test_the_export_predicts_alike_and_can_be_refitted(model, n_outputs):
    model = clone(model).set_params(standardize=True)
    with pytest.raises(NotFittedError):
        model.to_sklearn()
    X, y = data_for("logistic", n_classes=n_outputs)
    X = pd.DataFrame(X).add_prefix("x")
    y = np.array(list("abc"))[y] if is_classifier(model) else y + 1.0
    tags = model.__sklearn_tags__().target_tags
    if not tags.single_output or (tags.multi_output and n_outputs == 3):
        y = np.c_[y, y**2]
    other = assert_exports(model.fit(X, y), X)
    assert not np.shares_memory(getattr(model.to_sklearn(), "coef_", 0), model.coef_)
    assert other.fit(X, y).predict(X).shape == y.shape


@label_storages
@pytest.mark.parametrize("name", ONE_AGAINST_REST)
def test_the_export_of_labels(name, store):
    X, Y = labelled()
    X = pd.DataFrame(X).add_prefix("x")
    other = assert_exports(make(name).fit(X, store(Y.astype(int))).sparsify(), X)
    assert sparse.issparse(other.predict(X)) == (store is not np.asarray)


def test_the_export_never_predicts_a_class_of_no_weight():
    X, y = data_for("hinge", n_classes=4)
    model = make("hinge").fit(X, y, y != 1)
    low = np.linalg.lstsq(model.coef_[[0, 2, 3]], [-9, -8, -9], rcond=None)[0][None]
    assert model.decision_function(low).argmax() == 1
    assert model.to_sklearn().predict(low) == model.predict(low) != 1


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize(
    "model",
    [
        dbcd.SparseLogisticRegression(fit_intercept=False),
        dbcd.LogisticRegression(l1_ratio=1, fit_intercept=False),
        dbcd.LogisticRegressionCV(Cs=[1], l1_ratios=[1], cv=2, fit_intercept=False),
        dbcd.LinearSVC("l1", fit_intercept=False),
    ],
    ids=lambda model: type(model).__name__,
)
def test_the_export_without_an_intercept_and_of_sparse_coefficients(model, n_classes):
    X, y = data_for("logistic", n_classes=n_classes)
    X = pd.DataFrame(X).add_prefix("x")
    model = clone(model).fit(X, y)
    assert_exports(model, X)
    other = assert_exports(model.sparsify(), X)
    assert all(sparse.issparse(each.coef_) for each in getattr(other, "estimators_", [other]))
