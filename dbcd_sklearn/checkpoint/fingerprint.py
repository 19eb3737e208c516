"""Names a problem by its content, in a way that does not depend on how ranks share the data.

Each non-zero entry is hashed together with its position in the whole matrix, and the hashes are
added modulo 2^64. A sum has no order, so any split, and any storage, gives the same result.
"""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..distributed import ONE_RANK, Communicator
from ..kernels.storage.blocks import Codes
from ..kernels.storage.hashing import hash_lines
from ..kernels.storage.matrix import Matrix
from ..matrices.block_matrix import BlockMatrix, blocks_of
from ..solver.spec import Problem, Settings

#: One-hot fields are written out in pieces of this many entries, which stay in the cache.
_PIECE = 1 << 15
_MODULUS = 1 << 64
# Odd numbers with well-spread bits: the fractional parts of the roots of 3 and 5.
_ROW_STEP, _COLUMN_STEP = 0xBB67AE8584CAA73B, 0x3C6EF372FE94F82B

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
    "least_norm",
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
    matrix, origin = Matrix.of(X), (top * _ROW_STEP + left * _COLUMN_STEP) % _MODULUS
    steps = (_ROW_STEP, _COLUMN_STEP) if matrix.by_rows else (_COLUMN_STEP, _ROW_STEP)
    return hash_lines(matrix.lines, origin, *steps)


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
                column = np.ascontiguousarray(value, np.float64).reshape(-1, 1)
                value = matrix_fingerprint(column, comm, ONE_RANK)
            items.append((name, value.item() if isinstance(value, np.generic) else value))
    return hashlib.sha256(repr(items).encode()).hexdigest()[:32]
