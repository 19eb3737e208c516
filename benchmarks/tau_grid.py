"""`tau="auto"` against a grid, in time to the default duality gap."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import dbcd_sklearn
from benchmarks import output, problems
from benchmarks.processes import call, timed
from benchmarks.rank_fits import random_share
from benchmarks.solvers import estimator

#: Fractions of a rank's share of the working set.
GRID = [1.0, 1 / 2, 1 / 4, 1 / 8, 1 / 16]


def times(name: str, ranks: bool, repeats: int) -> list[float]:
    """Seconds for "auto" and then for the grid, taking turns so that noise hits all alike."""
    problem = problems.load(name)
    X, y = random_share(problem.X, problem.y) if ranks else (problem.X, problem.y)
    options: dict[str, Any] = {"backend": "mpi", "n_jobs": 1} if ranks else {"n_jobs": 2}
    best = dict.fromkeys(["auto", *GRID], math.inf)
    for _ in range(repeats):
        for tau in best:
            model = estimator(dbcd_sklearn, problem, tau=tau, random_state=0, **options)
            seconds = timed(partial(model.fit, X, y), ranks=ranks)
            if model.converged_:
                best[tau] = min(best[tau], seconds)
    return list(best.values())


def main() -> None:
    small = output.script_parser(__doc__).parse_args().small
    rows = []
    for name in ["lasso-gordon"] if small else ["lasso-imdb", "hinge-news20"]:
        for layout, ranks in [("1 rank, 2 threads", None), ("2 ranks, 1 thread", 2)]:
            auto, *grid = call(times, name, bool(ranks), 1 if small else 5, ranks=ranks)
            rows.append([name, layout, auto, *grid, f"{auto / min(grid):.2f}x"])
    grid_names = [f"1/{1 / tau:.0f}" for tau in GRID]
    header = ["problem", "layout", "auto, s", *grid_names, "auto / best"]
    output.publish(output.table(header, rows), "benchmarks.md", "tau", not small)


if __name__ == "__main__":
    main()
