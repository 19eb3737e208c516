"""Solve a working set by L-BFGS within an orthant: OWL-QN (Andrew and Gao, ICML 2007).

Ranks keep their rows. A step reads them once and sums one vector as long as the working set, so
neither the passes nor the bytes depend on the number of ranks or on the order of the rows. Each
rank does the rest of a step, which is about 70 passes over such vectors, on its own slice of them.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...kernels.descent import vectors
from ..data.layouts import Layout, Slices
from ..meter import Meter
from ..objectives.hessian import Hessian
from ..objectives.separable import Separable
from ..spec import Array
from .conjugate_gradients import conjugate_gradients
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
    """A past step, and the Hessian times it."""

    step: Array
    change: Array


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
        if not len(self._heavy):
            return blocks
        merged = np.sort(np.concatenate([blocks, self._heavy]), kind="stable")
        return merged[np.diff(merged, prepend=-1) > 0]

    def solve(self, subproblem: Subproblem[Separable], goal: Goal) -> Step:
        meter, layout = self._meter, subproblem.layout
        ids, sizes = subproblem.ids, subproblem.sizes
        slices, penalty = Slices(layout.comm, len(ids), layout.design.n_threads), subproblem.penalty
        own, smooth = slices.own, subproblem.smooth
        if slices.divided:
            penalty = penalty.take(np.arange(own.start, own.stop))
        l1, l2, linear = penalty.table[:3]
        # The two solves of an interior-point step share what is prepared.
        if self._prepared is None or self._prepared[0] is not subproblem.hessian:
            self._prepared = None
            if self._rows is None or not self._rows.serves(ids, sizes):
                self._rows = None
                self._rows = WorkingRows(layout.design, ids, sizes)
            rows = RowHessian(subproblem, self._rows, slices)
            meter.add(rows.setup)
            preconditioner = Preconditioner(subproblem, rows.diagonal, l2, self._samples, slices)
            self._prepared = subproblem.hessian, rows, preconditioner
        _, hessian, metric = self._prepared
        self._prepared = self._prepared if goal.residual < math.inf else None
        meter.method, meter.tau, meter.beta = "lbfgs", len(ids), None

        def product(step: Array) -> Array:
            meter.add(hessian.work)
            self._samples.steered += hessian.work
            change = _summed_product(hessian, slices, metric.roots, step, rounds_step=smooth)
            change += l2 * step
            return change

        # Steps pass over a column without curvature, which only its penalty still cares about.
        gradient = subproblem.gradient[own] + linear
        idle = (hessian.diagonal + l2 <= 1e-300) & (np.abs(gradient) < l1)
        x = penalty.nearest(np.where(idle, 0.0, subproblem.x[own]))
        gradient += l2 * x
        if smooth:
            # With exact line searches and nothing in the way, L-BFGS is conjugate gradients.
            metric.restrict(None)
            x += conjugate_gradients(
                -gradient, product, metric.solve, slices.agreed_dot, goal, meter, slices.n_threads
            )
        else:
            if subproblem.penalty.level:
                self._heavy = subproblem.blocks[sizes > NOISY_COLUMN * np.median(sizes)]
            self._descend(
                _OrthantSteps(penalty, metric, slices, x, gradient), product, layout, goal
            )
        # Ranks on different processors may differ in the last digits, which only steered.
        return Step(slices.join(x) if slices.divided else layout.comm.broadcast(x), hessian.image)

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


def _summed_product(
    hessian: RowHessian, slices: Slices, roots: Array, step: Array, rounds_step: bool
) -> Array:
    """The Hessian times `step`. Ranks send float32, which does for steering.

    In units of `roots`, the columns' norms, nothing overflows. With `rounds_step`, `step` becomes
    what was sent, so that the product is that of `step` however ill-conditioned the Hessian is.
    """
    if slices.comm.size == 1:
        return hessian.own_product(step)
    whole, own_roots = step, roots[slices.own]
    scaled = own_roots * step
    unit = slices.largest(scaled) or 1.0
    if slices.divided:
        whole = slices.join((scaled / unit).astype(np.float32)) / roots
        whole *= unit
        if rounds_step:
            step[:] = whole[slices.own]
    change = slices.sum(vectors.narrowed(hessian.own_product(whole), roots, unit))
    return vectors.widened(change, own_roots, unit)


class _OrthantSteps:
    """The steps on one working set. They update `x`, and the `gradient` of all but the L1 term."""

    def __init__(
        self, penalty: Separable, metric: Preconditioner, slices: Slices, x: Array, gradient: Array
    ) -> None:
        self._penalty, self._metric, self._slices = penalty, metric, slices
        self.x, self._gradient, self._rows = x, gradient, np.empty((4, len(x)))
        self._orthant = Orthant(*self._rows)
        self._pairs: deque[Pair] = deque(maxlen=LBFGS_PAIRS)
        self._length = FIRST_LBFGS_LENGTH

    def assess(self) -> float:
        """Find the orthant of the next step, and return how far a plain step would move."""
        terms = self._penalty.table, self._penalty.constrained
        vectors.orthant(self.x, self._gradient, *terms, self._rows, self._slices.n_threads)
        self._metric.restrict(self._orthant.free)
        self._plain = self._metric.solve(self._orthant.gradient)
        return self._slices.dot(self._plain, self._orthant.gradient)

    def _direction(self) -> tuple[Array, float]:
        """Minus the L-BFGS step in the free coordinates, by the two-loop recursion; its slope.

        Each pass of the loops also takes the inner product that the next one needs.
        """
        (gradient, free), slices = self._orthant[:2], self._slices
        curvatures = slices.total(*(vectors.dot(*p, slices.n_threads, free) for p in self._pairs))
        usable = [each for each in zip(self._pairs, curvatures, strict=True) if each[1] > 0]
        if not usable:
            return self._length * self._plain, self._length * slices.dot(self._plain, gradient)
        steps, changes = zip(*(pair for pair, _ in usable), strict=True)
        curvatures, shares = [curvature for _, curvature in usable], [0.0] * len(usable)
        rest, inner = gradient.copy(), slices.dot(steps[-1], gradient)
        for k in reversed(range(len(usable))):
            shares[k] = inner / curvatures[k]
            inner = slices.add(rest, -shares[k], changes[k], free, steps[k - 1])
        norm = slices.dot(changes[-1], self._metric.solve(changes[-1] * free))
        self._length = curvatures[-1] / (norm or math.nan)
        direction = self._length * self._metric.solve(rest)
        inner = slices.dot(changes[0], direction)
        for k, following in enumerate([*changes[1:], gradient]):
            factor = shares[k] - inner / curvatures[k]
            inner = slices.add(direction, factor, steps[k], free, following)
        return direction, inner

    def propose(self) -> Array | None:
        """A step that stays in the orthant and starts downhill, if rounding leaves one."""
        gradient, _, lower, upper = self._orthant
        direction, slope = self._direction()
        for _ in range(_MOST_HALVINGS):
            step = self._metric.project(self.x - direction, lower, upper)
            self._slope = self._slices.add(step, -1.0, self.x, None, gradient)
            if self._slope < -_KEPT_SLOPE * slope < 0:
                return step
            direction /= 2
            slope /= 2
        if not self._pairs:
            return None
        self._pairs.clear()
        return self.propose()

    def take(self, step: Array, change: Array) -> None:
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
        self._pairs.append(Pair(step, change))
