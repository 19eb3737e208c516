"""A matrix whose storage does not suit its density is fitted from a copy that does.

One-hot columns often arrive as a dense array, and standardised ones as a sparse matrix.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from ...kernels.storage import packing
from ...kernels.storage.blocks import Array, is_on_disk
from ...kernels.storage.lines import Lines
from ...kernels.storage.matrix import Matrix

#: A sparse copy is made if at most this share of the cells is not zero. It then takes under a half
#: of the memory of X, and a Gram matrix costs far less.
MOST_FILLED = 0.125
#: It pays from this many columns.
LEAST_COLUMNS = 32
#: Either copy pays from this many cells.
LEAST_CELLS = 200_000
#: The share is first estimated on about this many lines.
SAMPLED_LINES = 50
#: A dense copy is made from this share of stored cells, where it is the smaller of the two.
LEAST_FILLED = 2 / 3
#: It is made of at most this many cells, so that large data is not held twice.
MOST_DENSE_CELLS = 2**24
#: The rows of a small problem are made sparse up to this share of cells.
MOST_SMALL_FILLED = 0.2


def dense_if_mostly_full(X: Any) -> Any:
    """A sparse X must have been checked, because SciPy trusts its indices."""
    if not sparse.issparse(X) or X.dtype.kind != "f":
        return X
    cells = X.shape[0] * X.shape[1]
    pays = LEAST_CELLS <= cells <= MOST_DENSE_CELLS and X.nnz >= LEAST_FILLED * cells
    return X.toarray() if pays else X


def sparse_if_mostly_zeros(X: Any) -> Any:
    if type(X) is not np.ndarray or X.size < LEAST_CELLS or X.shape[1] < LEAST_COLUMNS:
        return X
    lines = X if X.flags.c_contiguous else X.T
    if X.dtype.kind != "f" or not lines.flags.c_contiguous or is_on_disk(X):
        return X
    parts = _compressed(Lines.dense(lines), MOST_FILLED)
    if parts is None:
        return X
    return (sparse.csr_array if lines is X else sparse.csc_array)(parts, X.shape)


def suited_lines(matrix: Matrix, kept: Array | None) -> tuple[Lines, Lines | None]:
    """A small matrix's rows in the storage that suits them; and its columns, if rows are short.

    Columns in which `kept` is not zero stay whole.
    """
    rows = matrix.row_lines(1)
    if not matrix.sparse and rows.length < LEAST_COLUMNS:
        return rows, matrix.transposed().row_lines(1)
    parts = None if matrix.sparse else _compressed(rows, MOST_SMALL_FILLED, kept)
    return rows if parts is None else Lines.sparse(*parts, rows.length), None


def _compressed(
    lines: Lines, most_filled: float, kept: Array | None = None
) -> tuple[Array, Array, Array] | None:
    """The three arrays of sparse storage, if dense lines fill at most this share of their cells."""
    sample = lines.take(np.arange(0, lines.n_lines, lines.n_lines // SAMPLED_LINES + 1))
    if packing.compress(sample, kept, int(most_filled * sample.nnz)) is None:
        return None
    return packing.compress(lines, kept, int(min(1.2 * most_filled * lines.nnz, 2**30)))
