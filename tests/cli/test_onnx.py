"""ONNX Runtime predicts as `dbcd predict` does."""

import pickle
import subprocess
import sys
from pathlib import Path

import joblib
import numpy as np
import onnx
import onnxruntime
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from policies import NEW, TRAIN, fit, predicted
from sklearn.datasets import dump_svmlight_file
from sklearn.pipeline import make_pipeline

from dbcd_sklearn import (
    LinearRegression,
    LogisticRegression,
    PoissonRegressor,
    RidgeClassifier,
    RidgeClassifierCV,
    RidgeCV,
    SparseLogisticRegression,
)
from dbcd_sklearn.preprocessing import TableEncoder

INPUTS = {name: NEW[name].to_numpy(float) for name in ("age", "size", "years")}
INPUTS |= {name: NEW[name].astype(str).to_numpy(object) for name in ("town", "zip")}
INPUTS["start"] = (NEW["start"] - pd.Timestamp(0)).dt.total_seconds().to_numpy()
X = np.random.default_rng(0).normal(size=(60, 5))
LABELS = np.digitize(X[:, 0] + X[:, 3], [-1, 1])
SERVER = """
import pickle, sys
sys.modules["dbcd_sklearn"] = None
import onnxruntime
inputs = pickle.load(sys.stdin.buffer)
sessions = map(onnxruntime.InferenceSession, sys.argv[1:])
pickle.dump([session.run(["predict"], inputs)[0] for session in sessions], sys.stdout.buffer)
"""


def served(dbcd, inputs):
    """Export the model, and give each of the graph's outputs."""
    dbcd("export model -o model.onnx")
    onnx.checker.check_model("model.onnx", full_check=True)
    settings = onnxruntime.SessionOptions()
    settings.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession("model.onnx", settings)
    assert {each.name for each in session.get_inputs()} == set(inputs)
    names = [each.name for each in session.get_outputs()]
    return dict(zip(names, session.run(None, inputs), strict=True))


def assert_same(found, expected, tolerance=1e-12):
    assert found.shape == expected.shape
    if found.dtype.kind == "f":
        assert_allclose(found, expected, rtol=tolerance, atol=tolerance)
    else:
        assert_array_equal(found, expected)


def test_a_process_without_this_package_predicts_as_the_command_does(dbcd):
    models = {
        "yes": "logistic -C 1",
        "amount": "lasso --alpha 0.01",
        "count": "poisson --alpha 0.1",
    }
    expected = []
    for target, options in models.items():
        fit(dbcd, target, options)
        assert "'start' as seconds since 1970" in dbcd(f"export model -o {target}.onnx").err
        expected.append(predicted(dbcd))
    command = [sys.executable, "-c", SERVER, *(f"{target}.onnx" for target in models)]
    found = pickle.loads(subprocess.check_output(command, input=pickle.dumps(INPUTS)))
    for pair in zip(found, expected, strict=True):
        assert_same(*pair)


@pytest.mark.parametrize(
    ("target", "options", "n_outputs"),
    [
        ("yes", "logistic-regression -C 1 --exposure years", 3),
        ("grade", "logistic-regression -C 1 --min-count 12", 3),
        ("grade", "logistic -C 0.3 --min-count 12", 3),
        ("grade", "svc -C 0.1", 2),
        ("grade", "ridge-classifier --alpha 1", 2),
        ("amount", "linear", 1),
        ("count", "poisson --alpha 0.02 --l1-ratio 1 --exposure years --min-count 12", 1),
        ("amount", "lasso --alpha 100", 1),
        ("amount", "elastic-net --alpha 0.01 --float32", 1),
        ("amount", "cox --alpha 0.01", 1),
        ("amount,count", "multi-task-lasso --alpha 0.05", 1),
    ],
)
def test_each_output_is_that_of_its_method(dbcd, target, options, n_outputs):
    fit(dbcd, target, options)
    outputs = served(dbcd, INPUTS)
    assert len(outputs) == n_outputs
    for method, found in outputs.items():
        assert_same(found, predicted(dbcd, method), 1e-5 if "float32" in options else 1e-12)


def test_a_level_without_weight_does_not_fall_among_the_rare(dbcd):
    fit(dbcd, "amount", "lasso --alpha 0.01 --min-count 12")
    model = joblib.load("model")
    model[-1].coef_ = (model[0].get_feature_names_out() == "town is rare") * 1.0
    joblib.dump(model, "model")
    found = served(dbcd, INPUTS)["predict"] - model[-1].intercept_
    assert_allclose(found, NEW["town"].isin(["Sion", "Chur", "Paris"]), atol=1e-12)


