"""What earlier releases stored still loads, predicts and resumes. `make.py` made the files."""

import json
import pickle
import shutil
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone, is_classifier

import dbcd_sklearn
from dbcd_sklearn import upgrades
from dbcd_sklearn.cli import main

HERE = Path(__file__).parent
RELEASES = sorted(path.parent for path in HERE.glob("*/recorded.npz"))
MODELS = sorted(HERE.glob("*/[A-Z]*.pkl"))
STEPS = sorted(HERE.glob("*/steps/*.pkl"))
TABLE_MODELS = sorted(HERE.glob("*/tables/*.joblib"))

# Some files hold scikit-learn's own steps, which warn under another version of it.
pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore::sklearn.exceptions.InconsistentVersionWarning"
)


def recorded(release):
    with np.load(release / "recorded.npz") as archive:
        return dict(archive)


def test_every_estimator_is_stored():
    public = {name for name in dbcd_sklearn.__all__ if hasattr(getattr(dbcd_sklearn, name), "fit")}
    assert {path.stem for path in MODELS} == public


@pytest.mark.parametrize("path", MODELS, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_stored_model_predicts_as_it_did_and_can_be_refitted(path):
    model, values = pickle.loads(path.read_bytes()), recorded(path.parent)
    assert type(model) is getattr(dbcd_sklearn, path.stem)
    X, methods = values["X"], [key for key in values if key.startswith(f"{path.stem}.")]
    assert methods
    for key in methods:
        result = getattr(model, key.split(".")[1])(X)
        if result.dtype.kind == "f":
            assert_allclose(result, values[key], rtol=1e-12, atol=1e-12)
        else:
            assert_array_equal(result, values[key])
    # Starting MPI here would leave it running in the process of every later test.
    again = clone(model)
    getattr(again, "estimator", again).set_params(backend=None)
    again.fit(
        X, values.get(f"target of {path.stem}", values["labels" if is_classifier(model) else "y"])
    )
    again, model = (getattr(each, "best_estimator_", each) for each in (again, model))
    assert_allclose(again.coef_, model.coef_, atol=0.05)


@pytest.mark.parametrize("file", sorted(HERE.glob("*/path.pkl")), ids=lambda p: p.parent.name)
def test_a_stored_path_gives_its_models(file):
    path, values = pickle.loads(file.read_bytes()), recorded(file.parent)
    assert_array_equal(path.scores, values["path.scores"])
    assert_allclose(path.model(path.best_index).predict_proba(values["X"]), values["path.best"])


@pytest.mark.parametrize("path", sorted(HERE.glob("*/offsets/*.pkl")), ids=lambda p: p.stem)
def test_a_model_that_does_not_record_its_offsets_keeps_an_offset_of_zero(path):
    stored, values = pickle.loads(path.read_bytes()), recorded(path.parents[1])
    for each in (stored, pickle.loads(pickle.dumps(stored))):
        model = each.model(-1) if path.stem == "path" else each
        predict, X = getattr(model, "predict_proba", model.predict), values["X"]
        assert_allclose(predict(X), values[f"{path.stem} with zero"], rtol=1e-12)
        found = predict(X, offset=values["offset"])
        assert_allclose(found, values[f"{path.stem} with its offset"], rtol=1e-12)


def test_a_model_of_a_later_format_is_refused():
    state = dbcd_sklearn.Lasso().__getstate__() | {"_format": upgrades.PICKLE_FORMAT + 1}
    with pytest.raises(ValueError, match="Upgrade dbcd-sklearn to load it"):
        dbcd_sklearn.Lasso().__setstate__(state)


@pytest.mark.parametrize("path", sorted(HERE.glob("*/pipeline.pkl")), ids=lambda p: p.parent.name)
def test_a_stored_pipeline_predicts_as_it_did(path):
    model, expected = pickle.loads(path.read_bytes()), recorded(path.parent)["pipeline.predict"]
    frame = pd.read_parquet(path.parent / "commands" / "train.parquet")
    assert_allclose(model.predict(frame), expected, rtol=1e-12)


@pytest.mark.parametrize("file", sorted(HERE.glob("*/command.json")), ids=lambda p: p.parent.name)
def test_a_stored_cache_is_written_again_and_gives_its_model(file, tmp_path, monkeypatch, capsys):
    for name in ("rows.csv", "model.joblib"):
        shutil.copy(file.with_name(name), tmp_path)
    shutil.copytree(file.with_name("cache"), tmp_path / "cache")
    monkeypatch.chdir(tmp_path)
    assert not main([*json.loads(file.read_text()), "-C", "1", "-v", "-o", "again.joblib"])
    assert "Writing the rows" in capsys.readouterr().err
    for model, tolerance in (("model.joblib", 1e-12), ("again.joblib", 1e-5)):
        assert not main(["predict", model, "rows.csv", "--method", "predict_proba", "-o", "found"])
        expected = np.loadtxt(file.with_name("probabilities.txt"))
        assert_allclose(np.loadtxt("found"), expected, atol=tolerance)


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_a_stored_checkpoint_resumes(release, tmp_path):
    values = recorded(release)
    folder = shutil.copytree(release / "checkpoint", tmp_path / "checkpoint")
    model = pickle.loads((release / "interrupted.pkl").read_bytes())
    model.set_params(checkpoint_dir=folder).fit(values["X"], values["labels"])

    assert list(folder.iterdir()) == [], "The fit did not know these files for its own."
    # The finished class is replayed to the bit, and the next starts where it was cut off.
    assert_array_equal(model.coef_[0], values["resumed.coef"][0])
    assert_allclose(model.history_[1]["objective"][0], values["resumed.start"], rtol=1e-9)
    assert_allclose(model.coef_, values["resumed.coef"], atol=1e-4)
    assert_allclose(model.intercept_, values["resumed.intercept"], atol=1e-4)


@pytest.mark.parametrize(
    "stored", sorted(HERE.glob("*/multinomial")), ids=lambda path: path.parent.name
)
def test_a_stored_checkpoint_of_many_outputs_resumes(stored, tmp_path):
    values, folder = recorded(stored.parent), shutil.copytree(stored, tmp_path / "checkpoint")
    model = pickle.loads((stored.parent / "interrupted-multinomial.pkl").read_bytes())
    model.set_params(checkpoint_dir=folder).fit(values["X"], values["labels"])
    assert list(folder.iterdir()) == []
    assert_allclose(model.history_["objective"][0], values["multinomial.start"], rtol=1e-9)


def test_every_step_is_stored():
    in_models = {type(joblib.load(path)[0]).__name__ for path in TABLE_MODELS}
    assert {path.stem for path in STEPS} | in_models == set(dbcd_sklearn.preprocessing.__all__)


@pytest.mark.parametrize("path", STEPS, ids=lambda path: f"{path.parts[-3]}-{path.stem}")
def test_a_stored_step_transforms_as_it_did_and_can_be_refitted(path):
    step, values = pickle.loads(path.read_bytes()), recorded(path.parents[1])
    assert type(step) is getattr(dbcd_sklearn.preprocessing, path.stem)
    assert step.backend.partition == "samples"
    X = values[f"input of {path.stem}"]
    for result in (step.transform(X), clone(step).set_params(backend=None).fit_transform(X)):
        dense = result.toarray() if sparse.issparse(result) else result
        assert_allclose(dense, values[f"output of {path.stem}"], rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("path", sorted(HERE.glob("*/backend.pkl")), ids=lambda p: p.parent.name)
def test_a_stored_backend_keeps_its_options(path):
    expected = dbcd_sklearn.MPIBackend(None, "features", "torus", True, 3, 1e-4, 1e8)
    assert pickle.loads(path.read_bytes()).get_params() == expected.get_params()


@pytest.mark.parametrize("folder", sorted(HERE.glob("*/matrix")), ids=lambda p: p.parent.name)
def test_a_stored_matrix_has_its_values(folder):
    expected = sparse.load_npz(folder.with_suffix(".npz")).toarray()
    assert_array_equal(dbcd_sklearn.matrices.load(folder).tocsr().toarray(), expected)


@pytest.mark.parametrize("path", TABLE_MODELS, ids=lambda path: f"{path.parts[-3]}-{path.stem}")
def test_a_stored_model_of_every_type_of_column_predicts_as_it_did(path, capsys):
    kind, ending = path.stem.split("-")
    assert not main(["predict", str(path), str(path.with_name(f"rows.{ending}"))])
    out, err = capsys.readouterr()
    found, expected = out.split(), path.with_suffix(".txt").read_text().split()
    if kind == "classifier":
        assert found == expected
    else:
        assert_allclose(np.array(found, float), np.array(expected, float), rtol=1e-9)
    assert not err
    assert not main(["show", str(path)])
    assert "Texts: 'review'" in capsys.readouterr().out


@pytest.mark.parametrize(
    "path",
    [path for path in TABLE_MODELS if path.stem == "regressor-parquet"],
    ids=lambda path: path.parts[-3],
)
def test_a_stored_model_of_every_type_of_column_can_be_saved_again_and_exported(path, tmp_path):
    frame = dbcd_sklearn.datasets.load_table(path.with_name("rows.parquet"), "y")[0]
    again, plain = tmp_path / "again.joblib", tmp_path / "plain.joblib"
    joblib.dump(joblib.load(path), again)
    assert not main(["export", str(again), "-o", str(plain)])
    expected = joblib.load(path).predict(frame)
    assert_array_equal(joblib.load(again).predict(frame), expected)
    assert_allclose(joblib.load(plain).predict(frame), expected, atol=1e-6)

    model = joblib.load(again)
    assert_array_equal(
        model.fit(frame, expected).predict(frame), clone(model).fit(frame, expected).predict(frame)
    )


def test_a_stored_model_of_a_table_predicts_as_it_did(tmp_path):
    """Made by `dbcd fit reviews.csv --target stars --text review --model lasso --alpha 0.01`."""
    if np.lib.NumpyVersion(np.__version__) < "1.26.1":
        pytest.skip("This NumPy cannot read the pickles of NumPy 2.")
    stored, result = HERE / "tables", tmp_path / "predictions.txt"
    files = [str(stored / name) for name in ("model.joblib", "reviews.csv")]
    assert not main(["predict", *files, "-o", str(result)])
    assert_allclose(np.loadtxt(result), np.loadtxt(stored / "predictions.txt"), rtol=1e-9)
