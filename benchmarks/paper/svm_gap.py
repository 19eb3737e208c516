"""The SVM's duality gap against time on news20, for several tau and both step rules."""

from __future__ import annotations

import time
from itertools import repeat
from typing import Any

import numpy as np

from benchmarks import output, problems
from benchmarks.processes import call
from benchmarks.rank_fits import random_share
from dbcd_sklearn import MPIBackend
from dbcd_sklearn.distributed import connect
from dbcd_sklearn.solver import Dataset, Problem, Progress, Settings, solve_path

RANKS = 2
TAUS = {"eso": [100, 1000, 9423], "search": [100, 1000, 9423]}
TOL = 1e-9


def trace(step: str, tau: int, seconds: float) -> dict[str, Any]:
    """Fit for about this long. Under "eso" this is Algorithm 1 with nothing added."""
    source = problems.load("hinge-news20")
    X, y = random_share(source.X, source.y)
    problem = Problem("hinge", y, l1_ratio=0.0, fit_intercept=False)
    # Algorithm 1 rarely checks its gap. A path that repeats the strength does so after each leg.
    leg = 10 if step == "eso" else 10**6
    settings = Settings(TOL, leg, tau, step, working_set=step == "search", selection="random")
    points: list[tuple[float, float]] = []
    passes = rounds = 0
    with connect(MPIBackend(partition="samples")) as comm:
        start = time.perf_counter()

        def out_of_time(progress: Progress) -> bool:
            elapsed = comm.collect(time.perf_counter() - start)[0]
            points.append((elapsed, progress.record.gap / progress.record.objective))
            return elapsed > seconds

        data, strengths = Dataset(X, comm, "samples"), repeat(source.strength)
        for solution in solve_path(data, problem, strengths, settings, observer=out_of_time):
            passes += solution.history[-1].passes
            rounds += solution.rounds
            if solution.status != "max_iter":
                break
    return {"points": points, "row": [step, tau, solution.beta or "", rounds, passes, *points[-1]]}


def trace_all(seconds: float) -> dict[str, list[dict[str, Any]]]:
    return {step: [trace(step, tau, seconds) for tau in taus] for step, taus in TAUS.items()}


def main() -> None:
    small = output.script_parser(__doc__).parse_args().small
    results = call(trace_all, 0.5 if small else 5, ranks=RANKS)
    figure, panels = output.new_figure(8, 3.4, 1, 2)
    for axes, (step, runs) in zip(panels, results.items(), strict=True):
        for tau, run in zip(TAUS[step], runs, strict=True):
            axes.semilogy(*np.transpose(run["points"]), ".-", label=f"tau = {tau}")
        axes.set(title=f'step="{step}"', xlabel="seconds", ylabel="duality gap / objective")
        axes.legend()
    header = ("step", "`tau`", "`beta`", "rounds", "passes", "seconds", "gap / objective")
    rows = [run["row"] for runs in results.values() for run in runs]
    output.publish(output.table(header, rows), "paper.md", "svm", not small)
    if not small:
        output.save_figure(figure, "paper-svm-gap")


if __name__ == "__main__":
    main()
