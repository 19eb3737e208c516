"""`dbcd show` gives coefficients in the columns' own units, and its CSV is the whole model."""

import csv
import io
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from policies import NEW, TRAIN, fit, predicted
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LinearRegression


def coefficients(dbcd):
    return list(csv.DictReader(io.StringIO(dbcd("show model --format csv").out)))


def term(row, table):
    """Give what a row's coefficient multiplies in each new row, by the docs' rules."""
    column, level = row["column"], row["level"]
    if column == "(intercept)":
        return np.ones(len(NEW))
    values = NEW[column].mask(NEW[column].astype(str).isin(["-999", "-999.0", ""]))
    if level == "(missing)":
        return values.isna()
    if level == "":
        return values.fillna(0)
    if level == "(per day)":
        return (values - pd.Timestamp(0)).dt.days.fillna(0)
    if level == "(log)":
        return np.log(values)
    if level == "(rare)":
        others = [other for other in table if other["column"] == column and other["level"] != level]
        return ~np.any([term(other, table) for other in others], axis=0)
    if column == "note":
        words = TfidfVectorizer().fit(TRAIN["note"])
        return words.transform(values).toarray()[:, words.vocabulary_[level]]
    return values.astype(str) == level.removeprefix("'")


@pytest.mark.parametrize(
    ("target", "options", "outputs", "has_factors"),
    [
        ("amount", "lasso --alpha 0.01 --min-count 12", ["amount"], False),
        ("amount", "cox --alpha 0.01", ["amount"], True),
        ("count", "poisson --alpha 0.01 --exposure years", ["count"], True),
        ("amount", "tweedie --power 0 --alpha 0.01", ["amount"], False),
        ("yes", "logistic -C 1", ["yes"], True),
        ("yes", "ridge-classifier --alpha 1", ["yes"], False),
        ("amount", "ridge --alpha 1", ["amount"], False),
        ("grade", "svc -C 0.1", ["0", "10", "20"], False),
        ("amount,count", "multi-task-lasso --alpha 0.01", ["amount", "count"], False),
    ],
)
def test_the_csv_alone_gives_the_predictions(dbcd, target, options, outputs, has_factors):
    fit(dbcd, target, options, text=True)
    table, scores = coefficients(dbcd), {}
    assert list(table[0]) == ["output", "column", "level", "coefficient", *["factor"] * has_factors]
    for row in table:
        values, coefficient = np.asarray(term(row, table), float), float(row["coefficient"])
        scores[row["output"]] = scores.get(row["output"], 0) + coefficient * values
        if has_factors:
            assert float(row["factor"]) == pytest.approx(np.exp(coefficient))
    assert list(scores) == outputs
    expected = predicted(dbcd, "decision_function" if target in ("yes", "grade") else "predict")
    expected = np.log(expected) if "poisson" in options else expected
    assert_allclose(np.transpose([*scores.values()]).squeeze(), expected, atol=1e-10)


def test_numbers_get_the_coefficients_of_least_squares_on_the_raw_columns(dbcd):
    rows = TRAIN[["size", "zip", "amount"]].assign(start=TRAIN["start"])
    rows.to_csv("a.csv", index=False)
    dbcd("fit a.csv --target amount --model lasso --alpha 1e-9 --tol 1e-12 -o model")
    raw = rows.assign(start=(rows["start"] - pd.Timestamp(0)).dt.days)
    expected = LinearRegression().fit(raw.drop(columns="amount"), raw["amount"])
    lines = [line.split() for line in dbcd("show model").out.split("non-zero\n")[1].splitlines()]
    assert lines[0] == ["column", "level", "coefficient"]
    found = {words[0]: float(words[-1]) for words in lines[1:]}
    wanted = dict(zip(expected.feature_names_in_, expected.coef_, strict=True))
    assert found == pytest.approx(wanted | {"(intercept)": expected.intercept_}, rel=1e-4)


def test_columns_take_turns_and_their_levels_stay_together(dbcd):
    rows = pd.DataFrame({"a": [*"pqrs"] * 2, "b": [*"uuuuvvvv"], "c": [0.0, 1] * 4, "y": 0})
    rows.assign(y=range(8)).to_csv("a.csv", index=False)
    dbcd("fit a.csv --target y --category a --category b --model lasso --alpha 1 -o model")
    model = joblib.load("model")
    model[-1].coef_[:], model[-1].intercept_ = [0.5, 7, -9, 8, 6, 0, 1], 0.5
    joblib.dump(model, "model")
    assert dbcd("show model --top 4").out.split("\n\n")[1].splitlines() == [
        "Coefficients: 6 of 7 are non-zero",
        "column       level     coefficient",
        "(intercept)                      0",
        "a            q                  -9",
        "             r                   8",
        "             (2 more)",
        "b            v                   1",
        "c                                1",
    ]
    assert dbcd("show model --top 2").out.endswith("\n(1 more column)\n")


def test_the_users_text_stays_text(dbcd):
    levels = ["=1+1", "@a", "-5", "(missing)", "\x1b[2Jx", ""]
    pd.DataFrame({"=c": levels, "+y": range(6)}).to_csv("a.csv", index=False)
    dbcd("fit a.csv --target +y --category =c --model elastic-net --l1-ratio 0 --alpha 1 -o model")
    table = coefficients(dbcd)[1:]
    assert {(row["output"], row["column"]) for row in table} == {("'+y", "'=c")}
    written = {"'=1+1", "'@a", "-5", "'(missing)", "\x1b[2Jx", "(missing)"}
    assert {row["level"] for row in table} == written
    assert r"'\x1b[2Jx'" in dbcd("show model").out


def test_the_csv_of_an_svmlight_model_has_the_files_indices(dbcd):
    Path("a.svm").write_text("3 1:1\n5 3:1\n1 2:0\n")
    dbcd("fit a.svm --model lasso --alpha 1e-9 --tol 1e-12 -o model")
    found = {row["column"]: float(row["coefficient"]) for row in coefficients(dbcd)}
    assert found == pytest.approx({"(intercept)": 1, "1": 2, "2": 0, "3": 4}, abs=1e-5)
    assert "takes no --top" in dbcd("show model --format csv --top 20", 2).err
