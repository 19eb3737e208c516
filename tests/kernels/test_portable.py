"""The kernels for processors without AVX2, which are chosen when the package is imported."""

import os
import subprocess
import sys
from pathlib import Path

SCRIPT = """
import sys

import pytest

from dbcd_sklearn.kernels.runtime import vector_level

assert vector_level() == "portable"
sys.exit(pytest.main(["-q", "-x", "-p", "no:cacheprovider", *sys.argv[1:]]))
"""


def test_portable_kernels_pass_the_same_tests():
    here = Path(__file__).parent
    tests = (
        here / "test_kernels.py",
        here / "test_logistic.py",
        here.parent / "matrices/test_compact_kernels.py",
        here.parent / "estimators/test_shared_sweeps.py::test_agreement_with_liblinear",
        here.parent / "solver/test_methods.py::test_whole_fits_in_each_storage",
    )
    result = subprocess.run(
        [sys.executable, "-c", SCRIPT, *map(str, tests)],
        env=os.environ | {"DBCD_VECTOR_LEVEL": "portable"},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert result.returncode == 0, result.stdout + result.stderr
