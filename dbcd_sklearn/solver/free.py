"""Dual points for models with unpenalised coordinates."""

from __future__ import annotations

from enum import IntEnum

import numpy as np

from .dataset import LARGEST_GRAM
from .design import Design
from .rounding import EPSILON, is_flat
from .spec import Array
from .subproblem import BLAS_SPEED, Meter

#: Where ranks hold columns, the Gram matrix takes one exchange for each free coordinate.
_LARGEST_SPLIT_GRAM = 200
_MOST_FITS = 5


class Dependence(IntEnum):
    """How nearly dependent the free columns are."""

    NONE = 0
    #: As a repeated column is. The dual point is feasible all the same.
    EXACT = 1
    #: In their last digits only. The fit takes that for exact, and its gap proves nothing.
    ROUNDED = 2
    #: Too nearly for float64 to find the optimum or to bound it.
    NEAR = 3


class Projection:
    """Makes a gradient in the predictions orthogonal to the free columns, as duality requires."""

    def __init__(self, design: Design, meter: Meter, centred: bool, constant: bool) -> None:
        self._design, self._meter, self._centred, self._constant = design, meter, centred, constant
        self._factor: tuple[Array, Array, Array, Array, Array] | None = None

    def affordable(self, ids: Array) -> bool:
        design = self._design
        limit = _LARGEST_SPLIT_GRAM if design.splits_coordinates else LARGEST_GRAM
        return design.coordinate_total(len(ids))[0] <= limit

    def _everywhere(self, values: Array) -> Array:
        design = self._design
        return design.comm.concatenate(values) if design.splits_coordinates else values

    def _own(self, ids: Array) -> slice:
        design = self._design
        if not design.splits_coordinates:
            return slice(None)
        start = sum(design.comm.collect(len(ids))[: design.comm.rank])
        return slice(start, start + len(ids))

    def _weighted_image(self, step: Array, ids: Array, weights: Array | None) -> Array:
        design = self._design
        image = design.apply(step, ids)
        if self._centred:
            image -= design.entry_sum(image, weights) / (design.mass(weights) or 1.0)
        return image if weights is None else image * weights

    def _gram(self, ids: Array, weights: Array | None) -> Array:
        design = self._design
        if not design.splits_coordinates:
            return design.gram(ids, weights, self._centred)
        own, rows = self._own(ids), []
        for unit in np.eye(len(self._everywhere(ids))):
            image = self._weighted_image(unit[own].copy(), ids, weights)
            rows.append(self._everywhere(design.adjoint(image, ids)))
        gram = np.array(rows)
        if self._centred:
            means = design.adjoint(np.ones(design.n_entries) if weights is None else weights, ids)
            mass, shift = design.mass(weights) or 1.0, np.zeros(len(ids))
            if design.shift is not None:
                shift = design.shift[ids] * (1.0 if design.scale is None else design.scale[ids])
            squares, shift = self._everywhere(means) ** 2 / mass, self._everywhere(shift)
            flat = is_flat(gram.diagonal(), squares, shift, mass)
            gram[flat] = gram[:, flat] = 0
        return gram

    def _factorised(self, ids: Array, weights: Array | None) -> tuple[Array, ...]:
        """Eigenvalues and vectors of the scaled Gram matrix, its null space, and its scaling."""
        design, key = self._design, self._everywhere(ids)
        if not (self._constant and self._factor and np.array_equal(self._factor[0], key)):
            gram = self._gram(ids, weights)
            unit = 1 / np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
            gram = gram * unit * unit[:, None] + np.diag(unit == 0)
            values, vectors = np.linalg.eigh(gram)
            values, vectors = design.comm.broadcast(values), design.comm.broadcast(vectors.copy())
            kept = values > 1e-15 * len(key)
            vectors *= unit[:, None]
            self._factor = key, values[kept], vectors[:, kept], vectors[:, ~kept], unit
            self._meter.add(len(key) ** 2 * design.total(design.n_entries) / 2 / BLAS_SPEED)
        return self._factor[1:]

    def __call__(
        self, r: Array, gradient: Array, ids: Array, weights: Array | None
    ) -> tuple[Array, Array, Dependence]:
        """`r`, less its weighted least-squares fit by columns `ids`, and the new `A.T @ r`.

        `gradient` is `A.T @ r` to begin with.
        """
        design = self._design
        if not design.coordinate_total(len(ids))[0]:
            return r, gradient, Dependence.NONE
        values, vectors, lost, unit = self._factorised(ids, weights)
        inverse = None if weights is None else 1 / np.where(weights > 1e-200, weights, np.inf)
        size, n = design.entry_sum(r * r, inverse) ** 0.5, design.total(design.n_entries)
        rounding = EPSILON * (8 + n**0.5 / 4) * size
        left = self._everywhere(gradient[ids])
        # Each fit leaves a share of the gradient that grows with the matrix's condition.
        for _ in range(_MOST_FITS):
            step = design.comm.broadcast(vectors @ (left @ vectors / values))
            r = r - self._weighted_image(step[self._own(ids)], ids, weights)
            gradient = design.adjoint(r)
            self._meter.passes += 1
            left = self._everywhere(gradient[ids])
            unfitted = design.coordinate_max(np.abs(left @ vectors).max(initial=0))
            if unfitted <= rounding:
                break
        unfitted = max(unfitted / 16, design.coordinate_max(np.abs(left @ lost).max(initial=0)))
        if not unfitted <= 1e-12 * size:
            return r, gradient, Dependence.NEAR
        if unfitted > rounding or left[unit == 0].any():
            return r, gradient, Dependence.ROUNDED
        return r, gradient, Dependence.EXACT if lost.size else Dependence.NONE
