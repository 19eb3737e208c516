"""Validation, tuning, weights, starts, outputs with named columns, and export."""

import csv
import json
import re
from datetime import date
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model, metrics
from sklearn.base import clone

from dbcd_sklearn import CoxRegressor, QuantileRegressor
from dbcd_sklearn.cli import rows
from dbcd_sklearn.cli.tables import applying
from dbcd_sklearn.datasets import load_table


def policies(n, seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "id": [f"{k:04}" for k in range(n)],
            "age": rng.integers(18, 80, n) + seed,
            "region": rng.choice([f"r{k}" for k in range(seed, seed + 8)], n),
            "w": rng.integers(0, 4, n),
        }
    )
    risk = (frame["age"] - 50) / 25 + frame["region"].isin(["r2", "r5"])
    return frame.assign(y=rng.poisson(np.exp(risk)))


TRAIN, TEST = policies(300, 0), policies(200, 1)
COLUMNS = "--target y --ignore id --weight w"


@pytest.fixture(autouse=True)
def tables(in_scratch_folder, monkeypatch):
    for module in (rows, applying):
        monkeypatch.setattr(module, "SLICE_ROWS", 64)
    for name, frame in (("train", TRAIN), ("test", TEST)):
        frame.to_csv(f"{name}.csv", index=False)
        frame.assign(y=np.where(frame["y"] > 1, "many", "few")).to_parquet(f"{name}.parquet")


def test_a_weight_acts_as_copies_of_its_row(dbcd):
    dbcd(f"fit train.csv {COLUMNS} --model poisson --alpha 0.01 --tol 1e-12 -o model")
    model, copies = joblib.load("model"), TRAIN.loc[TRAIN.index.repeat(TRAIN["w"])]
    expected = linear_model.PoissonRegressor(alpha=0.01, tol=1e-10)
    expected.fit(model[0].transform(copies), copies["y"])
    assert_allclose(model[-1].coef_, expected.coef_, atol=1e-5)
    assert "Weight: 'w'" in dbcd("show model").out


def test_an_exposure_multiplies_the_rate(dbcd):
    years = (TRAIN["w"] + 1) / 4
    TRAIN.assign(w=years).to_csv("a.csv", index=False)
    fit = "fit a.csv --target y --ignore id --exposure w --model poisson --alpha 0.01 --tol 1e-12"
    dbcd(f"{fit} -o model")
    X = joblib.load("model")[0].transform(TRAIN)
    # Rates that are weighted by their exposure have the same likelihood.
    rates = linear_model.PoissonRegressor(alpha=0.01 / years.mean(), tol=1e-10)
    rates = rates.fit(X, TRAIN["y"] / years, sample_weight=years).predict(X)
    assert_allclose(np.loadtxt(dbcd("predict model a.csv").out.split()), rates * years, rtol=1e-4)
    found = json.loads(dbcd("evaluate model a.csv --json").out)["mean_poisson_deviance"]
    assert found == pytest.approx(
        metrics.mean_poisson_deviance(TRAIN["y"], rates * years), rel=1e-4
    )
    dbcd("export model -o plain")
    assert_allclose(joblib.load("plain").predict(TRAIN.assign(w=years)), rates * years, rtol=1e-4)
    cause = f"train.csv, line {TRAIN['w'].argmin() + 2}: column 'w' holds an exposure that is zero"
    assert cause in dbcd("predict model train.csv", 1).err


def test_a_quantile_model(dbcd):
    out = dbcd(
        "fit train.csv --target age --ignore id --model quantile --quantile 0.8 --alpha 0.01 "
        "--validate test.csv -o model"
    ).out
    encoder, model = joblib.load("model")
    X, y = encoder.transform(TRAIN), TRAIN["age"]
    expected = QuantileRegressor(quantile=0.8, alpha=0.01).fit(X, y)
    losses = [metrics.mean_pinball_loss(y, m.predict(X), alpha=0.8) for m in (model, expected)]
    assert losses[0] == pytest.approx(losses[1], rel=1e-3)
    loss = metrics.mean_pinball_loss(TEST["age"], model.predict(encoder.transform(TEST)), alpha=0.8)
    assert out.split()[:2] == ["mean_pinball_loss", f"{loss:.6g}"]


