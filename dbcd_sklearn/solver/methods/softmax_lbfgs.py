"""The steps of `owl_qn.py` for a multinomial model under an L1 term. Ranks keep their rows.

The classes' coefficients are laid end to end, and each class has the preconditioner of a model
with one output. A step reads the working set twice, and sums one array of coefficients.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...distributed.communicator import ONE_RANK
from ...kernels.descent.output_sweeps import level_rows
from ..data.layouts import Slices
from ..data.many_outputs import padded
from ..meter import Meter
from ..objectives.hessian import Hessian
from ..objectives.row_penalty import RowPenalty
from ..objectives.separable import NetPenalty
from ..rounding import is_flat
from ..spec import Array
from .conjugate_gradients import loss_product
from .goal import Goal
from .owl_qn import OrthantSteps
from .preconditioner import Preconditioner, SampledBlocks
from .subproblem import Step, Subproblem


class _EachClass:
    """The block-diagonal `Metric` of the classes' own preconditioners."""

    def __init__(self, metrics: list[Preconditioner]) -> None:
        self._metrics = metrics

    def _parts(self, *vectors: Array) -> zip[tuple[Any, ...]]:
        rows = (vector.reshape(len(self._metrics), -1) for vector in vectors)
        return zip(self._metrics, *rows, strict=True)

    def restrict(self, free: Array | None) -> None:
        assert free is not None
        for metric, part in self._parts(free):
            metric.restrict(part)

    def solve(self, vector: Array) -> Array:
        return np.concatenate([metric.solve(part) for metric, part in self._parts(vector)])

    def project(self, point: Array, start: Array, lower: Array, upper: Array) -> Array:
        parts = self._parts(point, start, lower, upper)
        return np.concatenate([metric.project(*own) for metric, *own in parts])


class SoftmaxLbfgs:
    def __init__(self, meter: Meter) -> None:
        self._meter = meter
        self.forget()

    def forget(self) -> None:
        self._samples: dict[int, SampledBlocks] = defaultdict(partial(SampledBlocks, self._meter))

    def _metric(self, subproblem: Subproblem[RowPenalty], l2: Array) -> tuple[_EachClass, Array]:
        """The preconditioner, and the diagonal of the loss's Hessian."""
        layout, ids, weights = subproblem.layout, subproblem.ids, subproblem.hessian.diagonal()
        assert weights is not None
        diagonal = squares = layout.squares(weights)[ids]
        masses, shift = layout.output_sums(weights), layout.design.scaled_shift(ids)
        if layout.design.centred:
            sums = layout.adjoint(weights, ids)
            diagonal = squares - sums**2 / np.where(masses > 0, masses, np.inf)
        diagonal[is_flat(diagonal, squares, None if shift is None else shift[:, None], masses)] = 0
        self._meter.passes += 2
        slices, metrics = Slices(ONE_RANK, len(ids), layout.design.n_threads), []
        for k in range(subproblem.penalty.n_classes):
            own = replace(subproblem, hessian=Hessian(layout, weights[:, k].copy()))
            metrics.append(Preconditioner(own, diagonal[:, k], l2, self._samples[k], slices))
        return _EachClass(metrics), diagonal

    def solve(self, subproblem: Subproblem[RowPenalty], goal: Goal) -> Step:
        meter, layout, penalty = self._meter, subproblem.layout, subproblem.penalty
        n_classes, stored = penalty.n_classes, float(subproblem.sizes.sum())
        meter.method, meter.tau, meter.beta = "lbfgs", penalty.n_blocks, None

        def flat(rows: Array) -> Array:
            return rows[:, :n_classes].T.flatten()

        def as_rows(vector: Array) -> Array:
            return padded(vector.reshape(n_classes, -1).T)

        def product(step: Array) -> Array:
            for samples in self._samples.values():
                samples.steered += stored
            return flat(loss_product(subproblem, meter, as_rows(step))) + l2 * step

        weights = np.tile(penalty.strengths, n_classes)
        terms = NetPenalty(len(weights), weights, l1_ratio=penalty.l1_ratio)
        l1, l2 = terms.table[:2]
        metric, diagonal = self._metric(subproblem, penalty.l2)
        # Steps pass over a coefficient without curvature, which only its penalty still cares about.
        gradient = flat(subproblem.gradient)
        idle = (flat(diagonal) + l2 <= 1e-300) & (np.abs(gradient) < l1)
        x = np.where(idle, 0.0, flat(subproblem.x))
        slices = Slices(ONE_RANK, len(x), layout.design.n_threads)
        OrthantSteps(terms, metric, slices, x, gradient + l2 * x).descend(
            product, layout, goal, meter
        )
        level_rows(x := as_rows(x), penalty)
        return Step(layout.comm.broadcast(x), subproblem.image)
