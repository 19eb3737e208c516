"""The design of a tiny problem, with its centring and scaling carried out."""

from __future__ import annotations

import numpy as np

from ..kernels import packing
from .design import Design, pick
from .rounding import is_flat, require_finite
from .spec import Array


class WrittenOut(Design):
    """A tiny dense design on one rank, held as a plain array. Only overhead counts at this size."""

    @staticmethod
    def if_tiny(design: Design) -> Design:
        tiny = design.n_entries * design.n_coordinates <= 5000
        if not tiny or design.matrix.sparse or design.comm.size > 1:
            return design
        return WrittenOut(design)

    def __init__(self, design: Design) -> None:
        vars(self).update(vars(design))
        matrix, lines = design.matrix, design.lines
        stored = packing.flatten(lines, np.int32)[0].reshape(lines.n_lines, lines.length)
        self._transposed = np.zeros((self.n_coordinates, self.n_entries))
        self._transposed[: matrix.n_columns] = stored.T if matrix.by_rows else stored
        if self.shift is not None:
            self._transposed -= self.shift[: self.n_coordinates, None]
        if self.offset is not None:
            self._transposed += self.offset[:, None]
        if self.scale is not None:
            self._transposed *= self.scale[:, None]

    def _columns(self, ids: Array | None) -> Array:
        return self._transposed if ids is None else self._transposed.take(ids, axis=0)

    def apply(self, x: Array, ids: Array | None = None) -> Array:
        return x.dot(self._columns(ids))

    def adjoint(self, vector: Array, ids: Array | None = None) -> Array:
        return self._columns(ids).dot(vector)

    def gram(
        self,
        ids: Array,
        weights: Array | None,
        centred: bool = False,
        n_known: int = 0,
        rough: bool = False,
    ) -> Array:
        """See `Design.gram`. At this size all digits cost no more than `rough` ones."""
        columns = self._columns(ids)
        if centred:
            sums = columns.sum(axis=1) if weights is None else columns.dot(weights)
            mass = self.mass(weights) or 1.0
            columns -= sums[:, None] / mass
        rows = columns[n_known:]
        panel = (rows if weights is None else rows * weights).dot(columns.T)
        require_finite(panel.trace(n_known))
        if centred:
            new = ids[n_known:]
            shift, centred_squares = pick(self.shift, new), panel.diagonal(n_known)
            if shift is not None and self.scale is not None:
                shift = shift * self.scale[new]
            flat = is_flat(centred_squares, sums[n_known:] ** 2 / mass, shift, mass).nonzero()[0]
            panel[flat] = panel[:, n_known + flat] = 0
        return panel
