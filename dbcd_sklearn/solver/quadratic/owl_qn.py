"""L-BFGS within an orthant, for a quadratic model: OWL-QN (Andrew and Gao, ICML 2007).

A step takes one product with the Hessian, and about 45 passes over vectors of the coordinates.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrsv

from ...kernels.descent import vectors
from ..data.layouts import Layout, Slices
from ..meter import Meter
from ..objectives.separable import Separable
from ..spec import Array
from .goal import MOST_SWEEPS, Goal
from .preconditioner import Preconditioner

#: The method keeps this many past steps.
LBFGS_PAIRS = 8
#: The first step is this multiple of the preconditioned gradient.
FIRST_LBFGS_LENGTH = 0.5
#: A whole step, which lands on zeros and bounds, is taken if the best length is this or more.
WHOLE_STEP = 0.55
#: Light columns are held still from this share of the violation that they are allowed.
HOLDING = 0.8
#: A step is halved at most this often to keep it in the orthant.
_MOST_HALVINGS = 20
#: The share of its slope that a step must keep when it is cut back to the orthant.
_KEPT_SLOPE = 0.1


class Orthant(NamedTuple):
    """The box around a point in which the penalty is smooth."""

    #: Of the whole objective, and zero where a kink or a bound holds a coordinate.
    gradient: Array
    free: Array
    lower: Array
    upper: Array


class Pair(NamedTuple):
    """A past step, and the Hessian times it."""

    step: Array
    change: Array


class OrthantSteps:
    """The steps on one working set. They update `x`, and the `gradient` of all but the L1 term."""

    def __init__(
        self,
        penalty: Separable,
        metric: Preconditioner,
        product: Callable[[Array], Array],
        parts: tuple[Layout, Slices, Meter],
        x: Array,
        gradient: Array,
    ) -> None:
        """`product` is the Hessian's, and counts its own work."""
        self._penalty, self._metric, self._product = penalty, metric, product
        self._layout, self._slices, self._meter = parts
        self.x, self._gradient, self._rows = x, gradient, np.empty((4, len(x)))
        self._orthant = Orthant(*self._rows)
        self._pairs: deque[Pair] = deque(maxlen=LBFGS_PAIRS)
        self._length, self.gain = FIRST_LBFGS_LENGTH, 0.0

    def descend(self, goal: Goal) -> None:
        """Step until the goal's progress is met."""
        start, first = self._meter.passes, 0.0
        for n_steps in range(MOST_SWEEPS):
            self._find_orthant()
            left, spent = self._assess(), self._meter.passes - start
            first = first or left
            goes_on = left > first * goal.progress(spent) ** 2
            if not self._step(goes_on and (spent < goal.budget or not n_steps)):
                break

    def settle(self, goal: Goal) -> None:
        """Step until no slope is off by more than the goal's `violation`.

        Those of heavy columns are off a hundred times as far as the others. So the others are held
        still once they will do, and the preconditioner's block then needs only a few steps.
        """
        l1, slices, heavy = self._penalty.table[0], self._slices, self._metric.in_block()
        units = 1 / (goal.violation * np.where(l1 > 0, l1, slices.largest(l1)))
        parts, holds, start = (units * heavy, units * (1 - heavy)), False, self._meter.passes
        for _ in range(MOST_SWEEPS):
            self._find_orthant()
            of_heavy, of_light = (slices.largest(self._orthant.gradient * part) for part in parts)
            if holds != (of_light <= (1 if holds else HOLDING)):
                holds = not holds
                self._pairs.clear()
            if holds:
                self._rows[:2] *= heavy
            self._assess()
            spent = self._meter.passes - start
            if not self._step(max(of_heavy, of_light) > 1 and spent < goal.budget):
                break

    def _step(self, wanted: bool) -> bool:
        step = self._propose() if wanted else None
        if self._layout.coordinate_max(step is None) or step is None:
            return False
        self._take(step, self._product(step))
        self._meter.calls += 2
        self._meter.add_sum()
        return True

    def _find_orthant(self) -> None:
        terms = self._penalty.table, self._penalty.constrained
        vectors.orthant(self.x, self._gradient, *terms, self._rows, self._slices.n_threads)

    def _assess(self) -> float:
        """How far a plain step would move."""
        gradient, free = self._orthant[:2]
        (self._plain,) = self._metric.solve(gradient, free=free)
        self._plain_slope = self._slices.dot(self._plain, gradient)
        return self._plain_slope

    def _direction(self) -> tuple[Array, float]:
        """Minus the L-BFGS step in the free coordinates, by the two-loop recursion; its slope.

        The loops run on inner products that are taken beforehand, so ranks sum twice and not for
        each pair (Chen, Wang and Zhou, NeurIPS 2014).
        """
        (gradient, free), slices, n_threads = (
            self._orthant[:2],
            self._slices,
            self._slices.n_threads,
        )
        usable = np.arange(0)
        if self._pairs:
            steps, changes = zip(*self._pairs, strict=True)
            inner = slices.total(vectors.products(steps, (*changes, gradient), n_threads, free))
            usable = np.flatnonzero(inner.diagonal() > 0)
        if not len(usable):
            return self._length * self._plain, self._length * self._plain_slope
        steps, changes = zip(*(self._pairs[k] for k in usable), strict=True)
        slopes, inner = inner[usable, -1], inner[usable[:, None], usable]
        shares, rest = dtrsv(inner, slopes), gradient.copy()
        vectors.combine(rest, 1, -shares, changes, n_threads, free)
        direction, last = self._metric.solve(rest, changes[-1] * free)
        sums = vectors.products([direction], (*changes, gradient), n_threads)
        *along, slope, norm = slices.total(
            np.append(sums, vectors.dot(last, changes[-1], n_threads))
        )
        self._length = length = inner[-1, -1] / (norm or math.nan)
        shares = dtrsv(inner, inner.diagonal() * shares - length * np.array(along), trans=1)
        vectors.combine(direction, length, shares, steps, n_threads, free)
        return direction, length * slope + shares @ slopes

    def _propose(self) -> Array | None:
        """A step that stays in the orthant and starts downhill, if rounding leaves one."""
        gradient, _, lower, upper = self._orthant
        direction, slope = self._direction()
        last = math.nan
        for _ in range(_MOST_HALVINGS):
            step = self._metric.project(self.x - direction, self.x, lower, upper)
            vectors.add(step, -1.0, self.x, self._slices.n_threads)
            self._slope = self._slices.dot(step, gradient)
            kept = -self._slope / slope if slope > 0 else 0.0
            if kept > _KEPT_SLOPE:
                return step
            # Where a kink bars the way from the start, a shorter step keeps no more of the slope.
            if abs(kept - last) <= abs(last) / 4:
                break
            direction /= 2
            slope, last = slope / 2, kept
        if kept > 0:
            return step
        if not self._pairs:
            return None
        self._pairs.clear()
        return self._propose()

    def _take(self, step: Array, change: Array) -> None:
        """`step` is the one proposed, and `change` is the Hessian times it."""
        slope, curvature = self._slope, self._slices.dot(step, change)
        # A whole step lands exactly on zeros and bounds, which is worth a little less descent.
        whole = -slope >= WHOLE_STEP * curvature
        length = 1.0 if whole else -slope / curvature if curvature > 0 else 0.0
        if not (math.isfinite(curvature) and length > 0):
            # Only rounding is left, or an overflow, which the next check reports.
            self._gradient[:] = math.nan
            return
        vectors.add(self.x, length, step, self._slices.n_threads)
        if self._penalty.constrained:
            self.x[:] = self._penalty.nearest(self.x)
        vectors.add(self._gradient, length, change, self._slices.n_threads)
        self.gain -= length * (slope + length * curvature / 2)
        self._pairs.append(Pair(step, change))
