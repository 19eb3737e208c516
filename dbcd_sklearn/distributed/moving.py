"""Sending columns between ranks, in batches that are small beside the mean shard."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..kernels.storage import packing
from ..kernels.storage.lines import Lines
from ..kernels.storage.matrix import Matrix, as_counts
from .communicator import Communicator
from .placement import split_evenly

Array = NDArray[Any]

#: The most that a rank packs at once, and the most that it joins from pieces, in mean shards.
_LARGEST_OUTGOING, _LARGEST_INCOMING = 1 / 3, 1 / 6


def _count_batches(
    outgoing: int, incoming: int, matrix: Matrix, comm: Communicator, allowed: float = 0
) -> int:
    stored, *most = np.array(comm.collect((matrix.lines.nnz + 1, outgoing, incoming))).T
    outgoing, incoming = map(max, most)
    needed = max(outgoing / _LARGEST_OUTGOING, incoming / _LARGEST_INCOMING) / stored.mean()
    if allowed:
        needed = min(needed, max(outgoing, incoming) / allowed)
    return max(math.ceil(needed), 1)


def _pointers(sizes: Array) -> Array:
    return np.concatenate([[0], np.cumsum(sizes)])


def _send(
    matrix: Matrix, ids: Sequence[Array], heights: list[int], comm: Communicator, n_threads: int
) -> list[Sequence[Array]]:
    """Send columns `ids[r]` to rank `r`, and list each rank's `(values, indices, sizes)` for us.

    `heights` has each rank's number of rows if ranks hold pieces of columns, else that of all.
    """
    values, indices, indptr = matrix.pack_arrays(np.concatenate(ids), n_threads)
    if not matrix.sparse and len(heights) > 1:
        values = as_counts(values)
    indices = indices.astype(packing.index_type(sum(heights)), copy=False)
    if len(heights) > 1:
        indices += sum(heights[: comm.rank])
    cuts = np.cumsum([len(part) for part in ids])[:-1]
    arrays = np.split(values, indptr[cuts]), np.split(indices, indptr[cuts])
    return comm.swap(list(zip(*arrays, np.split(np.diff(indptr), cuts), strict=True)))


def gather_columns(
    matrix: Matrix,
    wanted: Sequence[Array],
    sizes: Array,
    heights: list[int],
    comm: Communicator,
    n_threads: int,
    allowed: float = 0,
) -> Lines:
    """Give rank `r` the whole of columns `wanted[r]`, of a matrix whose rows are split in order.

    `sizes` is what every column stores on all ranks, and `heights` counts each rank's rows. A batch
    may have `allowed` values, however small the shards.
    """
    sizes_by_rank = [sizes[ids] for ids in wanted]
    if sum(own.sum() for own in sizes_by_rank) <= allowed:
        return _gather_batch(matrix, wanted, heights, comm, n_threads)
    outgoing = matrix.column_sizes(n_threads)[np.concatenate(wanted)].sum()
    n_batches = _count_batches(outgoing, sizes_by_rank[comm.rank].sum(), matrix, comm, allowed)
    bounds = [split_evenly(own + 1, np.zeros(n_batches)) for own in sizes_by_rank]

    def gather(batch: int) -> Lines:
        parts = [ids[at[batch] : at[batch + 1]] for ids, at in zip(wanted, bounds, strict=True)]
        return _gather_batch(matrix, parts, heights, comm, n_threads)

    return Lines.joined([gather(batch) for batch in range(n_batches)])


def _gather_batch(
    matrix: Matrix, wanted: Sequence[Array], heights: list[int], comm: Communicator, n_threads: int
) -> Lines:
    height, n_own = sum(heights), len(wanted[comm.rank])
    pieces = _send(matrix, wanted, heights, comm, n_threads)
    if not matrix.sparse:
        tiles = [piece[0].reshape(n_own, rows) for piece, rows in zip(pieces, heights, strict=True)]
        return Lines.dense(np.concatenate(tiles, axis=1))
    joined = Lines.joined(
        [Lines.sparse(values, ids, _pointers(sizes), height) for values, ids, sizes in pieces]
    )
    by_column = np.arange(joined.n_lines).reshape(comm.size, n_own).T.ravel()
    arrays = packing.flatten(joined.take(by_column), packing.index_type(height))
    return Lines.sparse(*arrays, _pointers(np.sum([piece[2] for piece in pieces], axis=0)), height)


def deal_columns(matrix: Matrix, owners: Array, comm: Communicator, n_threads: int) -> Lines:
    """Give each of this rank's whole columns to its owner.

    An owner gets its columns in the order of the ranks that had them. Those that stay are not
    copied if they are stored as columns.
    """
    leaving, height = np.flatnonzero(owners != comm.rank), matrix.n_rows
    sizes = matrix.column_sizes(n_threads)[leaving]
    n_batches = _count_batches(sizes.sum(), 0, matrix, comm)
    kept = matrix.pack(np.flatnonzero(owners == comm.rank), n_threads)
    arrived: list[list[Lines]] = [[kept] if rank == comm.rank else [] for rank in range(comm.size)]
    # What arrives must be stored as what stays.
    own_type = kept.index_dtype

    def deal(batch: Array) -> None:
        order = batch[np.argsort(owners[batch], kind="stable")]
        parts = np.split(order, np.searchsorted(owners[order], np.arange(1, comm.size)))
        pieces = _send(matrix, parts, [height], comm, n_threads)
        for lines, (values, indices, sizes) in zip(arrived, pieces, strict=True):
            if len(sizes) and matrix.sparse:
                indices = indices.astype(own_type, copy=False)
                lines.append(Lines.sparse(values, indices, _pointers(sizes), height))
            elif len(sizes):
                lines.append(Lines.dense(values.reshape(len(sizes), height)))

    for batch in np.split(leaving, split_evenly(sizes + 1, np.zeros(n_batches))[1:-1]):
        deal(batch)
    return Lines.joined([piece for lines in arrived for piece in lines])


class Handover:
    """Moves a value for each row after rows that were dealt. No owners is no move."""

    def __init__(self, owners: Array | None, comm: Communicator) -> None:
        self._comm = comm
        self._counts: tuple[Array, Array] | None = None
        if owners is not None:
            sent, self._order = (
                np.bincount(owners, minlength=comm.size),
                owners.argsort(kind="stable"),
            )
            self._counts = sent, np.concatenate(comm.all_to_all(np.split(sent, comm.size)))

    def forward(self, values: Array) -> Array:
        return values if self._counts is None else self._move(values[self._order], self._counts[0])

    def back(self, values: Array) -> Array:
        if self._counts is None:
            return values
        result = np.empty(len(self._order), values.dtype)
        result[self._order] = self._move(values, self._counts[1])
        return result

    def _move(self, values: Array, counts: Array) -> Array:
        return np.concatenate(self._comm.all_to_all(np.split(values, np.cumsum(counts)[:-1])))
