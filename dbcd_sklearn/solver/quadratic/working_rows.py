"""A rank's rows on the columns of a working set: packed, or read where they are stored."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...kernels.storage import packing, row_products
from ...kernels.storage.matrix import CACHE_BYTES, Matrix
from ..data.layouts import Layout, mostly_stored
from ..data.size import PACKING_ROOM, WORKING_ROOM
from ..spec import Array

#: Packed rows serve a later working set that uses this share of their values.
REUSED_ROWS = 0.85
#: Rows of fewer values than this are read more than twice as quickly when they are packed.
SHORT_ROW = 16
#: Sparse columns take two reads for a product. Turning them into rows costs about this many.
TURNING_PASSES = 20
#: That holds two copies for a while, and so takes at most this many values, which are 240 MB.
MOST_TURNED_VALUES = 1e7
#: Dense float64 rows are rounded to a float32 copy once a fit has read them this often.
ROUNDING_PASSES = 6
#: That halves the time of a product only if X, and so a copy of these bytes, leaves the cache.
SHORT_COPY = 1e6


def may_pack_rows(matrix: Matrix, stored: int) -> bool:
    """Whether there is room for a copy of so many sparse values.

    There is none on a rank that passed most of X, or if X is compact or on disk and the copy large.
    """
    if stored > matrix.room * WORKING_ROOM / PACKING_ROOM:
        return False
    return bool(stored * (matrix.lines.value_bytes + 4) <= matrix.cache_bytes)


class InPlace:
    """The products of `row_products.PackedRows`, on a matrix as it is stored."""

    def __init__(self, matrix: Matrix, n_threads: int) -> None:
        self._matrix, self._n_threads = matrix, n_threads
        #: A product reads columns twice.
        self.width, self.nnz = matrix.n_columns, matrix.lines.nnz * (1 if matrix.by_rows else 2)

    def times(self, vector: Array, constant: float) -> Array:
        image = self._matrix.times(vector, self._n_threads)
        image += constant
        return image

    def hessian_product(
        self, vector: Array, constant: float, weights: Array | None
    ) -> tuple[Array, float]:
        return self._matrix.hessian_product(vector, constant, weights, self._n_threads)

    def moments(self, weights: Array | None) -> Array:
        weights = np.ones(self._matrix.n_rows) if weights is None else weights
        return self._matrix.column_moments(weights, np.zeros(self.width), self._n_threads)


class WorkingRows:
    """This rank's rows on some columns. They are packed where that makes products quicker."""

    def __init__(
        self, layout: Layout, ids: Array, sizes: Array, passes: float, single: bool
    ) -> None:
        """`passes` is what the fit has spent so far, and `single` allows float32."""
        matrix, n_threads = layout.design.matrix, layout.design.n_threads
        self._columns = stored = ids[ids < matrix.n_columns]
        self._size, self._served = float(sizes.sum()), np.zeros(matrix.n_columns + 1, dtype=bool)
        self._served[stored] = self._served[-1] = True
        some = len(stored) < matrix.n_columns
        #: Whether the products have the values of X, and not their roundings.
        self.exact, self._turning = True, TURNING_PASSES
        self.products: row_products.PackedRows | InPlace
        own_sizes = matrix.column_sizes(n_threads)[stored if some else slice(None)]
        fits = not matrix.sparse or may_pack_rows(matrix, own_sizes.sum())
        short = matrix.lines.nnz < SHORT_ROW * matrix.n_rows
        turnable = matrix.sparse and not matrix.by_rows and fits
        self._may_turn = turnable and self._size <= MOST_TURNED_VALUES * layout.comm.size
        if self._may_turn and passes >= TURNING_PASSES:
            rows = Matrix(Matrix(matrix.pack(stored, n_threads), False).row_lines(n_threads), True)
            self.products = rows.packed_rows(np.arange(len(stored)), n_threads)
            self._may_turn = False
        elif not matrix.by_rows:
            self.products = InPlace(Matrix(matrix.pack(stored, n_threads), False), n_threads)
        elif matrix.sparse and fits and (some or short or matrix.narrowest_values is None):
            if layout.comm.size > 1:
                # Among many ranks, each has values in few of the rare columns.
                touched = np.zeros(len(self._served), dtype=bool)
                touched[ids[mostly_stored(layout, sizes)]] = True
                touched[:-1] |= matrix.column_sizes(n_threads) > 0
                self._columns = stored[touched[stored]]
            self.products = matrix.packed_rows(self._columns, n_threads)
        elif fits and matrix.worth_packing(stored):
            packed = Matrix(matrix.pack_narrowly(stored, n_threads), False)
            self.products = InPlace(packed, n_threads)
        else:
            self.products, self._columns = InPlace(matrix, n_threads), np.arange(matrix.n_columns)
            self._served[:] = True
            doubles = matrix.lines.value_bytes == 8 and matrix.lines.uniform and not matrix.sparse
            room = SHORT_COPY <= 4 * matrix.lines.nnz <= min(CACHE_BYTES, 8 * matrix.room)
            self._may_turn = single and doubles and room and layout.design.shift is None
            self._turning = ROUNDING_PASSES
            if self._may_turn and passes >= ROUNDING_PASSES:
                self._may_turn, rounded = False, packing.rounded(matrix.lines, n_threads)
                if rounded is not None:
                    self.products, self.exact = InPlace(Matrix.of(rounded), n_threads), False
        self._placed: tuple[Array, Array] | None = None
        #: The weighted sums and sums of squares of this rank's rows, if the weights never change.
        self.moments: Any = None
        #: Which of the design's columns are not constant, once that has been asked.
        self.varying: Array | None = None

    def serves(self, ids: Array, sizes: Array, passes: float, single: bool) -> bool:
        if (self._may_turn and passes >= self._turning) or not (single or self.exact):
            return False
        return bool(self._served[ids].all() and sizes.sum() >= REUSED_ROWS * self._size)

    def places(self, ids: Array) -> Array:
        """Where each column of the products is among `ids`, or -1."""
        if self._placed is None or not np.array_equal(self._placed[0], ids):
            places = np.full(len(self._served), -1)
            places[ids] = np.arange(len(ids))
            self._placed = ids, places[self._columns]
        return self._placed[1]
