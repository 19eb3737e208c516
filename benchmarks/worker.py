"""A solver in a process of its own: the parent's handle, and the loop that the child runs."""

from __future__ import annotations

import gc
import json
import os
import select
import subprocess
import sys
import time
import warnings
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.exceptions import ConvergenceWarning

from benchmarks import problems
from benchmarks.processes import ROOT, plain_environment
from benchmarks.solvers import OURS, SOLVERS

SET_UP_SECONDS = 300
#: BLAS threads spin for a while after judging a fit, and would run beside the next one.
SETTLING_SECONDS = 0.15


def interpreter(solver: str) -> str:
    """The Python that has this solver. The peers' environment is named by `DBCD_PEERS`."""
    if solver == OURS:
        return sys.executable
    python = Path(os.environ.get("DBCD_PEERS", ROOT / "benchmarks/results/peers")) / "bin/python"
    if not python.exists():
        raise SystemExit(f"{python} is missing: run benchmarks/setup_peers.sh or set DBCD_PEERS.")
    return str(python)


class Worker:
    """Keeps a solver's process between problems, so that it imports and compiles only once."""

    def __init__(self, solver: str) -> None:
        self.solver = solver
        self.version = ""
        self._process: subprocess.Popen[str] | None = None
        self._problem = ""

    def fit(
        self, problem: str, tol: float | None, threads: int, limit: float
    ) -> dict[str, Any] | None:
        """Time one fit and judge it, or return None if it is not over in `limit` seconds."""
        if self._process is None:
            self._start()
        if self._problem != problem:
            self.version = self._ask({"load": problem}, SET_UP_SECONDS)["version"]
            self._problem = problem
        try:
            timing = self._ask({"tol": tol, "threads": threads}, limit)
        except TimeoutError:
            self.close()
            return None
        return timing | self._ask({"judge": True}, SET_UP_SECONDS)

    def close(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.wait()
        self._process, self._problem = None, ""

    def _start(self) -> None:
        self._process = subprocess.Popen(
            [interpreter(self.solver), "-m", "benchmarks.worker", self.solver],
            cwd=ROOT,
            env=plain_environment(),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def _ask(self, request: dict[str, Any], seconds: float) -> dict[str, Any]:
        process = self._process
        print(json.dumps(request), file=process.stdin, flush=True)
        if not select.select([process.stdout], [], [], seconds)[0]:
            raise TimeoutError(f"{self.solver} did not answer {request} in {seconds} s")
        if line := process.stdout.readline():
            return json.loads(line)
        self.close()
        raise RuntimeError(f"{self.solver} died on {request}; its message is above")


def _miniature(problem: problems.Problem) -> problems.Problem:
    """A corner of the problem with the same types: fitting it imports and compiles the solver."""
    rows = np.linspace(0, len(problem.y) - 1, 60).astype(int)
    X = problem.X[rows]
    X = X[:, np.argsort(-X.getnnz(axis=0))[:50]] if sp.issparse(X) else X[:, :50].copy()
    # Weak enough for a non-zero model, or the inner solvers would never be called.
    factor = 0.1 if problem.model in ("lasso", "group", "path") else len(problem.y) / len(rows)
    return replace(problem, X=X, y=problem.y[rows], strength=problem.strength * factor)


def serve(name: str) -> None:
    solver = SOLVERS[name]
    # Some solvers print from C, so the replies get a descriptor of their own.
    replies = os.fdopen(os.dup(1), "w")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    warnings.simplefilter("ignore")
    for line in sys.stdin:
        request = json.loads(line)
        if "load" in request:
            problem = problems.load(request["load"])
            solver.fit(_miniature(problem), solver.first_tol, 1)
            reply = {"version": version(solver.package)}
        elif "tol" in request:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", ConvergenceWarning)
                start = time.perf_counter()
                coef, intercept = solver.fit(problem, request["tol"], request["threads"])
                reply = {"seconds": time.perf_counter() - start, "warned": bool(caught)}
        else:
            coef = coef.toarray() if sp.issparse(coef) else coef
            reply = {"error": problem.error(coef, intercept)}
            gc.collect()
            time.sleep(SETTLING_SECONDS)
        print(json.dumps(reply), file=replies, flush=True)


if __name__ == "__main__":
    serve(sys.argv[1])