@pytest.mark.parametrize("options", ["", "--category town"])
def test_spellings_count_as_they_do_in_a_file(dbcd, options):
    fit(dbcd, "amount", f"elastic-net --l1-ratio 0 --alpha 0.01 {options}")
    towns = ["bErN", "ZÜRICH", "zürich", "st. gall.", "#N/A", "NA", "Zurich", "Lyon"]
    codes = ["1000.0", "01000", "2000", "", "-999", "3000", "x", "1e3"]
    NEW[:8].assign(town=towns, zip=codes).to_csv("new.csv", index=False)
    inputs = {name: values[:8] for name, values in INPUTS.items()}
    inputs |= {"town": np.array(towns, object), "zip": np.array(codes, object)}
    assert_same(served(dbcd, inputs)["predict"], predicted(dbcd))


@pytest.mark.parametrize("options", ["logistic -C 0.2", "svc -C 1", "lasso --alpha 100"])
def test_an_svmlight_model_takes_one_matrix(dbcd, options):
    dump_svmlight_file(X, LABELS, "rows", zero_based=False)
    dbcd(f"fit rows --model {options} -o model")
    for method, found in served(dbcd, {"features": X}).items():
        out = dbcd(f"predict model rows --method {method}").out
        assert_same(found, np.loadtxt(out.splitlines()))


@pytest.mark.parametrize(
    ("model", "y", "weights"),
    [
        (SparseLogisticRegression(), (X[:, :3] > 0) * 1, None),
        (SparseLogisticRegression(), LABELS, LABELS != 1),
        (LogisticRegression(), LABELS, LABELS != 1),
        (LogisticRegression(), LABELS > 0, None),
    ],
)
def test_a_model_from_python_takes_its_frames_columns(dbcd, model, y, weights):
    frame = pd.DataFrame(X, columns=["v0", "v1", "a b", "score", "é"])
    joblib.dump(model.fit(frame, y, sample_weight=weights), "model")
    # Far from the training rows, the sigmoids of all classes may underflow.
    rows = pd.concat([frame, 1000 * frame])
    for method, found in served(dbcd, {name: rows[name].to_numpy() for name in rows}).items():
        assert_same(found, getattr(model, method)(rows), 1e-10)


@pytest.mark.parametrize(
    ("estimator", "target"),
    [
        (LinearRegression(), "amount"),
        (RidgeCV(), ["amount", "count"]),
        (RidgeClassifier(), "yes"),
        (RidgeClassifierCV(), "grade"),
    ],
)
def test_a_pipeline_that_chose_its_columns_is_shown_and_exported(dbcd, estimator, target):
    names = ["town", "size", "start"]
    model = make_pipeline(TableEncoder(), estimator).fit(TRAIN[names], TRAIN[target])
    joblib.dump(model, "model")
    dbcd("export model -o plain")
    for method, found in served(dbcd, {name: INPUTS[name] for name in names}).items():
        assert_same(found, getattr(model, method)(NEW))
        assert_same(found, getattr(joblib.load("plain"), method)(NEW))
    out = dbcd("show model").out
    assert "Categories: 'town'" in out
    assert "(per day)" in out


def test_what_onnx_cannot_express_is_refused_and_the_file_stays(dbcd):
    Path("model.onnx").write_text("earlier\nmodel\n")
    fit(dbcd, "amount", "lasso --alpha 0.01", text=True)
    assert "words, which the model needs for 'note'" in dbcd("export model -o model.onnx", 1).err
    TRAIN[["size", "amount"]].rename(columns={"size": "predict"}).to_csv("a.csv", index=False)
    dbcd("fit a.csv --target amount --model lasso --alpha 0.01 -o model")
    assert "column 'predict'" in dbcd("export model -o model.onnx", 1).err
    joblib.dump(PoissonRegressor().fit(X, LABELS, offset=X[:, 1]), "model")
    assert "fitted with an offset" in dbcd("export model -o model.onnx", 1).err
    assert [path.read_text() for path in Path().glob("*onnx*")] == ["earlier\nmodel\n"]


def test_a_missing_extra_is_named(dbcd, monkeypatch):
    joblib.dump(LogisticRegression().fit(X, LABELS), "model")
    monkeypatch.setitem(sys.modules, "onnx", None)
    for name in ("model", "graph"):
        monkeypatch.delitem(sys.modules, f"dbcd_sklearn.cli.onnx.{name}", raising=False)
    assert "the extra `onnx`" in dbcd("export model -o model.onnx", 1).err
    assert not Path("model.onnx").exists()
