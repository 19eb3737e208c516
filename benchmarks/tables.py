"""A Parquet click log: the time to read it, and the memory that `dbcd fit` takes on each rank.

python -m benchmarks.tables [--rows N] [--only read|fit]
"""

from __future__ import annotations

import argparse
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import joblib
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.data import cache_folder

#: The number of values of each column of categories.
LEVELS = np.geomspace(3, 300_000, 20).astype(int)
GROUP_ROWS = 500_000

_READ = """
import sys, time
import pandas, pyarrow.parquet
import dbcd_sklearn.datasets.tables.reading
from dbcd_sklearn.datasets import load_table
path, started = sys.argv[1], time.perf_counter()
{}
print(time.perf_counter() - started)
"""
READERS = {
    "pyarrow's read_table": "pyarrow.parquet.read_table(path)",
    "the same, then to_pandas": "pyarrow.parquet.read_table(path).to_pandas()",
    "load_table": "load_table(path, 'click')",
}
_FIT = """
import resource, sys
from dbcd_sklearn.cli import main
code = main()
print(f"peak {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024} bytes", flush=True)
sys.exit(code)
"""


def click_log(n_rows: int) -> Path:
    """Write, once, 20 columns of hashed names with Zipf counts, 3 of numbers, and the click."""
    path = cache_folder() / f"clicks-{n_rows}.parquet"
    if path.exists():
        return path
    rng = np.random.default_rng(0)
    names = [pa.array([f"{v:08x}" for v in rng.choice(2**32, n, replace=False)]) for n in LEVELS]
    effects = [0.6 * rng.normal(size=n) * (rng.random(n) < 0.3) for n in LEVELS]

    def group(size: int) -> pa.Table:
        columns = {f"number{j}": rng.normal(size=size).round(3) for j in range(3)}
        score = 0.3 * columns["number0"] - 1.5 + rng.logistic(size=size)
        for j, n in enumerate(LEVELS):
            codes = np.minimum(((n + 1.0) ** rng.random(size)).astype(int) - 1, n - 1)
            columns[f"field{j}"] = names[j].take(codes)
            score += effects[j][codes]
        return pa.table({**columns, "click": (score > 0).astype(np.int8)})

    partial = path.with_suffix(".partial")
    with pq.ParquetWriter(partial, group(1).schema) as writer:
        for start in range(0, n_rows, GROUP_ROWS):
            writer.write_table(group(min(GROUP_ROWS, n_rows - start)))
    return partial.replace(path)


def time_readers(path: Path, repeats: int) -> None:
    """Each reading is in a new process, and the readers take turns."""
    seconds: dict[str, list[float]] = {name: [] for name in READERS}
    for _ in range(repeats):
        for name, line in READERS.items():
            command = [sys.executable, "-c", _READ.format(line), path]
            seconds[name].append(float(subprocess.check_output(command)))
    for name, times in seconds.items():
        print(f"{name}: {np.median(times):.2f} s, of {np.round(times, 2).tolist()}", flush=True)


def fit(path: Path, n_rows: int, n_ranks: int) -> np.ndarray:
    """Run the command with a penalty so strong that the fit is short. Return the coefficients."""
    mpirun = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
    launcher = [mpirun, "-n", str(n_ranks)] if n_ranks > 1 else []
    with tempfile.TemporaryDirectory() as folder:
        model = Path(folder, "model")
        options = ["--target", "click", "--model", "logistic", "-C", str(200 / n_rows), "-v"]
        command = [*launcher, sys.executable, "-c", _FIT, "fit", path, *options, "-o", model]
        started = time.perf_counter()
        peaks = re.findall(r"peak (\d+) bytes", subprocess.check_output(command, text=True))
        each = ", ".join(f"{int(peak) / 1e9:.2f}" for peak in peaks)
        print(
            f"{n_ranks} ranks: {time.perf_counter() - started:.0f} s, peaks {each} GB", flush=True
        )
        return joblib.load(model)[-1].coef_


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", choices=["read", "fit"])
    options = parser.parse_args()
    log = click_log(options.rows)
    print(f"{options.rows:,} rows, {log.stat().st_size / 1e6:.0f} MB", flush=True)
    if options.only != "fit":
        time_readers(log, options.repeats)
    if options.only != "read":
        alone, together = (fit(log, options.rows, n_ranks) for n_ranks in (1, 2))
        print(f"The coefficients differ by up to {np.abs(alone - together).max():.1e}.")
