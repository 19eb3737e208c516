"""A matrix whose storage does not suit its density is fitted from a copy that does.

One-hot columns often arrive as a dense array, and standardised ones as a sparse matrix.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from ...kernels.storage.blocks import is_on_disk

#: A sparse copy is made if at most this share of the cells is not zero. It then takes under a half
#: of the memory of X, and a Gram matrix costs far less.
MOST_FILLED = 0.125
#: It pays from this many columns.
LEAST_COLUMNS = 32
#: Either copy pays from this many cells.
LEAST_CELLS = 200_000
#: The share is first estimated on about this many lines.
SAMPLED_LINES = 50
#: This many cells are searched at a time, which keeps the temporaries small.
CELLS_AT_ONCE = 2**19
#: A dense copy is made from this share of stored cells, where it is the smaller of the two.
LEAST_FILLED = 2 / 3
#: It is made of at most this many cells, so that large data is not held twice.
MOST_DENSE_CELLS = 2**24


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
    sample, length = lines[:: len(lines) // SAMPLED_LINES + 1], lines.shape[1]
    if np.count_nonzero(sample) > MOST_FILLED * sample.size:
        return X
    values, indices, ends, step = [], [], [np.zeros(1, np.int64)], CELLS_AT_ONCE // length + 1
    for first in range(0, len(lines), step):
        cells = lines[first : first + step].ravel()
        places = (cells != 0).nonzero()[0].astype(np.int32 if len(cells) < 2**31 else np.int64)
        ends.append(ends[-1][-1] + places.searchsorted(np.arange(length, len(cells) + 1, length)))
        if ends[-1][-1] > min(1.2 * MOST_FILLED * X.size, 2**31 - 1):
            return X
        values.append(cells.take(places))
        indices.append(places % length)
    parts = *map(np.concatenate, (values, indices)), np.concatenate(ends).astype(np.int32)
    return (sparse.csr_array if lines is X else sparse.csc_array)(parts, X.shape)