def test_a_model_of_times_to_an_event(dbcd):
    frame = TRAIN.assign(w=TRAIN["w"] > 0, y=20 / (1 + TRAIN["y"]))
    frame.to_csv("a.csv", index=False)
    fit = "fit a.csv --target y --event w --ignore id --model cox --ties breslow --l1-ratio 0.5"
    dbcd(f"{fit} --alpha 0.01 --tol 1e-10 --cache cache -o model")
    X, y = joblib.load("model")[0].transform(frame), frame[["y", "w"]].to_numpy(float)
    expected = CoxRegressor(alpha=0.01, l1_ratio=0.5, ties="breslow", tol=1e-10).fit(X, y)
    frame[["age", "region"]].to_csv("b.csv", index=False)
    risks = np.loadtxt(dbcd("predict model b.csv").out.split())
    assert_allclose(risks, expected.predict(X), atol=1e-4)
    found = json.loads(dbcd("evaluate model a.csv --json").out)
    assert found == pytest.approx({"concordance": expected.score(X, y)})
    assert "log risk" in dbcd("export model -o plain").err
    assert_allclose(joblib.load("plain").predict(frame), risks, atol=1e-12)
    assert "concordance" in dbcd(f"{fit} --tune --validate a.csv -o model").out


@pytest.mark.parametrize("weighted", [True, False])
def test_metrics_of_classes_are_scikit_learns(dbcd, weighted):
    columns = COLUMNS if weighted else "--target y --ignore id --ignore w"
    shown = dbcd(
        f"fit train.parquet {columns} --model logistic -C 1 --validate test.parquet -o model"
    ).out
    found = json.loads(dbcd("evaluate model test.parquet --json").out)
    model, (X, y) = joblib.load("model"), load_table("test.parquet", "y")
    chances, w = model.predict_proba(X)[:, 1], {"sample_weight": X["w"] if weighted else None}
    assert found == pytest.approx(
        {
            "log_loss": metrics.log_loss(y, chances, **w),
            "roc_auc": metrics.roc_auc_score(y, chances, **w),
            "average_precision": metrics.average_precision_score(y == "many", chances, **w),
            "accuracy": metrics.accuracy_score(y, model.predict(X), **w),
            "balanced_accuracy": metrics.balanced_accuracy_score(y, model.predict(X), **w),
        },
        rel=1e-12,
    )
    assert shown == dbcd("evaluate model test.parquet").out


@pytest.mark.parametrize(
    ("options", "deviance", "power"),
    [
        ("poisson", "mean_poisson_deviance", {}),
        ("tweedie --power 1.3", "mean_tweedie_deviance", {"power": 1.3}),
    ],
)
def test_metrics_of_numbers_are_scikit_learns(dbcd, options, deviance, power):
    dbcd(f"fit train.csv {COLUMNS} --model {options} --alpha 1 -o model")
    found = json.loads(dbcd("evaluate model test.csv --json").out)
    pair, w = (TEST["y"], joblib.load("model").predict(TEST)), {"sample_weight": TEST["w"]}
    assert found.pop(deviance) == pytest.approx(getattr(metrics, deviance)(*pair, **w, **power))
    assert found.pop("r2") == pytest.approx(metrics.r2_score(*pair, **w))
    assert len(found) == 3
    assert found == pytest.approx({name: getattr(metrics, name)(*pair, **w) for name in found})


def test_evaluate_says_what_it_cannot_measure(dbcd):
    dbcd(f"fit train.parquet {COLUMNS} --model logistic -C 1 -o model")
    Path("new.csv").write_text("age,region,y\n30,r1,few\n40,r1,few\n50,r1,\n")
    out, err = dbcd("evaluate model new.csv")
    assert ("log_loss" in out, "roc_auc" in out) == (True, False)
    for words in ("count alike", "1 of them, from new.csv, line 4", "all of one class"):
        assert words in err
    Path("new.csv").write_text("age,region\n30,r1\n")
    assert "new.csv, line 1: there is no column 'y'" in dbcd("evaluate model new.csv", 1).err


