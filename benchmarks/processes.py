"""Call a function of these scripts in a fresh process, or on MPI ranks, and measure inside it."""

from __future__ import annotations

import importlib
import json
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

ROOT = Path(__file__).parent.parent


def plain_environment() -> dict[str, str]:
    """This process's environment without the variables that tune threads."""
    tuned = ("OPENBLAS_", "OMP_", "MKL_")
    return {name: value for name, value in os.environ.items() if not name.startswith(tuned)}


def call(
    function: Callable[..., Any],
    *arguments: Any,
    ranks: int | None = None,
    launcher: list[str] | None = None,
    log: IO[str] | None = None,
    python: str = sys.executable,
    limit: float | None = None,
) -> Any:
    """Return `function(*arguments)` from a new process, or from the first of `ranks` ranks.

    Arguments and result travel as JSON. `DBCD_MPIRUN` replaces `mpirun`; a `launcher` replaces
    it and its count of ranks. `log` takes the standard error, and `python` is the interpreter.
    After `limit` seconds the launch is ended, and fails.
    """
    module = sys.modules[function.__module__].__spec__.name
    with tempfile.TemporaryDirectory() as folder:
        answer = Path(folder) / "answer.json"
        job = json.dumps([module, function.__name__, arguments, bool(ranks), str(answer)])
        command = [python, "-m", "benchmarks.processes", job]
        if ranks:
            beside = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
            mpirun = shlex.split(os.environ.get("DBCD_MPIRUN", "")) or [beside]
            launcher = launcher or [*mpirun, "-n", str(ranks)]
            # With `-m mpi4py`, an exception on one rank ends them all.
            command = [*launcher, command[0], "-m", "mpi4py", *command[1:]]
        subprocess.run(
            command if limit is None else ["timeout", f"{limit:.0f}", *command],
            cwd=ROOT,
            env=plain_environment(),
            stdin=subprocess.DEVNULL,
            stderr=log,
            check=True,
        )
        return json.loads(answer.read_text())


def world() -> Any:
    from mpi4py import MPI

    return MPI.COMM_WORLD


def timed(action: Callable[[], Any], repeats: int = 1, ranks: bool = False) -> float:
    """The best time of an action; with `ranks`, from a common start to the last rank's end."""
    times = []
    for _ in range(repeats):
        if ranks:
            world().Barrier()
        start = time.perf_counter()
        action()
        seconds = time.perf_counter() - start
        times.append(max(world().allgather(seconds)) if ranks else seconds)
    return min(times)


@contextmanager
def peak_memory() -> Iterator[dict[str, int]]:
    """Fill a dict with the resident bytes at the block's `peak`, and those it `added`. Linux."""
    Path("/proc/self/clear_refs").write_text("5")  # Resets this process's high-water mark.
    before = _status("VmRSS")
    memory: dict[str, int] = {}
    yield memory
    memory["peak"] = _status("VmHWM")
    memory["added"] = max(memory["peak"] - before, 0)


def _status(field: str) -> int:
    fields = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(fields[field].split()[0]) * 1024


def _serve(module: str, name: str, arguments: list[Any], ranks: bool, answer: str) -> None:
    result = getattr(importlib.import_module(module), name)(*arguments)
    if not ranks or world().rank == 0:
        Path(answer).write_text(json.dumps(result, default=lambda value: value.tolist()))


if __name__ == "__main__":
    _serve(*json.loads(sys.argv[1]))
