"""The kernels for processors without AVX2 or AVX-512, which are chosen at import."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = """
import os
import sys

import pytest

from dbcd_sklearn.kernels.runtime import vector_level

assert vector_level() in ("portable", os.environ["DBCD_VECTOR_LEVEL"])
sys.exit(pytest.main(["-q", "-x", "-p", "no:cacheprovider", *sys.argv[1:]]))
"""
TESTS = {
    "portable": [
        "kernels/test_kernels.py",
        "kernels/test_logistic.py",
        "kernels/test_many_outputs_products.py",
        "kernels/test_tweedie.py",
        "matrices/test_compact_kernels.py",
        "estimators/test_shared_sweeps.py::test_agreement_with_liblinear",
        "solver/test_methods.py::test_whole_fits_in_each_storage",
    ],
    # Only the loops over dense bytes and over many outputs have wider copies.
    "avx2": [
        "matrices/test_compact_kernels.py::test_products",
        "kernels/test_many_outputs_products.py",
    ],
}


@pytest.mark.parametrize("level", TESTS)
def test_narrower_kernels_pass_the_same_tests(level):
    tests = [str(Path(__file__).parents[1] / name) for name in TESTS[level]]
    result = subprocess.run(
        [sys.executable, "-c", SCRIPT, *tests],
        env=os.environ | {"DBCD_VECTOR_LEVEL": level},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert result.returncode == 0, result.stdout + result.stderr
