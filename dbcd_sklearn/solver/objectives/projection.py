"""Dual points for models with unpenalised coordinates."""

from __future__ import annotations

from enum import IntEnum

import numpy as np

from ..costs import BLAS_SPEED
from ..data.layouts import Layout
from ..data.size import LARGEST_GRAM
from ..meter import Meter
from ..rounding import EPSILON
from ..spec import Array

#: Where each column of a Gram matrix takes an exchange, it has at most this side.
LARGEST_SPLIT_GRAM = 200


_MOST_FITS = 5


class Dependence(IntEnum):
    """How nearly dependent some columns are."""

    NONE = 0
    #: As a repeated column is. The dual point is feasible all the same.
    EXACT = 1
    #: In their last digits only. The fit takes that for exact, and its gap proves nothing.
    ROUNDED = 2
    #: Too nearly for float64 to find the optimum or to bound it.
    NEAR = 3


class Projection:
    """Makes a dual point orthogonal to unpenalised columns, as duality requires."""

    def __init__(self, layout: Layout, meter: Meter, constant_curvature: bool) -> None:
        self._layout, self._meter, self._constant = layout, meter, constant_curvature
        self._factor: tuple[Array, Array, Array, Array, Array] | None = None
        self.most_columns = LARGEST_GRAM if layout.sums_gram else LARGEST_SPLIT_GRAM

    def _factorised(self, ids: Array, weights: Array | None) -> tuple[Array, ...]:
        """Eigenvalues and vectors of the scaled Gram matrix, its null space, and its scaling."""
        layout, key = self._layout, self._layout.join(ids)
        if not (self._constant and self._factor and np.array_equal(self._factor[0], key)):
            gram = layout.gram(ids, weights)
            unit = 1 / np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
            gram = gram * unit * unit[:, None] + np.diag(unit == 0)
            values, vectors = np.linalg.eigh(gram)
            values, vectors = layout.comm.broadcast(values), layout.comm.broadcast(vectors.copy())
            kept = values > 1e-15 * len(key)
            vectors *= unit[:, None]
            self._factor = key, values[kept], vectors[:, kept], vectors[:, ~kept], unit
            self._meter.add(len(key) ** 2 * layout.total(layout.design.n_entries) / 2 / BLAS_SPEED)
        return self._factor[1:]

    def __call__(
        self, r: Array, gradient: Array, ids: Array, weights: Array | None
    ) -> tuple[Array, Array, Dependence]:
        """`r`, less its weighted least-squares fit by columns `ids`, and the new `A.T @ r`.

        `gradient` is `A.T @ r` to begin with.
        """
        layout = self._layout
        if not layout.coordinate_total(len(ids))[0]:
            return r, gradient, Dependence.NONE
        values, vectors, lost, unit = self._factorised(ids, weights)
        inverse = None if weights is None else 1 / np.where(weights > 1e-200, weights, np.inf)
        size, n = layout.entry_sum(r * r, inverse) ** 0.5, layout.maximum(layout.height)
        rounding = EPSILON * (8 + n**0.5 / 4) * size
        left = layout.join(gradient[ids])
        # Each fit leaves a share of the gradient that grows with the matrix's condition.
        for _ in range(_MOST_FITS):
            step = layout.comm.broadcast(vectors @ (left @ vectors / values))
            image = layout.apply(step[layout.own_part(len(ids))], ids)
            image += layout.intercept_for(image, weights)
            r = r - (image if weights is None else image * weights)
            gradient = layout.adjoint(r)
            self._meter.passes += 1
            left = layout.join(gradient[ids])
            unfitted = layout.maximum(np.abs(left @ vectors).max(initial=0))
            if unfitted <= rounding:
                break
        unfitted = max(unfitted / 16, layout.maximum(np.abs(left @ lost).max(initial=0)))
        if not unfitted <= 1e-12 * size:
            return r, gradient, Dependence.NEAR
        if unfitted > rounding or left[unit == 0].any():
            return r, gradient, Dependence.ROUNDED
        return r, gradient, Dependence.EXACT if lost.size else Dependence.NONE
