"""The command's stored models print what they did. `make_commands.py` made the files."""

import json
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dbcd_sklearn.cli import main
from dbcd_sklearn.cli.models import MODELS

RECORDS = [
    pytest.param(file.parent, name, record["outputs"], id=f"{file.parts[-3]}-{name}")
    for file in sorted(Path(__file__).parent.glob("*/commands/commands.json"))
    for name, record in json.loads(file.read_text()).items()
]
WITH_FRAMES = [each for each in RECORDS if "new.parquet" in " ".join(each.values[2])]

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def assert_printed(found, printed, name):
    tolerance = 1e-5 if name == "elastic-net" else 1e-9  # That one has features of float32.
    expected = np.array(printed.split())
    if expected[0].isalpha():
        assert_array_equal(np.ravel(found), expected)
    else:
        assert_allclose(np.ravel(found).astype(float), expected.astype(float), tolerance, 1e-12)


def test_every_model_of_the_command_is_stored():
    files = Path(__file__).parent.glob("*/commands/commands.json")
    fits = [each["fit"].split() for file in files for each in json.loads(file.read_text()).values()]
    assert {words[words.index("--model") + 1] for words in fits} == set(MODELS)


@pytest.mark.parametrize(("folder", "name", "outputs"), RECORDS)
def test_the_command_prints_what_it_did(folder, name, outputs, monkeypatch, capsys):
    monkeypatch.chdir(folder)
    for command, printed in outputs.items():
        assert not main(command.split())
        found = capsys.readouterr().out
        if command.startswith("evaluate"):
            found, expected = json.loads(found), json.loads(printed)
            assert {key: found[key] for key in expected} == pytest.approx(expected, rel=1e-5)
        else:
            assert_printed(found.split(), printed, name)


@pytest.mark.parametrize(("folder", "name", "outputs"), WITH_FRAMES)
def test_a_model_and_its_export_predict_a_frame_as_the_command_did(folder, name, outputs, tmp_path):
    path, frame = folder / f"{name}.joblib", pd.read_parquet(folder / "new.parquet")
    assert not main(["export", str(path), "-o", str(tmp_path / "plain")])
    models = joblib.load(path), joblib.load(tmp_path / "plain")
    for command, printed in outputs.items():
        words = command.split()
        if words[0] == "predict" and words[2] == "new.parquet":
            for model in models:
                assert_printed(getattr(model, (words[4:] or ["predict"])[0])(frame), printed, name)
