"""The Hessian of a quadratic model on a working set, as products with the rows where they are."""

from __future__ import annotations

import numpy as np

from ...kernels.descent import vectors
from ..data.design import centring
from ..data.layouts import Slices, mostly_stored
from ..rounding import is_flat
from ..spec import Array, pick
from .subproblem import Subproblem
from .working_rows import WorkingRows

#: Products ignore the design's shifts. That costs a column no more than this factor in its
#: curvature's accuracy, or the products go through the design, which reads the rows twice.
_MOST_CANCELLATION = 1e8


class RowHessian:
    """`B.T @ (weights * B)`, for the columns `B = (X[:, ids] + offset) * scale` of a subproblem.

    Vectors are this rank's `slices` of them, unless they are called whole or local.
    """

    n_outputs = 1
    dtype: type = np.float64

    def __init__(self, subproblem: Subproblem, rows: WorkingRows, slices: Slices) -> None:
        layout, ids, weights = subproblem.layout, subproblem.ids, subproblem.weights
        self._exact, self.ids = rows.exact, ids
        design, self._products, self.curvatures = layout.design, rows.products, weights
        self._places, self._scale = rows.places(ids), pick(design.scale, ids)
        self._local = slices.localize(self._places)
        self.layout, self.sizes, self.slices, own = layout, subproblem.sizes, slices, slices.own
        moments = rows.products.moments(weights) if rows.moments is None else rows.moments
        mass = design.n_entries if weights is None else float(weights.sum())
        nnz = rows.products.nnz
        counts = np.array([nnz, nnz * (rows.moments is None), mass], float)
        sums = slices.sum(self._as_local(moments[0], None, np.float64), counts)
        squares = slices.sum(self._as_local(moments[1], None, np.float64))
        #: The values that a product reads on all ranks, and those read for the moments.
        self.work, self.setup, mass = counts.tolist()
        self.masses = np.array([mass])
        rows.moments = moments if subproblem.constant_curvature else None
        #: The whole offset of the design's own columns, which are not centred.
        self._design_offset = pick(design.offset, ids)
        if design.shift is not None:
            self._design_offset = -design.shift[ids] + (
                0.0 if self._design_offset is None else self._design_offset
            )
        self._offset = centring(sums, mass) if design.centred else pick(self._design_offset, own)
        self.diagonal = squares.copy()
        if self._offset is not None:
            self.diagonal += self._offset * (2 * sums + self._offset * mass)
            self.diagonal[is_flat(self.diagonal, squares, None, mass)] = 0
        lost = None if design.shift is None else ~(self.diagonal * _MOST_CANCELLATION >= squares)
        if self._scale is not None:
            self.diagonal *= self._scale[own] ** 2
        #: Set where products must go through the design and the Hessian themselves.
        self._subproblem = None if subproblem.hessian.is_diagonal else subproblem
        if design.shift is not None:
            lost &= design.shift[ids[own]] != 0
            if layout.maximum(lost.any()):
                self._respect_shifts(subproblem, slices.join(lost * 1.0) > 0, rows, mass)

    def _respect_shifts(
        self, subproblem: Subproblem, lost: Array, rows: WorkingRows, mass: float
    ) -> None:
        """Deal with the columns whose spread is `lost` beside their mean."""
        layout, ids, design = subproblem.layout, subproblem.ids, subproblem.layout.design
        own = self.slices.own
        if layout.maximum(rows.varying is None):
            rows.varying = layout.squares(None) > 0
            self.setup += self.work
        assert rows.varying is not None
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

    def _as_local(self, values: Array, factors: Array | None, dtype: type) -> Array:
        """From values for the columns of the products to a local vector."""
        local: Array = np.zeros(self.slices.n_local, dtype)
        vectors.scatter(values, self._local, factors, local, self.slices.n_threads)
        return local

    def inward(self, values: Array, dtype: type) -> Array:
        """From a whole vector."""
        return values[self.slices.own]

    def outward(self, vector: Array) -> Array:
        return self.slices.join(vector) if self.slices.divided else self.layout.comm.agree(vector)

    def set_units(self, l2: Array) -> None:
        """Prepare `product`. In units of the columns' whole norms, no message overflows."""
        slices, layout, factors = self.slices, self.layout, self._scale
        self._factors, offset = pick(factors, self._places), self._offset
        if offset is not None and factors is not None:
            offset = offset * factors[slices.own]
        self._along = self._across = offset
        self._far = np.arange(0)
        if layout.comm.size == 1:
            return
        curvature = self.diagonal + l2
        self._roots = roots = np.sqrt(np.where(curvature > 1e-300, curvature, 1.0))
        inverse = vectors.gathered(slices.spread(1 / roots), self._local, None, slices.n_threads)
        self._factors = inverse if self._factors is None else inverse * self._factors
        if self._offset is None or offset is None:
            return
        # Each rank adds a large offset to its own rows, so that no digits cancel in float32.
        far = mostly_stored(layout, self.sizes)
        self._along = offset / roots
        self._across = None if layout.design.centred else self._along * ~far[slices.own]
        self._far, places = (
            np.flatnonzero(far[self._places] & (self._places >= 0)),
            far.nonzero()[0],
        )
        (offsets,) = slices.take(places, self._offset)
        self._far_offset = offsets[places.searchsorted(self._places[self._far])]

    def product(self, step: Array, rounds_step: bool) -> Array:
        """The Hessian times `step`. Ranks send float32, which does for steering.

        With `rounds_step`, `step` becomes what was sent, so that the product is that of `step`
        however ill-conditioned the Hessian is.
        """
        slices = self.slices
        if (model := self._subproblem) is not None:
            change = model.hessian.centred(model.hessian.times(model.image(slices.join(step))))
            return slices.sum_whole(model.layout.design.adjoint(change, model.ids))
        if slices.comm.size == 1:
            return self._in_units(step, step, np.float64)
        local = scaled = self._roots * step
        largest = slices.largest(scaled) or 1.0
        scaled /= largest
        if slices.divided:
            local = slices.spread(rounded := scaled.astype(np.float32))
            scaled[:] = rounded
            if rounds_step:
                np.divide(scaled, self._roots, out=step)
                step *= largest
        product = self._in_units(scaled, local, np.float32)
        product *= self._roots
        product *= largest
        return product

    def _in_units(self, step: Array, local: Array, dtype: type) -> Array:
        slices, n_threads = self.slices, self.slices.n_threads
        along = 0.0 if self._along is None else slices.dot(self._along, step)
        vector = vectors.gathered(local, self._local, self._factors, n_threads)
        sums, total = self._products.hessian_product(vector, along, self.curvatures)
        if len(self._far):
            sums[self._far] += total * self._far_offset
        local, totals = self._as_local(sums, self._factors, dtype), np.array([total])
        product = slices.sum(local, totals).astype(float, copy=False)
        if self._across is not None:
            vectors.add(product, totals[0], self._across, n_threads)
        return product

    def image(self, step: Array) -> Array:
        """`A[:, ids] @ step` on this rank's rows, for a whole `step`."""
        if self._subproblem is not None or not self._exact:
            return self.layout.apply(step, self.ids)
        if self._scale is not None:
            step = step * self._scale
        along = 0.0 if self._design_offset is None else float(self._design_offset @ step)
        vector = vectors.gathered(step, self._places, None, self.slices.n_threads)
        return self._products.times(vector, along)
