"""Time one solver on one problem: find its loosest sufficient tolerance, then take its best."""

from __future__ import annotations

import json
import math
from pathlib import Path
from typing import Any

from benchmarks.problems import CASES, accuracy_of
from benchmarks.solvers import OURS, SOLVERS
from benchmarks.worker import Worker

RESULTS = Path(__file__).with_name("results")
#: The same for every solver: two rungs to a decade, from 10 down to 1e-16.
LADDER = [float(f"{10 ** (1 - rung / 2):.3g}") for rung in range(35)]
MOST_REPEATS = 5
#: No further repeat starts once a solver has spent this long on them.
REPEAT_SECONDS = 4.0

Result = dict[str, Any]


def entrants(problem: str) -> list[str]:
    """The peers that race on a problem."""
    return CASES[problem].peers.split()


def read(kind: str, problem: str, solver: str, threads: int) -> Result | None:
    path = RESULTS / kind / f"{problem}.{solver}.{threads}.json"
    return json.loads(path.read_text()) if path.exists() else None


def write(kind: str, problem: str, solver: str, threads: int, result: Result) -> None:
    (RESULTS / kind).mkdir(parents=True, exist_ok=True)
    (RESULTS / kind / f"{problem}.{solver}.{threads}.json").write_text(json.dumps(result))


class Race:
    """The fits of one solver, at one thread count, on one problem."""

    def __init__(self, worker: Worker, problem: str, threads: int) -> None:
        self.worker, self.problem, self.threads = worker, problem, threads
        self.key = (problem, worker.solver, threads)
        self.limit = CASES[problem].limit
        self.fits: dict[int, list[Result | None]] = {}

    def calibrate(self) -> Result:
        """Find the loosest rung that is accurate, and remember it."""
        rung = self._first_rung()
        if self._once(rung) is None:
            # It may have been asked for too much. Loose fits are quick, so come from that end.
            rung = 0
        while rung > 0 and not self._too_loose(rung):
            rung -= 1
        while rung < len(LADDER) - 1 and self._too_loose(rung):
            rung += 1
        result = {"rung": rung} | self._failure(rung)
        write("tolerances", *self.key, result)
        return result

    def measure(self) -> Result:
        """The best time of the accurate fits, or the reason that there are none."""
        # Our own tolerance is found anew each time, since the code changes between runs.
        known = None if self.worker.solver == OURS else read("tolerances", *self.key)
        known = known or self.calibrate()
        if "failure" in known:
            return {"failure": known["failure"]}
        for rung in range(known["rung"], len(LADDER)):
            fits = self._repeat(rung)
            accurate = [fit for fit in fits if fit and self._accurate(fit)]
            if accurate:
                best = min(accurate, key=lambda fit: fit["seconds"])
                return best | {"tol": LADDER[rung], "version": self.worker.version}
            if None in fits:
                break
        return self._failure(rung)

    def curve(self, result: Result) -> list[tuple[float, float]]:
        """Seconds and errors of one fit at each of a few looser tolerances, and of the result."""
        last = LADDER.index(result["tol"])
        fits = [self._once(rung) for rung in (last - 6, last - 4, last - 2) if rung >= 0]
        return [(fit["seconds"], fit["error"]) for fit in [*fits, result] if fit]

    def _first_rung(self) -> int:
        solver = SOLVERS[self.worker.solver]
        for threads in (self.threads, *solver.threads):
            if known := read("tolerances", self.problem, self.worker.solver, threads):
                return known["rung"]
        return round(2 - 2 * math.log10(solver.first_tol))

    def _fit(self, rung: int) -> None:
        fit = self.worker.fit(self.problem, LADDER[rung], self.threads, self.limit)
        self.fits.setdefault(rung, []).append(fit)

    def _once(self, rung: int) -> Result | None:
        if rung not in self.fits:
            self._fit(rung)
        return self.fits[rung][-1]

    def _repeat(self, rung: int) -> list[Result | None]:
        self._once(rung)
        fits = self.fits[rung]
        while len(fits) < MOST_REPEATS and None not in fits:
            if sum(fit["seconds"] for fit in fits) > REPEAT_SECONDS:
                break
            self._fit(rung)
        return fits

    def _accurate(self, fit: Result) -> bool:
        return fit["error"] <= accuracy_of(self.problem)

    def _too_loose(self, rung: int) -> bool:
        fit = self._once(rung)
        return fit is not None and not self._accurate(fit)

    def _failure(self, rung: int) -> Result:
        fit = self._once(rung)
        if fit is None:
            return {"failure": f"over {self.limit:g} s"}
        return {} if self._accurate(fit) else {"failure": f"stops at {fit['error']:.0e}"}
