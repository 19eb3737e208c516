"""The objective of the L2-penalised SVM, for the formulations that minimise it."""

from __future__ import annotations

import math

import numpy as np

from ..rounding import EPSILON, SUM_ERROR
from ..spec import MARGIN_LOSSES, Array, Problem
from .checks import Check, certify

#: Summed in another order, a prediction may differ by this share of its size.
PREDICTION_ERROR = 4 * EPSILON
#: The objective and the gap of a point far from the optimum may have lost half of their digits.
_FAR_ERROR = 1e-8


class Hinge:
    """The loss of one rank's samples: `max(0, shortfall)`, squared or not.

    A shortfall is `target - sign * prediction`. Regression has a tube of half-width `epsilon`: its
    loss is `max(0, |shortfall| - epsilon)`, and its multipliers take either sign.
    """

    def __init__(self, problem: Problem, y: Array, cost: Array) -> None:
        #: Each sample's weight times `C`.
        self.cost, self.squared = cost, MARGIN_LOSSES[problem.loss]
        #: None for a classifier.
        self.epsilon = problem.loss_parameter
        self.sign, self.target = y, np.ones(len(y))
        if self.epsilon is not None:
            self.sign, self.target = self.target, y
        #: The bounds of the multipliers.
        self.highest = np.where(cost > 0, np.inf, 0.0) if self.squared else cost
        self.lowest = 0.0 if self.epsilon is None else -self.highest

    def _excess(self, shortfall: Array) -> Array:
        if self.epsilon is None:
            return np.maximum(shortfall, 0)
        return shortfall - np.clip(shortfall, -self.epsilon, self.epsilon)

    def value(self, shortfall: Array) -> float:
        excess = self._excess(shortfall)
        return float(self.cost @ (excess * excess if self.squared else np.abs(excess)))

    def feels_rounding(self, objective: float, at_zero: float, terms: float) -> bool:
        """Whether `rise_by_rounding` can exceed the rounding error of the objective's own sum."""
        return not self.squared and SUM_ERROR * objective < PREDICTION_ERROR * at_zero * (1 + terms)

    def rise_by_rounding(self, shortfall: Array, terms: float) -> float:
        """What rounded predictions can add to a plain hinge, in the rows that sit on a kink.

        `terms` is the size of the products that a prediction adds up. Where columns have large
        means, these are far larger than their sum.
        """
        beyond = shortfall if self.epsilon is None else np.abs(shortfall) - self.epsilon
        error = PREDICTION_ERROR * (np.abs(self.target) + terms)
        return float(self.cost @ np.clip(beyond + error, 0, error))

    def multipliers(self, shortfall: Array) -> Array:
        """The loss's slope in the shortfalls."""
        excess = self._excess(shortfall)
        return self.cost * (2 * excess if self.squared else np.sign(excess))

    def gap(self, shortfall: Array, multipliers: Array) -> float:
        """The loss's share of the duality gap, as a sum of terms that are not negative."""
        excess, cost = self._excess(shortfall), self.cost
        if self.squared:
            terms = cost * (excess - multipliers / np.where(cost > 0, 2 * cost, 1.0)) ** 2
        else:
            terms = cost * np.abs(excess) - multipliers * excess
        terms += multipliers * (excess - shortfall)
        return float((terms + self.epsilon * np.abs(multipliers) if self.epsilon else terms).sum())

    def table(self) -> Array:
        """The dual's separable terms in `sign * multipliers`; see `Separable.table`."""
        table = np.zeros((5, len(self.cost)))
        table[0], table[2] = self.epsilon or 0.0, -self.sign * self.target
        if self.squared:
            table[1] = 0.5 / np.where(self.cost > 0, self.cost, np.inf)
        table[3] = np.where(self.sign < 0, -self.highest, self.lowest)
        table[4] = np.where(self.sign > 0, self.highest, self.lowest)
        return table


def penalty_rise(weight: float, error: float) -> float:
    """What the penalty gains when the constant feature's `weight` is off by `error`."""
    return error * (weight + error / 2)


class BestPoint:
    """The point of least objective so far. Steps that raise the dual need not lower the primal."""

    def __init__(self, objective: float, point: Array) -> None:
        self.objective, self.point, self.at_zero = objective, point, objective

    def offer(self, objective: float, point: Array) -> None:
        """Keep `point`, which must not be written to later, unless it is worse."""
        if objective <= self.objective * (1 + SUM_ERROR):
            self.objective, self.point = objective, point

    def check(self, objective: float, gap: float, tol: float) -> Check:
        """The check of the best point, given the gap of one that was offered."""
        excess, best = objective - self.objective, self.objective
        if not excess + gap < math.inf:
            return Check(best, best, tol * best)
        return certify(best, gap - excess * (1 - _FAR_ERROR), tol * best, best)
