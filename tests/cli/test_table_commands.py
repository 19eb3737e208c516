"""`dbcd fit`, `predict` and `show` on tables."""

import subprocess
import sys
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from launch import mpirun
from numpy.testing import assert_allclose
from sklearn import linear_model
from sklearn.compose import make_column_transformer
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.impute import MissingIndicator, SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from dbcd_sklearn import Lasso
from dbcd_sklearn.cli import files

RNG = np.random.default_rng(0)
N = 150
FRAME = pd.DataFrame(
    {
        "area": np.where(RNG.random(N) < 0.1, np.nan, RNG.normal(80, 20, N)),
        "country": np.sort(RNG.choice(["CH", "FR", "NA", ""], N)),
        "zip": RNG.choice([1000, 2000, 3000], N),
        "note": [" ".join(RNG.choice(["sunny", "dark", "near", "park"], 3)) for _ in range(N)],
    }
)
PRICE = FRAME["area"].fillna(60) + 90 * (FRAME["country"] == "NA") + RNG.normal(size=N)
PRICE += 9 * (FRAME["zip"] == 2000) - 25 * FRAME["note"].str.contains("dark")
FIT = "--target price --text note --category zip --model elastic-net --alpha 0.01 --tol 1e-13"


@pytest.fixture(autouse=True)
def tables(in_scratch_folder):
    FRAME.assign(price=PRICE).to_csv("train.csv", index=False)
    FRAME.assign(price=PRICE).to_parquet("train.parquet")


@pytest.fixture(scope="module")
def expected():
    """The documented treatment, from scikit-learn's parts."""
    columns = make_column_transformer(
        (make_pipeline(StandardScaler(), SimpleImputer(strategy="constant")), ["area"]),
        (MissingIndicator(), ["area"]),
        (OneHotEncoder(handle_unknown="ignore"), ["country", "zip"]),
        (TfidfVectorizer(), "note"),
    )
    return make_pipeline(columns, linear_model.ElasticNet(0.01, tol=1e-13)).fit(FRAME, PRICE)


def numbers(text):
    return np.loadtxt(text.splitlines())


@pytest.mark.parametrize("train", ["train.csv", "train.parquet"])
def test_the_model_is_that_of_scikit_learns_pipeline(dbcd, expected, train):
    assert dbcd(f"fit {train} {FIT} -o model") == ("", "")
    assert_allclose(joblib.load("model").predict(FRAME), expected.predict(FRAME), atol=1e-3)
    for test in ("train.csv", "train.parquet"):
        out, err = dbcd(f"predict model {test} -v")
        assert_allclose(numbers(out), expected.predict(FRAME), atol=1e-3)
        error = float(err.split()[-1])
        assert error == pytest.approx(np.mean((expected.predict(FRAME) - PRICE) ** 2), rel=1e-3)


def test_predict_matches_columns_by_name_and_keeps_their_types(dbcd, expected):
    dbcd(f"fit train.csv {FIT} -o model")
    Path("new.csv").write_text("Note;id;zip;area;country\ndark;7;2000.0;71,5;NA\n;8;4000;;NA\n")
    out, err = dbcd("predict model new.csv")
    rows = pd.DataFrame(
        [[71.5, "NA", 2000, "dark"], [np.nan, "NA", 4000, ""]], columns=FRAME.columns
    )
    assert_allclose(numbers(out), expected.predict(rows), atol=1e-3)
    assert err == "dbcd: note: categories that were not seen in training are ignored: 1 in 'zip'.\n"


def test_show_names_the_largest_coefficients(dbcd, expected):
    dbcd(f"fit train.csv {FIT} -o model")
    out = dbcd("show model --top 1").out
    for words in ("ElasticNet", "alpha=0.01", "Target: 'price'", "Categories: 'country', 'zip'"):
        assert words in out
    assert f"Duality gap: {joblib.load('model')[-1].dual_gap_:.3g}, converged" in out
    *names, coefficient = out.splitlines()[-3].split()
    assert names == ["country", "NA"]
    assert float(coefficient) == pytest.approx(expected[-1].coef_.max(), abs=1e-3)
    assert out.split()[-5:] == ["(3", "more)", "(3", "more", "columns)"]


def test_show_gives_a_chosen_strength_once_and_no_placeholders(dbcd):
    dbcd("fit train.csv --target zip --text note --model logistic-regression-cv --cv 2 -o model")
    out = dbcd("show model").out
    assert f"Chosen: C={joblib.load('model')[-1].C:.6g}\n" in out
    assert "'warn'" not in out


