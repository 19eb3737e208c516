"""How a fit behaves towards its user: beside a busy process, and when Ctrl-C is pressed."""

from __future__ import annotations

import signal
import subprocess
import sys
import time
from contextlib import suppress
from functools import partial
from statistics import median
from typing import Any

import numpy as np

import dbcd_sklearn as dbcd
from benchmarks import output, problems
from benchmarks.processes import call, timed
from benchmarks.solvers import fit_with
from benchmarks.synthetic import Rows, size_of

CROWDED = [name for name in problems.MAIN if name != "path-imdb"]
REPEATS = 5
#: Seconds between two signals, and after which one interrupts the fit.
TICK, PATIENCE = 0.02, 12


def crowded_times(name: str) -> list[float]:
    """The median seconds of `n_jobs=1` and of the default, which take turns."""
    fit = partial(fit_with, dbcd, problems.load(name), random_state=0)
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy:
        try:
            times = [[timed(partial(fit, n_jobs=n)) for n in (1, None)] for _ in range(REPEATS)]
        finally:
            busy.kill()
    return [median(column) for column in zip(*times, strict=True)]


def busy(small: bool) -> str:
    names = CROWDED[2:4] if small else CROWDED
    times = {name: call(crowded_times, name) for name in names}
    ratios = {name: default / one for name, (one, default) in times.items()}
    print(output.table(["problem", "default / one thread"], ratios.items()))
    worst = max(ratios, key=ratios.__getitem__)
    return (
        f"On {len(names)} problems the default took {median(ratios.values()):.2f} times as long as "
        f"`n_jobs=1` in the median, and at most {ratios[worst]:.2f} times ({worst})."
    )


def longest_wait(model: Any, X: Any, y: np.ndarray) -> float:
    """The longest that a signal waited during a fit, or that the fit took to end after one."""
    ticks = [time.perf_counter()]

    def note(*_: Any) -> None:
        ticks.append(time.perf_counter())
        if ticks[-1] > ticks[0] + PATIENCE:
            signal.setitimer(signal.ITIMER_REAL, 0)
            raise KeyboardInterrupt

    signal.signal(signal.SIGALRM, note)
    signal.setitimer(signal.ITIMER_REAL, TICK, TICK)
    with suppress(KeyboardInterrupt):
        model.fit(X, y)
    signal.setitimer(signal.ITIMER_REAL, 0)
    return float(np.diff([*ticks, time.perf_counter()]).max())


def waits(dense: bool, gigabytes: float) -> list[list[Any]]:
    if dense:
        rng = np.random.default_rng(0)
        X = rng.random((int(gigabytes * 1e9 / 8 / 4000), 4000))
        X -= 0.5
        y = np.sign(X @ rng.normal(size=4000) + 10 * rng.normal(size=len(X)))
    else:
        X, y = Rows.of_size(gigabytes).shard()
    classes = (y > 0) * 4 + np.arange(len(y)) % 4
    weak = np.abs(X.T @ (y - y.mean())).max() / len(y) / 1000
    fits = {
        "`Lasso`, most columns used": (dbcd.Lasso(weak), y),
        "`LassoCV`": (dbcd.LassoCV(), y),
        "`LogisticRegression`": (dbcd.LogisticRegression(), y),
        "the same, 8 classes": (dbcd.LogisticRegression(), classes),
        "`LinearSVC`, no intercept": (dbcd.LinearSVC(fit_intercept=False), y),
        "`LinearSVC`, 8 classes": (dbcd.LinearSVC(), classes),
    }
    print(f"{size_of(X) / 1e9:.1f} GB", file=sys.stderr)
    return [[name, longest_wait(model, X, target)] for name, (model, target) in fits.items()]


def interrupt(small: bool) -> str:
    sparse, dense = (call(waits, kind, 0.05 if small else 3) for kind in (False, True))
    rows = [[name, first, second] for (name, first), (_, second) in zip(sparse, dense, strict=True)]
    return output.table(["fit", "CSR, s", "dense, s"], rows)


def main() -> None:
    tables = {"busy": busy, "interrupt": interrupt}
    parser = output.script_parser(__doc__)
    parser.add_argument("table", choices=list(tables))
    options = parser.parse_args()
    text = tables[options.table](options.small)
    output.publish(text, "benchmarks.md", options.table, not options.small)


if __name__ == "__main__":
    main()
