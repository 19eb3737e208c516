"""Tell shares of one table from ranks that have each drawn their rows from all of it."""

from __future__ import annotations

import math
import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .communicator import Communicator

#: Of n rows, so many times sqrt(n) are sampled. Two equal shares then have 1,000 in both samples.
_SAMPLED = 32
#: The part of its rows that a share may have in common with another, beyond chance. Dealing out
#: sorted discrete rows in turn parts the equal pairs, which are up to 1/e of the rows.
_TOLERATED = 0.45
#: The standard errors by which the count must exceed chance.
_SIGNIFICANT = 4
#: What is copied at a time: values of an array, and the part of any other matrix.
_HASHED_AT_ONCE, _COPIED = 1 << 16, 1 / 8


def refuse_overlap(comm: Communicator, X: Any, y: NDArray[Any]) -> None:
    """Raise on all ranks if the largest share and another are mostly the same rows of a checked X.

    Discrete rows coincide by chance. But a row that occurs twice in two independent samples is at
    least as likely to be twice in one of them as once in each, whatever their distributions.
    """
    lengths = comm.collect(len(y))
    sizes = [min(length, int(_SAMPLED * math.sqrt(length))) for length in lengths]
    rows = np.random.default_rng(comm.rank).choice(len(y), sizes[comm.rank], replace=False)
    mine = _hash_rows(X, y, np.sort(rows))
    largest = int(np.argmax(lengths))
    is_largest = comm.rank == largest
    theirs = comm.broadcast(mine if is_largest else np.empty(sizes[largest], np.uint64), largest)

    common = 0.0
    if len(mine) and not is_largest:
        _, kinds, counts = np.unique(np.r_[mine, theirs], return_inverse=True, return_counts=True)
        here = np.bincount(kinds[: len(mine)], minlength=len(counts))[counts == 2]
        excess = np.count_nonzero(here == 1) - np.count_nonzero(here != 1)
        if excess > _SIGNIFICANT * math.sqrt(len(here)):
            common = excess * len(y) / (len(mine) * len(theirs))
    commons = comm.collect(common)
    if max(commons) > _TOLERATED:
        raise ValueError(
            f"Ranks {largest} and {np.argmax(commons)} passed mostly the same rows, but not the "
            "same X and y, as when each loads all the data and splits it at random. The model "
            "would be trained on the rows that a rank holds out. Give train_test_split or the "
            "shuffle a random_state, or let each rank load its own rows. If the shares are meant "
            "to be so alike, use MPIBackend(partition='samples')."
        )


def _hash_rows(X: Any, y: NDArray[Any], rows: NDArray[Any]) -> NDArray[np.uint64]:
    """Hash these rows with their targets. Integer sums do not depend on the storage or order."""
    if not len(rows):
        return np.empty(0, np.uint64)
    targets = y[rows].reshape(len(rows), -1)
    if targets.dtype.kind not in "fiub":
        targets = np.array([[zlib.crc32(repr(row).encode())] for row in targets.tolist()])
    hashes = _hash_dense(targets, X.shape[1])
    if isinstance(X, np.ndarray):
        step = _HASHED_AT_ONCE // max(X.shape[1], 1) + 1
        for start in range(0, len(rows), step):
            hashes[start : start + step] += _hash_dense(X[rows[start : start + step]], 0)
        return hashes
    # Each piece of a matrix of columns costs a pass, so only a large sample is taken in pieces.
    pieces = math.ceil(len(rows) / (_COPIED * len(y)))
    for part in np.array_split(np.arange(len(rows)), min(pieces, len(rows))):
        taken = sparse.csr_array(X[rows[part]].tocsr())
        sums = np.cumsum(_bits(taken.data) * _factors(taken.indices))
        hashes[part] += np.diff(np.r_[np.uint64(0), sums][taken.indptr])
    return hashes


def _hash_dense(values: NDArray[Any], first_column: int) -> NDArray[np.uint64]:
    hashes: NDArray[np.uint64] = _bits(values) @ _factors(first_column + np.arange(values.shape[1]))
    return hashes


def _bits(values: NDArray[Any]) -> NDArray[np.uint64]:
    """The bits of numbers, folded so that round ones have low bits too. Zero stays zero."""
    bits = np.add(values, 0.0, dtype=np.float64).view(np.uint64)
    bits ^= bits >> np.uint64(32)
    return bits


def _factors(columns: NDArray[Any]) -> NDArray[np.uint64]:
    """An odd number for each column, so scrambled that few sums of them coincide."""
    factors = columns.astype(np.uint64) + np.uint64(1)
    for _ in range(2):
        factors *= np.uint64(0x9E3779B97F4A7C15)  # This is 2**64 over the golden ratio.
        factors ^= factors >> np.uint64(29)
    return factors | np.uint64(1)
