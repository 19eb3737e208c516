"""The command on a Parquet click log: time and peak memory, beside Vowpal Wabbit, and from disk.

File k of the log holds `click_table(10**6, k)`. The files are written once, to `--folder`. Each
takes 29 MB. The table `peer` needs `--peer`, a Python that has the package vowpalwabbit. The tables
`tuning` and `disk` are measured only when they are asked for, and `disk` needs 20 GB of disk.
"""

from __future__ import annotations

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any
from unittest import mock

import joblib
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from scipy.special import log_expit

from benchmarks import output
from benchmarks.compact import counting_reads
from benchmarks.data import cache_folder
from benchmarks.generators import click_table
from benchmarks.processes import call, peak_memory, world
from dbcd_sklearn import SparseLogisticRegression
from dbcd_sklearn.cli import ARROW_ALLOCATOR
from dbcd_sklearn.cli import main as dbcd

PAGE = "large-data.md"
TEST_SEED = 1000
#: C times the number of rows.
TOTAL_C = 200_000
#: The private memory of all ranks together, as `ulimit -d` limits it.
DATA_LIMIT = 10 * 10**9

_PEER = """
import sys, time, vowpalwabbit
folder = sys.argv[1]
clock, cpu = time.perf_counter(), time.process_time()
options = f"-d {folder}/train.vw --loss_function logistic -b 20 -f {folder}/model.vw --quiet"
vowpalwabbit.Workspace(options).finish()
print(time.perf_counter() - clock, time.process_time() - cpu)
options = f"-d {folder}/test.vw -t -i {folder}/model.vw -p {folder}/scores.txt --quiet"
vowpalwabbit.Workspace(options).finish()
"""


def log_files(options: Namespace, seeds: Any) -> list[str]:
    """Write those that are missing."""
    options.folder.mkdir(parents=True, exist_ok=True)
    paths = [options.folder / f"{options.rows}-{seed:04}.parquet" for seed in seeds]
    for seed, path in zip(seeds, paths, strict=True):
        if not path.exists():
            pq.write_table(click_table(options.rows, seed), partial := path.with_suffix(".partial"))
            partial.replace(path)
    return list(map(str, paths))


def fit_arguments(options: Namespace, n_files: int, model: Path, factor: int = 1) -> list[str]:
    strength = str(factor * TOTAL_C / (n_files * options.rows))
    files = log_files(options, range(n_files))
    flags = ["--target", "click", "--model", "logistic", "-C", strength]
    return ["fit", *files, *flags, "-o", str(model)]


def run(arguments: list[str], limit: int | None = None, ranks: bool = False) -> dict[str, float]:
    """Run the command in this process. Its imports count in the CPU time and in the memory."""
    if limit is not None:
        resource.setrlimit(resource.RLIMIT_DATA, (limit, limit))
    started = time.perf_counter()
    with peak_memory() as memory, _counting_reads() as reads, redirect_stdout(sys.stderr):
        code = dbcd([*arguments, "--mpi", "yes" if ranks else "no"])
    if code:
        raise SystemExit(code)
    mine = time.process_time(), memory["peak"] / 1e6
    cpu, peaks = zip(*(world().allgather(mine) if ranks else [mine]), strict=True)
    seconds = time.perf_counter() - started
    return {"seconds": seconds, "CPU": sum(cpu), "MB": max(peaks), "reads": len(reads)}


@contextmanager
def _counting_reads() -> Iterator[list[str]]:
    """Count the solver's reads of the whole matrix, whose shape the files decide."""
    reads: list[str] = []
    plain_fit = SparseLogisticRegression.fit

    def fit(model: Any, X: Any, y: Any) -> Any:
        with counting_reads(X.shape) as found:
            plain_fit(model, X, y)
        reads.extend(found)
        return model

    with mock.patch.object(SparseLogisticRegression, "fit", fit):
        yield reads


def memory_table(options: Namespace, scratch: Path) -> str:
    rows, model = [], scratch / "model"
    for n_files in (5, 10):
        fit = call(run, fit_arguments(options, n_files, model))
        files = log_files(options, range(n_files))
        flags = ["--method", "predict_proba", "--format", "parquet", "-o", str(scratch / "out")]
        predict = call(run, ["predict", str(model), *files, *flags])
        costs = (each[name] for each in (fit, predict) for name in ("seconds", "CPU", "MB"))
        rows.append([f"{n_files * options.rows:,}", *costs])
    costs = ("seconds", "CPU seconds", "peak MB")
    return output.table(["rows", *(f"{c}: {n}" for c in ("fit", "predict") for n in costs)], rows)