def test_show_gives_an_svmlight_model_the_files_indices(dbcd):
    Path("data.svm").write_text("1 1:1\n2 2:1\n3 3:1\n" * 5)
    dbcd("fit data.svm --model svc -C 1 -o model")
    sections = dbcd("show model --top 1").out.split("Coefficients for class ")[1:]
    assert [(text[0], text.split("feature ")[1][0]) for text in sections] == [(k, k) for k in "123"]


def test_labels_stay_as_they_are_and_rows_without_one_are_left_out(dbcd):
    labels = np.where(FRAME["country"] == "NA", "v1.0", "NA")
    FRAME.assign(kind=["", *labels[1:]]).to_csv("kinds.csv", index=False)
    err = dbcd("fit kinds.csv --target kind --ignore note --model svc -C 1 -o model").err
    assert "left out: 1 of them, from kinds.csv, line 2" in err
    out, err = dbcd("predict model kinds.csv -v")
    assert out.split() == labels.tolist()
    assert "Accuracy against the files' labels: 1\n" in err


def test_times_are_numbers_and_a_column_is_a_group(dbcd):
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(N), "D")
    FRAME[["zip"]].assign(day=days, empty=np.nan, y=np.arange(N)).to_csv("days.csv", index=False)
    dbcd(
        "fit days.csv --target y --category zip --model group-lasso --alpha 0.01 -o model --float32"
    )
    assert joblib.load("model")[-1].groups.tolist() == [0, 1, 1, 1]
    Path("new.csv").write_text("day,zip,empty\n25/01/2024,1000,any\n")
    assert float(dbcd("predict model new.csv").out) == pytest.approx(24, abs=0.1)


def test_a_pipeline_from_python_reads_its_columns(dbcd):
    X = FRAME[["zip"]].assign(area=FRAME["area"].fillna(0))
    X[["area", "zip"]].to_csv("new.csv")
    joblib.dump(model := make_pipeline(StandardScaler(), Lasso(0.1)).fit(X, PRICE), "model")
    assert_allclose(numbers(dbcd("predict model new.csv --trust").out), model.predict(X))
    assert dbcd("show model --top 1 --trust").out.splitlines()[-2].split()[0] in X


def test_a_long_read_shows_progress(dbcd, monkeypatch):
    monkeypatch.setattr(files, "_PROGRESS_SECONDS", 0)
    Path("data.svm").write_text("1 1:1\n2 2:1\n")
    assert "150 rows so far" in dbcd(f"fit train.parquet {FIT} -o model -v").err
    assert "2 rows so far" in dbcd("fit data.svm --model lasso --alpha 1 -o model -v").err


def test_the_same_table_finds_its_checkpoint(dbcd, monkeypatch):
    monkeypatch.setenv("DBCD_CHECKPOINT_SECONDS", "0")
    with monkeypatch.context() as patch:
        patch.setattr(joblib, "dump", None)
        dbcd(f"fit train.csv {FIT} --checkpoint saved -o model", 1)
    assert list(Path("saved").iterdir())
    dbcd(f"fit train.csv {FIT} --checkpoint saved -o model")
    assert not list(Path("saved").iterdir())


def test_ranks_find_the_checkpoint_of_one_process(dbcd, monkeypatch):
    monkeypatch.setattr(joblib, "dump", None)
    dbcd(f"fit train.csv {FIT} --checkpoint saved -o model", 1)
    assert list(Path("saved").iterdir())
    arguments = f"fit train.parquet {FIT} --checkpoint saved -o model".split()
    assert mpirun(3, ["-m", "dbcd_sklearn", *arguments]).returncode == 0
    # A fit removes only the file with its own key.
    assert not list(Path("saved").iterdir())


def test_predict_refuses_another_unit(dbcd):
    Path("data.csv").write_text("mass,y\n1 kg,1\n2 kg,2\n3 kg,3\n")
    dbcd("fit data.csv --target y --model lasso --alpha 1e-9 -o model")
    for mass in ("4 kg", "4"):
        Path("new.csv").write_text(f"mass\n{mass}\n")
        assert float(dbcd("predict model new.csv").out) == pytest.approx(4)
    Path("new.csv").write_text("mass\n4000 g\n")
    assert "has the unit 'g', but the column is in 'kg'" in dbcd("predict model new.csv", 1).err


