"""Does every kind of fit gain from ranks? The survey's fits, alone and with their rows dealt out.

Only fits that take one thread 0.3 to 8 seconds are tried. The time on ranks is the critical path,
plus the collectives and the bytes on its link. A fit is lost if it ends worse on ranks, or not at
all, and then counts as a gain of a quarter.
"""

from __future__ import annotations

import subprocess
import warnings
from collections import defaultdict
from statistics import geometric_mean

import numpy as np
from threadpoolctl import threadpool_limits

import dbcd_sklearn as dbcd
from benchmarks import output, survey
from benchmarks.critical_path import critical_path
from benchmarks.processes import call, world

SHORTEST, LONGEST, LOST = 0.3, 8, 0.25


def on_ranks(seed: int, number: int) -> tuple[float, float]:
    """The seconds and the objective."""
    name, estimator, arguments, X, y, _ = survey.draw(seed, number)
    rank, size = world().rank, world().size
    rows, model = (
        slice(len(y) * rank // size, len(y) * (rank + 1) // size),
        getattr(dbcd, estimator)(**arguments),
    )
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        critical_path(
            dbcd.LogisticRegression(), [[0], [1 + rank]], [0, 1]
        )  # It imports the solver.
        path = critical_path(model, X[rows], y[rows])
    return path.with_wire, survey.objective(name, model, X, y) if np.all(
        model.converged_
    ) else np.inf


def gain(seed: int, number: int, n_ranks: int) -> tuple[str, float] | None:
    name, estimator, arguments, X, y, label = survey.draw(seed, number)
    model = getattr(dbcd, estimator)(n_jobs=1, **arguments)
    alone, objective, fault, _ = survey.timed(name, model, X, y, LONGEST)
    if fault or not SHORTEST <= alone <= LONGEST:
        return None
    try:
        seconds, reached = call(
            on_ranks, seed, number, ranks=n_ranks, limit=25 + 2 * n_ranks * alone
        )
    except subprocess.CalledProcessError:
        seconds = reached = np.inf
    slack = 1.01 if name.endswith("-cv") else 1.001
    ratio = alone / seconds if reached <= objective * slack else LOST
    print(f"{number} {label}: {ratio:.2f}x; alone {alone:.2f} s", flush=True)
    return name, ratio


def main() -> None:
    parser = output.script_parser(__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--ranks", type=int, default=4)
    options, gains = parser.parse_args(), defaultdict(list)
    with threadpool_limits(1):
        dbcd.LogisticRegression(n_jobs=1).fit([[0], [1]], [0, 1])
        for number in range(len(survey.MODELS) * (1 if options.small else 8)):
            if found := gain(options.seed, number, options.ranks):
                gains[found[0]].append(found[1])
    ranked = sorted(gains.items(), key=lambda item: -geometric_mean(item[1]))
    rows = [
        [name, len(own), f"{geometric_mean(own):.1f}x", sum(each < 1 for each in own)]
        for name, own in [*ranked, ("**all**", np.concatenate([*gains.values()]))]
    ]
    text = output.table(["model", "fits", f"gain of {options.ranks} ranks", "slower or lost"], rows)
    output.publish(text, "benchmarks.md", f"survey-{options.ranks}-ranks", not options.small)


if __name__ == "__main__":
    main()
