"""`dbcd evaluate` gives the values of scikit-learn's scorers, also at the extremes."""

import json

import joblib
import numpy as np
import pytest
from sklearn import metrics
from sklearn.datasets import dump_svmlight_file
from small_files import COEF, TEST, TRAIN

import dbcd_sklearn as ours


def evaluated(dbcd, model, X, y):
    model.zero_based_ = True
    joblib.dump(model, "model")
    dump_svmlight_file(X, y, "rows")
    output = dbcd("evaluate model rows --json")
    return json.loads(output.out), output.err


@pytest.mark.parametrize("kind", [ours.LogisticRegression, ours.SparseLogisticRegression])
def test_scores_are_ranked_where_probabilities_saturate(dbcd, kind):
    model = kind().fit(TEST, 1.0 * (TEST @ COEF > 0))
    X, y = TEST * 100, 1.0 * (TEST @ COEF + 4 * TRAIN[:60, 1] > 0)
    assert np.count_nonzero(model.predict_proba(X)[:, 1] == 1) > 10
    found, _ = evaluated(dbcd, model, X, y)
    found["neg_log_loss"] = -found.pop("log_loss")
    assert len(found) == 5
    assert found == pytest.approx({name: metrics.get_scorer(name)(model, X, y) for name in found})


@pytest.mark.filterwarnings("default")
def test_one_row_has_no_r2(dbcd):
    model = ours.Lasso(0.1).fit(TEST, TEST @ COEF)
    found, said = evaluated(dbcd, model, TEST[:1], [7.0])
    assert ("r2" in found, "no r2" in said) == (False, True)
    assert found["mean_absolute_error"] == pytest.approx(abs(7 - model.predict(TEST[:1])[0]))


@pytest.mark.filterwarnings("ignore")
def test_a_prediction_that_overflows_has_no_finite_error(dbcd):
    model = ours.PoissonRegressor(alpha=0.1).fit(TEST, np.exp(TEST[:, 1]))
    found, _ = evaluated(dbcd, model, TEST * 1e4, np.ones(60))
    assert found["mean_squared_error"] is None
