"""Ranks read the same table as one process does."""

import re
from pathlib import Path

import pytest
from launch import mpirun

SCRIPT = Path(__file__).with_name("tables_on_ranks.py")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return mpirun(4, ["-m", "mpi4py", SCRIPT], timeout=300, cwd=tmp_path_factory.mktemp("tables"))


@pytest.mark.parametrize("check", re.findall(r"^def (check_\w+)", SCRIPT.read_text("utf-8"), re.M))
def test_on_ranks(run, check):
    assert check in run.stdout.split(), run.stderr
