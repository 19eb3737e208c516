"""How far a point of a sparse model is from the optimum: its duality gap, or a gradient test."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .design import Design
from .features import Features
from .free import Dependence, Projection
from .losses import Loss
from .penalties import Penalty
from .rounding import SUM_ERROR
from .spec import Array
from .subproblem import Meter


class Slope(NamedTuple):
    """The loss to second order at the present point, with a free intercept minimised out."""

    value: float
    r: Array
    weights: Array | None
    #: The intercept's Newton step, which `r` has taken and the predictions have not.
    intercept_step: float
    gradient: Array
    scores: Array
    top_score: float


class DualPoint(NamedTuple):
    """A gradient in the predictions that is orthogonal to some columns."""

    slope: Slope
    #: The coordinates of those columns, where `slope.gradient` is only rounding error.
    free: Array
    dependence: Dependence = Dependence.NONE


class Certifier:
    """Measures points of `loss(A x + intercept) + strength * penalty(x)`."""

    def __init__(
        self, features: Features, design: Design, loss: Loss, penalty: Penalty, meter: Meter
    ) -> None:
        self._features, self._design, self._loss, self._penalty = features, design, loss, penalty
        self._meter = meter
        #: The part of the last gap that allows for rounding errors.
        self.doubt = 0.0
        self._projection = Projection(design, meter, features.free_intercept, loss.quadratic)

    def dual_point(self, slope: Slope, x: Array, free: Array) -> DualPoint | None:
        """`slope`, projected off the columns `free`; or None if that would cost too much."""
        design, penalty = self._design, self._penalty
        if not design.coordinate_total(len(free))[0]:
            return DualPoint(slope, free)
        if not self._projection.affordable(free):
            return None
        # A free coordinate that rests on its bound need only push against it.
        loose = x[free] > 0 if penalty.positive else np.ones(len(free), dtype=bool)
        for _ in range(4):
            ids = free[loose]
            r, gradient, dependence = self._projection(slope.r, slope.gradient, ids, slope.weights)
            pulling = ~loose & (gradient[free] < 0)
            if not design.coordinate_total(pulling.sum())[0]:
                rest = gradient.copy()
                rest[free] = 0
                scores = penalty.scores(rest)
                top = design.coordinate_max(scores.max(initial=0))
                slope = slope._replace(r=r, gradient=gradient, scores=scores, top_score=top)
                return DualPoint(slope, ids, dependence)
            loose |= pulling
        r, gradient, scores = 0 * slope.r, 0 * slope.gradient, 0 * slope.scores
        return DualPoint(slope._replace(r=r, gradient=gradient, scores=scores, top_score=0), free)

    def all_but_free(self, slope: Slope, strength: float) -> Array:
        """The coordinates whose penalty is lost in the rounding of their gradient.

        No float makes so large a column meet its bound, but a dual point can be orthogonal to it.
        """
        penalty, blocks = self._penalty, np.arange(self._penalty.n_blocks)
        self._meter.passes += 1
        reach = 1e-7 * self._design.norms(slope.weights) * slope.value**0.5
        return np.flatnonzero(
            penalty.per_coordinate(strength * penalty.weights_of(blocks)) <= reach
        )

    def gap(
        self, point: DualPoint, x: Array, ids: Array, z: Array, strength: float, value: float
    ) -> float:
        """The gap as a sum of Fenchel-Young terms, at the better of two multiples of the point.

        `x` is zero outside `ids`, `z` is the predictions, and `value` is the penalty.
        """
        design, loss, penalty, dual = self._design, self._loss, self._penalty, point.slope
        pairing, stray = design.coordinate_total(
            dual.gradient[ids] @ x[ids], dual.gradient[point.free] @ x[point.free]
        )
        # `r @ z` is the pairing too, but for the rounding errors that `z` and the gradient hold.
        doubt = abs(design.entry_sum(dual.r, z) - pairing) + abs(stray)
        self.doubt = doubt = max(doubt - SUM_ERROR * (dual.value + value), 0.0)
        l1, l2 = strength * penalty.l1_ratio, strength * (1 - penalty.l1_ratio)
        theta = loss.unweighted(dual.r)
        candidates = [(l1 / dual.top_score if dual.top_score > l1 else 1.0, 0.0)]
        if l2 > 0 and dual.top_score > l1:
            over = np.flatnonzero(dual.scores > l1)
            conjugate = penalty.weights_of(over) @ (dual.scores[over] - l1) ** 2 / (2 * l2)
            candidates.append((1.0, design.coordinate_total(conjugate)[0]))
        return doubt + min(
            design.entry_sum(loss.gaps(z, multiple * theta), loss.weight)
            + (value + multiple * pairing + conjugate)
            for multiple, conjugate in candidates
        )

    def violation(self, slope: Slope, x: Array, support: Array, strength: float) -> float:
        """The largest violation of the optimality conditions."""
        design, penalty = self._design, self._penalty
        excess = penalty.dual_norms(slope.gradient)
        excess -= strength * penalty.l1_ratio * penalty.weights_of(np.arange(len(excess)))
        excess[support] = 0
        ids = penalty.coordinates(support)
        residual = slope.gradient[ids] + penalty.terms(support, strength).gradient(x[ids])
        worst = max(excess.max(initial=0), np.abs(residual).max(initial=0))
        if self._features.free_intercept:
            worst = max(worst, abs(slope.intercept_step) * design.mass(slope.weights))
        return design.coordinate_max(worst)
