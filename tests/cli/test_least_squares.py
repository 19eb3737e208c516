"""`dbcd fit` with least squares and the ridge models."""

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline

from dbcd_sklearn import Ridge
from dbcd_sklearn.preprocessing import TableEncoder


@pytest.fixture
def table(dbcd):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(5, 3, (200, 3)), columns=list("abc"))
    frame["y"] = frame @ [1.0, -2.0, 0.0] + rng.normal(size=200)
    frame["side"] = np.where(frame["y"] > -5, "up", "down")
    frame.to_csv("rows.csv", index=False)
    return frame


def test_linear_is_ordinary_least_squares(dbcd, table):
    dbcd("fit rows.csv --target y --ignore side --model linear -o model")
    X = table[list("abc")]
    expected = LinearRegression().fit(X, table["y"]).predict(X)
    assert_allclose(
        np.array(dbcd("predict model rows.csv").out.split(), float), expected, atol=1e-5
    )


@pytest.mark.parametrize(
    "options", ["--target y --model ridge", "--target side --model ridge-classifier"]
)
def test_a_ridge_is_tuned(dbcd, table, options):
    assert "chose --alpha" in dbcd(f"fit rows.csv {options} -o model").err
    assert joblib.load("model").score(table, table[options.split()[1]]) > 0.9


@pytest.mark.parametrize("option", ["--tune", "--cv 3", "--alpha 1", "--init model"])
def test_linear_refuses_what_needs_a_penalty(dbcd, table, option):
    result = dbcd(f"fit rows.csv --target y --model linear {option} -o model", code=2)
    assert option.split()[0] in result.err


def test_a_pipeline_that_chose_its_columns_is_shown_and_exported(dbcd, table):
    y = table.pop("y")
    model = make_pipeline(TableEncoder(), Ridge()).fit(table, y)
    joblib.dump(model, "model")
    assert "side" in dbcd("show model").out
    dbcd("export model -o plain.joblib")
    assert_allclose(joblib.load("plain.joblib").predict(table), model.predict(table))