def test_tuning_picks_the_strength_that_scores_best(dbcd):
    fit = "fit train.csv --target y --category id --model elastic-net --tol 1e-9 --tune -o model"
    assert "chose --alpha" in dbcd(f"{fit} --validate test.csv").err
    model = joblib.load("model")
    alphas = model[-1].alpha * np.array([2, 1, 0.5])
    others = [clone(model).set_params(model__alpha=a).fit(TRAIN, TRAIN["y"]) for a in alphas]
    assert np.argmax([other.score(TEST, TEST["y"]) for other in others]) == 1
    assert_allclose(model[-1].coef_, others[1][-1].coef_, atol=1e-4)


@pytest.mark.parametrize(
    ("model", "ending"), [("poisson --alpha 1", "csv"), ("logistic-regression -C 1", "parquet")]
)
def test_a_start_with_other_categories_and_means_predicts_as_its_model(dbcd, model, ending):
    fit = f"{COLUMNS} --model {model} --tol 1e-12"
    dbcd(f"fit train.{ending} {fit} -o old")
    # This tolerance is met before the first step.
    dbcd(f"fit test.{ending} {fit} --tol 1e9 --init old -o start")
    old, start = joblib.load("old"), joblib.load("start")
    assert start[0].mean_ != old[0].mean_
    for name, value in zip(
        old[0].get_feature_names_out()[2:], old[-1].coef_.ravel()[2:], strict=True
    ):
        assert start[-1].coef_.ravel()[start[0].get_feature_names_out() == name] == value
    slopes = (each[-1].coef_.flat[0] / each[0].scale_[0] for each in (old, start))
    assert next(slopes) == pytest.approx(next(slopes))
    dbcd(f"fit test.{ending} {fit} --init old -o warm")
    dbcd(f"fit test.{ending} {fit} -o cold")
    assert_allclose(joblib.load("warm")[-1].coef_, joblib.load("cold")[-1].coef_, atol=1e-4)


def test_rare_and_unseen_categories_share_a_feature(dbcd):
    Path("a.csv").write_text("shop,y\n" + "a,1\n" * 3 + "b,5\nc,5\nc,5\nd,\nd,\nd,\n")
    dbcd("fit a.csv --target y --model lasso --alpha 1e-9 --min-count 3 -o model")
    assert joblib.load("model")[0].get_feature_names_out().tolist() == ["shop=a", "shop is rare"]
    Path("b.csv").write_text("shop\na\nb\nnew\n")
    assert_allclose(np.loadtxt(dbcd("predict model b.csv").out.splitlines()), [1, 5, 5], atol=1e-3)


def test_a_misspelt_category_is_named_although_it_is_pooled(dbcd):
    Path("a.csv").write_text("shop,y\nBern,1\nBern,2\nBERN,3\n")
    err = dbcd("fit a.csv --target y --model lasso --alpha 1 --min-count 2 -o model").err
    assert "'BERN' counts as 'Bern'" in err


@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_a_code_for_missing_is_an_empty_field(dbcd, ending):
    gaps = TRAIN.mask(np.random.default_rng(0).random(TRAIN.shape) < 0.1).assign(w=1)
    coded = gaps.fillna({"age": -999, "region": "unknown", "y": -999})
    gaps.to_csv("gaps.csv", index=False)
    getattr(coded, f"to_{ending}")(name := f"coded.{ending}", index=False)
    fit = f"{COLUMNS} --model lasso --alpha 0.01 -o"
    dbcd(f"fit gaps.csv {fit} expected")
    dbcd(f"fit {name} --missing -999 --missing unknown {fit} model")
    assert dbcd(f"predict model {name}").out == dbcd("predict expected gaps.csv").out
    assert dbcd(f"evaluate model {name}").out == dbcd("evaluate expected gaps.csv").out
    assert_array_equal(joblib.load("model").predict(coded), joblib.load("expected").predict(gaps))


