"""What ships. `make test-install` and `make test-serial` check whole builds, which take minutes."""

import os
import re
import runpy
import shutil
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import pytest

import dbcd_sklearn
from dbcd_sklearn.kernels import runtime

ROOT = Path(__file__).parents[2]

# A kernel small enough to build in the suite, by the project's own setup.py.
KERNEL = """
from cython.parallel cimport prange, threadid

def workers():
    cdef int i
    cdef int[2] seen
    for i in prange(2, nogil=True, num_threads=2, schedule="static"):
        seen[i] = threadid()
    return len({seen[0], seen[1]})
"""


@pytest.mark.skipif("asan" in os.environ.get("LD_PRELOAD", ""), reason="runs a compiler")
def test_a_compiler_without_openmp_gives_a_serial_build_that_says_so(tmp_path):
    kernels = tmp_path / "dbcd_sklearn" / "kernels"
    kernels.mkdir(parents=True)
    (kernels / "tiny.pyx").write_text(KERNEL)
    shutil.copy(ROOT / "setup.py", tmp_path)
    build = subprocess.run(
        [sys.executable, "setup.py", "--quiet", "build_ext", "--build-lib", "."],
        cwd=tmp_path,
        env={**os.environ, "CC": str(ROOT / "tools" / "cc_without_openmp.sh")},
        capture_output=True,
        text=True,
    )
    assert build.returncode == 0, build.stderr
    assert "no OpenMP: making a serial build" in build.stderr
    use = [sys.executable, "-c", "import tiny; print(tiny.workers())"]
    assert subprocess.check_output(use, cwd=kernels, text=True) == "1\n"


def test_show_versions(capsys, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    dbcd_sklearn.show_versions()
    facts = dict(line.strip().split(": ", 1) for line in capsys.readouterr().out.splitlines())
    assert facts["scikit-learn"] == metadata.version("scikit-learn")
    assert facts["threads"] == "1"
    assert facts["vector level"] == runtime.vector_level()
    assert re.search(r"MPI.*\d+\.\d+", facts["MPI library"])
    assert ("serial build" in facts["OpenMP"]) != runtime.has_openmp()


def test_the_version_is_the_same_everywhere():
    version = dbcd_sklearn.__version__
    assert f'\nversion = "{version}"\n' in (ROOT / "pyproject.toml").read_text()
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


def test_every_kernel_has_a_stub():
    kernels = ROOT / "dbcd_sklearn" / "kernels"
    assert {p.stem for p in kernels.rglob("*.pyx")} == {p.stem for p in kernels.rglob("*.pyi")}


@pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
def test_the_demo_fits_both_models(capsys):
    runpy.run_path(str(ROOT / "examples" / "demo.py"))
    scores = re.findall(r"([\d.]+) on held-out rows", capsys.readouterr().out)
    assert len(scores) == 2
    assert min(map(float, scores)) > 0.8