def tuning_table(options: Namespace, scratch: Path) -> str:
    given = fit_arguments(options, 10, model := scratch / "model")
    place = given.index("-C")
    tuned = call(run, given[:place] + given[place + 2 :])
    given[place + 1] = f"{joblib.load(model)[-1].C:.6g}"
    found = {"`dbcd fit`": tuned, f"`dbcd fit -C {given[place + 1]}`": call(run, given)}
    rows = [[name, each["seconds"], each["CPU"], each["MB"]] for name, each in found.items()]
    return output.table(["", "seconds", "CPU seconds", "peak MB"], rows)


def write_for_peer(files: list[str], path: Path) -> None:
    """The same rows in Vowpal Wabbit's text format. The fields' values differ between fields."""
    with open(path, "w") as file:
        for name in files:
            table = pq.read_table(name)
            labels = pc.if_else(pc.equal(table["click"], 1), "1 |", "-1 |")
            price = pc.binary_join_element_wise("price", table["price"].cast(pa.string()), ":")
            # Numerals would be taken for places in the table of weights, and not be hashed.
            fields = (pc.binary_join_element_wise("f", table[f"c{k}"], "") for k in range(20))
            lines = pc.binary_join_element_wise(labels, *fields, price, " ")
            file.write("\n".join(lines.to_pylist()) + "\n")


def peer_table(options: Namespace, scratch: Path) -> str:
    model, test = scratch / "model", log_files(options, [TEST_SEED])
    command = [sys.executable, "-m", "dbcd_sklearn", "evaluate", str(model), *test, "--json"]
    rows = []
    for factor in (1, 10):
        arguments = fit_arguments(options, 10, model, factor)
        ours, label = call(run, arguments), f"`dbcd fit -C {arguments[arguments.index('-C') + 1]}`"
        our_loss = json.loads(subprocess.check_output(command))["log_loss"]
        rows.append([label, ours["seconds"], ours["CPU"], f"{our_loss:.4f}"])
    write_for_peer(log_files(options, range(10)), scratch / "train.vw")
    write_for_peer(test, scratch / "test.vw")
    times = map(float, subprocess.check_output([options.peer, "-c", _PEER, scratch]).split())
    signs = 2 * pq.read_table(test[0], columns=["click"])["click"].to_numpy() - 1
    loss = -log_expit(signs * np.loadtxt(scratch / "scores.txt")).mean()
    rows.append(["one pass of Vowpal Wabbit", *times, f"{loss:.4f}"])
    return output.table(["", "seconds", "CPU seconds", "test log loss"], rows)


def disk_table(options: Namespace, scratch: Path) -> str:
    rows, model = [], scratch / "model"
    for n_files, n_ranks in ((10, 1), (100, 1), (100, 2)):
        with tempfile.TemporaryDirectory(dir=scratch) as cache:
            arguments = [*fit_arguments(options, n_files, model), "--cache", cache, "-v"]
            ranks = n_ranks if n_ranks > 1 else None
            found = call(run, arguments, DATA_LIMIT // n_ranks, bool(ranks), ranks=ranks)
            size = sum(path.stat().st_size for path in Path(cache).rglob("*.*")) / 1e9
        limit, passes = DATA_LIMIT // n_ranks // 10**9, int(np.max(joblib.load(model)[-1].n_iter_))
        costs = found["seconds"], found["CPU"], found["MB"] / 1000, size, found["reads"], passes
        rows.append([f"{n_files * options.rows:,}", n_ranks, limit, *costs])
        print(rows[-1], file=sys.stderr, flush=True)
    header = ["rows", "ranks", "limit of a rank, GB", "seconds", "CPU seconds"]
    return output.table([*header, "peak GB, with the map", "cache GB", "reads", "passes"], rows)


def main() -> None:
    tables = {
        "command": memory_table,
        "tuning": tuning_table,
        "peer": peer_table,
        "disk": disk_table,
    }
    parser = output.script_parser(__doc__)
    parser.add_argument("--only", choices=tables, help="measure just this table")
    parser.add_argument("--folder", type=Path, help="of the log (default: in DBCD_CACHE)")
    parser.add_argument("--peer", metavar="PYTHON", help="an interpreter with vowpalwabbit")
    options = parser.parse_args()
    # The measured processes import pyarrow with this module, before the command can choose.
    os.environ.setdefault(*ARROW_ALLOCATOR)
    options.folder = options.folder or cache_folder() / "clicks"
    options.rows = 10_000 if options.small else 10**6
    if options.only == "peer" and not options.peer:
        parser.error("the table `peer` needs --peer")
    for name in [options.only] if options.only else ["command", *["peer"] * bool(options.peer)]:
        with tempfile.TemporaryDirectory() as scratch:
            output.publish(tables[name](options, Path(scratch)), PAGE, name, not options.small)


if __name__ == "__main__":
    main()