def test_columns_without_a_header_are_numbered(dbcd):
    Path("a.csv").write_text("1,5;a;3\n2,5;b;5\n3,5;a;7\n")
    dbcd("fit a.csv --no-header --target 3 --ignore 2 --model lasso --alpha 1e-9 -o model")
    assert_allclose(np.loadtxt(dbcd("predict model a.csv").out.splitlines()), [3, 5, 7])
    Path("a.csv").write_text("1,a,3\n2,b\n3,c,4\n")
    err = dbcd("fit a.csv --no-header --target 3 --model lasso -o model", 1).err
    assert "line 2: the row has 2 fields separated by ',', but the first row in line 1" in err


def test_kept_columns_come_first_and_as_they_are(dbcd):
    dbcd(f"fit train.parquet {COLUMNS} --model logistic -C 1 -o model")
    expected = joblib.load("model").predict_proba(TEST)
    for name, read in (("out.pq", pd.read_parquet), ("out", lambda p: pd.read_csv(p, dtype=str))):
        dbcd(f"predict model test.csv --keep id --keep region --method predict_proba -o {name}")
        found = read(name)
        assert list(found) == ["id", "region", "probability_few", "probability_many"]
        assert found.iloc[:, :2].to_numpy().tolist() == TEST[["id", "region"]].to_numpy().tolist()
        assert_array_equal(found.iloc[:, 2:].to_numpy(float), expected)
    dbcd("predict model test.parquet --keep age -o out.parquet")
    assert pd.read_parquet("out.parquet")["age"].equals(TEST["age"])


def test_text_stays_text_in_a_spreadsheet(dbcd):
    ids = ["=1+1", "+a", "-2+3", "@x", "-5", "+1.5e3", 'a"b,\nc', None]
    frame = pd.DataFrame({"=id": ids, "x": range(8), "y": ["-"] * 4 + ["=B"] * 4})
    frame.to_parquet("a.parquet")
    dbcd("fit a.parquet --target y --ignore =id --model svc -C 100 -o model")
    dbcd("predict model a.parquet --keep =id -o out.csv")
    with open("out.csv", newline="") as file:
        kept, labels = zip(*csv.reader(file), strict=True)
    assert kept == ("'=id", "'=1+1", "'+a", "'-2+3", "'@x", "-5", "+1.5e3", 'a"b,\nc', "")
    assert labels == ("prediction", *["'-"] * 4, *["'=B"] * 4)
    dbcd("predict model a.parquet --keep =id -o out.parquet")
    assert pd.read_parquet("out.parquet")["=id"].equals(frame["=id"])


@pytest.mark.parametrize(
    "options", ["logistic -C 1 --min-count 12", "logistic-regression -C 1", "lasso --alpha 1"]
)
def test_an_exported_model_predicts_the_same_without_this_package(dbcd, options):
    rng = np.random.default_rng(0)

    def some(*values, **options):
        return pd.Series([values[k] for k in rng.integers(len(values), size=40)], **options)

    frame = pd.DataFrame(
        {
            "x": some(1.5, 2, -999, None),
            "when": some(*pd.to_datetime(["2024-01-02 03:04", "2025-06-07 00:00", None])),
            "note": some("good film", "bad film", None, "-999"),
            "name": some(" a", "a", "Zu\u0308rich", "true", None, "-999"),
            "zip": some(1000, 2000, None),
            "size": some(0.1, 1e-5, 3, dtype=np.float32),
            "flag": some(True, False, None),
            "day": some(date(2024, 1, 2), date(2024, 3, 4)),
            "time": some(*pd.to_datetime(["2024-01-02 03:04:05.5", "2024-01-02 00:00:00.0"])),
            "y": some(0, 10, 20),
        }
    )
    frame.to_parquet("a.parquet")
    categories = " ".join(f"--category {name}" for name in frame.columns[4:-1])
    dbcd(f"fit a.parquet --target y --text note {categories} --missing -999 --model {options} -o m")
    assert dbcd("export m -o plain") == ("", "")
    assert b"dbcd_sklearn" not in Path("plain").read_bytes()
    model, plain = joblib.load("m"), joblib.load("plain")
    frame.to_csv("a.csv", index=False)
    for X in (frame.iloc[:, ::-1], pd.read_csv("a.csv"), frame[:1].assign(name="new", zip=7)):
        assert_allclose(
            model[0].to_sklearn().transform(X).toarray(),
            model[0].transform(X).toarray(),
            atol=1e-12,
        )
        assert_allclose(plain.predict(X), model.predict(X))


