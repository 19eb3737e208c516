"""How much of a step to keep. None is kept that raises the objective beyond its rounding."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..data.layouts import Layout
from ..objectives.certificate import Slope
from ..objectives.losses import Loss
from ..objectives.penalty import Penalty
from ..spec import Array

#: Multiples of the model are tried after a step that cuts the loss to this share.
LARGE_FALL = 0.9
#: This share of a refused step's curvature outlasts each later step.
KEPT_CURVATURE = 0.3
#: The best multiple is sought by at most this many Newton steps.
MULTIPLE_STEPS = 4
#: The search ends when a step would add less than this share to the multiple.
LEAST_MULTIPLE_STEP = 0.03
#: The share of the predicted decrease that a step must achieve (Armijo's condition).
_SUFFICIENT = 0.01
_SHORTEST, _ROUNDING = 1e-12, 1e-14


class Line(NamedTuple):
    """A step from `x` and `z`. `change` is that of the predictions."""

    layout: Layout
    loss: Loss
    slope: Slope
    penalty: Penalty
    x: Array
    direction: Array
    z: Array
    change: Array

    def on_a_quadratic(self, total_weight: float) -> float:
        """1 if that lowers the objective, as it does but for rounding; else the best length."""
        layout, penalty, weighted = self.layout, self.penalty, self.loss.weighted(self.change)
        curvature = layout.entry_sum(self.change, weighted)
        if layout.design.centred:
            curvature -= layout.entry_sum(weighted) ** 2 / total_weight
        (growth,) = layout.coordinate_total(penalty.change(self.x, self.direction))
        predicted = layout.entry_sum(self.slope.r, self.change) + growth
        rise = predicted + curvature / 2
        if rise > 0:
            rise -= _ROUNDING * (
                self.slope.value + layout.coordinate_total(penalty.value(self.x))[0]
            )
        if rise <= 0:
            return 1.0
        return -predicted / curvature if -curvature < predicted < 0 else 0.0

    def by_halving(self, any_descent: bool) -> tuple[float, float]:
        """The first of 1, 1/2, 1/4 ... that lowers the true objective enough, and its loss."""
        layout, loss, slope, change = self.layout, self.loss, self.slope, self.change
        predicted = layout.entry_sum(slope.r, change)
        if slope.intercept_step:
            predicted -= slope.intercept_step * layout.entry_sum(change, slope.weights)
        predicted += layout.coordinate_total(self.penalty.change(self.x, self.direction))[0]
        length, required = 1.0, 0.0 if any_descent else _SUFFICIENT * min(predicted, 0.0)
        while length > _SHORTEST:
            value = layout.entry_sum(loss.values(self.z + length * change), loss.weight)
            (growth,) = layout.coordinate_total(
                self.penalty.change(self.x, length * self.direction)
            )
            if value - slope.value + growth <= length * required + _ROUNDING * slope.value:
                return length, value
            length /= 2
        return 0.0, slope.value


class Caution:
    """Curvature that later models keep from a Newton step that was too long.

    A loss is flat where a sample is certain, so a step can throw it far onto the wrong side. That
    shortens the step for all. Each sample therefore keeps its mean curvature along that step.
    """

    def __init__(self, enabled: bool) -> None:
        self._enabled = enabled
        self._kept: Array | None = None

    def note(self, line: Line, length: float) -> None:
        if self._kept is not None:
            self._kept *= KEPT_CURVATURE
        if self._enabled and length < 1:
            start, end = (line.loss.weighted_derivatives(line.z + k * line.change) for k in (0, 1))
            secants = (end[0] - start[0]) / np.where(line.change != 0, line.change, np.inf)
            self._kept = self.raised(np.fmin(secants, line.loss.curvature_bound()))

    def raised(self, weights: Array | None) -> Array | None:
        return weights if weights is None or self._kept is None else np.maximum(weights, self._kept)


def best_multiple(
    layout: Layout, loss: Loss, penalty: Penalty, x: Array, z: Array, value: float
) -> float:
    """Nearly the best factor on the whole model, whose predictions are `z` and loss `value`.

    A loss that flattens as samples are fitted makes every Newton step from far away too short.
    A multiple makes up for that without a read of X, and keeps the zeros.
    """
    once, twice = layout.coordinate_total(penalty.value(x), penalty.value(2 * x))
    ridge, squares, factor = max(twice - 2 * once, 0.0), z * z, 1.0
    for _ in range(MULTIPLE_STEPS):
        r, weights = loss.weighted_derivatives(factor * z)
        slope = layout.entry_sum(r, z) + once + (factor - 0.5) * ridge
        step = -slope / (layout.entry_sum(squares, weights) + ridge or math.inf)
        if not LEAST_MULTIPLE_STEP < step / factor < math.inf:
            break
        factor += min(step, factor)
    if factor == 1:
        return factor
    rise = layout.entry_sum(loss.values(factor * z), loss.weight) - value
    return factor if rise + (factor - 1) * (once + factor * ridge / 2) < 0 else 1.0
