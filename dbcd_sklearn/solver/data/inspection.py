"""Make sure that the kernels can read a matrix safely."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...kernels.storage import passes
from ...kernels.storage.matrix import Matrix


def check_matrix(X: Any, n_threads: int = 1) -> None:
    """Raise a ValueError unless the values are finite and the indices are safe to follow."""
    inspect(X, n_threads)


def inspect(X: Any, n_threads: int) -> tuple[Matrix, bool]:
    """Check X and wrap it. Also tells whether the indices of each line increase."""
    if not isinstance(X, np.ndarray):
        _check_pointers(X)
    matrix = Matrix.of(X)
    finite, in_range, increasing = passes.inspect(matrix.lines, n_threads)
    if not in_range:
        raise ValueError(f"Sparse X of shape {X.shape} has an index that is out of range.")
    if not finite:
        if np.isnan(np.min(X if isinstance(X, np.ndarray) else X.data)):
            raise ValueError("Input X contains NaN.")
        raise ValueError(f"Input X contains infinity or a value too large for {X.dtype!r}.")
    matrix.lines.increasing = increasing
    return matrix, increasing


def _check_pointers(X: Any) -> None:
    indptr = X.indptr
    for array in (indptr, X.indices):
        if array.ndim != 1 or array.dtype not in (np.int32, np.int64):
            raise ValueError(f"Sparse X must have int32 or int64 index arrays, not {array.dtype}.")
    if (
        len(indptr) != X.shape[X.format != "csr"] + 1
        or indptr[0] != 0
        or indptr[-1] > min(len(X.data), len(X.indices))
        or (indptr[1:] < indptr[:-1]).any()
    ):
        raise ValueError(
            f"Sparse X of shape {X.shape} has an index pointer (indptr) that is out of range, "
            "out of order or of the wrong length."
        )
