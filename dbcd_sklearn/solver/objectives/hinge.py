"""The objective of the L2-penalised SVM, for the formulations that minimise it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..rounding import SUM_ERROR
from ..spec import Array
from .checks import Check, certify


class Hinge(NamedTuple):
    """The loss of one rank's samples. A shortfall is `1 - y * prediction`."""

    #: Each sample's weight times `C`.
    cost: Array
    squared: bool

    def value(self, shortfall: Array) -> float:
        hinge = np.maximum(shortfall, 0)
        return float(self.cost @ (hinge * hinge if self.squared else hinge))

    def gap(self, shortfall: Array, multipliers: Array) -> float:
        """The loss's share of the duality gap, as a sum of terms that are not negative."""
        hinge = np.maximum(shortfall, 0)
        if not self.squared:
            return float((self.cost * hinge - multipliers * shortfall).sum())
        excess = hinge - multipliers / np.where(self.cost > 0, 2 * self.cost, np.inf)
        return float(self.cost @ (excess * excess) + multipliers @ (hinge - shortfall))


def penalty_rise(weight: float, error: float) -> float:
    """What the penalty gains when the constant feature's `weight` is off by `error`."""
    return error * (weight + error / 2)


class BestPoint:
    """The point of least objective so far. Steps that raise the dual need not lower the primal."""

    def __init__(self, objective: float, point: Array) -> None:
        self.objective, self.point = objective, point

    def offer(self, objective: float, point: Array) -> None:
        """Keep `point`, which must not be written to later, unless it is worse."""
        if objective <= self.objective * (1 + SUM_ERROR):
            self.objective, self.point = objective, point

    def check(self, objective: float, gap: float, tol: float) -> Check:
        """The check of the best point, given the gap of one that was offered."""
        excess, best = objective - self.objective, self.objective
        if not excess + gap < math.inf:
            return Check(best, best, tol * best)
        return certify(best, gap - excess * (1 - SUM_ERROR), tol * best, objective)
