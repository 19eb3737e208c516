"""The elastic net in a box, which need not hold zero."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..data.layouts import Layout
from ..rounding import EPSILON
from ..spec import Array, pick
from .penalty import Penalty
from .separable import NetPenalty

#: A step that was to land on a bound may miss it by this share of the bound.
MISSED_BOUND = 4 * EPSILON


@dataclass(eq=False, kw_only=True)
class BoundedNet(NetPenalty):
    """A coordinate's *anchor* is the point of its interval that is nearest to zero."""

    #: A row of lower bounds and a row of upper bounds.
    bounds: Array

    @classmethod
    def of(cls, net: Penalty, bounds: Array, scale: Array | None) -> BoundedNet:
        """`bounds` are those of the coefficients. A constant feature has none."""
        own = np.repeat([[-np.inf], [np.inf]], net.n_blocks, axis=1)
        own[:, : bounds.shape[1]] = bounds if scale is None else bounds / (scale + (scale == 0))
        return cls(net.n_blocks, net.weights, l1_ratio=net.l1_ratio, bounds=own)

    def take(self, blocks: Array) -> BoundedNet:
        parts = len(blocks), pick(self.weights, blocks), None, None, self.strength, self.l1_ratio
        return BoundedNet(*parts, bounds=self.bounds.take(blocks, axis=1))

    @cached_property
    def table(self) -> Array:  # type: ignore[override]
        table = super().table
        table[3:] = self.bounds
        return table

    @property
    def constrained(self) -> bool:
        return True

    @cached_property
    def _leeway(self) -> Array:
        """Whether each coordinate can fall from its anchor, and whether it can rise."""
        return self.bounds != np.clip(0, *self.bounds)

    def dual_norms(self, gradient: Array) -> Array:
        return np.abs(gradient) * np.where(gradient > 0, *self._leeway)

    def nearest(self, x: Array) -> Array:
        x = np.clip(x, *self.bounds)
        for bound in self.bounds:
            x = np.where(np.abs(x - bound) <= MISSED_BOUND * np.abs(x), bound, x)
        return x

    def on_bounds(self, x: Array, ids: Array) -> tuple[Array, Array]:
        return x[ids] <= self.bounds[0, ids], x[ids] >= self.bounds[1, ids]

    def dual_multiples(
        self, layout: Layout, x: Array, gradient: Array, scores: Array
    ) -> Iterator[tuple[float, float]]:
        """Multiples of a gradient that are dual feasible, each with the conjugate there.

        A finite bound makes any gradient towards it feasible, but a far one at a high price. So the
        first multiple relies only on the bounds that `x` rests on. Collective.
        """
        ahead = np.where(gradient > 0, *self.bounds)
        weights, last = self.weights_of(np.arange(self.n_blocks)), -1.0
        l1, l2 = self.level * weights, self.strength * (1 - self.l1_ratio) * weights
        for bounded in (ahead == x, np.isfinite(ahead) | (l2 > 0)):
            top = layout.coordinate_max(scores[~bounded].max(initial=0))
            multiple = 1.0 if top <= self.level else self.level / top
            if multiple == last:
                return
            slope, last = -multiple * gradient, multiple
            excess = np.maximum(np.abs(slope) - l1, 0) * bounded
            # The conjugate is the most that `slope * x` exceeds the penalty by, which is at `best`.
            best = np.clip(np.where(excess > 0, np.sign(slope) * excess / l2, 0.0), *self.bounds)
            conjugate = best @ (slope - l2 * best / 2) - l1 @ np.abs(best)
            yield multiple, layout.coordinate_total(conjugate)[0]
