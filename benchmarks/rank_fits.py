"""The fits by which ranks are judged: default settings, an intercept, and one thread a rank."""

from __future__ import annotations

import zlib
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.base import clone

from benchmarks.data import load_data
from benchmarks.generators import clicks
from benchmarks.processes import timed, world
from dbcd_sklearn import Lasso, LinearSVC, MPIBackend, SparseLogisticRegression

PART_ROWS = 62_500

#: The data, and the model.
FITS = {
    "clicks, `Lasso(4e-6)`": ("clicks", Lasso(4e-6)),
    "clicks, L1 logistic, `C=0.2`": ("clicks", SparseLogisticRegression(0.2)),
    "clicks, `LinearSVC(C=0.02)`": ("clicks", LinearSVC(C=0.02)),
    "imdb, `LinearSVC()`": ("imdb", LinearSVC()),
    "imdb, L1 logistic, `C=10`": ("imdb", SparseLogisticRegression(10)),
    "news20, hinge": ("news20", LinearSVC(loss="hinge")),
    "news20, `Lasso(2.5e-5)`": ("news20", Lasso(2.5e-5)),
}
CLICK_FITS = [name for name, (data, _) in FITS.items() if data == "clicks"]
#: Nothing was tuned on these.
OTHER_FITS = {
    "other clicks, `Lasso(1e-5)`": ("other clicks", Lasso(1e-5)),
    "other clicks, L2 logistic": ("other clicks", SparseLogisticRegression(0.5, 0.0)),
    "other clicks, hinge, `C=0.03`": ("other clicks", LinearSVC(loss="hinge", C=0.03)),
    "news20 science, `LinearSVC(C=3)`": ("science", LinearSVC(C=3)),
}

_TEXT = {
    "imdb": ("imdb_bigram", lambda stars: stars > 5),
    "news20": ("news20_bigram", lambda group: group >= 10),
    "science": ("news20_bigram", lambda group: (group >= 11) & (group <= 14)),
}


def click_rows(first: int, last: int, scale: float = 1.0) -> tuple[Any, np.ndarray]:
    """These rows of an endless click log, whose parts have the seeds 0, 1, 2 ..."""
    seeds = range(first // PART_ROWS, -(-last // PART_ROWS))
    parts = [clicks(PART_ROWS, seed, scale) for seed in seeds]
    X, y = sp.vstack([X for X, _ in parts], format="csr"), np.concatenate([y for _, y in parts])
    own = slice(first - seeds[0] * PART_ROWS, last - seeds[0] * PART_ROWS)
    return X if X.shape[0] == last - first else X[own], y[own].astype(np.float64)


def random_share(X: Any, y: np.ndarray) -> tuple[Any, np.ndarray]:
    rows = np.random.default_rng(0).permutation(len(y))[world().rank :: world().size]
    return X[rows], y[rows]


def own_rows(data: str, skewed: bool) -> tuple[Any, np.ndarray]:
    """An even share of the rows at random, or an uneven run of the rows sorted by label."""
    rank, size = world().rank, world().size
    if data in _TEXT:
        X, labels = load_data(_TEXT[data][0])
        y = _TEXT[data][1](labels).astype(np.float64)
    else:
        n_rows, scale = (16 * PART_ROWS, 1.0) if data == "clicks" else (8 * PART_ROWS, 0.1)
        if not skewed:
            return click_rows(n_rows * rank // size, n_rows * (rank + 1) // size, scale)
        X, y = click_rows(0, n_rows, scale)
    if not skewed:
        return random_share(X, y)
    order = np.argsort(y, kind="stable")
    rows = order[len(y) * rank**2 // size**2 : len(y) * (rank + 1) ** 2 // size**2]
    return X[rows], y[rows]


def on_ranks(model: Any, **options: Any) -> Any:
    backend = MPIBackend(partition="samples")
    return clone(model).set_params(backend=backend, n_jobs=1, random_state=0, **options)


def measure(names: list[str], skewed: bool = False, repeats: int = 1) -> dict[str, Any]:
    """The counts and the best time of each fit."""
    results, loaded = {}, None
    for name in names:
        data, model = (FITS | OTHER_FITS)[name]
        if loaded != data:
            loaded, shard = data, own_rows(data, skewed)
        model = on_ranks(model)
        seconds = timed(partial(model.fit, *shard), repeats, ranks=True)
        if not model.converged_ or len(set(world().allgather(zlib.crc32(model.coef_.data)))) > 1:
            raise RuntimeError(f"{name} did not converge, or not to one model.")
        last = {key: values[-1] for key, values in model.history_.items()}
        results[name] = last | {"seconds": seconds, "MB": last["bytes"] / world().size / 1e6}
    return results
