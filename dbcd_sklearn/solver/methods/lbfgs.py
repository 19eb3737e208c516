"""Solve a working set by L-BFGS within an orthant. Ranks keep their rows.

A step reads the rows once and sums one vector as long as the working set, so neither the passes
nor the bytes depend on the number of ranks or on the order of the rows.
"""

from __future__ import annotations

import math
from collections import deque
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import daxpy

from ..meter import Meter
from ..objectives.separable import Separable
from ..spec import Array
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


_MOST_HALVINGS = 20
#: The share of its slope that a step must keep when it is cut back to the orthant.
_KEPT_SLOPE = 0.1


class Orthant(NamedTuple):
    """The box around a point in which the penalty is smooth. None stands for all of space."""

    #: Of the whole objective, and zero where a kink or a bound holds a coordinate.
    gradient: Array
    free: Array | None
    lower: Array | None
    upper: Array | None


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
        self._heavy = np.empty(0, dtype=np.int64)
        self._samples = SampledBlocks(self._meter)

    def arrange(self, blocks: Array) -> Array:
        """Keep the heavy blocks of the last working set, whose scores are too noisy to go by."""
        return np.union1d(blocks, self._heavy) if len(self._heavy) else blocks

    def solve(self, subproblem: Subproblem, goal: Goal) -> Step | None:
        """None if the columns' means are too large beside their spreads."""
        meter, layout = self._meter, subproblem.layout
        ids, sizes, start = subproblem.ids, subproblem.sizes, meter.passes
        if self._rows is None or not self._rows.serves(ids, sizes):
            self._rows = None
            self._rows = WorkingRows(layout.design, ids, sizes)
        hessian = RowHessian(subproblem, self._rows)
        meter.add(hessian.setup)
        if not hessian.accurate:
            return None
        meter.method, meter.tau, meter.beta = "lbfgs", len(ids), None
        if subproblem.penalty.level:
            self._heavy = subproblem.blocks[sizes > NOISY_COLUMN * np.median(sizes)]
        descent, first = _Descent(subproblem, hessian, self._samples), 0.0
        for n_steps in range(MOST_SWEEPS):
            left, spent = descent.assess(), meter.passes - start
            first = first or left
            goes_on = left > first * goal.progress(spent) ** 2
            step = descent.propose() if goes_on and (spent < goal.budget or not n_steps) else None
            if layout.maximum(step is None) or step is None:
                break
            descent.take(step)
            meter.add(hessian.work)
            self._samples.credit -= hessian.work
            meter.exchanges += 1
        # Ranks on different processors may differ in the last digits, which only steered.
        return Step(layout.comm.broadcast(descent.x), hessian.image)


class _Descent:
    """The steps on one working set."""

    def __init__(self, subproblem: Subproblem, hessian: RowHessian, samples: SampledBlocks) -> None:
        assert isinstance(subproblem.penalty, Separable)
        self._comm, self._hessian = subproblem.layout.comm, hessian
        self._table = l1, l2, linear, _, _ = subproblem.penalty.table
        self._smooth = not l1.any() and bool(np.isinf(self._table[3:]).all())
        self._metric = Preconditioner(subproblem, hessian.diagonal, l2, self._smooth, samples)
        # Steps pass over a column without curvature, which only its penalty still cares about.
        idle = (hessian.diagonal + l2 <= 1e-300) & (np.abs(subproblem.gradient + linear) < l1)
        self.x = np.where(idle, 0.0, subproblem.x)
        #: Of all but the L1 term.
        self._gradient = subproblem.gradient + linear + l2 * self.x
        # With exact line searches and nothing in the way, one pair gives conjugate gradients.
        self._pairs: deque[Pair] = deque(maxlen=1 if self._smooth else LBFGS_PAIRS)
        self._length = FIRST_LBFGS_LENGTH

    def assess(self) -> float:
        """Find the orthant of the next step, and return how far a plain step would move."""
        (l1, _, _, lower, upper), x, gradient = self._table, self.x, self._gradient
        if self._smooth:
            self._orthant = Orthant(gradient, None, None, None)
        else:
            positive, negative, kinked = x > 0, x < 0, l1 > 0
            # The slopes just above and just below `x`.
            above = gradient + np.where(negative, -l1, l1)
            below = gradient + np.where(positive, l1, -l1)
            up, down = (above < 0) & (x < upper), (below > 0) & (x > lower)
            self._orthant = Orthant(
                above * up + below * down,
                (up | down | positive | negative).astype(np.float64),
                np.where(kinked & (positive | ~(negative | down)), 0.0, lower),
                np.where(kinked & (negative | ~(positive | up)), 0.0, upper),
            )
        self._metric.restrict(self._orthant.free)
        self._plain = self._metric.solve(self._orthant.gradient)
        return float(self._plain @ self._orthant.gradient)

    def _direction(self) -> Array:
        """Minus the L-BFGS step in the free coordinates."""
        gradient, free = self._orthant[:2]
        if free is None:
            for step, change, _ in self._pairs:
                return daxpy(step, self._plain, a=-(self._plain @ change) / (step @ change))
            return self._plain
        usable = [(pair, bend) for pair in self._pairs if (bend := pair.products @ free) > 0]
        if not usable:
            return self._length * self._plain
        rest, shares = gradient.copy(), []
        for pair, bend in reversed(usable):
            shares.append(pair.step @ rest / bend)
            daxpy(pair.change, rest, a=-shares[-1])
            rest *= free
        last, bend = usable[-1]
        self._length = bend / (last.change @ self._metric.solve(last.change * free))
        direction = self._length * self._metric.solve(rest)
        for pair, bend in usable:
            daxpy(pair.step, direction, a=shares.pop() - pair.change @ direction / bend)
            direction *= free
        return direction

    def propose(self) -> Array | None:
        """A step that stays in the orthant and starts downhill, if rounding leaves one."""
        gradient, _, lower, upper = self._orthant
        direction = self._direction()
        if lower is None or upper is None:
            return -direction
        for _ in range(_MOST_HALVINGS):
            step = self._metric.project(self.x - direction, lower, upper) - self.x
            if gradient @ step < -_KEPT_SLOPE * (gradient @ direction) < 0:
                return step
            direction /= 2
        if not self._pairs:
            return None
        self._pairs.clear()
        return self.propose()

    def take(self, step: Array) -> None:
        change = self._summed(self._hessian.own_product(step), step)
        change += self._table[1] * step
        slope, bend = self._orthant.gradient @ step, step @ change
        # A whole step lands exactly on zeros and bounds, which is worth a little less descent.
        whole = not self._smooth and -slope >= WHOLE_STEP * bend
        length = 1.0 if whole else -slope / bend if bend > 0 else 0.0
        if not (math.isfinite(bend) and length > 0):
            # Only rounding is left, or an overflow, which the next check reports.
            self._gradient[:] = math.nan
            return
        daxpy(step, self.x, a=length)
        daxpy(change, self._gradient, a=length)
        self._pairs.append(Pair(step, change, step if self._smooth else step * change))

    def _summed(self, product: Array, step: Array) -> Array:
        """Sum over the ranks in float32, which does for steering, in units that cannot overflow."""
        if self._comm.size == 1:
            return product
        roots = self._metric.roots
        unit = roots * (np.abs(roots * step).max() or 1.0)
        return self._comm.sum((product / unit).astype(np.float32)) * unit
