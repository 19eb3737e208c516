"""The curvature of a quadratic model along one rank's columns."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from ....distributed.communicator import ONE_RANK
from ....kernels.descent.output_sweeps import crowded_squares
from ....kernels.storage import gram, outputs, passes
from ....kernels.storage.matrix import Matrix
from ...data.design import Design, centring
from ...data.layouts import Layout, LocalColumns, Whole
from ...rounding import is_flat, require_finite
from ...spec import Array, pick, ranges
from ..subproblem import Subproblem

#: Twice its diagonal bounds a softmax's Hessian, so any factor above 1 gives a step that descends.
SOFTMAX_BOUND, SOFTMAX_DESCENT = 2.0, 1.1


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

    def times(self, change: Array) -> Array:
        return change if self.weights is None else change * self.weights

    def uncentred(self) -> ColumnCurvature:
        """The paper's `L_i`, where its `xi` counts the stored values only.

        Centred columns are dense. But centring only shrinks the Hessian, so these bound it.
        """
        if not self.design.centred:
            return self
        layout = self.layout.with_offset(np.zeros(self.design.n_coordinates))
        squares = self.squares * (self.diagonal() > 0)
        return ColumnCurvature(layout, self.weights, squares, self.sums)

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


class OutputsCurvature:
    """The same with many outputs. A diagonal stands in for each block's Hessian."""

    sums, mass = None, 0.0

    def __init__(
        self, subproblem: Subproblem, local: LocalColumns, starts: Array, frozen: bool
    ) -> None:
        self.layout, self.design = local.layout, (design := local.layout.design)
        lines, shift, hessian = design.lines, design.shift, subproblem.hessian
        self.weights, shares = (
            None if part is None else local.spread(part)
            for part in (hessian.weights, hessian.probabilities)
        )
        #: That of all rows, as one process would have it.
        self.hessian = hessian.of_rows(Whole(design, ONE_RANK), self.weights, shares)
        self.times, self.slopes = self.hessian.times, subproblem.gradient[local.places]
        bends = np.ones((lines.length, self.slopes.shape[1])) if shares is None else shares
        bends = bends if self.weights is None else bends * self.weights[:, None]
        #: `r . (inverse * r)` is `(A d) . H (A d)`.
        self.inverse = 1 / np.where(bends > 1e-200, bends, np.inf)
        #: Whether `TileSweeper` applies, and float32 holds its numbers.
        self.fits_tiles = False
        if shares is not None:
            bends = (SOFTMAX_BOUND if frozen else SOFTMAX_DESCENT) * bends * (1 + 1e-15 - shares)
        if len(starts) <= lines.n_lines:
            squares = crowded_squares(lines, starts, shift, bends)
        elif shares is not None:
            squares = outputs.dots(lines, bends, design.n_threads, shift, None, True)
        else:
            squares = passes.squares(lines, self.weights, design.n_threads, shift)
            sizes = np.append(squares[squares > 0], np.abs(self.slopes).max(initial=1e-300))
            self.fits_tiles = not design.matrix.sparse and np.abs(np.log10(sizes)).max() < 15
            squares = squares[:, None] * np.ones(bends.shape[1])
        if shift is not None:
            squares[is_flat(squares, 0 * squares, shift[:, None], bends.sum(axis=0))] = 0
        self._diagonal = squares if design.scale is None else squares * design.scale[:, None] ** 2

    def diagonal(self) -> Array:
        return self._diagonal

    def uncentred(self) -> OutputsCurvature:
        return self


def block_cells(starts: Array, offsets: Array) -> tuple[Array, Array]:
    """The row and the column of each cell in the flattened diagonal blocks that have room."""
    sizes = np.diff(starts) * (np.diff(offsets) > 0)
    widths = np.repeat(sizes, sizes)
    rows = np.repeat(ranges(starts[:-1], sizes), widths)
    return rows, ranges(np.repeat(starts[:-1], sizes), widths)
