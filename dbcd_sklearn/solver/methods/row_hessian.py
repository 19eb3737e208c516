"""The Hessian of a quadratic model on a working set, as products with the rows where they are."""

from __future__ import annotations

import numpy as np

from ..data.design import centring
from ..rounding import is_flat
from ..spec import Array, pick
from .subproblem import Subproblem
from .working_rows import WorkingRows

#: Products ignore the design's shifts. That costs a column no more than this factor in its
#: curvature's accuracy, or the method is not used.
_MOST_CANCELLATION = 1e8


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
