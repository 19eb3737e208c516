"""Names a problem by its content, in a way that does not depend on how ranks share the data.

Each non-zero entry is hashed together with its position in the whole matrix, and the hashes are
added modulo 2^64. A sum has no order, so any split, and any storage, gives the same result.
"""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..distributed import ONE_RANK, Communicator
from ..kernels.storage.blocks import Codes, is_by_rows
from ..matrices.block_matrix import BlockMatrix, blocks_of
from ..solver.spec import Array, Problem, Settings

#: Entries hashed at once: few enough for the temporaries to stay in cache.
_PIECE = 1 << 15
_MODULUS = 1 << 64
# Odd numbers with well-spread bits: the fractional parts of the roots of 3, 5, 7 and 11.
_ROW_STEP, _COLUMN_STEP = 0xBB67AE8584CAA73B, 0x3C6EF372FE94F82B
_MIXERS = np.uint64(0xA54FF53A5F1D36F1), np.uint64(0x510E527FADE682D1)

_OVER_SAMPLES = ("y", "sample_weight", "moment_weight", "holdout_weight", "offset")
#: What a key hashes, in order, where it is not None. Stored checkpoints are found by these words:
#: never change one, and add only fields that default to None. `n_threads` and `seed` are left out,
#: since they change between a run and its resumption and do not change the optimum. So are
#: `polish`, `keeps_start` and `only_scored`, which only refine a converged fit, and
#: `typical_weight`, which only changes roundings.
KEYED_PROBLEM = (
    *("loss", "y", "sample_weight", "l1_ratio", "penalty_weights", "groups", "positive"),
    *("fit_intercept", "intercept_scaling", "standardize", "moment_weight", "holdout_weight"),
    *("penalty", "loss_parameter", "n_classes", "offset", "bounds"),
)
KEYED_SETTINGS = (
    "tol",
    "max_iter",
    "tau",
    "step",
    "working_set",
    "selection",
    "precompute",
    "dual",
)


def share_start(comm: Communicator, length: int) -> int:
    """Find where this rank's share begins, when shares are laid end to end in rank order."""
    return sum(comm.collect(length)[: comm.rank])


def matrix_fingerprint(X: Any, row_comm: Communicator, column_comm: Communicator) -> int:
    """Hash a matrix whose rows are split over `row_comm` and columns over `column_comm`."""
    top, left = share_start(row_comm, X.shape[0]), share_start(column_comm, X.shape[1])
    total = 0
    for block in blocks_of(X):
        total += _hash_block(block, top, left)
        left += block.shape[1]
    return sum(column_comm.collect(sum(row_comm.collect(total)))) % _MODULUS


def _hash_block(X: Any, top: int, left: int) -> int:
    """Hash a block whose first entry is in row `top` and column `left` of the whole matrix."""
    if isinstance(X, Codes):
        step = max(_PIECE // max(len(X.n_levels), 1), 1)
        return sum(
            _hash_block(BlockMatrix([X[start : start + step]]).tocsr(), top + start, left)
            for start in range(0, X.shape[0], step)
        )
    steps = [_ROW_STEP, _COLUMN_STEP]
    origin = top * _ROW_STEP + left * _COLUMN_STEP
    if not is_by_rows(X):
        X = X if sp.issparse(X) else X.T
        steps.reverse()
    constants = np.array([origin % _MODULUS, *steps], dtype=np.uint64)
    return _hash_sparse(X, constants) if sp.issparse(X) else _hash_dense(X, constants)


def problem_key(
    data_key: str,
    sample_comm: Communicator,
    problem: Problem,
    strengths: Sequence[float],
    settings: Settings,
) -> str:
    """Name one path of one problem on the data that `data_key` names. Collective."""
    # Strengths may come from sums over ranks, whose last bits depend on the number of ranks.
    items: list[Any] = [data_key, [f"{strength:.5e}" for strength in strengths]]
    for spec, names in ((problem, KEYED_PROBLEM), (settings, KEYED_SETTINGS)):
        for name in names:
            value = getattr(spec, name)
            if value is None:
                continue
            if isinstance(value, np.ndarray):
                comm = sample_comm if name in _OVER_SAMPLES else ONE_RANK
                value = matrix_fingerprint(value.reshape(-1, 1), comm, ONE_RANK)
            items.append((name, value.item() if isinstance(value, np.generic) else value))
    return hashlib.sha256(repr(items).encode()).hexdigest()[:32]


def _hash_dense(X: Array, constants: Array) -> int:
    origin, outer_step, inner_step = constants
    n_lines, width = X.shape
    lines_at_once = max(_PIECE // max(width, 1), 1)
    total = 0
    for left in range(0, width, _PIECE):
        inner = np.arange(left, min(left + _PIECE, width), dtype=np.uint64) * inner_step + origin
        for top in range(0, n_lines, lines_at_once):
            values = X[top : top + lines_at_once, left : left + _PIECE]
            outer = np.arange(top, top + len(values), dtype=np.uint64) * outer_step
            total += _hash_entries(values, outer[:, None] + inner)
    return total


def _hash_sparse(X: Any, constants: Array) -> int:
    origin, outer_step, inner_step = constants
    indptr, n_entries = X.indptr, int(X.indptr[-1])
    total = 0
    for start in range(0, n_entries, _PIECE):
        stop = min(start + _PIECE, n_entries)
        # Searching for another dtype would copy `indptr`.
        first, last = indptr.searchsorted(np.array([start, stop - 1], indptr.dtype), side="right")
        counts = np.diff(indptr[first - 1 : last + 1].clip(start, stop))
        outer = np.arange(first - 1, last, dtype=np.uint64) * outer_step + origin
        places = X.indices[start:stop].astype(np.uint64)
        places *= inner_step
        places += outer.repeat(counts)
        total += _hash_entries(X.data[start:stop], places)
    return total


def _hash_entries(values: Array, places: Array) -> int:
    """Sum the hashes of the non-zero values at these places, which are overwritten."""
    hashes = places
    hashes += values.astype(np.float64, copy=False).view(np.uint64)
    for mixer in _MIXERS:
        hashes ^= hashes >> np.uint64(32)
        hashes *= mixer
    hashes ^= hashes >> np.uint64(32)
    if not values.all():
        hashes *= values != 0
    return int(hashes.sum())
