"""The curvature of a quadratic model along one rank's columns."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from ....kernels.storage import gram, passes
from ....kernels.storage.matrix import Matrix
from ...data.design import Design, centring
from ...data.layouts import Layout
from ...rounding import is_flat, require_finite
from ...spec import Array, pick, ranges


class KeptMoments:
    """Each column's weighted sum of squares and sum, kept for as long as the weights."""

    def __init__(self, n_coordinates: int) -> None:
        self._values = np.zeros((2, n_coordinates))
        self._known = np.zeros(n_coordinates, dtype=bool)

    def curvature(
        self, layout: Layout, ids: Array, weights: Array | None
    ) -> tuple[ColumnCurvature, int]:
        """The curvature of these columns, which are the coordinates `ids`; and the work done."""
        design = layout.design
        new = np.flatnonzero(~self._known[ids])
        lines, shift = design.lines.take(new), pick(design.shift, new)
        if len(new):
            self._values[0, ids[new]] = passes.squares(lines, weights, design.n_threads, shift)
            if design.centred or design.offset is not None:
                factors = np.ones(design.n_entries) if weights is None else weights
                factors = factors if design.direction is None else factors * design.direction
                if factors[: lines.length].any():
                    self._values[1, ids[new]] = passes.dots(lines, factors, design.n_threads, shift)
            self._known[ids[new]] = True
        squares, sums = self._values[0, ids], self._values[1, ids]
        if design.centred:
            layout = layout.with_offset(centring(sums, layout.mass(weights)))
        return ColumnCurvature(layout, weights, squares, sums), lines.nnz


class ColumnCurvature:
    """The inner product `H = diag(weights)` on the shared vector, seen from each column."""

    def __init__(self, layout: Layout, weights: Array | None, squares: Array, sums: Array) -> None:
        self.layout, self.design, self.weights, self.squares = (
            layout,
            layout.design,
            weights,
            squares,
        )
        #: `(line - shift) @ H @ direction` for each column, and `direction @ H @ direction`.
        self.sums = sums
        self.mass = 0.0 if self.design.offset is None else layout.mass(weights)
        require_finite(squares.sum())

    @cached_property
    def inverse(self) -> Array | None:
        weights = self.weights
        return None if weights is None else 1 / np.where(weights > 1e-200, weights, np.inf)

    def diagonal(self) -> Array:
        offset, scale, diagonal = self.design.offset, self.design.scale, self.squares
        if offset is not None:
            diagonal = diagonal + offset * (2 * self.sums + offset * self.mass)
            diagonal[is_flat(diagonal, self.squares, self.design.shift, self.mass)] = 0
        return diagonal if scale is None else diagonal * scale**2

    def blocks(self, starts: Array, offsets: Array) -> Array:
        design = self.design
        cells = gram.block_grams(
            design.lines, starts, offsets, design.shift, self.weights, design.n_threads
        )
        a, b = block_cells(starts, offsets)
        if (offset := design.offset) is not None:
            half = self.sums + offset * self.mass / 2
            cells += half[a] * offset[b] + offset[a] * half[b]
            flat = self.diagonal() == 0
            cells[flat[a] | flat[b]] = 0
        return cells if design.scale is None else cells * design.scale[a] * design.scale[b]

    def largest_eigenvalue(self, start: int, stop: int) -> float:
        design, span = self.design, slice(start, stop)
        if not self.diagonal()[span].any():
            return 0.0
        lines = design.lines.take(np.arange(start, stop))
        stored = Design(Matrix(lines, False), design.n_threads, lines.length, lines.n_lines)
        stored.shift = pick(design.shift, span)
        scale = 1.0 if design.scale is None else design.scale[span]

        def times(vector: Array) -> Array:
            vector = vector.ravel() * scale
            image = stored.apply(vector)
            result = stored.adjoint(image if self.weights is None else image * self.weights)
            if design.offset is not None:
                offset = design.offset[span]
                half = self.sums[span] + offset * self.mass / 2
                result += half * (offset @ vector) + offset * (half @ vector)
            return result * scale

        n = stop - start
        operator = LinearOperator((n, n), times, dtype=np.float64)
        start_vector = np.random.default_rng(0).standard_normal(n)
        return 1.001 * float(eigsh(operator, 1, v0=start_vector, tol=1e-4)[0][0])


def block_cells(starts: Array, offsets: Array) -> tuple[Array, Array]:
    """The row and the column of each cell in the flattened diagonal blocks that have room."""
    sizes = np.diff(starts) * (np.diff(offsets) > 0)
    widths = np.repeat(sizes, sizes)
    rows = np.repeat(ranges(starts[:-1], sizes), widths)
    return rows, ranges(np.repeat(starts[:-1], sizes), widths)