def test_an_empty_model_gets_one_line(dbcd):
    (line,) = dbcd(f"fit train.csv {COLUMNS} --model lasso --alpha 100 -o model").err.splitlines()
    assert "no better than a constant: --alpha" in line


def test_dates_far_from_training_get_a_warning(dbcd):
    Path("a.csv").write_text("day,y\n2024-01-01,1\n2024-01-11,2\n")
    dbcd("fit a.csv --target y --model lasso --alpha 1 -o model")
    Path("b.csv").write_text("day\n2024-01-15\n")
    assert dbcd("predict model b.csv").err == ""
    Path("b.csv").write_text("day\n2024-01-15\n2025-01-01\n")
    err = dbcd("predict model b.csv").err
    assert re.search("2024-01-01 to 2024-01-11, in 1 of the rows.* --ignore day", err)


@pytest.mark.parametrize(
    ("arguments", "code", "cause"),
    [
        ("fit bad.csv --weight minus", 1, "bad.csv, line 3: column 'minus' holds a negative"),
        ("fit bad.csv --weight gap", 1, "bad.csv, line 3: column 'gap' has no value"),
        ("fit bad.csv --weight word", 1, "bad.csv, line 2: 'a' in column 'word' is not a number"),
        ("fit bad.csv --weight mass", 1, "bad.csv, line 1: there is no column 'mass'"),
        (
            "fit bad.csv --exposure zero --model poisson",
            1,
            "line 3: column 'zero' holds an exposure",
        ),
        ("fit bad.csv --exposure zero", 2, "--exposure does not apply to --model lasso"),
        ("fit bad.csv --event minus --model cox", 1, "line 3: column 'minus' must be 1 or true"),
        ("fit bad.csv --model cox", 2, "and --event"),
        ("fit bad.csv --weight y", 2, "cannot also be given"),
        ("fit train.csv --validate bad.csv", 1, "bad.csv, line 1: there is no column"),
        ("fit train.csv --validate none.csv", 1, "none.csv: No such file"),
        ("fit train.csv --tune --alpha 1", 2, "which --alpha sets"),
        ("fit train.csv --tune --cv 3 --validate test.csv", 2, "Give only one"),
        ("fit train.csv --tune --scoring r3", 2, "must name a scorer"),
        ("fit train.csv --tune --scoring roc_auc", 2, "roc_auc does not suit"),
        ("fit train.csv --scoring r2 --alpha 1", 2, "--scoring is for choosing"),
        ("fit train.csv --l1-ratios 0,1", 2, "for a model that takes that"),
        ("fit train.csv --model svr --init model", 2, "has no C to keep, so give -C"),
        ("fit train.csv --tune --init model", 2, "which --init sets"),
        ("fit bad.csv --init model", 1, "none of these features"),
        ("predict model test.csv --keep key", 1, "test.csv, line 1: there is no column 'key'"),
        ("predict model test.csv --keep id --format text", 2, "--keep needs named columns"),
        ("predict model test.csv --keep prediction", 2, "would clash"),
        ("export bad.csv", 1, "cannot be loaded as a model"),
    ],
)
def test_errors_name_their_cause_and_leave_the_output(dbcd, arguments, code, cause):
    if "--init" in arguments or arguments.startswith("predict"):
        dbcd(f"fit train.csv {COLUMNS} --model lasso --alpha 0.1 -o model")
    Path("bad.csv").write_text("minus,gap,word,zero,y\n1,1,a,1,1\n-1,,b,0,2\n")
    Path("out").write_text("before")
    rest = " --target y" + " --model lasso" * ("--model" not in arguments)
    rest *= arguments.startswith("fit")
    assert cause in dbcd(f"{arguments}{rest} -o out", code).err.splitlines()[-1]
    assert Path("out").read_text() == "before"
