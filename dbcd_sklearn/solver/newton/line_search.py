"""How much of a step to keep. None is kept that raises the objective beyond its rounding."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..data.layouts import Layout
from ..objectives.losses import Loss
from ..objectives.penalty import Penalty
from ..spec import Array

#: The share of the predicted decrease that a step must achieve (Armijo's condition).
_SUFFICIENT = 0.01
#: A quadratic falls by half of what its slope predicts. A step that gains this share may go on.
_FLATTENING, _LONGEST = 0.6, 4
_SHORTEST, _ROUNDING = 1e-12, 1e-14


@dataclass
class Line:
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

    def growth(self, length: float) -> float:
        """That of the penalty."""
        return self._whole_growth if length == 1 else self._growth(length * self.direction)

    @cached_property
    def _whole_growth(self) -> float:
        return self._growth(self.direction)

    def _growth(self, step: Array) -> float:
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
        predicted = self.slope + self.growth(1)
        rise = predicted + curvature / 2
        if rise > 0:
            rise -= _ROUNDING * (
                self.value + layout.coordinate_total(self.penalty.value(self.x))[0]
            )
        if rise <= 0:
            return 1.0
        return -predicted / curvature if -curvature < predicted < 0 else 0.0

    def extend(self, value: float) -> tuple[float, float]:
        """Double a whole step, whose loss is `value`, for as long as that gains; the loss there.

        Newton's step takes a sample on an exponential flank only one unit further out.
        """
        length, rise = 1.0, value - self.value + self.growth(1)
        if not rise < _FLATTENING * (self.slope + self.growth(1)) < -_ROUNDING * self.value:
            return length, value
        while length < _LONGEST:
            further = self.loss.total(self.layout, self.z, self.change, 2 * length)
            if not (more := further - self.value + self.growth(2 * length)) < rise:
                break
            length, value, rise = 2 * length, further, more
        return length, value

    def backtrack(self, any_descent: bool) -> tuple[float, float]:
        """The first of 1, 1/2, 1/4 ... that meets Armijo's condition, and the loss there."""
        length, growth = 1.0, self.growth(1)
        required = 0.0 if any_descent else _SUFFICIENT * min(self.slope + growth, 0.0)
        while length > _SHORTEST:
            value = self.loss.total(self.layout, self.z, self.change, length)
            if value - self.value + growth <= length * required + _ROUNDING * self.value:
                return length, value
            length /= 2
            growth = self.growth(length)
        return 0.0, self.value
