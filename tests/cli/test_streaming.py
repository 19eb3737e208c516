"""Files that are read in many batches, and rows that are kept on disk."""

import os
import shutil
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.datasets import dump_svmlight_file

from dbcd_sklearn import Lasso
from dbcd_sklearn.datasets import load_table, text
from dbcd_sklearn.datasets.tables import layout, records
from dbcd_sklearn.preprocessing import batches

RNG = np.random.default_rng(0)
N = 60
FRAME = pd.DataFrame(
    {
        "x": np.where(RNG.random(N) < 0.2, np.nan, RNG.normal(size=N).round(3)),
        "city": RNG.choice(["Bern", "Lyon", "5.0", "5", None], N),
        "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(RNG.integers(90, size=N), "D"),
        "note": [" ".join(RNG.choice(["sunny", "dark", "near"], 2)) for _ in range(N)],
        "y": RNG.normal(size=N).round(3),
    }
)
FIT = "--target y --text note --model lasso --alpha 0.01 --tol 1e-12"


@pytest.fixture(autouse=True)
def small_batches(in_scratch_folder, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 200)
    monkeypatch.setattr(layout, "TOP_BYTES", 400)
    monkeypatch.setattr(records, "_BATCH_ROWS", 4)
    monkeypatch.setattr(batches, "_SPARE_VALUES", 0)
    FRAME.to_csv("a.csv", index=False)
    FRAME.to_parquet("a.parquet", row_group_size=16)


def numbers(out):
    return np.loadtxt(out.splitlines())


@pytest.mark.parametrize("options", ["a.csv", "a.parquet", "a.parquet a.csv --cache cache"])
def test_batches_give_the_model_of_the_whole_frame(dbcd, options):
    assert dbcd(f"fit {options} {FIT} -o model").err == ""
    model, files = joblib.load("model"), options.split(" --")[0]
    X, y = load_table(files.split(), "y")
    expected = clone(model).fit(X, y)
    assert_array_equal(model[0].get_feature_names_out(), expected[0].get_feature_names_out())
    assert (model[0].transform(X) != expected[0].transform(X)).nnz == 0
    assert_allclose(model.predict(X), expected.predict(X), atol=1e-5)
    assert_array_equal(numbers(dbcd(f"predict model {files}").out), model.predict(X))


@pytest.mark.parametrize(
    ("first", "later", "kind", "reads_again"),
    [
        ("1", "u", "categories", True),
        ("", "u", "categories", True),
        ("NA", "2.5", "numbers", True),
        ("3", "$5", "numbers", True),
        ("u", "v", "categories", False),
        ("1", "2.5", "numbers", True),
    ],
)
def test_a_column_is_what_most_of_all_its_rows_are(dbcd, first, later, kind, reads_again):
    FRAME.assign(c=[first] * 20 + [later] * 40).to_csv("a.csv", index=False)
    assert ("Reading again" in dbcd(f"fit a.csv {FIT} -o model -v").err) == reads_again
    encoder, (X, _) = joblib.load("model")[0], load_table("a.csv", "y")
    assert "c" in getattr(encoder, kind)
    assert (encoder.transform(X) != clone(encoder).fit_transform(X)).nnz == 0


def test_a_slip_in_the_first_rows_of_numbers_is_named(dbcd):
    FRAME.assign(c=["u"] * 10 + ["1"] * 50).to_csv("a.csv", index=False)
    assert "a.csv, line 2: 'u' in column 'c'" in dbcd(f"fit a.csv {FIT} -o model", 1).err


def test_predict_holds_back_the_end_of_a_file(dbcd):
    dbcd(f"fit a.csv {FIT} -o model")
    rows, gap = Path("a.csv").read_text(), ",,,,\n" * 90
    totals = f",Total,,,{FRAME['y'].sum()}\n"
    Path("b.csv").write_text(rows + gap + totals + gap)
    assert dbcd("predict model b.csv").out == dbcd("predict model a.csv").out
    Path("b.csv").write_text(rows + gap + "1,Bern,,,\n" + gap)
    assert len(numbers(dbcd("predict model b.csv").out)) == N + 91


def test_a_late_fault_leaves_the_output_as_it_was(dbcd):
    dbcd(f"fit a.csv {FIT} -o model")
    Path("out").write_text("before")
    Path("b.csv").write_text(Path("a.csv").read_text() + "5%,Bern,,,\n")
    assert "b.csv, line 62" in dbcd("predict model b.csv -o out", 1).err
    assert Path("out").read_text() == "before"
    assert sorted(os.listdir()) == ["a.csv", "a.parquet", "b.csv", "model", "out"]


def test_the_cache_is_used_while_files_and_options_are_unchanged(dbcd):
    FRAME.assign(y=[None, *np.where(FRAME["y"][1:] > 0, "up", "down")]).to_csv("a.csv", index=False)
    fit = "fit a.csv --target y --text note --model svc -C 1 --cache deep/cache -v -o"
    assert "Reading" in dbcd(f"{fit} first").err
    err = dbcd(f"{fit} second -C 1").err
    assert ("Reading" in err, "are left out: 1 of them" in err) == (False, True)
    first, second = joblib.load("first"), joblib.load("second")
    assert_array_equal(first.decision_function(FRAME), second.decision_function(FRAME))
    assert second.classes_.tolist() == ["down", "up"]

    assert "Reading" in dbcd(f"{fit} model --min-count 2").err
    status = os.stat("a.csv")
    Path("a.csv").write_text(Path("a.csv").read_text().replace("Lyon", "Metz"))
    os.utime("a.csv", ns=(status.st_atime_ns, status.st_mtime_ns))
    assert "Reading" in dbcd(f"{fit} model --min-count 2").err
    assert "Metz" in joblib.load("model")[0].categories_[0]


@pytest.mark.parametrize("pattern", ["*.bin", "*.json"])
def test_a_cut_cache_is_named_and_written_again(dbcd, pattern):
    dbcd(f"fit a.csv {FIT} --cache cache -o first")
    (path,) = Path("cache").rglob(pattern)
    path.write_bytes(path.read_bytes()[:100])
    assert f"{path} is cut" in dbcd(f"fit a.csv {FIT} --cache cache -o model").err
    assert_array_equal(joblib.load("model")[-1].coef_, joblib.load("first")[-1].coef_)


def test_a_cache_needs_a_folder_of_its_own(dbcd):
    Path("rows").mkdir()
    shutil.copy("a.csv", "rows")
    assert "among the input files" in dbcd(f"fit rows {FIT} --cache rows/cache -o model", 1).err
    assert "cannot be the folder" in dbcd(f"fit a.csv {FIT} --cache a.parquet -o model", 1).err
    assert "can be read again" in dbcd(f"fit /dev/null {FIT} --cache cache -o model", 1).err


def test_svmlight_rows_stream_and_are_cached(dbcd):
    X = RNG.random((N, 9)) * (RNG.random((N, 9)) < 0.5)
    dump_svmlight_file(X, FRAME["y"], "a.svm", zero_based=False)
    expected = Lasso(0.01, tol=1e-12).fit(X, FRAME["y"]).predict(X)
    for reads in (True, False):
        err = dbcd("fit a.svm --model lasso --alpha 0.01 --tol 1e-12 --cache cache -o model -v").err
        assert ("Reading" in err) == reads
        assert_allclose(numbers(dbcd("predict model a.svm").out), expected, atol=1e-5)
