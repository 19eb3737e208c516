"""The curvature of a quadratic model along the columns of a share."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from ..distributed.communicator import ONE_RANK
from ..kernels import gram, passes
from ..kernels.matrix import Matrix
from .design import Design, pick
from .rounding import is_flat, require_finite
from .spec import Array
from .terms import ranges


class Moments:
    """Each column's weighted sum of squares and its `lift`, kept for as long as the weights."""

    def __init__(self, n_coordinates: int) -> None:
        self._values = np.zeros((2, n_coordinates))
        self._known = np.zeros(n_coordinates, dtype=bool)

    def of(self, columns: Design, ids: Array, weights: Array | None) -> tuple[Array, Array, int]:
        """Squares and lifts of `columns`, which are the coordinates `ids`; and the work done."""
        new = np.flatnonzero(~self._known[ids])
        lines, shift = columns.lines.take(new), pick(columns.shift, new)
        if len(new):
            self._values[0, ids[new]] = passes.squares(lines, weights, columns.n_threads, shift)
            if columns.offset is not None:
                pull = np.ones(columns.n_entries) if weights is None else weights
                pull = pull if columns.direction is None else pull * columns.direction
                if pull[: lines.length].any():
                    self._values[1, ids[new]] = passes.dots(lines, pull, columns.n_threads, shift)
            self._known[ids[new]] = True
        return self._values[0, ids], self._values[1, ids], lines.nnz


class Metric:
    """The inner product `H = diag(weights)` on the shared vector, seen from each column."""

    def __init__(self, columns: Design, weights: Array | None, squares: Array, lift: Array) -> None:
        self.columns, self.weights, self.squares = columns, weights, squares
        #: `(line - shift) @ H @ direction` for each column, and `direction @ H @ direction`.
        self.lift = lift
        self.mass = 0.0 if columns.offset is None else columns.mass(weights)
        require_finite(squares.sum())

    @cached_property
    def inverse(self) -> Array | None:
        weights = self.weights
        return None if weights is None else 1 / np.where(weights > 1e-200, weights, np.inf)

    def diagonal(self) -> Array:
        offset, scale, diagonal = self.columns.offset, self.columns.scale, self.squares
        if offset is not None:
            diagonal = diagonal + offset * (2 * self.lift + offset * self.mass)
            diagonal[is_flat(diagonal, self.squares, self.columns.shift, self.mass)] = 0
        return diagonal if scale is None else diagonal * scale**2

    def blocks(self, starts: Array, offsets: Array) -> Array:
        columns = self.columns
        cells = gram.block_grams(
            columns.lines, starts, offsets, columns.shift, self.weights, columns.n_threads
        )
        a, b = block_cells(starts, offsets)
        if (offset := columns.offset) is not None:
            half = self.lift + offset * self.mass / 2
            cells += half[a] * offset[b] + offset[a] * half[b]
            flat = self.diagonal() == 0
            cells[flat[a] | flat[b]] = 0
        return cells if columns.scale is None else cells * columns.scale[a] * columns.scale[b]

    def largest_eigenvalue(self, start: int, stop: int) -> float:
        columns, span = self.columns, slice(start, stop)
        if not self.diagonal()[span].any():
            return 0.0
        lines = columns.lines.take(np.arange(start, stop))
        stored = Design(
            Matrix(lines, False), ONE_RANK, columns.n_threads, lines.length, lines.n_lines
        )
        stored.shift = pick(columns.shift, span)
        scale = 1.0 if columns.scale is None else columns.scale[span]

        def times(vector: Array) -> Array:
            vector = vector.ravel() * scale
            image = stored.apply(vector)
            result = stored.adjoint(image if self.weights is None else image * self.weights)
            if columns.offset is not None:
                offset = columns.offset[span]
                half = self.lift[span] + offset * self.mass / 2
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
