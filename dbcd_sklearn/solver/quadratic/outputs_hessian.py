"""The Hessian of a model with many outputs, as products in float32 that read each row once."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...kernels.storage import outputs
from ...kernels.storage.lines import Lines
from ...kernels.storage.matrix import Matrix
from ..data.layouts import Layout, Slices
from ..data.many_outputs import padded
from ..rounding import is_flat
from ..spec import Array
from .subproblem import Subproblem
from .working_rows import REUSED_ROWS, may_pack_rows

#: Float32 serves curvatures within this factor of 1, whose products stay far from its limits.
SINGLE_RANGE = 1e15
#: The kernel cannot shift sparse rows, so the constant feature takes their shifts. That may cost a
#: column's curvature this factor in accuracy.
SINGLE_CANCELLATION = 1e3
#: The diagonal costs about two products, and is kept for this many.
DIAGONAL_PRODUCTS = 4


class OutputsRows:
    """This rank's rows on some columns, if there is room for them; and the last diagonal there."""

    def __init__(
        self, layout: Layout, ids: Array, sizes: Array, passes: float, single: bool
    ) -> None:
        matrix, n_threads = layout.design.matrix, layout.design.n_threads
        self._size, self.columns = float(sizes.sum()), ids[ids < matrix.n_columns]
        self.lines: Lines | None = None
        few = not matrix.by_rows or matrix.worth_packing(self.columns)
        if few and may_pack_rows(matrix, matrix.column_sizes(n_threads)[self.columns].sum()):
            self.lines = Matrix(matrix.pack(self.columns, n_threads), False).row_lines(n_threads)
        elif matrix.by_rows:
            self.lines, self.columns = matrix.lines, np.arange(matrix.n_columns)
        #: Where each of the design's coordinates is in the products. The constant is last.
        self.places = np.full(matrix.n_columns + 1, -1)
        self.places[np.append(self.columns, -1)] = np.arange(len(self.columns) + 1)
        #: The diagonal over the outputs' total curvatures, the products since, and its slices.
        self.shares, self.n_products = np.empty((0, 0)), 0
        self.slices: Slices | None = None

    def serves(self, ids: Array, sizes: Array, passes: float, single: bool) -> bool:
        return bool(
            self.places[ids].min(initial=0) >= 0 and sizes.sum() >= REUSED_ROWS * self._size
        )


def with_constant(subproblem: Subproblem) -> tuple[Array, Array]:
    """Its coordinates and what they store, with the constant feature last in any case."""
    n = subproblem.layout.design.matrix.n_columns
    ids = subproblem.ids[subproblem.ids < n]
    return np.append(ids, n), np.append(subproblem.sizes[: len(ids)], 0)