@pytest.mark.parametrize(
    ("arguments", "code", "cause"),
    [
        ("fit train.csv", 1, "A table needs --target"),
        ("fit train.parquet", 1, "A table needs --target"),
        ("fit train.csv --text note", 2, "--text is for tables"),
        ("fit train.csv --no-quotes", 2, "--no-quotes is for tables"),
        ("fit train.csv --keep-totals", 2, "--keep-totals is for tables"),
        ("fit train.csv --header-line 2", 2, "--header-line is for tables"),
        ("fit train.csv --target price --zero-based no", 2, "--zero-based is for svmlight"),
        ("fit train.csv --target price --text price", 2, "given to two"),
        ("fit train.csv --target price --category price", 2, "its target is no --category"),
        ("fit train.csv --target price --number zip --category zip", 2, "given to two"),
        ("fit train.csv --target prize", 1, "train.csv, line 1: there is no column 'prize'"),
        ("fit train.csv --target price --ignore notes", 1, "no column 'notes'. Is it 'note'?"),
        ("fit train.csv --target note", 1, "is not a number. For classes, choose a classifier"),
        ("fit infinite.csv --target y", 1, "line 3: column 'x' holds an infinite number"),
        ("fit infinite.csv --target y --ignore x", 1, "no column to learn from"),
        ("fit header.csv --target y", 1, "no rows in header.csv"),
        ("fit lists.parquet --target y", 1, "Column 'x' holds neither"),
        ("fit . --target y", 1, "among the input files"),
        ("predict model infinite.csv", 1, "line 1: there is no column 'area'"),
        ("predict model words.csv", 1, "line 2: 'big' in column 'area' is not a number"),
        ("predict model train.csv --zero-based no", 2, "model was fitted on tables"),
    ],
)
def test_errors_are_one_line_and_write_nothing(dbcd, arguments, code, cause):
    dbcd(f"fit train.csv {FIT} -o model")
    Path("infinite.csv").write_text("x,y\n1,1\n1e999,2\n")
    Path("header.csv").write_text("x,y\n")
    Path("words.csv").write_text("area,country,zip,note\nbig,CH,1,a\n")
    pd.DataFrame({"x": [[1], [2]], "y": [1, 2]}).to_parquet("lists.parquet")
    out, err = dbcd(f"{arguments} -o out" + " --model lasso" * arguments.startswith("fit"), code)
    assert (out, err.count("\n")) == ("", 1)
    assert cause in err
    assert not Path("out").exists()


WITHOUT_MPI = """
import sys
sys.modules["mpi4py"] = None
import joblib, pandas
print(*joblib.load("model").predict(pandas.read_parquet("train.parquet")), sep="\\n")
"""


def test_ranks_fit_and_predict_as_one_process_does(expected):
    # The empty rows leave the last rank without data.
    content = Path("train.csv").read_text()
    Path("train.csv").write_text(content + "\n" * len(content))
    fitted = mpirun(3, ["-m", "dbcd_sklearn", *f"fit train.csv {FIT} -o model".split()])
    assert (fitted.returncode, fitted.stderr) == (0, "")
    run = mpirun(3, ["-m", "dbcd_sklearn", "predict", "model", "train.csv"])
    assert_allclose(numbers(run.stdout), expected.predict(FRAME), atol=1e-3)
    alone = subprocess.check_output([sys.executable, "-c", WITHOUT_MPI], text=True, timeout=60)
    assert_allclose(numbers(alone), expected.predict(FRAME), atol=1e-3)


def test_several_targets(dbcd):
    table = pd.DataFrame({"a": PRICE, "x": FRAME["zip"], "b": FRAME["zip"] / 100 + PRICE})
    table.to_csv("tasks.csv", index=False)
    Path("gaps.csv").write_text(Path("tasks.csv").read_text() + ",5,6\n")
    fit = "fit tasks.csv --model multi-task-lasso --alpha 1 --tol 1e-12 -o model --target"
    assert "left out: 1 of them" in dbcd(f"{fit.replace('tasks.csv', 'gaps.csv')} b,A").err
    scaled = StandardScaler().fit_transform(table[["x"]])
    expected = linear_model.MultiTaskLasso(tol=1e-12).fit(scaled, table[["b", "a"]])
    assert_allclose(
        numbers(dbcd("predict model tasks.csv").out), expected.predict(scaled), rtol=1e-6
    )
    assert "Coefficients for target 'b'" in dbcd("show model").out
    assert "no column 'c'" in dbcd(f"{fit} a,c", code=1).err
    assert "--target twice" in dbcd(f"{fit} a,a", code=2).err
