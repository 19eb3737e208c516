"""Gigabytes on ranks of one thread: two ranks against one, and from files to a model."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from benchmarks import output
from benchmarks.data import cache_folder
from benchmarks.processes import call, peak_memory, timed, world
from benchmarks.synthetic import Rows, size_of
from dbcd_sklearn import Lasso, LinearSVC, MPIBackend, datasets


def _fit(name: str, X: Any, y: np.ndarray, repeats: int) -> dict[str, Any]:
    """Fit this rank's rows. Memory is that of the first fit, on the worst rank."""
    options = {"backend": MPIBackend(partition="samples"), "n_jobs": 1, "random_state": 0}
    if name == "Lasso":
        n_rows = world().allreduce(len(y))
        products = world().allreduce(X.T @ (y - world().allreduce(y.sum()) / n_rows))
        model = Lasso(np.abs(products).max() / n_rows / 10, **options)
    else:
        model = LinearSVC(C=0.01, **options)
    fit = partial(timed, partial(model.fit, X, y), ranks=True)
    with peak_memory() as memory:
        seconds = [fit()]
    seconds += [fit() for _ in range(repeats - 1)]
    if not model.converged_:
        raise RuntimeError(f"{name} did not converge.")
    return {
        "first": seconds[0],
        "seconds": min(seconds),
        "passes": model.history_["passes"][-1],
        "shard": world().allreduce(size_of(X)) / world().size,
        **{key: max(world().allgather(value)) for key, value in memory.items()},
    }


def fit_generated(name: str, gigabytes: float) -> dict[str, Any]:
    return _fit(name, *Rows.of_size(gigabytes).shard(world().rank, world().size), repeats=3)


def fit_files(gigabytes: float) -> dict[str, Any]:
    size = world().size
    paths = [cache_folder() / f"rows-{gigabytes:g}GB-{part}-of-{size}.svm" for part in range(size)]
    if not paths[world().rank].exists():
        Rows.of_size(gigabytes).write(paths[world().rank], world().rank, size)
    loaded: list[Any] = []
    with peak_memory() as memory:
        seconds = timed(
            lambda: loaded.extend(datasets.load_svmlight(paths, backend="mpi")), ranks=True
        )
    return _fit("Lasso", *loaded, repeats=1) | {
        "text": sum(path.stat().st_size for path in paths),
        "reading": seconds,
        "reading_peak": max(world().allgather(memory["peak"])),
    }


def two_ranks(gigabytes: float) -> str:
    """Medians of five launches. One rank and two take turns, so that noise hits both."""
    rows = []
    for name in ("Lasso", "LinearSVC"):
        runs: dict[int, list[dict[str, Any]]] = {1: [], 2: []}
        for _ in range(5):
            for size, results in runs.items():
                results.append(call(fit_generated, name, gigabytes, ranks=size))
        fits = {
            size: {key: np.median([run[key] for run in results]) for key in results[0]}
            for size, results in runs.items()
        }
        for size, fit in fits.items():
            row = [name, size]
            for key in ("first", "seconds"):
                row += [fit[key], f"{fits[1][key] / fit[key]:.2f}x"]
            rows.append([*row, fit["passes"], fit["shard"] / 1e6, fit["added"] / fit["shard"]])
    header = (
        "model", "ranks", "first fit, s", "speed-up", "best of three, s", "speed-up", "passes",
        "mean shard, MB", "most added to a rank / shard",
    )  # fmt: skip
    return output.table(header, rows)


def from_files(gigabytes: float) -> str:
    fit = call(fit_files, gigabytes, ranks=4)
    row = {
        "files, GB": fit["text"] / 1e9,
        "ranks": 4,
        "read, s": fit["reading"],
        "`Lasso` fit, s": fit["seconds"],
        "mean shard, GB": fit["shard"] / 1e9,
        "peak of a rank in reading, GB": fit["reading_peak"] / 1e9,
        "in fitting, GB": fit["peak"] / 1e9,
        "added by the fit / shard": fit["added"] / fit["shard"],
    }
    return output.table(list(row), [list(row.values())])


def main() -> None:
    parser = output.script_parser(__doc__)
    parser.add_argument("table", choices=["two-ranks", "files"])
    options = parser.parse_args()
    measure, gigabytes = (two_ranks, 1.0) if options.table == "two-ranks" else (from_files, 4.0)
    text = measure(0.1 if options.small else gigabytes)
    output.publish(text, "benchmarks.md", options.table, not options.small)


if __name__ == "__main__":
    main()
