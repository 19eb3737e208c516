"""Solve a working set by L-BFGS within an orthant: OWL-QN (Andrew and Gao, ICML 2007).

Ranks keep their rows. A step reads them once and sums one vector as long as the working set, so
neither the passes nor the bytes depend on the number of ranks or on the order of the rows.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import daxpy

from ..data.layouts import Layout
from ..meter import Meter
from ..objectives.hessian import Hessian
from ..objectives.separable import Separable
from ..spec import Array
from .conjugate_gradients import agreed_inner, conjugate_gradients
from .goal import MOST_SWEEPS, Goal
from .preconditioner import Preconditioner, SampledBlocks
from .row_hessian import RowHessian
from .subproblem import Step, Subproblem
from .working_rows import WorkingRows

#: The method keeps this many past steps.
LBFGS_PAIRS = 8
#: The first step is this multiple of the preconditioned gradient.
FIRST_LBFGS_LENGTH = 0.5
#: A whole step, which lands on zeros and bounds, is taken if the best length is this or more.
WHOLE_STEP = 0.55
#: A column that stores this many times the median stays in the working set.
NOISY_COLUMN = 2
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
    """A past step, the Hessian times it, and the terms of their inner product."""

    step: Array
    change: Array
    products: Array


class Lbfgs:
    def __init__(self, meter: Meter) -> None:
        self._meter = meter
        self.forget()

    def forget(self) -> None:
        self._rows: WorkingRows | None = None
        self._prepared: tuple[Hessian, RowHessian, Preconditioner] | None = None
        self._heavy = np.empty(0, dtype=np.int64)
        self._samples = SampledBlocks(self._meter)

    def arrange(self, blocks: Array) -> Array:
        """Keep the heavy blocks of the last working set, whose scores are too noisy to go by."""
        return np.union1d(blocks, self._heavy) if len(self._heavy) else blocks

    def solve(self, subproblem: Subproblem[Separable], goal: Goal) -> Step:
        meter, layout = self._meter, subproblem.layout
        ids, sizes = subproblem.ids, subproblem.sizes
        l1, l2, linear = subproblem.penalty.table[:3]
        # The two solves of an interior-point step share what is prepared.
        if self._prepared is None or self._prepared[0] is not subproblem.hessian:
            self._prepared = None
            if self._rows is None or not self._rows.serves(ids, sizes):
                self._rows = None
                self._rows = WorkingRows(layout.design, ids, sizes)
            rows = RowHessian(subproblem, self._rows)
            meter.add(rows.setup)
            preconditioner = Preconditioner(subproblem, rows.diagonal, l2, self._samples)
            self._prepared = subproblem.hessian, rows, preconditioner
        _, hessian, metric = self._prepared
        self._prepared = self._prepared if goal.residual < math.inf else None
        meter.method, meter.tau, meter.beta = "lbfgs", len(ids), None

        def product(step: Array) -> Array:
            meter.add(hessian.work)
            self._samples.steered += hessian.work
            change = hessian.own_product(step)
            if layout.comm.size > 1:
                # Ranks sum in float32, which does for steering, in units that cannot overflow.
                unit = metric.roots * (np.abs(metric.roots * step).max() or 1.0)
                change = layout.comm.sum((change / unit).astype(np.float32)) * unit
            change += l2 * step
            return change

        # Steps pass over a column without curvature, which only its penalty still cares about.
        idle = (hessian.diagonal + l2 <= 1e-300) & (np.abs(subproblem.gradient + linear) < l1)
        x = subproblem.penalty.nearest(np.where(idle, 0.0, subproblem.x))
        gradient = subproblem.gradient + linear + l2 * x
        if subproblem.smooth:
            # With exact line searches and nothing in the way, L-BFGS is conjugate gradients.
            metric.restrict(None)
            inner = agreed_inner(layout.comm)
            x += conjugate_gradients(-gradient, product, metric.solve, inner, goal, meter)
        else:
            if subproblem.penalty.level:
                self._heavy = subproblem.blocks[sizes > NOISY_COLUMN * np.median(sizes)]
            self._descend(
                _OrthantSteps(subproblem.penalty, metric, x, gradient), product, layout, goal
            )
        # Ranks on different processors may differ in the last digits, which only steered.
        return Step(layout.comm.broadcast(x), hessian.image)

    def _descend(
        self, steps: _OrthantSteps, product: Callable[[Array], Array], layout: Layout, goal: Goal
    ) -> None:
        meter, start, first = self._meter, self._meter.passes, 0.0
        for n_steps in range(MOST_SWEEPS):
            left, spent = steps.assess(), meter.passes - start
            first = first or left
            goes_on = left > first * goal.progress(spent) ** 2
            step = steps.propose() if goes_on and (spent < goal.budget or not n_steps) else None
            if layout.maximum(step is None) or step is None:
                break
            steps.take(step, product(step))
            meter.calls += 2
            meter.add_sum()


class _OrthantSteps:
    """The steps on one working set. They update `x`, and the `gradient` of all but the L1 term."""

    def __init__(
        self, penalty: Separable, metric: Preconditioner, x: Array, gradient: Array
    ) -> None:
        self._table, self._metric, self.x, self._gradient = penalty.table, metric, x, gradient
        self._penalty = penalty
        self._pairs: deque[Pair] = deque(maxlen=LBFGS_PAIRS)
        self._length = FIRST_LBFGS_LENGTH

    def assess(self) -> float:
        """Find the orthant of the next step, and return how far a plain step would move."""
        (l1, _, _, lower, upper), x, gradient = self._table, self.x, self._gradient
        positive, negative, kinked = x > 0, x < 0, l1 > 0
        # The slopes just above and just below `x`.
        above = gradient + np.where(negative, -l1, l1)
        below = gradient + np.where(positive, l1, -l1)
        up, down = (above < 0) & (x < upper), (below > 0) & (x > lower)
        free = up | down | ((positive | negative) & (lower < x) & (x < upper))
        lower = np.where(kinked & (positive | ~(negative | down)), np.maximum(lower, 0), lower)
        upper = np.where(kinked & (negative | ~(positive | up)), np.minimum(upper, 0), upper)
        if self._penalty.constrained:
            lower, upper = np.where(free, lower, x), np.where(free, upper, x)
        self._orthant = Orthant(above * up + below * down, free.astype(np.float64), lower, upper)
        self._metric.restrict(self._orthant.free)
        self._plain = self._metric.solve(self._orthant.gradient)
        return float(self._plain @ self._orthant.gradient)

    def _direction(self) -> Array:
        """Minus the L-BFGS step in the free coordinates."""
        gradient, free = self._orthant[:2]
        usable = [
            (pair, curvature) for pair in self._pairs if (curvature := pair.products @ free) > 0
        ]
        if not usable:
            return self._length * self._plain
        rest, shares = gradient.copy(), []
        for pair, curvature in reversed(usable):
            shares.append(pair.step @ rest / curvature)
            daxpy(pair.change, rest, a=-shares[-1])
            rest *= free
        last, curvature = usable[-1]
        self._length = curvature / (last.change @ self._metric.solve(last.change * free))
        direction = self._length * self._metric.solve(rest)
        for pair, curvature in usable:
            daxpy(pair.step, direction, a=shares.pop() - pair.change @ direction / curvature)
            direction *= free
        return direction

    def propose(self) -> Array | None:
        """A step that stays in the orthant and starts downhill, if rounding leaves one."""
        gradient, _, lower, upper = self._orthant
        direction = self._direction()
        for _ in range(_MOST_HALVINGS):
            step = self._metric.project(self.x - direction, lower, upper) - self.x
            if gradient @ step < -_KEPT_SLOPE * (gradient @ direction) < 0:
                return step
            direction /= 2
        if not self._pairs:
            return None
        self._pairs.clear()
        return self.propose()

    def take(self, step: Array, change: Array) -> None:
        """`change` is the Hessian times `step`."""
        slope, curvature = self._orthant.gradient @ step, step @ change
        # A whole step lands exactly on zeros and bounds, which is worth a little less descent.
        whole = -slope >= WHOLE_STEP * curvature
        length = 1.0 if whole else -slope / curvature if curvature > 0 else 0.0
        if not (math.isfinite(curvature) and length > 0):
            # Only rounding is left, or an overflow, which the next check reports.
            self._gradient[:] = math.nan
            return
        daxpy(step, self.x, a=length)
        if self._penalty.constrained:
            self.x[:] = self._penalty.nearest(self.x)
        daxpy(change, self._gradient, a=length)
        self._pairs.append(Pair(step, change, step * change))
