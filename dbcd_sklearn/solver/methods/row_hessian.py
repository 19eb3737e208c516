"""The Hessian of a quadratic model on a working set, as products with the rows where they are."""

from __future__ import annotations

import numpy as np

from ...kernels.storage import row_products
from ...kernels.storage.matrix import Matrix
from ..data.dataset import PACKING_ROOM
from ..data.design import Design, centring
from ..rounding import is_flat
from ..spec import Array, pick
from .subproblem import Subproblem

#: A rank may copy this multiple of the mean rank's data for L-BFGS.
ROW_PACKING_ROOM = 1.25
#: Packed rows serve a later working set that uses this share of their values.
REUSED_ROWS = 0.85
#: Products ignore the design's shifts. That costs a column no more than this factor in its
#: curvature's accuracy, or the method is not used.
_MOST_CANCELLATION = 1e8


def may_pack_rows(stored: float, room: float) -> bool:
    """Whether a rank may copy so many values of its rows. `room` is `PACKING_ROOM`, in values."""
    return stored <= room * ROW_PACKING_ROOM / PACKING_ROOM


class InPlace:
    """The products of `row_products.PackedRows`, on a matrix as it is stored."""

    def __init__(self, matrix: Matrix, n_threads: int) -> None:
        self._matrix, self._n_threads = matrix, n_threads
        #: A product reads columns twice.
        self.width, self.nnz = matrix.n_columns, matrix.lines.nnz * (1 if matrix.by_rows else 2)

    def times(self, vector: Array) -> Array:
        return self._matrix.times(vector, self._n_threads)

    def bend(self, vector: Array, weights: Array | None) -> Array:
        if self._matrix.by_rows:
            return row_products.bend(self._matrix.lines, vector, weights, self._n_threads)
        image = self.times(vector)
        if weights is not None:
            image *= weights
        return self._matrix.transposed_times(image, self._n_threads)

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
        # A rank that passed most of X has no room for a copy.
        fits = not sparse_rows or may_pack_rows(
            matrix.column_sizes(n_threads)[stored].sum(), matrix.room
        )
        if sparse_rows and fits and (some or not matrix.value_bytes()):
            self.products = matrix.packed_rows(stored, n_threads)
        elif not matrix.by_rows or (fits and matrix.worth_packing(stored)):
            self.products = InPlace(Matrix(matrix.pack(stored, n_threads), False), n_threads)
        else:
            self.products = InPlace(matrix, n_threads)
            self._places[: matrix.n_columns] = np.arange(matrix.n_columns)
        #: The weighted sums and sums of squares of this rank's rows, if the weights never change.
        self.moments: Array | None = None

    def serves(self, ids: Array, sizes: Array) -> bool:
        present = (self._places[ids] >= 0) | (ids >= self._n_stored)
        return bool(present.all() and sizes.sum() >= REUSED_ROWS * self._size)

    def places(self, ids: Array) -> Array | None:
        """Where these columns are in a product, or None if just there. The constant is at -1."""
        places = self._places[ids].astype(np.intp)
        same = len(places) == self.products.width and (places == np.arange(len(places))).all()
        return None if same else places


class RowHessian:
    """`B.T @ (weights * B)`, for the columns `B = (X[:, ids] + offset) * scale` of a subproblem."""

    def __init__(self, subproblem: Subproblem, rows: WorkingRows) -> None:
        layout, ids, weights = subproblem.layout, subproblem.ids, subproblem.weights
        design, self._products, self._weights = layout.design, rows.products, weights
        self._places, self._scale = rows.places(ids), pick(design.scale, ids)
        moments = rows.products.moments(weights) if rows.moments is None else rows.moments
        # Each rank adds the offset to its own rows, so that no digits cancel in a sum over ranks.
        self._own_sums = self._of_working_set(moments[0])
        self._own_mass = design.n_entries if weights is None else float(weights.sum())
        own = self._own_sums, self._of_working_set(moments[1]), [self._own_mass]
        totals = layout.comm.sum(np.concatenate(own))
        (sums, squares), mass = totals[:-1].reshape(2, -1), totals[-1]
        #: The values that a product reads on all ranks, and those read for the moments.
        self.work, self.setup = layout.comm.sum(
            rows.products.nnz * np.array([1.0, rows.moments is None])
        ).tolist()
        rows.moments = moments if subproblem.constant_curvature else None
        #: The offset of the design's own columns, which are not centred.
        self._design_offset = np.zeros(len(ids))
        if design.offset is not None:
            self._design_offset += design.offset[ids]
        if design.shift is not None:
            self._design_offset -= design.shift[ids]
        self._offset = centring(sums, mass) if design.centred else self._design_offset
        self.diagonal = squares + self._offset * (2 * sums + self._offset * mass)
        self.diagonal[is_flat(self.diagonal, squares, None, mass)] = 0
        lost = ~(self.diagonal * _MOST_CANCELLATION >= squares)
        #: Whether every column that may move has kept enough digits.
        self.accurate = not layout.maximum(
            (subproblem.gradient[lost] != 0).any() or subproblem.x[lost].any()
        )
        if self._scale is not None:
            self.diagonal *= self._scale**2

    def _of_working_set(self, values: Array) -> Array:
        return values if self._places is None else np.append(values, 0.0)[self._places]

    def _of_rows(self, step: Array) -> Array:
        if self._places is None:
            return step
        vector = np.zeros(self._products.width + 1)
        vector[self._places] = step
        return vector[:-1]

    def own_product(self, step: Array) -> Array:
        """This rank's term of the Hessian times `step`."""
        if self._scale is not None:
            step = step * self._scale
        product = self._of_working_set(self._products.bend(self._of_rows(step), self._weights))
        along = self._offset @ step
        product += along * self._own_sums
        product += (self._own_sums @ step + along * self._own_mass) * self._offset
        return product if self._scale is None else product * self._scale

    def image(self, step: Array) -> Array:
        """`A[:, ids] @ step`, on this rank's rows."""
        if self._scale is not None:
            step = step * self._scale
        image = self._products.times(self._of_rows(step))
        if along := self._design_offset @ step:
            image += along
        return image
