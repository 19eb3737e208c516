"""Solve a working set by products with its Hessian: conjugate gradients, or else L-BFGS.

Ranks keep their rows. An iteration reads them once, for all outputs, and sums one array as long as
the working set. So a rank's passes and bytes barely depend on the number of ranks or on the order
of the rows.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from ...kernels.descent import columns
from ...kernels.descent.mixed_prox import level_rows
from ..data.layouts import Slices, slices_of
from ..data.size import Size
from ..meter import Meter
from ..objectives.hessian import Hessian
from ..objectives.row_penalty import RowPenalty
from ..objectives.separable import NetPenalty
from ..spec import Array
from .conjugate_gradients import conjugate_gradients
from .goal import Goal
from .outputs_hessian import OutputsHessian, OutputsRows, with_constant
from .owl_qn import OrthantSteps
from .preconditioner import Identity, Preconditioner, System
from .row_hessian import RowHessian
from .subproblem import Step, Subproblem
from .working_rows import WorkingRows

#: A column that stores this many times the median stays in the working set.
NOISY_COLUMN = 2
#: After a step of this many iterations, float32 is suspected of slowing them down.
SINGLE_ITERATIONS = 300
#: After this many passes with no preconditioner, reaching an optimum matters more than its norm.
PLAIN_PASSES = 1000


class Iterations:
    _system: System

    def __init__(self, size: Size, meter: Meter, preconditioned: bool = True) -> None:
        self._size, self._meter, self._preconditioned = size, meter, preconditioned
        self.forget()

    def forget(self) -> None:
        self._rows: Any = None
        self._sliced: tuple[Array, Slices] | None = None
        self._single = True
        self._hessian: Hessian | None = None
        self._heavy = np.empty(0, dtype=np.int64)
        self._metric = (Preconditioner if self._preconditioned else Identity)(
            self._size, self._meter
        )
        self._release()

    def arrange(self, blocks: Array) -> Array:
        """Keep the heavy blocks of the last working set, whose scores are too noisy to go by."""
        if not len(self._heavy):
            return blocks
        merged = np.sort(np.concatenate([blocks, self._heavy]), kind="stable")
        return merged[np.diff(merged, prepend=-1) > 0]

    def _prepare(self, subproblem: Subproblem) -> None:
        """Set up the Hessian of the loss, the curvatures of the penalty and the preconditioner."""
        meter, layout, many = self._meter, subproblem.layout, subproblem.x.ndim == 2
        if not self._preconditioned and meter.passes > PLAIN_PASSES:
            self._preconditioned, self._metric = True, Preconditioner(self._size, meter)
        served = subproblem.ids, subproblem.sizes, meter.passes
        single = self._single and (subproblem.steers or (many and subproblem.constant_curvature))
        if self._rows is None or not self._rows.serves(*served, single):
            self._rows = None
            self._rows = (OutputsRows if many else WorkingRows)(layout, *served, single)
        slices = self._slices_for(subproblem)
        self._system = system = (
            OutputsHessian(subproblem, self._rows, slices, single)
            if many
            else RowHessian(subproblem, self._rows, slices)
        )
        meter.add(system.setup)
        self._l2 = system.inward(
            subproblem.ridge, system.dtype if subproblem.smooth else np.float64
        )
        self._metric.prepare(system, self._l2, subproblem.smooth)
        system.set_units(self._l2)
        self._hessian = subproblem.hessian

    def _slices_for(self, subproblem: Subproblem) -> Slices:
        """They are kept for as long as the working set, since ranks have to agree on them."""
        ids, sizes, shape = subproblem.ids, subproblem.sizes, subproblem.x.shape
        if self._sliced is None or not np.array_equal(self._sliced[0], ids):
            own = with_constant(subproblem) if shape[1:] else (ids, sizes)
            self._sliced = ids, slices_of(subproblem.layout, *own, *shape[1:])
        return self._sliced[1]

    def _release(self) -> None:
        self._hessian = None
        vars(self).pop("_system", None)
        self._metric.release()

    def solve(self, subproblem: Subproblem, goal: Goal) -> Step:
        # The two solves of an interior-point step share what is prepared.
        if self._hessian is not subproblem.hessian:
            self._release()
            self._prepare(subproblem)
        meter, calls, smooth = self._meter, self._meter.calls, subproblem.smooth
        meter.method = "newton-cg" if smooth else "lbfgs"
        meter.tau, meter.beta = subproblem.penalty.n_blocks, None
        x = (self._conjugate_gradients if smooth else self._orthant_steps)(subproblem, goal)
        if subproblem.hessian.n_coupled > 1:
            level_rows(x, subproblem.penalty)
        self._single &= meter.calls - calls < SINGLE_ITERATIONS
        step = Step(x, self._system.image)
        if goal.residual == math.inf:
            self._release()
        return step

    def _product(self, step: Array, rounds_step: bool = False) -> Array:
        system, shaped = self._system, step.reshape(self._l2.shape)
        self._meter.add(system.work)
        change = system.product(shaped, rounds_step)
        columns.add(change, self._l2, shaped, system.slices.n_threads)
        self._metric.note_product()
        return change.reshape(step.shape)

    def _conjugate_gradients(self, subproblem: Subproblem, goal: Goal) -> Array:
        system, n_coupled = self._system, subproblem.hessian.n_coupled
        slices, n_threads = system.slices, system.slices.n_threads
        gradient = system.inward(subproblem.x, np.float64) * system.inward(
            subproblem.ridge, np.float64
        )
        gradient += system.inward(subproblem.gradient, np.float64)
        # In this unit the residual is far from the limits of float32.
        unit = subproblem.layout.comm.agree(slices.largest(gradient)) or 1.0
        gradient /= -unit
        residual: Array = gradient.astype(system.dtype, copy=False)
        goal = goal._replace(residual=goal.residual / unit / unit)
        if np.ndim(goal.final):
            aims = (
                np.resize(each, residual.shape[1]) for each in (goal.final, goal.enough_residual)
            )
            goal = goal._replace(final=next(aims), enough_residual=next(aims))

        def precondition(vector: Array) -> Array:
            (result,) = self._metric.solve(vector)
            if n_coupled > 1:
                # A softmax's classes sum to zero at a ridge's optimum.
                columns.centre_rows(result, n_coupled, n_threads)
            return result

        def inner(u: Array, *others: Array) -> Array:
            sums = np.array([columns.dots(u, v, n_threads) for v in others]).reshape(
                len(others), -1
            )
            sums = sums.sum(axis=1, keepdims=True) if n_coupled > 1 else sums
            return slices.total(sums) if slices.divided else slices.comm.agree(sums)

        operators = partial(self._product, rounds_step=True), precondition, inner
        x = system.outward(conjugate_gradients(residual, *operators, goal, self._meter, n_threads))
        x *= unit
        x += subproblem.x
        return x

    def _orthant_steps(self, subproblem: Subproblem, goal: Goal) -> Array:
        """The classes of a softmax are laid end to end."""
        system, l2, penalty = self._system, self._l2, subproblem.penalty
        slices, sizes = system.slices, subproblem.sizes
        if penalty.level:
            self._heavy = subproblem.blocks[sizes > NOISY_COLUMN * np.median(sizes)]
        if isinstance(penalty, RowPenalty):
            weights = system.inward(penalty.strengths, np.float64).ravel()
            penalty = NetPenalty(len(weights), weights, l1_ratio=penalty.l1_ratio)
        elif slices.divided:
            penalty = penalty.take(slices.places)
        gradient = system.inward(subproblem.gradient, np.float64).ravel() + penalty.table[2]
        # Steps pass over a column without curvature, which only its penalty still cares about.
        idle = ((system.diagonal + l2).ravel() <= 1e-300) & (np.abs(gradient) < penalty.table[0])
        x = penalty.nearest(np.where(idle, 0.0, system.inward(subproblem.x, np.float64).ravel()))
        gradient += l2.ravel() * x
        layout, parts = subproblem.layout, (subproblem.layout, slices, self._meter)
        steps = OrthantSteps(penalty, self._metric, self._product, parts, x, gradient)
        steps.descend(goal)
        if not layout.coordinate_max(not steps.gain <= goal.last_gain):
            move = system.outward(x.reshape(l2.shape)) - subproblem.x
            if subproblem.constant_curvature or subproblem.hessian.shortened(system.image(move)):
                steps.settle(goal)
        return system.outward(x.reshape(l2.shape))
