"""The design of a tiny problem, with its centring and scaling carried out."""

from __future__ import annotations

import numpy as np

from ...kernels.storage import packing
from ..rounding import is_flat, require_finite
from ..spec import Array
from .design import Design, centring


def _written_out(design: Design) -> Array:
    """`A.T` of a dense design as a new array."""
    matrix, lines = design.matrix, design.lines
    transposed = np.empty((design.n_coordinates, design.n_entries))
    stored = packing.flatten(lines, np.int32)[0].reshape(lines.n_lines, lines.length)
    transposed[: matrix.n_columns] = stored.T if matrix.by_rows else stored
    if design.shift is not None:
        transposed[: matrix.n_columns] -= design.shift[: matrix.n_columns, None]
    if design.offset is not None:
        transposed[matrix.n_columns :] = 0
        offset = design.offset.nonzero()[0]
        transposed[offset] += design.offset[offset, None]
    if design.scale is not None:
        transposed *= design.scale[:, None]
    return transposed


class TinyDesign(Design):
    """A dense design on one rank, held as a plain array. Only overhead counts at this size."""

    def __init__(self, design: Design) -> None:
        vars(self).update(vars(design))
        self._transposed = _written_out(design)

    def _columns(self, ids: Array | None) -> Array:
        return self._transposed if ids is None else self._transposed.take(ids, axis=0)

    def apply(self, x: Array, ids: Array | None = None) -> Array:
        return self._columns(ids).T.dot(x)

    def adjoint(self, vector: Array, ids: Array | None = None, along: float | None = None) -> Array:
        assert along is None
        return self._columns(ids).dot(vector)

    def squares(self, weights: Array | None) -> Array:
        if self.offset is not None or weights is None:
            return super().squares(weights)
        return np.square(self._transposed).dot(weights)

    def gram(self, ids: Array, weights: Array | None, n_known: int = 0) -> Array:
        columns = self._columns(ids)
        if self.centred:
            sums = columns.sum(axis=1) if weights is None else columns.dot(weights)
            mass = float(self.n_entries if weights is None else weights.sum()) or 1.0
            columns += centring(sums, mass)[:, None]
        rows = columns[n_known:]
        panel = (rows if weights is None else rows * weights).dot(columns.T)
        require_finite(panel.trace(n_known))
        if self.centred:
            shift = self.scaled_shift(ids[n_known:])
            flat = is_flat(panel.diagonal(n_known), sums[n_known:] ** 2 / mass, shift, mass)
            if flat.any():
                panel[flat] = panel[:, n_known + flat.nonzero()[0]] = 0
        return panel