class OutputsHessian:
    """Vectors have a column for each output, and a row for each coordinate of this rank's slice.

    The last row is always the constant feature's. Free intercepts are that feature with no penalty,
    since minimising them out would take a second read of X. Methods are collective.
    """

    def __init__(
        self, subproblem: Subproblem, rows: OutputsRows, slices: Slices, single: bool
    ) -> None:
        layout, self._hessian, self._rows = subproblem.layout, subproblem.hessian, rows
        design, n = layout.design, layout.design.matrix.n_columns
        self._shape, self.n_outputs = subproblem.x.shape, subproblem.n_outputs
        self.ids, self.sizes = with_constant(subproblem)
        self._constant = float(design.centred) if design.offset is None else design.offset[-1]
        if design.offset is None:
            offset = np.append(np.zeros(n), self._constant)
            scale = None if design.scale is None else np.append(design.scale, 1.0)
            design = replace(design, n_coordinates=n + 1, offset=offset, scale=scale, centred=False)
            layout = layout.with_design(design)
        self.layout, self.slices = layout, slices
        #: The values that a product reads on all ranks, and those read for the diagonal.
        self.work, self.setup, self.image = float(self.sizes.sum()), 0.0, subproblem.image
        #: Each sample's, with a column for each output if they differ. None is all ones.
        self.curvatures = weights = self._hessian.diagonal()
        masses = layout.mass(None) if weights is None else layout.output_sums(weights)
        self.masses = np.broadcast_to(masses, self._shape[1])[: self.n_outputs]
        diagonal, own = self._diagonal(), self.ids[slices.own]
        single &= rows.lines is not None
        #: This rank's columns that count. A constant one is all zeros once it is shifted.
        self._varies = np.ones(len(own), dtype=bool)
        if design.matrix.sparse and (shift := design.scaled_shift(own)) is not None:
            self._varies = (shift == 0) | diagonal.any(axis=1)
            shifts = np.outer(shift**2 * self._varies, self.masses)
            single &= bool((shifts <= SINGLE_CANCELLATION * diagonal).all())
        largest, double = layout.comm.max(np.array([diagonal.max(initial=0), not single]))
        single = 1 / SINGLE_RANGE < largest < SINGLE_RANGE and not double
        self.dtype: type = np.float32 if single else np.float64
        self.diagonal = self._padded(diagonal, np.float64)
        self.work *= 1 if single else 2

    def _diagonal(self) -> Array:
        layout, rows, masses, slices = self.layout, self._rows, self.masses, self.slices
        fresh = rows.n_products < DIAGONAL_PRODUCTS and rows.shares.shape[1] == len(masses)
        if fresh and rows.slices is slices:
            return rows.shares * masses
        squares, own = layout.design.squares(self.curvatures), self.ids[slices.own]
        squares = slices.sum(squares.reshape(len(squares), -1).take(self.ids[slices.local], axis=0))
        diagonal = squares[:, : len(masses)] * np.ones(len(masses))
        if (shift := layout.design.scaled_shift(own)) is not None:
            diagonal[is_flat(diagonal, 0 * diagonal, shift[:, None], masses)] = 0
        diagonal[own == self.ids[-1]], self.setup = masses * self._constant**2, self.work
        rows.shares = diagonal / np.where(masses > 0, masses, np.inf)
        rows.slices, rows.n_products = slices, 0
        return diagonal

    def inward(self, values: Array, dtype: type) -> Array:
        """From a number or a row for each of the subproblem's coordinates."""
        own = self.slices.own
        own = own if isinstance(own, slice) else own[: own.searchsorted(len(values))]
        return self._padded(values[own], dtype)

    def _padded(self, values: Array, dtype: type) -> Array:
        width = -(-self._shape[1] // 8) * 8 if self.dtype == np.float32 else self._shape[1]
        result: Array = np.zeros((len(self._varies), width), dtype)
        values = values[:, None] if values.ndim == 1 else values[:, : self.n_outputs]
        result[: len(values), : self.n_outputs] = values
        return result

    def outward(self, vector: Array) -> Array:
        whole = self.slices.join(vector)[: self._shape[0], : self._shape[1]]
        return self.layout.comm.agree(np.ascontiguousarray(whole, np.float64))

    def set_units(self, l2: Array) -> None:
        """Prepare `product`."""
        if self.dtype == np.float64:
            return
        design, rows = self.layout.design, self._rows
        places, own = rows.places[self.ids[self.slices.local]], self.ids[self.slices.own]
        factors = np.where(own == self.ids[-1], self._constant, self._varies)
        self._places = None if np.array_equal(places, np.arange(len(rows.columns) + 1)) else places
        factors *= 1 if design.scale is None else design.scale[own]
        self._factors = None if (factors == 1).all() else factors[:, None].astype(np.float32)
        weights, shares = self._hessian.weights, self._hessian.probabilities
        if weights is not None and weights.ndim == 2:
            weights, shares = None, weights
        if shares is not None:
            shares = padded(shares, np.float32)
            # Processors are slow on the subnormal numbers that tiny curvatures would lead to.
            shares *= shares > shares.max(initial=0) / SINGLE_RANGE
        shift = None if design.shift is None else design.shift[rows.columns]
        self._shifted = np.arange(0)
        if shift is not None and design.matrix.sparse:
            self._shifted, self._shifts, shift = shift.nonzero()[0], shift[shift != 0], None
        self._terms = shift, weights, shares, self._hessian.n_coupled > 1, design.n_threads

    def product(self, step: Array, rounds_step: bool) -> Array:
        layout, rows, slices = self.layout, self._rows, self.slices
        rows.n_products += 1
        if self.dtype == np.float64 or rows.lines is None:
            whole = np.zeros((len(self.ids), step.shape[1]))
            whole[slices.local] = slices.spread(step)
            sums = layout.design.adjoint(
                self._hessian.times(layout.apply(whole, self.ids)), self.ids
            )
            return slices.sum(sums[slices.local])
        places, factors = self._places, self._factors
        own = (step if factors is None else step * factors).astype("f", copy=False)
        whole = vectors = slices.spread(own)
        if places is not None:
            whole = np.zeros((len(rows.columns) + 1, step.shape[1]), np.float32)
            whole[places] = vectors
        if len(self._shifted):
            whole = whole.copy()
            whole[-1] -= self._shifts @ whole[self._shifted]
        sums = outputs.hessian_product(rows.lines, whole, self.n_outputs, *self._terms)
        if len(self._shifted):
            sums[self._shifted] -= np.outer(self._shifts, sums[-1])
        sums = slices.sum(sums if places is None else sums.take(places, axis=0))
        return (sums if factors is None else sums * factors).astype(step.dtype, copy=False)
