"""The command under launchers that it knows, does not know, or should ignore."""

import sys
from pathlib import Path

import joblib
from launch import mpirun
from numpy.testing import assert_allclose
from small_files import COEF, FIT, TEST, command, dump, predictions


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
