"""Dual points for models with unpenalised coordinates."""

from __future__ import annotations

import numpy as np

from .dataset import LARGEST_GRAM
from .design import Design, pick
from .spec import Array
from .subproblem import BLAS_SPEED, Meter

#: Where ranks hold columns, the Gram matrix takes one exchange for each free coordinate.
_LARGEST_SPLIT_GRAM = 200


class Projection:
    """Makes a gradient in the predictions orthogonal to the free columns, as duality requires."""

    def __init__(self, design: Design, meter: Meter, centred: bool, constant: bool) -> None:
        self._design, self._meter, self._centred, self._constant = design, meter, centred, constant
        self._factor: tuple[Array, Array, Array, Array] | None = None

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

    def _gram(self, ids: Array, weights: Array | None, shift: Array | None) -> Array:
        design = self._design
        if not design.splits_coordinates:
            return design.gram(ids, weights, pick(shift, ids), self._centred)
        own, rows = self._own(ids), []
        for unit in np.eye(len(self._everywhere(ids))):
            image = self._weighted_image(unit[own].copy(), ids, weights)
            rows.append(self._everywhere(design.adjoint(image, ids)))
        gram = np.array(rows)
        if self._centred:
            # A constant column leaves only the rounding error of its mean.
            means = design.adjoint(np.ones(design.n_entries) if weights is None else weights, ids)
            flat = gram.diagonal() * design.mass(weights) <= 1e-24 * self._everywhere(means) ** 2
            gram[flat] = gram[:, flat] = 0
        return gram

    def __call__(
        self, r: Array, gradient: Array, ids: Array, weights: Array | None, shift: Array | None
    ) -> Array | None:
        """`r`, less its weighted least-squares fit by columns `ids`; `gradient` is `A.T @ r`.

        None if the columns are so nearly dependent that float64 cannot find that fit.
        """
        design, key = self._design, self._everywhere(ids)
        if not len(key):
            return r
        if not (self._constant and self._factor and np.array_equal(self._factor[0], key)):
            gram = self._gram(ids, weights, shift)
            unit = 1 / np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
            values, vectors = np.linalg.eigh(gram * unit * unit[:, None])
            values, vectors = design.comm.broadcast(values), design.comm.broadcast(vectors.copy())
            kept = values > 1e-15 * len(key)
            vectors *= unit[:, None]
            self._factor = key, values[kept], vectors[:, kept], vectors[:, ~kept]
            self._meter.add(len(key) ** 2 * design.total(design.n_entries) / 2 / BLAS_SPEED)
        _, values, vectors, lost = self._factor
        gradient = self._everywhere(gradient[ids])
        if lost.size:
            # Along an exact dependence, such as a repeated column, the gradient is only rounding.
            inverse = None if weights is None else 1 / np.where(weights > 0, weights, np.inf)
            size = design.entry_sum(r * r, inverse) ** 0.5
            if design.coordinate_max(np.abs(gradient @ lost).max()) > 1e-12 * size:
                return None
        step = design.comm.broadcast(vectors @ (gradient @ vectors / values))
        return r - self._weighted_image(step[self._own(ids)], ids, weights)
