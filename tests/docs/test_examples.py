"""Each example runs, and shows what it says that it shows."""

import runpy
import subprocess
import sys
from pathlib import Path

import joblib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from launch import mpirun
from sklearn import linear_model
from sklearn.datasets import load_diabetes

EXAMPLES = Path(__file__).parents[2] / "examples"

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")


@pytest.fixture
def run(monkeypatch):
    """Run an example and return its variables. Showing a figure renders it."""
    monkeypatch.setattr(plt, "show", lambda: plt.gcf().canvas.draw())
    return lambda name: runpy.run_path(str(EXAMPLES / name), run_name="__main__")


def test_text_pipeline(run):
    result = run("text_pipeline.py")
    assert result["accuracy"] > 0.85
    assert np.mean(result["classifier"].coef_ != 0) < 0.01


def test_path_cv(run):
    result = run("path_cv.py")
    theirs = linear_model.Lasso(result["model"].alpha_, tol=1e-10).fit(result["X"], result["y"])
    assert result["kept"] == np.array(result["names"])[theirs.coef_ != 0].tolist()
    assert len(result["right"].lines) == 10 + 1


def test_group_selection(run):
    result = run("group_selection.py")
    found = {name: set(result["groups"][coef != 0]) for name, coef in result["coefs"].items()}
    assert found["GroupLasso"] == found["truth"] < found["Lasso"]


def test_claim_counts(run):
    result = run("claim_counts.py")
    assert result["factors"][:2] == pytest.approx([1.4, 1.96], rel=0.1)
    assert np.flatnonzero(result["factors"][3:] > 1.2).tolist() == [0, 1, 2]
    assert result["expected"].sum() == pytest.approx(result["claims"].sum(), rel=0.01)


def test_survival(run):
    result = run("survival.py")
    assert result["strongest"].tolist() == result["causal"]
    assert result["concordance"] > 0.65
    assert len(result["path"].strengths) < 40


def test_search_tau(run):
    result = run("search_tau.py")
    assert np.isfinite(result["speeds"]).all()
    assert result["passes"][0] < result["passes"][-1]
    assert (np.diff(result["exchanges"]) < 0).all()


def test_mpi_fit():
    result = mpirun(2, ["-m", "mpi4py", EXAMPLES / "mpi_fit.py"])
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("2 ranks reached") == 1
    assert f"selected features: {list(range(20))}" in result.stdout


def test_mpi_text(tmp_path):
    result = mpirun(2, ["-m", "mpi4py", EXAMPLES / "mpi_text.py"], timeout=120, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert float(result.stdout.splitlines()[1].split()[-1]) > 0.85
    texts = pd.DataFrame({"text": ["the null hypothesis of a test", "a square matrix"]})
    labels = joblib.load(tmp_path / "text.joblib").predict(texts)
    assert labels.tolist() == ["scipy.stats", "scipy.linalg"]


def test_mpi_pool():
    """No launcher starts it, as none starts a notebook."""
    printed = subprocess.check_output([sys.executable, EXAMPLES / "mpi_pool.py"], timeout=90)
    expected = linear_model.Lasso(0.5, tol=1e-10).fit(*load_diabetes(return_X_y=True))
    assert np.array(printed.split(), float) == pytest.approx(expected.coef_, abs=0.01)
