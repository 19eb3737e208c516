"""The Hessian of a quadratic model on a working set, as products with the rows where they are."""

from __future__ import annotations

import numpy as np

from ...kernels.descent import vectors
from ..data.design import centring
from ..data.layouts import Slices
from ..rounding import is_flat
from ..spec import Array, pick
from .subproblem import Subproblem
from .working_rows import WorkingRows

#: Products ignore the design's shifts. That costs a column no more than this factor in its
#: curvature's accuracy, or the products go through the design, which reads the rows twice.
_MOST_CANCELLATION = 1e8


class RowHessian:
    """`B.T @ (weights * B)`, for the columns `B = (X[:, ids] + offset) * scale` of a subproblem.

    Its `diagonal` covers this rank's slice of them.
    """

    def __init__(self, subproblem: Subproblem, rows: WorkingRows, slices: Slices) -> None:
        layout, ids, weights = subproblem.layout, subproblem.ids, subproblem.weights
        design, self._products, self._weights = layout.design, rows.products, weights
        self._places, self._scale = rows.places(ids), pick(design.scale, ids)
        self._slices, own = slices, slices.own
        moments = rows.products.moments(weights) if rows.moments is None else rows.moments
        # Each rank adds the offset to its own rows, so that no digits cancel in a sum over ranks.
        self._own_sums = self._of_working_set(moments[0])
        self._own_mass = design.n_entries if weights is None else float(weights.sum())
        sums, squares = (slices.sum(self._of_working_set(moment)) for moment in moments)
        #: The values that a product reads on all ranks, and those read for the moments.
        self.work, self.setup, mass = layout.comm.sum(
            np.array(
                [rows.products.nnz, rows.products.nnz * (rows.moments is None), self._own_mass],
                float,
            )
        ).tolist()
        rows.moments = moments if subproblem.constant_curvature else None
        #: The offset of the design's own columns, which are not centred.
        self._design_offset = np.zeros(len(ids))
        if design.offset is not None:
            self._design_offset += design.offset[ids]
        if design.shift is not None:
            self._design_offset -= design.shift[ids]
        offset = centring(sums, mass) if design.centred else self._design_offset[own]
        self._offset = slices.join(offset) if design.centred else self._design_offset
        self.diagonal = squares + offset * (2 * sums + offset * mass)
        self.diagonal[is_flat(self.diagonal, squares, None, mass)] = 0
        lost = ~(self.diagonal * _MOST_CANCELLATION >= squares)
        if self._scale is not None:
            self.diagonal *= self._scale[own] ** 2
        #: Set where products must go through the design and the Hessian themselves.
        self._subproblem = None if subproblem.hessian.is_diagonal else subproblem
        if design.shift is not None:
            lost &= design.shift[ids[own]] != 0
            if layout.maximum(lost.any()):
                self._respect_shifts(subproblem, slices.join(lost), rows, mass)

    def _respect_shifts(
        self, subproblem: Subproblem, lost: Array, rows: WorkingRows, mass: float
    ) -> None:
        """Deal with the columns whose spread is `lost` beside their mean."""
        layout, ids, design = subproblem.layout, subproblem.ids, subproblem.layout.design
        own = self._slices.own
        if rows.varying is None:
            rows.varying = layout.squares(None) > 0
            self.setup += self.work
        if not rows.varying[ids[lost]].any():
            # A constant column is all zeros once it is shifted.
            self._scale = ~lost * (1.0 if self._scale is None else self._scale)
            self.diagonal[lost[own]] = 0
            return
        self._subproblem, weights = subproblem, subproblem.weights
        squares = layout.squares(weights)[ids]
        sums = layout.adjoint(np.ones(design.n_entries) if weights is None else weights)[ids]
        exact = squares - design.centred * sums**2 / (mass or 1.0)
        exact[is_flat(exact, squares, design.scaled_shift(ids), mass)] = 0
        self.diagonal[lost[own]] = exact[own][lost[own]]
        self.work, self.setup = 2 * self.work, self.setup + 2 * self.work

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
        if (whole := self._subproblem) is not None:
            change = whole.hessian.centred(whole.hessian.times(whole.image(step)))
            return whole.layout.design.adjoint(change)[whole.ids]
        if self._scale is not None:
            step = step * self._scale
        product = self._of_working_set(
            self._products.hessian_product(self._of_rows(step), self._weights)
        )
        n_threads = self._slices.n_threads
        along, own = (vectors.dot(each, step, n_threads) for each in (self._offset, self._own_sums))
        vectors.add(product, along, self._own_sums, n_threads)
        vectors.add(product, own + along * self._own_mass, self._offset, n_threads)
        return product if self._scale is None else product * self._scale

    def image(self, step: Array) -> Array:
        """`A[:, ids] @ step`, on this rank's rows."""
        if self._subproblem is not None:
            return self._subproblem.image(step)
        if self._scale is not None:
            step = step * self._scale
        image = self._products.times(self._of_rows(step))
        if along := self._design_offset @ step:
            image += along
        return image
