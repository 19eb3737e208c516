"""What the command writes, under which names, and what it never replaces."""

import gzip
import io
import os
from contextlib import suppress
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import dump_svmlight_file
from small_files import COEF, FIT, TEST, command, dump

import dbcd_sklearn as ours
from dbcd_sklearn.cli.tables.formats import ParquetFormat


@pytest.mark.parametrize("names", [("v1.0", "v2.0"), ("1.0", "1.00"), ("a.0 b", "é.0")])
def test_labels_that_are_text_are_written_as_they_are(dbcd, names):
    model = ours.LinearSVC().fit(TEST, np.where(TEST @ COEF > 0, *names))
    joblib.dump(model, "model")
    dump(TEST, "test")
    output = dbcd("predict model test --zero-based yes")
    assert output.out.splitlines() == model.predict(TEST).tolist()


def test_a_dash_is_standard_input_or_output():
    dump(TEST, "train")
    fitted = command(f"fit - {FIT} -o -", gzip.compress(Path("train").read_bytes()))
    assert_allclose(joblib.load(io.BytesIO(fitted.stdout)).coef_, COEF, atol=1e-4)
    run = command("predict - train -o -", fitted.stdout)
    assert_allclose(np.loadtxt(run.stdout.splitlines()), TEST @ COEF, atol=1e-4)
    assert b"standard input, line 2: " in command(f"fit - {FIT}", b"1 1:1\nx\n").stderr
    assert os.listdir() == ["train"]


@pytest.mark.parametrize(
    ("name", "read"),
    [
        ("p.csv", pd.read_csv),
        ("p.CSV", pd.read_csv),
        ("p.tsv", pd.read_table),
        ("p.parquet", pd.read_parquet),
        ("p.pq", pd.read_parquet),
        ("p.txt", lambda name: pd.read_csv(name, sep=" ", header=None)),
    ],
)
def test_the_ending_sets_the_format_of_predictions(dbcd, name, read):
    dump_svmlight_file(TEST, TEST @ COEF > 0, "rows")
    dbcd("fit rows --model logistic -C 1 -o model")
    assert dbcd(f"predict model rows --method predict_proba -o {name}").err == ""
    assert_allclose(read(name), joblib.load("model").predict_proba(TEST))


@pytest.mark.parametrize(
    ("arguments", "code", "cause"),
    [
        ("predict model rows -o p.xlsx", 2, "cannot be written as .xlsx"),
        ("predict model rows -o p.csv.gz", 2, "cannot be written as .gz"),
        ("predict model rows -o p.joblib", 2, "cannot be written as .joblib"),
        ("predict model rows --format csv -o p.parquet", 2, "does not go with"),
        ("export model -o m.pmml", 1, "cannot be written as .pmml"),
        (f"fit rows {FIT}.onnx", 1, "cannot be written as .onnx"),
        (f"fit rows {FIT}.json", 1, "cannot be written as .json"),
        ("fit -o 2020.csv 2021.csv --target y --model lasso --alpha 1", 1, "written as .csv"),
        ("fit -o 2020 2021.csv --target y --model lasso --alpha 1", 1, "is not a model"),
        ("fit -o more.svm rows --model lasso --alpha 1", 1, "more.svm exists and is not a model"),
        ("export model -o rows", 1, "rows exists and is not a model"),
    ],
)
def test_a_wrong_name_is_refused_and_no_file_changes(dbcd, arguments, code, cause):
    for name in ("rows", "more.svm"):
        dump(TEST, name)
    for name in ("2020.csv", "2021.csv", "2020"):
        pd.DataFrame({"x": TEST[:, 1], "y": TEST @ COEF}).to_csv(name, index=False)
    dbcd(f"fit rows {FIT}")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert cause in dbcd(arguments, code).err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_parquet_goes_down_a_pipe_and_has_no_footer_after_an_error():
    def batches(form, fails):
        yield form.render(np.arange(3.0), {})
        if fails:
            raise ValueError("a bad row")

    for fails in (False, True):
        form, (outlet, inlet) = ParquetFormat(["prediction"]), os.pipe()
        with open(inlet, "wb") as pipe, suppress(ValueError):
            form.write(batches(form, fails), pipe)
        with open(outlet, "rb") as pipe:
            written = pipe.read()
        assert (written[:4], written.endswith(b"PAR1")) == (b"PAR1", not fails)
        assert fails or pd.read_parquet(io.BytesIO(written))["prediction"].tolist() == [0, 1, 2]


def test_a_model_replaces_an_empty_file_or_a_model(dbcd):
    Path("model.svm").touch()
    for sign in (1, -1):
        dump_svmlight_file(TEST, sign * TEST @ COEF, "rows")
        dbcd(f"fit rows {FIT}.svm")
        assert_allclose(joblib.load("model.svm").coef_, sign * COEF, atol=1e-4)
