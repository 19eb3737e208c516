"""How much quicker would many machines be than one? This measures it on any number of cores.

Each rank's CPU time is cut at every collective. The critical path is the sum, over those pieces, of
the slowest rank's: the time that a cluster would take if messages were free. Ranks that share a
core also share its caches, so with more ranks than cores the path is too long.
"""

from __future__ import annotations

import resource
import time
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import scipy.sparse as sp

from benchmarks import output
from benchmarks.generators import clicks, documents
from benchmarks.processes import call, world
from dbcd_sklearn import Lasso, LinearSVC, LogisticRegression, MPIBackend
from dbcd_sklearn.distributed.lockstep import Lockstep

#: The link that the fits are told of: 50 microseconds and 10 Gbit/s.
LATENCY, BANDWIDTH = 5e-5, 1.25e9
#: The rows are drawn in this many parts, so that any number of ranks fits the same data.
PARTS = 64
#: Each time is the least of this many launches.
LAUNCHES = 2

MODELS = {
    "`Lasso`": lambda n: Lasso(4e-6),
    "L1 logistic": lambda n: LogisticRegression(C=2e5 / n, l1_ratio=1),
    "L2 logistic": lambda n: LogisticRegression(C=2e5 / n),
    "`LinearSVC`": lambda n: LinearSVC(C=2e4 / n),
    "plain hinge": lambda n: LinearSVC(loss="hinge"),
}
DATA = {"clicks": clicks, "wide": lambda n, seed: clicks(n, seed, 25), "documents": documents}
#: For each kind of data: the rows, the models, the numbers of ranks, and the page of the manual.
TABLES = {
    "clicks": (16_000_000, list(MODELS)[:4], (1, 32), "benchmarks.md"),
    "wide": (2_000_000, list(MODELS)[1:4], (1, 4), "benchmarks.md"),
    "documents": (35_008, list(MODELS)[4:], (1, 4, 16), "paper.md"),
}


class Path(NamedTuple):
    seconds: float
    n_collectives: int
    #: The bytes that a rank sends on average.
    sent: float

    @property
    def with_wire(self) -> float:
        return self.seconds + self.n_collectives * LATENCY + self.sent / BANDWIDTH


def critical_path(model: Any, X: Any, y: Any) -> Path:
    """Fit on this rank's rows."""
    model.set_params(backend=MPIBackend(None, "samples", latency=LATENCY, bandwidth=BANDWIDTH))
    cuts, traffic = [time.process_time()], {}
    enter, leave = Lockstep.__call__, Lockstep.__exit__

    def cut(lockstep: Lockstep, *arguments: Any) -> Lockstep:
        cuts.append(time.process_time())
        traffic[id(lockstep._wire.traffic)] = lockstep._wire.traffic
        return enter(lockstep, *arguments)

    def resume(*arguments: Any) -> None:
        leave(*arguments)
        cuts.append(time.process_time())

    with mock.patch.multiple(Lockstep, __call__=cut, __exit__=resume):
        model.set_params(n_jobs=1, random_state=0).fit(X, y)
    pieces = np.array(world().allgather(np.diff([*cuts, time.process_time()])[::2]))
    sent = world().allreduce(sum(each.bytes_sent for each in traffic.values())) / world().size
    return Path(pieces.max(axis=0).sum(), pieces.shape[1] - 1, sent)


def fit_all(data: str, n_rows: int, names: list[str]) -> list[list[float]]:
    """For each model: its path, its passes, and the launch's peak memory on a rank so far."""
    seeds = np.array_split(np.arange(PARTS), world().size)[world().rank]
    X, y = zip(*(DATA[data](n_rows // PARTS, seed) for seed in seeds), strict=True)
    X, y, results = sp.vstack(X, format="csr"), np.concatenate(y) * 1.0, []
    for name in names:
        path = critical_path(model := MODELS[name](n_rows), X, y)
        if not model.converged_:
            raise RuntimeError(f"{name} did not converge.")
        peak = max(world().allgather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024))
        results.append([*path, model.history_["passes"][-1], peak])
    return results


def main() -> None:
    parser = output.script_parser(__doc__)
    parser.add_argument("data", choices=list(TABLES))
    options = parser.parse_args()
    n_rows, names, sizes, page = TABLES[options.data]
    if options.small:
        n_rows, sizes = n_rows // 50, (1, 2)
    job = fit_all, options.data, n_rows, names
    runs = np.min([[call(*job, ranks=size) for size in sizes] for _ in range(LAUNCHES)], axis=0)
    rows = [
        [
            name,
            size,
            seconds,
            f"{runs[0, k, 0] / seconds:.1f}x",
            round(passes),
            round(count),
            round(sent / 1e6),
            round(peak / 1e6),
        ]
        for k, name in enumerate(names)
        for size, (seconds, count, sent, passes, peak) in zip(
            sizes, runs[:, k].tolist(), strict=True
        )
    ]
    header = "fit", "ranks", "path, s", "gain", "passes", "collectives", "MB sent", "peak, MB"
    output.publish(output.table(header, rows), page, f"path-{options.data}", not options.small)


if __name__ == "__main__":
    main()
