"""Solve the working set of one output by the steps of `owl_qn.py`, or by conjugate gradients.

Ranks keep their rows. A step reads them once and sums one vector as long as the working set, so
a rank's passes and bytes barely depend on the number of ranks or on the order of the rows. Each
rank does the rest of a step on its own slice of such vectors.
"""

from __future__ import annotations

import math

import numpy as np

from ...kernels.descent import vectors
from ..data.layouts import Slices
from ..meter import Meter
from ..objectives.hessian import Hessian
from ..objectives.separable import Separable
from ..spec import Array
from .conjugate_gradients import conjugate_gradients
from .goal import Goal
from .owl_qn import OrthantSteps
from .preconditioner import Preconditioner, SampledBlocks
from .row_hessian import RowHessian
from .subproblem import Step, Subproblem
from .working_rows import WorkingRows

#: A column that stores this many times the median stays in the working set.
NOISY_COLUMN = 2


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
        ridge, n_threads = l2.any(), slices.n_threads
        # The two solves of an interior-point step share what is prepared.
        if self._prepared is None or self._prepared[0] is not subproblem.hessian:
            self._prepared = None
            if self._rows is None or not self._rows.serves(ids, sizes, meter.passes):
                self._rows = None
                self._rows = WorkingRows(layout, ids, sizes, meter.passes)
            rows = RowHessian(subproblem, self._rows, slices)
            meter.add(rows.setup)
            preconditioner = Preconditioner(subproblem, rows.diagonal, l2, self._samples, slices)
            rows.set_units(preconditioner.roots)
            self._prepared = subproblem.hessian, rows, preconditioner
        _, hessian, metric = self._prepared
        self._prepared = self._prepared if goal.residual < math.inf else None
        meter.method, meter.tau, meter.beta = "lbfgs", len(ids), None

        def product(step: Array) -> Array:
            meter.add(hessian.work)
            self._samples.steered += hessian.work
            change = hessian.product(step, rounds_step=smooth)
            if ridge:
                vectors.add(change, 1.0, vectors.times(l2, step, n_threads), n_threads)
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
                -gradient, product, metric.solve, slices.agreed_dot, goal, meter, n_threads
            )
        else:
            if subproblem.penalty.level:
                self._heavy = subproblem.blocks[sizes > NOISY_COLUMN * np.median(sizes)]
            OrthantSteps(penalty, metric, slices, x, gradient).descend(product, layout, goal, meter)
        # Ranks on different processors may differ in the last digits, which only steered.
        return Step(slices.join(x) if slices.divided else layout.comm.broadcast(x), hessian.image)
