"""Blocks of columns side by side as one `Matrix`, each block read in its own storage."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from .blocks import Array, Codes, arrays_of, is_by_rows, is_on_disk, row_view
from .joining import joined_rows
from .lines import Lines
from .matrix import CACHE_BYTES, Matrix

#: A row of an array that is stored by columns has a cache line for each column. Up to this many
#: stay in the cache until the next rows have used them too.
_FEW_COLUMNS = 128
#: A joined matrix in memory may keep copies of its columns up to this share of its own bytes.
_CACHE_SHARE = 0.25


def matrix_of(blocks: Sequence[Any]) -> Matrix:
    """Wrap checked blocks, of which there is at least one."""
    if len(blocks) == 1 and not isinstance(blocks[0], Codes):
        return Matrix.of(blocks[0])
    return JoinedMatrix(blocks)


def rows_of(blocks: Sequence[Any]) -> Lines:
    """The joined rows. Only a block whose rows cannot be read where they are is copied."""
    n_rows, parts = blocks[0].shape[0], list[Any]()
    for block in blocks:
        if isinstance(block, Codes):
            parts += [field for field in block.fields() if field[1]]
        elif isinstance(block, np.ndarray):
            parts.append(np.ascontiguousarray(block) if _needs_turning(block) else block)
        else:
            parts.append(Matrix.of(block).row_lines(1))
    return joined_rows(n_rows, parts or [np.empty((n_rows, 0))])


def _needs_turning(block: Any) -> bool:
    narrow = isinstance(block, np.ndarray) and block.shape[1] <= _FEW_COLUMNS
    return not (narrow or is_by_rows(block))


def _bytes(blocks: Sequence[Any]) -> int:
    return sum(array.nbytes for block in blocks for array in arrays_of(block))


def _alone(block: Any) -> Matrix:
    return Matrix(rows_of([block]), True) if isinstance(block, Codes) else Matrix.of(block)


class JoinedMatrix(Matrix):
    """Its lines are rows, unless most of its bytes are in blocks that must be read by columns.

    Either way the lesser blocks are copied if they are stored the other way.
    """

    def __init__(self, blocks: Sequence[Any]) -> None:
        self._blocks, n_bytes = blocks, _bytes(blocks)
        by_rows = 2 * _bytes([*filter(_needs_turning, blocks)]) <= n_bytes
        if by_rows:
            lines = rows_of(blocks)
        else:
            lines = Lines.joined([part.transposed().row_lines(1) for part in map(_alone, blocks)])
        super().__init__(lines, by_rows)
        self.n_bytes = n_bytes
        in_memory = _bytes([block for block in blocks if not is_on_disk(block)])
        self.cache_bytes = max(CACHE_BYTES, _CACHE_SHARE * in_memory)

    @cached_property
    def _parts(self) -> list[Matrix]:
        return [*map(_alone, self._blocks)]

    @cached_property
    def _ends(self) -> Array:
        return np.cumsum([block.shape[1] for block in self._blocks])

    def row_lines(self, n_threads: int) -> Lines:
        return self.lines if self.by_rows else rows_of(self._blocks).widened(self.lines.dtype)

    def row_span(self, start: int, stop: int, n_threads: int) -> Matrix:
        return JoinedMatrix([row_view(block, start, stop) for block in self._blocks])

    def column_moments(self, weights: Array, shift: Array, n_threads: int) -> Array:
        """A one-hot column is its own square, so codes are read only once."""
        coded = [isinstance(block, Codes) for block in self._blocks]
        shifts = np.split(shift[: self.n_columns], self._ends[:-1])
        if not any(coded) or any(own.any() for own in compress(shifts, coded)):
            return super().column_moments(weights, shift, n_threads)
        moments = np.tile(self.transposed_times(weights, n_threads, shift), (2, 1))
        for part, end, own, is_coded in zip(self._parts, self._ends, shifts, coded, strict=True):
            if not is_coded:
                moments[:, end - len(own) : end] = part.column_moments(weights, own, n_threads)
        return moments

    def copy_bytes(self, ids: Array) -> float:
        owners = self._ends.searchsorted(ids, side="right")
        each = [part.lines.value_bytes + part.lines.index_bytes for part in self._parts]
        return float(np.append(self.column_sizes(1), 0)[ids] @ np.array([*each, 0])[owners])

    def pack_narrowly(self, ids: Array, n_threads: int) -> Lines:
        """Each column is packed by its own block, and is no wider than it is there."""
        if not self.by_rows or not len(ids):
            return self.pack(ids, n_threads)
        owners = self._ends.searchsorted(ids, side="right")
        order = owners.argsort(kind="stable")
        packed = []
        for owner in np.unique(owners).tolist():
            part = self._parts[owner]
            first = self._ends[owner] - part.n_columns
            packed.append(part.pack_narrowly(ids[owners == owner] - first, n_threads))
        return Lines.joined(packed).take(order.argsort())
