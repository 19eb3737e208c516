"""No classifier predicts a class that had no weight, and neither does its export."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dbcd_sklearn as dbcd

RNG = np.random.default_rng(0)
X, NEW = RNG.normal(size=(90, 4)), 5 * RNG.normal(size=(500, 4))
MODELS = [dbcd.LogisticRegression, dbcd.SparseLogisticRegression, dbcd.LinearSVC]


def searching(**arguments):
    return dbcd.LogisticRegressionCV(Cs=[1.0], cv=2, **arguments)


@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize(("n_classes", "absent"), [(2, 0), (2, 1), (3, 1)])
@pytest.mark.parametrize("kind", [*MODELS, searching])
def test_a_class_of_no_weight_is_never_predicted(kind, n_classes, absent, fit_intercept):
    y = np.arange(len(X)) % n_classes
    for model in (
        kind(fit_intercept=fit_intercept).fit(X, y, y != absent),
        kind(fit_intercept=fit_intercept, class_weight={absent: 0}).fit(X, y),
    ):
        predicted, served = model.predict(NEW), model.to_sklearn()
        assert absent not in predicted
        assert_array_equal(served.predict(NEW), predicted)
        if hasattr(model, "predict_proba"):
            chances = model.predict_proba(NEW)
            assert not chances[:, absent].any()
            assert_allclose(chances.sum(axis=1), 1)
            assert_allclose(served.predict_proba(NEW), chances, atol=1e-12)


@pytest.mark.parametrize("kind", MODELS[1:])
def test_each_label_of_a_matrix_has_its_own_classes(kind):
    Y = (X[:, :3] > 0).astype(int)
    model = kind(fit_intercept=False).fit(X, Y, (1 - Y[:, 0]) * Y[:, 1])
    predicted = model.predict(NEW)
    assert [set(column) for column in predicted.T] == [{0}, {1}, {0, 1}]
    assert_array_equal(model.to_sklearn().predict(NEW), predicted)
