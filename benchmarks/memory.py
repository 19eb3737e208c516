"""What a fit adds to a rank's resident memory when nearly every coefficient is non-zero."""

from __future__ import annotations

import ctypes
import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.exceptions import ConvergenceWarning

from benchmarks import output
from benchmarks.processes import call, peak_memory, world
from benchmarks.synthetic import Rows, size_of
from dbcd_sklearn import ElasticNet, GroupLasso, LinearSVC, MPIBackend, SparseLogisticRegression

N_RANKS = 4
#: Memory peaks once the working set is complete, long before the gap closes.
_OPTIONS = {"max_iter": 40, "tol": 1e-12, "n_jobs": 1, "random_state": 0}


def _model(name: str, n_features: int, **options: Any) -> Any:
    options = _OPTIONS | options
    if name == "ElasticNet":
        return ElasticNet(1e-4, l1_ratio=1e-4, **options)
    if name == "GroupLasso":
        # Each group has a column in both halves of X, so ranks that pass columns split them all.
        return GroupLasso(np.arange(n_features) % (n_features // 2), 1e-8, **options)
    if name == "SparseLogisticRegression":
        return SparseLogisticRegression(l1_ratio=1e-4, **options)
    return LinearSVC(loss="hinge", C=0.01, **options)


def _own_part(X: Any, y: np.ndarray, partition: str, first_share: float) -> tuple[Any, np.ndarray]:
    """Rank 0 passes `first_share` of the rows or columns, and the others split the rest."""
    length, rank = X.shape[partition == "features"], world().rank
    ends = np.r_[0, np.linspace(first_share * length, length, world().size)].astype(int)
    own = slice(ends[rank], ends[rank + 1])
    return (X[:, own].copy(), y) if partition == "features" else (X[own].copy(), y[own])


def _added(model: Any, X: Any, y: np.ndarray) -> int:
    """The most that the fit adds on any rank."""
    # Pages that the allocator has kept would hide a part of the rise.
    ctypes.CDLL(None).malloc_trim(0)
    with warnings.catch_warnings(), peak_memory() as memory:
        warnings.simplefilter("ignore", ConvergenceWarning)
        model.fit(X, y)
    return max(world().allgather(memory["added"]))


def shards_added(storage: str, name: str, gigabytes: float) -> list[Any]:
    if storage == "CSR":
        X, y = Rows.of_size(gigabytes).shard()
    else:
        rng = np.random.default_rng(0)
        X = rng.standard_normal((int(gigabytes * 1e9 / 8 / 3000), 3000))
        y = np.sign(X @ rng.standard_normal(3000))
    shard, ratios, support = size_of(X) / world().size, [], 1.0
    for partition in ("samples", "features"):
        for first_share in (1 / world().size, 0.9):
            model = _model(name, X.shape[1], backend=MPIBackend(partition=partition))
            ratios.append(_added(model, *_own_part(X, y, partition, first_share)) / shard)
            support = min(support, np.mean(model.coef_ != 0))
    return [f"{storage}, {X.shape[0]:,} x {X.shape[1]:,}", f"`{name}`", f"{support:.0%}", *ratios]


def vectors_added(name: str, length: int) -> list[Any]:
    """With two entries in each row or column, X weighs less than a vector on a rank."""
    rng, counts = np.random.default_rng(0), []
    for shape in ((length, length // 100), (length // 100, length)):
        places = tuple(rng.permutation(2 * length) % side for side in shape)
        X = sp.csr_array((rng.standard_normal(2 * length), places), shape=shape)
        y = np.sign(rng.standard_normal(shape[0]))
        for partition in ("samples", "features"):
            model = _model(
                name, shape[1], backend=MPIBackend(partition=partition), standardize=True
            )
            counts.append(_added(model, *_own_part(X, y, partition, 1 / world().size)) / 8 / length)
    return [f"`{name}`", max(counts[:2]), max(counts[2:])]


def main() -> None:
    small = output.script_parser(__doc__).parse_args().small
    gigabytes, length = (0.1, 200_000) if small else (1.0, 2_000_000)
    names = ["ElasticNet", "GroupLasso", "SparseLogisticRegression", "LinearSVC"]
    header = [
        "X", "model", "non-zero", "even rows", "90% of rows on a rank", "even columns",
        "90% of columns on a rank",
    ]  # fmt: skip
    cases = [("CSR", name) for name in names] + [("dense", names[0]), ("dense", names[-1])]
    rows = [call(shards_added, *case, gigabytes, ranks=N_RANKS) for case in cases]
    output.publish(output.table(header, rows), "benchmarks.md", "memory", not small)
    header = ["model", "vectors as long as the samples", "as long as the features"]
    rows = [call(vectors_added, name, length, ranks=N_RANKS) for name in names]
    output.publish(output.table(header, rows), "benchmarks.md", "vectors", not small)


if __name__ == "__main__":
    main()
