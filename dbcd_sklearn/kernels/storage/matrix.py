"""A matrix in the layout that it came in, and the few things that the solver asks of one."""

from __future__ import annotations

import math
import threading
from functools import cached_property, reduce
from operator import iadd
from typing import Any

import numpy as np

from . import gram, packing, passes, row_products
from .blocks import Array, is_by_rows, is_on_disk
from .lines import Lines

#: The copies of columns that a matrix on disk may keep. That holds a working set of 10,000 columns
#: of 25,000 bytes each, and is small beside the memory of a laptop.
CACHE_BYTES = 256 * 2**20


def as_counts(values: Array) -> Array:
    """These as bytes, if that is exact. Sweeps over genotypes then stay in the cache."""
    for part in (values.ravel()[:256], values) if values.itemsize > 1 else ():
        with np.errstate(invalid="ignore"):
            counts = part.astype(np.uint8)
        if not np.array_equal(counts, part):
            return values
    return counts if values.itemsize > 1 else values


class Matrix:
    """Lines that are either the rows or the columns. X is never transposed as a whole.

    Products run in the stored layout. Only the columns that are asked for get packed. They stay in
    a cache, which fits in several threads may share.
    """

    def __init__(self, lines: Lines, by_rows: bool) -> None:
        self.lines = lines
        self.by_rows = by_rows
        self.sparse = lines.index_bytes > 0
        shape = lines.n_lines, lines.length
        self.n_rows, self.n_columns = shape if by_rows else shape[::-1]
        #: The most values that may be copied for the sake of a Gram matrix.
        self.room = math.inf
        #: The bytes of the stored values and their indices, and the most that copies should take.
        self.n_bytes = lines.nnz * (lines.value_bytes + 4 * self.sparse)
        self.cache_bytes = math.inf
        self._lock = threading.RLock()
        self._counts: Array | None = None
        self._sizes: Array | None = None
        self._packed: Lines | None = None
        self._packed_bytes = 0.0
        self._places = np.empty(0, dtype=np.int64)

    @classmethod
    def of(cls, X: Any) -> Matrix:
        """Wrap an array whose rows or columns are contiguous, or a CSR or CSC matrix."""
        by_rows = is_by_rows(X)
        if isinstance(X, np.ndarray):
            lines = Lines.dense(X if by_rows else X.T)
        else:
            values, indices, indptr = map(np.ascontiguousarray, (X.data, X.indices, X.indptr))
            lines = Lines.sparse(values, indices, indptr, X.shape[by_rows])
        matrix = cls(lines, by_rows)
        if is_on_disk(X):
            matrix.cache_bytes = CACHE_BYTES
        return matrix

    def transposed(self) -> Matrix:
        return Matrix(self.lines, not self.by_rows)

    def times(self, vector: Array, n_threads: int, shift: Array | None = None) -> Array:
        """`X @ vector`, with `shift[j]` taken off the stored values of column `j`."""
        product = passes.dots_less if self.by_rows else passes.combine
        return product(self.lines, vector, n_threads, shift)

    def transposed_times(self, vector: Array, n_threads: int, shift: Array | None = None) -> Array:
        """`X.T @ vector`, with `shift` as in `times`."""
        if self.by_rows:
            return passes.combine_powers(self.lines, vector, 1, n_threads, shift)
        return passes.dots(self.lines, vector, n_threads, shift)

    def hessian_product(
        self, vector: Array, constant: float, weights: Array | None, n_threads: int
    ) -> tuple[Array, float]:
        """See `passes.hessian_product`. Rows are read once, and columns twice."""
        if self.by_rows:
            return passes.hessian_product(self.lines, vector, constant, weights, n_threads)
        image = self.times(vector, n_threads)
        image += constant
        if weights is not None:
            image *= weights
        return self.transposed_times(image, n_threads), float(image.sum())

    def row_lines(self, n_threads: int) -> Lines:
        """The rows as lines, which are a copy if X is stored by columns."""
        if self.by_rows:
            return self.lines
        return self.transposed().pack(np.arange(self.n_rows), n_threads)

    def row_span(self, start: int, stop: int, n_threads: int) -> Matrix:
        """The rows from `start` up to `stop`, which are a copy if X is stored by columns."""
        if not self.by_rows:
            return Matrix(self.transposed().pack(np.arange(start, stop), n_threads), True)
        part = Matrix(self.lines.span(start, stop), True)
        part.cache_bytes = self.cache_bytes
        return part

    def cells(self, rows: Array, columns: Array) -> Array:
        """`X[rows][:, columns]`, for increasing ids of cells that are all stored."""
        outer, inner = (rows, columns) if self.by_rows else (columns, rows)
        lines = self.lines.take(outer)
        if not self.sparse and len(inner) == lines.length:
            block = packing.flatten(lines, np.int32)[0].reshape(len(outer), -1)
        else:
            block = Matrix(lines, True).pack_arrays(inner, 1)[0].reshape(len(inner), -1).T
        block = block if block.dtype.kind == "f" else block.astype(np.float64)
        return block if self.by_rows else block.T

    def column_sizes(self, n_threads: int) -> Array:
        """How many values each column stores."""
        with self._lock:
            if self._sizes is None:
                if not self.sparse:
                    self._sizes = np.full(self.n_columns, self.n_rows)
                elif self.by_rows:
                    self._sizes = self._index_counts(n_threads).sum(axis=0, dtype=np.int64)
                else:
                    self._sizes = self.lines.sizes()
            return self._sizes

    def stored_columns(self, n_threads: int) -> Array:
        """Which sparse columns store a value."""
        counts = self._index_counts(n_threads) if self.by_rows else self.lines.sizes()[None]
        return np.asarray(counts.any(axis=0))

    def renumbered(self, ids: Array, n_threads: int) -> Matrix:
        """These increasing sparse columns, outside which nothing is stored. Values are shared."""
        if not self.by_rows:
            result = Matrix(self.lines.take(ids), False)
        else:
            counts, self._counts = self._index_counts(n_threads), None
            own, places = counts.take(ids, axis=1), counts[0].view(np.int32)
            places[ids] = np.arange(len(ids), dtype=np.int32)
            result = Matrix(packing.renumber(self.lines, places, len(ids)), True)
            result._counts, result.lines.increasing = own, self.lines.increasing
        result.room = self.room
        return result

    def column_moments(self, weights: Array, shift: Array, n_threads: int) -> Array:
        """Weighted sums and sums of squares of the stored values less each column's shift."""
        if self.by_rows:
            powers = (1, 2)
            return np.array(
                [passes.combine_powers(self.lines, weights, p, n_threads, shift) for p in powers]
            )
        moments = passes.dots, passes.squares
        return np.array([moment(self.lines, weights, n_threads, shift) for moment in moments])

    def _index_counts(self, n_threads: int) -> Array:
        with self._lock:
            if self._counts is None:
                self._counts = packing.count_indices(self.lines, n_threads)
            return self._counts

    @cached_property
    def narrowest_values(self) -> np.dtype[Any] | None:
        """The narrowest type that holds each stored value exactly; None if all are 1."""
        return row_products.narrowest_values(self.lines)

    def packed_rows(self, ids: Array, n_threads: int) -> row_products.PackedRows:
        """A compact copy of these distinct columns of sparse rows, still by rows."""
        counts = self._index_counts(n_threads)
        return row_products.PackedRows(self.lines, ids, counts, self.narrowest_values)

    def worth_packing(self, ids: Array) -> bool:
        """Whether these columns are few enough to be read packed, and not out of the rows."""
        few = (2 if self.sparse else 4) * len(ids) <= self.n_columns
        packed = 0 if self._packed is None else self._packed.nnz
        if not few or packed + self.lines.nnz * len(ids) / max(self.n_columns, 1) > self.room:
            return False
        return self.cache_bytes == math.inf or self.copy_bytes(ids) <= self.cache_bytes

    def copy_bytes(self, ids: Array) -> float:
        """The bytes that these columns take when they are packed."""
        sizes = self.column_sizes(1)[ids[ids < self.n_columns]]
        return float(sizes.sum()) * (self.lines.value_bytes + 4 * self.sparse)

    def pack(self, ids: Array, n_threads: int) -> Lines:
        """These distinct columns as lines, which are not kept."""
        if not self.by_rows:
            return self.lines.take(ids)
        if not self.sparse:
            return Lines.dense(packing.pack_dense(self.lines, ids, n_threads))
        lines = Lines.sparse(*self.pack_arrays(ids, n_threads), self.n_rows)
        lines.increasing = True
        return lines

    def pack_narrowly(self, ids: Array, n_threads: int) -> Lines:
        """Do as `pack`, in the fewest bytes that hold the columns exactly."""
        if not self.by_rows:
            return self.pack(ids, n_threads)
        if not self.sparse:
            return Lines.dense(as_counts(packing.pack_dense(self.lines, ids, n_threads)))
        dtype = np.dtype(np.uint8) if self.narrowest_values is None else self.narrowest_values
        dtype = min(dtype, self.lines.dtype, key=lambda each: each.itemsize)
        index_dtype = np.uint16 if self.n_rows <= 2**16 else None
        counts = self._index_counts(n_threads)
        lines = Lines.sparse(
            *packing.pack_sparse(self.lines, ids, counts, dtype, index_dtype), self.n_rows
        )
        lines.increasing = True
        return lines

    def pack_arrays(self, ids: Array, n_threads: int) -> tuple[Array, Array, Array]:
        """New `(values, indices, indptr)` of these columns. Dense ones have no indices."""
        if self.sparse and self.by_rows:
            return packing.pack_sparse(self.lines, ids, self._index_counts(n_threads))
        if self.by_rows:
            values = packing.pack_dense(self.lines, ids, n_threads).ravel()
            return values, np.empty(0, dtype=np.int32), np.arange(len(ids) + 1) * self.n_rows
        lines = self.lines.take(ids)
        values, indices = packing.flatten(lines, packing.index_type(self.n_rows))
        return values, indices, np.concatenate([[0], np.cumsum(lines.sizes())])

    def columns(self, ids: Array, n_threads: int) -> Lines:
        """These distinct columns as lines. The id `n_columns` gives an empty one.

        A cache that would outgrow `cache_bytes` starts again from these columns alone. If they take
        more than half of that themselves, it may hold twice their bytes.
        """
        if not self.by_rows:
            return self.lines.take(ids)
        with self._lock:
            if self.cache_bytes < math.inf:
                self._make_room(ids)
            if self._packed is None:
                # Places count from one, so that untouched pages of zeros mean "not packed".
                self._places = np.zeros(self.n_columns + 1, dtype=np.int64)
            new = ids[(self._places[ids] == 0) & (ids < self.n_columns)]
            if self._packed is None:
                self._packed = self.pack_narrowly(new, n_threads)
            elif len(new):
                self._packed = Lines.joined([self._packed, self.pack_narrowly(new, n_threads)])
            end = self._packed.n_lines + 1
            self._places[new] = np.arange(end - len(new), end)
            return self._packed.take(self._places[ids] - 1)

    def _make_room(self, ids: Array) -> None:
        asked = self.copy_bytes(ids)
        new = asked if self._packed is None else self.copy_bytes(ids[self._places[ids] == 0])
        if new and self._packed_bytes + new > max(self.cache_bytes, 2 * asked):
            self._packed, self._packed_bytes, new = None, 0.0, asked
        self._packed_bytes += new

    def gram_panel(
        self,
        ids: Array,
        n_known: int,
        shift: Array | None,
        weights: Array | None,
        direction: Array | None,
        n_threads: int,
        single: bool = False,
    ) -> Array:
        """See `gram.gram_panel`; rows of zero weight are not read."""
        lines, by_rows = self.lines, self.by_rows
        if self.sparse and not by_rows:
            return self._banded_panel(ids, n_known, shift, weights, direction, n_threads)
        rows = np.arange(self.n_rows) if weights is None else (weights > 0).nonzero()[0]
        if by_rows and not self.sparse and self.worth_packing(ids):
            lines, ids, by_rows = self.columns(ids, n_threads), np.arange(len(ids)), False
        # Pieces of a few tenths of a second keep Ctrl-C quick.
        height, per_row = max(self.n_rows, 1), len(ids)
        if self.sparse and len(rows) * per_row**2 > 1e10:
            per_row = min(per_row, 4 * self.column_sizes(n_threads)[ids].sum() / height)
        piece = int(1e10 / ((per_row + 16) ** 2 + 16 * lines.nnz / height)) + 256
        # Each piece fills a panel of its own, which must cost less than its products.
        piece = max(piece, len(ids) if single else 0)
        arguments = lines, by_rows, ids, n_known, shift, weights, direction
        panel = gram.gram_panel(*arguments, rows[:piece], n_threads, single)
        for start in range(piece, len(rows), piece):
            panel += gram.gram_panel(*arguments, rows[start : start + piece], n_threads, single)
        return panel

    def _banded_panel(
        self,
        ids: Array,
        n_known: int,
        shift: Array | None,
        weights: Array | None,
        direction: Array | None,
        n_threads: int,
    ) -> Array:
        """Sparse columns have to be turned into rows, as many at a time as there is room for."""
        turned, places = Matrix(self.lines.take(ids), True), np.arange(len(ids))
        room = min(self.room, self.cache_bytes / (self.lines.value_bytes + 4))
        ends = room * np.arange(1, math.ceil(turned.lines.nnz / room))
        cuts = np.searchsorted(np.cumsum(turned.column_sizes(n_threads)), ends)

        def panel_of(band: Array) -> Array:
            rows = Matrix(turned.pack(band, n_threads), True)
            own_weights = None if weights is None else weights[band]
            own_direction = None if direction is None else direction[band]
            return rows.gram_panel(places, n_known, shift, own_weights, own_direction, n_threads)

        return reduce(iadd, map(panel_of, np.split(np.arange(self.n_rows), cuts)))
