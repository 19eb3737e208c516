"""How much of a step to keep. None is kept that raises the objective beyond its rounding."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..data.layouts import Layout
from ..objectives.losses import Loss
from ..objectives.penalty import Penalty
from ..spec import Array

#: Multiples of the model are tried after a step that cuts the loss to this share.
LARGE_FALL = 0.9
#: The best multiple is sought by at most this many Newton steps.
MULTIPLE_STEPS = 4
#: The search ends when a step would add less than this share to the multiple.
LEAST_MULTIPLE_STEP = 0.03
#: The share of the predicted decrease that a step must achieve (Armijo's condition).
_SUFFICIENT = 0.01
_SHORTEST, _ROUNDING = 1e-12, 1e-14


class Line(NamedTuple):
    """A step from `x` and `z`, where the loss is `value`. `change` is that of the predictions."""

    layout: Layout
    loss: Loss
    penalty: Penalty
    x: Array
    direction: Array
    z: Array
    change: Array
    value: float
    #: The loss's slope along the step.
    slope: float

    def _growth(self, length: float) -> float:
        step = self.direction if length == 1 else length * self.direction
        return self.layout.coordinate_total(self.penalty.change(self.x, step))[0]

    def on_a_quadratic(self, total_weight: float) -> float:
        """1 if that lowers the objective, as it does but for rounding; else the best length.

        Unlike `backtrack`, this needs no difference of two losses, and so sees the tiniest steps.
        """
        layout, weighted = self.layout, self.loss.weighted(self.change)
        curvature = layout.entry_sum(self.change, weighted)
        if layout.design.centred:
            sums = layout.output_sums(weighted)
            curvature -= np.vdot(sums, sums) / total_weight
        predicted = self.slope + self._growth(1)
        rise = predicted + curvature / 2
        if rise > 0:
            rise -= _ROUNDING * (
                self.value + layout.coordinate_total(self.penalty.value(self.x))[0]
            )
        if rise <= 0:
            return 1.0
        return -predicted / curvature if -curvature < predicted < 0 else 0.0

    def backtrack(self, any_descent: bool) -> tuple[float, float]:
        """The first of 1, 1/2, 1/4 ... that meets Armijo's condition, and the loss there."""
        length, growth = 1.0, self._growth(1)
        required = 0.0 if any_descent else _SUFFICIENT * min(self.slope + growth, 0.0)
        while length > _SHORTEST:
            value = self.loss.total(self.layout, self.z, self.change, length)
            if value - self.value + growth <= length * required + _ROUNDING * self.value:
                return length, value
            length /= 2
            growth = self._growth(length)
        return 0.0, self.value


def best_multiple(
    layout: Layout, loss: Loss, penalty: Penalty, x: Array, z: Array, value: float
) -> tuple[float, float]:
    """Nearly the best factor on the model whose predictions are `z` and loss `value`; the new loss.

    A loss that flattens as samples are fitted makes every Newton step from far away too short.
    A multiple makes up for that without a read of X, and keeps the zeros.
    """
    once, twice = layout.coordinate_total(penalty.value(x), penalty.value(2 * x))
    ridge, factor = max(twice - 2 * once, 0.0), 1.0
    for _ in range(MULTIPLE_STEPS):
        slope, curvature = loss.along(layout, z, z, factor - 1)
        step = -(slope + once + (factor - 0.5) * ridge) / (curvature + ridge or math.inf)
        if not LEAST_MULTIPLE_STEP < step / factor < math.inf:
            break
        factor += min(step, factor)
    if factor == 1:
        return factor, value
    new = loss.total(layout, z, z, factor - 1)
    lower = new - value + (factor - 1) * (once + factor * ridge / 2) < 0
    return (factor, new) if lower else (1.0, value)
