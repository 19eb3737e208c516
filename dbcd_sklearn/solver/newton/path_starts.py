"""Where a path's next strength starts, from its last solutions and without a read of X."""

from __future__ import annotations

import math
from collections import deque
from typing import Any, NamedTuple

import numpy as np

from ..data.layouts import Layout
from ..objectives.certificate import Slope
from ..objectives.losses import Loss
from ..objectives.penalty import Penalty
from ..spec import Array, by_row
from .line_search import Line
from .primal_point import Point

#: A path is extended in a straight line by at most this multiple of its last step.
FARTHEST_GUESS = 1.5
#: A ridge's path is extended in the span of this many steps.
SPANNED_STEPS = 3


class Start(NamedTuple):
    """A better point, or else coefficients for the next step to aim at; or neither."""

    point: Point | None = None
    #: The point's gradient, if that is known.
    gradient: Array | None = None
    #: Whether a coefficient went through zero on the way to it.
    strays: bool = False
    aim: Array | None = None


class _End(NamedTuple):
    """A solution at an earlier strength. Its `x` covers only its support."""

    strength: float
    point: Point
    gradient: Array


class StraightPath:
    """The line through the last two solutions. Collective.

    The Lasso's path is piecewise linear, and with a quadratic loss the gradient follows too. With
    another loss the line only gives the next step its aim.
    """

    def __init__(self, layout: Layout, loss: Loss, penalty: Penalty) -> None:
        self._layout, self._quadratic, self._penalty = layout, loss.quadratic, penalty
        #: The last two solutions, but for any that lay between the two before it.
        self._ends: list[_End] = []

    def predict(self, point: Point, slope: Slope, strength: float) -> Start:
        """`point` is the solution at the penalty's present strength, and `slope` the loss there."""
        penalty, ends, quadratic = self._penalty, self._ends, self._quadratic
        own = penalty.strength
        within = len(ends) == 2 and (ends[0].strength - own) * (own - ends[1].strength) > 0
        if not (quadratic and within):
            x, z = point.x[penalty.coordinates(point.support)], point.z[: None if quadratic else 0]
            kept = _End(own, point._replace(x=x, z=z.copy()), slope.gradient)
            self._ends = ends = [*ends[-1:], kept]
        (first, last, old), (second, here, new) = ends[0], ends[-1]
        ratio = (strength - second) / (second - first or math.nan)
        if not -quadratic < ratio < FARTHEST_GUESS:
            return Start()
        x, ids = np.zeros(point.x.shape), penalty.coordinates(here.support)
        x[ids] = here.x * (1 + ratio)
        x[penalty.coordinates(last.support)] -= ratio * last.x
        if not quadratic:
            return Start(aim=np.where(x * point.x > 0, x, 0.0))
        pairs = (
            (here.z, last.z),
            (here.intercept, last.intercept),
            (new, old),
        )
        z, intercept, gradient = (now + ratio * (now - before) for now, before in pairs)
        support = np.union1d(here.support, last.support)
        turned = penalty.take(here.support).block_sums(x[ids] * here.x) <= 0
        crossed = self._layout.coordinate_max(len(support) > len(here.support) or turned.any())
        # A point between two solutions is only scored, and may keep the features of both.
        return Start(Point(x, z, intercept, support), gradient, bool(crossed) and ratio > 0)


class RidgePath:
    """Newton's step in the span of the last steps, since a ridge's path is smooth but not straight.

    On a coarse grid it halves the passes of the weak strengths, and on a fine grid most strengths
    need no other step. Collective.
    """

    def __init__(self, layout: Layout, loss: Loss, penalty: Penalty) -> None:
        self._layout, self._loss, self._penalty = layout, loss, penalty
        self._past = deque[Point](maxlen=SPANNED_STEPS)

    def predict(self, here: Point, slope: Slope, strength: float) -> Start:
        """Do as `StraightPath.predict`."""
        layout, hessian, steps = self._layout, slope.hessian, []
        for earlier in self._past:
            x, z, intercept = (here[k] - earlier[k] for k in range(3))
            level = hessian.intercept_for(z)
            steps.append(Point(x, z + level, intercept + level, here.support))
        self._past.append(here._replace(x=here.x.copy(), z=here.z.copy()))
        if not (steps and strength and slope.is_own):
            return Start()
        penalty = self._penalty.take(np.arange(self._penalty.n_blocks))
        penalty.strength = strength
        ridge = by_row(penalty.per_coordinate(penalty.strengths), here.x)
        of_loss, of_ridge = np.zeros((2, len(steps), len(steps) + 1))
        for k, step in enumerate(steps):
            bent, pulled = hessian.times(step.z.copy()), ridge * step.x
            of_loss[k, :-1] = [layout.entry_sum(bent, other.z) for other in steps]
            of_loss[k, -1] = layout.entry_sum(slope.r, step.z)
            of_ridge[k] = layout.coordinate_total(*(np.vdot(pulled, p.x) for p in (*steps, here)))
        system = of_loss + of_ridge
        if not np.isfinite(system).all():
            return Start()
        # The steps are nearly parallel, and large shares of them would magnify their rounding.
        shares = layout.comm.agree(np.linalg.lstsq(system[:, :-1], -system[:, -1], 1e-10)[0])
        parts: Any = (
            sum(share * step[k] for share, step in zip(shares, steps, strict=True))
            for k in range(3)
        )
        x, z, intercept = parts
        start = layout, self._loss, penalty, here.x, x, here.z, z, slope.value
        line = Line(*start, float(of_loss[:, -1] @ shares))
        length, value = line.backtrack(any_descent=False)
        length = line.extend(value)[0] if length == 1 else length
        x, z, intercept = (here[k] + length * step for k, step in enumerate((x, z, intercept)))
        return Start(Point(x, z, intercept, penalty.support(x)) if length else None)
