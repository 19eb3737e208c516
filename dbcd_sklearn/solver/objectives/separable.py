"""Penalties on single coordinates, which share one kernel."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from ...kernels.descent.prox import Prox, SeparableProx
from ..spec import Array
from .penalty import Curvature, VectorPenalty


class Separable(VectorPenalty):
    """`l1 |x| + l2 x^2 / 2 + linear x` on `lower <= x <= upper`."""

    #: The rows `l1`, `l2`, `linear`, `lower` and `upper`, with a column for each coordinate.
    table: Array

    def dual_norms(self, gradient: Array) -> Array:
        return np.maximum(-gradient, 0) if self.positive else np.abs(gradient)

    def change(self, x: Array, step: Array) -> float:
        table = self.table
        smooth = step @ (table[2] + table[1] * (x + step / 2))
        return float(smooth + table[0] @ (np.abs(x + step) - np.abs(x)))

    def value(self, x: Array) -> float:
        table = self.table
        return float(x.dot(table[2] + table[1] * (x / 2)) + table[0].dot(np.abs(x)))

    def prox(self, curvature: Curvature, isotropic: bool = False) -> Prox:
        return SeparableProx(curvature.diagonal(), self.table)

    def moving(self, x: Array) -> Array:
        l1, _, _, lower, upper = self.table
        return (lower < x) & (x < upper) & ((x != 0) | (l1 == 0))

    def gradient(self, x: Array) -> Array:
        l1, l2, linear = self.table[:3]
        return l1 * np.sign(x) + l2 * x + linear

    def clip(self, x: Array, candidate: Array) -> Array:
        l1, _, _, lower, upper = self.table
        crossed = (x * candidate < 0) & (l1 > 0)
        return np.minimum(np.maximum(np.where(crossed, 0.0, candidate), lower), upper)


class NetPenalty(Separable):
    """`l1_ratio |x| + (1 - l1_ratio) x^2 / 2`, for `x >= 0` if `positive`."""

    name = "elastic_net"

    @property
    def norm_share(self) -> float:
        return self.l1_ratio

    # These two need no table, which for all coordinates takes longer to fill than they do.

    def value(self, x: Array) -> float:
        return self._squares(x, x) / 2 + self._sizes(np.abs(x) if self.level else None)

    def change(self, x: Array, step: Array) -> float:
        growth = np.abs(x + step) - np.abs(x) if self.level else None
        return self._squares(step, x) + self._squares(step, step) / 2 + self._sizes(growth)

    def _squares(self, u: Array, v: Array) -> float:
        """The ridge's inner product."""
        weights, ridge = self.weights, self.strength * (1 - self.l1_ratio)
        if not ridge:
            return 0.0
        total = float(u @ v) if weights is None else math.nan
        # An extreme ridge can bring a sum that has left the range of floats back into it.
        return (
            ridge * total
            if 1e-280 < abs(total) < math.inf
            else float(u @ (v * (ridge * (1 if weights is None else weights))))
        )

    def _sizes(self, sizes: Array | None) -> float:
        """The L1 term of these absolute values."""
        if sizes is None:
            return 0.0
        return float(self.level * (sizes.sum() if self.weights is None else self.weights @ sizes))

    @cached_property
    def table(self) -> Array:  # type: ignore[override]
        table, ridge = np.empty((5, self.n_blocks)), self.strength * (1 - self.l1_ratio)
        table.T[:] = self.level, ridge, 0.0, 0.0 if self.positive else -np.inf, np.inf
        if self.weights is not None:
            table[:2] *= self.weights
        return table


class Box(Separable):
    """A table as it is given, for the multipliers of a dual problem."""

    def __init__(self, table: Array) -> None:
        super().__init__(table.shape[1])
        self.table = table

    def take(self, blocks: Array) -> Box:
        return Box(self.table.take(blocks, axis=1))
