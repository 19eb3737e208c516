"""A full pass over the data, against the rate at which this machine streams memory."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import output
from benchmarks.data import load_data
from benchmarks.processes import timed
from benchmarks.synthetic import Rows, size_of
from dbcd_sklearn.kernels.runtime import vector_level
from dbcd_sklearn.kernels.storage.matrix import Matrix

THREADS = 2
REPEATS = 7


def streaming_rate(gigabytes: float) -> float:
    """Bytes per second that BLAS reads in dot products of long vectors, one on each thread."""
    vectors = np.ones((THREADS, 2, int(gigabytes * 1e9 / 16 / THREADS)))
    with threadpool_limits(1), ThreadPoolExecutor(THREADS) as pool:
        seconds = timed(lambda: list(pool.map(lambda pair: pair[0] @ pair[1], vectors)), REPEATS)
    return vectors.nbytes / seconds


def rates(X: Any) -> list[float]:
    """Bytes of X per second in `X @ w` and in `X.T @ r`."""
    matrix, size = Matrix.of(X), X.nbytes if isinstance(X, np.ndarray) else size_of(X)
    products = (matrix.times, X.shape[1]), (matrix.transposed_times, X.shape[0])
    return [size / timed(partial(times, np.ones(n), THREADS), REPEATS) for times, n in products]


def main() -> None:
    small = output.script_parser(__doc__).parse_args().small
    gigabytes = 0.05 if small else 0.5
    narrow = Rows(Rows.of_size(gigabytes).n_rows, n_features=20_000)
    matrices = {
        "dense, 1,000 columns": lambda: np.ones((int(gigabytes * 1e9 / 8000), 1000)),
        "covtype, 54 columns": lambda: load_data("covtype")[0],
        "CSR, 20,000 columns": lambda: narrow.shard()[0],
        "news20, 588,937 columns": lambda: load_data("news20_bigram")[0],
    }
    rows = []
    for name, make in matrices.items():
        own, limit = rates(make()), streaming_rate(2 * gigabytes)
        rows.append(
            [name, limit / 1e9, *(f"{rate / 1e9:.1f} ({rate / limit:.0%})" for rate in own)]
        )
    header = (f"X ({vector_level()} kernels)", "streaming, GB/s", "`X @ w`", "`X.T @ r`")
    output.publish(output.table(header, rows), "benchmarks.md", "bandwidth", not small)


if __name__ == "__main__":
    main()
