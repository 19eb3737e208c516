"""The real data sets, prepared once and cached outside the repository."""

from __future__ import annotations

import os
import pickle
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.feature_extraction.text import TfidfTransformer


def cache_folder() -> Path:
    """Where prepared and generated data is kept: `DBCD_CACHE`, or the user's cache."""
    folder = Path(os.environ.get("DBCD_CACHE", Path.home() / ".cache" / "dbcd-benchmarks"))
    folder.mkdir(parents=True, exist_ok=True)
    return folder


@lru_cache(maxsize=1)
def load_data(name: str) -> tuple[Any, np.ndarray]:
    """Return X as a user would hold it, and the raw labels."""
    cached = cache_folder() / f"{name}.pickle"
    if not cached.exists():
        partial = cached.with_suffix(f".{os.getpid()}")
        partial.write_bytes(pickle.dumps(_prepare(name), protocol=4))
        partial.replace(cached)
    with cached.open("rb") as file:
        parts, y = pickle.load(file)
    if isinstance(parts, tuple):
        return sp.csr_matrix(parts[:3], shape=parts[3]), y
    return parts, y


def load_raw(name: str) -> tuple[Any, np.ndarray]:
    """Return X as it is stored but in float64, and the labels."""
    if "DBCD_DATA" not in os.environ:
        raise SystemExit(f"Set DBCD_DATA to the folder that holds {name}.npz.")
    stored = np.load(Path(os.environ["DBCD_DATA"]) / f"{name}.npz")
    y = stored["y"].astype(np.float64)
    if "X" in stored:
        return np.ascontiguousarray(stored["X"], dtype=np.float64), y
    arrays = (stored["data"].astype(np.float64), stored["indices"], stored["indptr"])
    return sp.csr_matrix(arrays, shape=tuple(stored["shape"])), y


def _prepare(name: str) -> tuple[Any, np.ndarray]:
    X, y = load_raw(name)
    if not sp.issparse(X):
        X -= X.mean(axis=0)
        spread = X.std(axis=0)
        return X / np.where(spread > 0, spread, 1.0), y
    if name.endswith("_bigram"):
        X = TfidfTransformer(sublinear_tf=True).fit_transform(X).tocsr()
    X.sort_indices()
    # Plain arrays, because the peers' environment may have another SciPy.
    return (X.data, X.indices, X.indptr, X.shape), y
