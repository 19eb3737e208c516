"""Files and launchers on which the command could go wrong without a word."""

import gzip
import io
import os
import subprocess
import sys
from pathlib import Path

import joblib
import numpy as np
import pytest
from launch import mpirun
from numpy.testing import assert_allclose
from sklearn.datasets import dump_svmlight_file

import dbcd_sklearn as ours

RNG = np.random.default_rng(0)
TEST = RNG.normal(size=(60, 5))
TRAIN = RNG.normal(size=(80, 5)) * [0, 1, 1, 1, 1]
COEF = np.array([0, 1, -2, 3, 0.5])
FIT = "--model lasso --alpha 1e-9 --tol 1e-12 -o model"


def dump(X, name, **options):
    dump_svmlight_file(X, X @ COEF, name, **options)


def predictions(output):
    return np.loadtxt(output.out.splitlines())


@pytest.mark.parametrize("old_model", [False, True])
def test_an_empty_column_0_shifts_nothing(dbcd, old_model):
    dump(TRAIN, "train")
    dump(TEST, "test")
    dump(TEST, "stated", comment="any")
    dbcd(f"fit train {FIT}")
    if old_model:
        model = joblib.load("model")
        del model.base_guessed_
        joblib.dump(model, "model")
    for files in ("test --zero-based yes", "stated"):
        output = dbcd(f"predict model {files}")
        assert_allclose(predictions(output), TEST @ COEF, atol=1e-4)
        assert "unseen features are ignored: 60 of them" in output.err
    assert "give --zero-based yes" in dbcd("predict model test", 1).err


@pytest.mark.parametrize("train", [True, False])
@pytest.mark.parametrize("test", [True, False])
def test_stated_bases_are_honoured(dbcd, train, test):
    dump(TRAIN, "train", zero_based=train, comment="any")
    dump(TRAIN, "stated", zero_based=test, comment="any")
    dump(TEST, "bare", zero_based=test)
    dbcd(f"fit train {FIT}")
    assert_allclose(joblib.load("model").coef_, COEF, atol=1e-4)
    assert_allclose(predictions(dbcd("predict model stated")), TRAIN @ COEF, atol=1e-4)
    output = dbcd(f"predict model bare --zero-based {'yes' if test else 'no'}")
    assert_allclose(predictions(output), TEST @ COEF, atol=1e-4)


def test_files_whose_bases_conflict_are_refused(dbcd):
    dump(TRAIN, "one", zero_based=False, comment="any")
    dump(TEST, "zero")
    error = dbcd(f"fit one zero {FIT}", 1).err
    assert "in one says that indices start at 1, but in zero" in error


@pytest.mark.parametrize("names", [("v1.0", "v2.0"), ("1.0", "1.00"), ("a.0 b", "é.0")])
def test_labels_that_are_text_are_written_as_they_are(dbcd, names):
    model = ours.LinearSVC().fit(TEST, np.where(TEST @ COEF > 0, *names))
    joblib.dump(model, "model")
    dump(TEST, "test")
    output = dbcd("predict model test --zero-based yes")
    assert output.out.splitlines() == model.predict(TEST).tolist()


@pytest.mark.parametrize("name", ["part.gz", "part.bz2", "part.XZ"])
def test_a_compressed_part_of_zero_bytes_is_named(dbcd, name):
    dump(TEST, "train")
    Path(name).touch()
    assert f"{name}: the file is damaged or cut short" in dbcd(f"fit train {name} {FIT}", 1).err


def command(arguments, data=b"", **variables):
    return subprocess.run(
        [sys.executable, "-m", "dbcd_sklearn", *arguments.split()],
        input=data,
        capture_output=True,
        timeout=60,
        env={**os.environ, **variables},
    )


def test_a_dash_is_standard_input_or_output():
    dump(TEST, "train")
    fitted = command(f"fit - {FIT} -o -", gzip.compress(Path("train").read_bytes()))
    assert_allclose(joblib.load(io.BytesIO(fitted.stdout)).coef_, COEF, atol=1e-4)
    run = command("predict - train -o -", fitted.stdout)
    assert_allclose(np.loadtxt(run.stdout.splitlines()), TEST @ COEF, atol=1e-4)
    assert b"standard input, line 2: " in command(f"fit - {FIT}", b"1 1:1\nx\n").stderr
    assert os.listdir() == ["train"]


def test_one_task_of_a_slurm_step_can_work_alone(dbcd, monkeypatch):
    dump(TEST, "train")
    slurm = {"SLURM_PROCID": "2", "SLURM_STEP_NUM_TASKS": "4"}
    run = command(f"fit train {FIT}", **slurm)
    assert run.returncode == 1
    assert b"give --mpi no" in run.stderr

    for name, value in slurm.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    dbcd(f"fit train {FIT} --mpi no")
    assert_allclose(predictions(dbcd("predict model train --mpi no")), TEST @ COEF, atol=1e-4)
    assert "--model" in dbcd("fit train --mpi no -o model", 2).err


HIDDEN = """
import sys
from dbcd_sklearn.cli import command, main
command.launched = lambda: (0, 1)
sys.exit(main())
"""


def test_ranks_join_under_an_unknown_launcher_when_told_to():
    dump(TEST, "train")
    run = mpirun(2, ["-c", HIDDEN, *f"fit train {FIT} --mpi yes -v".split()])
    assert run.returncode == 0, run.stderr
    assert run.stderr.count("on 2 ranks") == run.stderr.count("Wrote model") == 1
    assert_allclose(joblib.load("model").coef_, COEF, atol=1e-4)


LATE = """
import os, sys, time
from dbcd_sklearn.cli import command, main
command._PATIENCE_SECONDS = 0.2
if command.launched()[0] == 1:
    while "--mpi no" not in open("log").read():
        time.sleep(0.05)
else:
    os.dup2(os.open("log", os.O_WRONLY), 2)
sys.exit(main())
"""


def test_a_rank_that_waits_for_the_others_names_the_option():
    dump(TEST, "train")
    Path("log").touch()
    assert mpirun(2, ["-c", LATE, *f"fit train {FIT}".split()]).returncode == 0
    assert "still waiting for the other ranks" in Path("log").read_text()
