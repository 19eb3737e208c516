"""The steps equal scikit-learn's on the joined rows, on 1 to 4 ranks."""

import re
from pathlib import Path

import pytest
from launch import mpirun

SCRIPT = Path(__file__).with_name("steps_on_ranks.py")


@pytest.fixture(scope="module")
def run():
    return mpirun(4, ["-m", "mpi4py", SCRIPT], timeout=300, env={"OMP_NUM_THREADS": "1"})


@pytest.mark.parametrize("check", re.findall(r"^def (check_\w+)", SCRIPT.read_text("utf-8"), re.M))
def test_on_ranks(run, check):
    assert check in run.stdout.split(), run.stderr
