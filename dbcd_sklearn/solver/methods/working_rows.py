"""A rank's rows on the columns of a working set: packed, or read where they are stored."""

from __future__ import annotations

import numpy as np

from ...kernels.storage import row_products
from ...kernels.storage.matrix import Matrix
from ..data.dataset import PACKING_ROOM
from ..data.design import Design
from ..spec import Array

#: A rank may copy this multiple of the mean rank's data for L-BFGS.
ROW_PACKING_ROOM = 1.25
#: Packed rows serve a later working set that uses this share of their values.
REUSED_ROWS = 0.85
#: Rows of fewer values than this are read more than twice as quickly when they are packed.
SHORT_ROW = 16


def may_pack_rows(matrix: Matrix, ids: Array, n_threads: int) -> bool:
    """Whether there is room for a copy of these columns of sparse rows.

    There is none on a rank that passed most of X, or if X is compact or on disk and the copy large.
    """
    stored = matrix.column_sizes(n_threads)[ids].sum()
    if stored > matrix.room * ROW_PACKING_ROOM / PACKING_ROOM:
        return False
    return bool(stored * (matrix.lines.value_bytes + 4) <= matrix.cache_bytes)


class InPlace:
    """The products of `row_products.PackedRows`, on a matrix as it is stored."""

    def __init__(self, matrix: Matrix, n_threads: int) -> None:
        self._matrix, self._n_threads = matrix, n_threads
        #: A product reads columns twice.
        self.width, self.nnz = matrix.n_columns, matrix.lines.nnz * (1 if matrix.by_rows else 2)

    def times(self, vector: Array) -> Array:
        return self._matrix.times(vector, self._n_threads)

    def hessian_product(self, vector: Array, weights: Array | None) -> Array:
        return self._matrix.hessian_product(vector, weights, self._n_threads)

    def moments(self, weights: Array | None) -> Array:
        weights = np.ones(self._matrix.n_rows) if weights is None else weights
        return self._matrix.column_moments(weights, np.zeros(self.width), self._n_threads)


class WorkingRows:
    """This rank's rows on some columns. They are packed where that makes products quicker."""

    def __init__(self, design: Design, ids: Array, sizes: Array) -> None:
        matrix, n_threads = design.matrix, design.n_threads
        stored = ids[ids < matrix.n_columns]
        self._n_stored, self._size = matrix.n_columns, float(sizes.sum())
        self._places = np.full(design.n_coordinates, -1, dtype=np.int32)
        self._places[stored] = np.arange(len(stored))
        some = len(stored) < matrix.n_columns
        self.products: row_products.PackedRows | InPlace
        sparse_rows = matrix.by_rows and matrix.sparse
        fits = not sparse_rows or may_pack_rows(matrix, stored, n_threads)
        short = matrix.lines.nnz < SHORT_ROW * matrix.n_rows
        if sparse_rows and fits and (some or short or matrix.narrowest_values is None):
            self.products = matrix.packed_rows(stored, n_threads)
        elif not matrix.by_rows or (fits and matrix.worth_packing(stored)):
            self.products = InPlace(
                Matrix(matrix.pack_narrowly(stored, n_threads), False), n_threads
            )
        else:
            self.products = InPlace(matrix, n_threads)
            self._places[: matrix.n_columns] = np.arange(matrix.n_columns)
        #: The weighted sums and sums of squares of this rank's rows, if the weights never change.
        self.moments: Array | None = None
        #: Which of the design's columns are not constant, once that has been asked.
        self.varying: Array | None = None

    def serves(self, ids: Array, sizes: Array) -> bool:
        present = (self._places[ids] >= 0) | (ids >= self._n_stored)
        return bool(present.all() and sizes.sum() >= REUSED_ROWS * self._size)

    def places(self, ids: Array) -> Array | None:
        """Where these columns are in a product, or None if just there. The constant is at -1."""
        places = self._places[ids].astype(np.intp)
        same = len(places) == self.products.width and (places == np.arange(len(places))).all()
        return None if same else places
