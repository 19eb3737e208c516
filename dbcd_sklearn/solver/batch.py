"""Classes, targets or folds under a ridge, whose Newton steps share each read of X.

Each keeps its own line search, gap and history. Their products with X are joined, as the columns of
one array, and so are their messages. A problem leaves when it has finished or changed its method.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..distributed.communicator import Communicator
from .costs import breadth
from .data.layouts import Layout
from .data.size import Size
from .formulation import Formulation, Request
from .meter import Meter
from .newton.proximal_newton import Primal
from .objectives.hessian import Hessian
from .quadratic.goal import Goal
from .quadratic.iterations import Iterations
from .quadratic.subproblem import Step, Subproblem
from .spec import Array

#: Vectors are turned into columns in runs of this many rows, which stay in the cache.
_RUN = 4096


def _joined(vectors: Sequence[Array]) -> Array:
    """The vectors as columns, padded to a multiple of four."""
    result = np.zeros((len(vectors[0]), -(-len(vectors) // 4) * 4))
    for start in range(0, len(result), _RUN):
        rows = slice(start, start + _RUN)
        result[rows, : len(vectors)] = np.array([vector[rows] for vector in vectors]).T
    return result


def _parted(columns: Array, count: int) -> Array:
    """Undo `_joined`."""
    result = np.empty((count, len(columns)))
    for start in range(0, len(columns), _RUN):
        result[:, start : start + _RUN] = columns[start : start + _RUN, :count].T
    return result


def _members(formulations: Iterable[Formulation], strength: float) -> dict[Primal, Layout]:
    """Those that can share with the first that can, if that is more than one."""
    primals = [each for each in formulations if isinstance(each, Primal)]
    able = {each: layout for each in primals if (layout := each.shared_layout(strength))}
    first = next(iter(able.values()), None)
    if first is None or first.coordinate_max(
        not all(first.design.equals(e.design) for e in able.values())
    ):
        return {}
    return able if len(able) > 1 else {}


class Batch:
    """Its methods are collective."""

    def __init__(self, comm: Communicator) -> None:
        self._together = comm.together
        #: What is kept for the problems on each matrix: X itself, or its reduction.
        self._kept: dict[int, tuple[Meter, Iterations, Layout]] = {}

    def prepare(self, formulations: Iterable[Formulation], strength: float) -> None:
        """Find the gradients that the next checks need."""
        members = _members(formulations, strength)
        found = self._together([partial(each.deferred_slope, strength) for each in members])
        if slopes := {each: slope for each, slope in zip(members, found, strict=True) if slope}:
            joined = _joined([slope.r for slope in slopes.values()])
            gradients = _parted(next(iter(members.values())).adjoint(joined), len(slopes))
            own = zip(slopes, slopes.values(), gradients, strict=True)
            self._together([partial(Primal.complete, *each) for each in own])

    def improve(self, requests: Sequence[Request], strength: float) -> None:
        """Take one step of each."""
        members = _members([each.formulation for each in requests], strength)
        asked = {each.formulation: (each.check, each.budget) for each in requests}
        found = self._together([partial(each.model, *asked[each]) for each in members])
        if models := dict(zip(members, found, strict=True)):
            del found
            ids = next(iter(models.values()))[0].ids
            models = {each: own for each, own in models.items() if np.array_equal(own[0].ids, ids)}
            self._step(models)
        self._together([partial(f.improve, *own) for f, own in asked.items() if f not in models])

    def _step(self, models: dict[Primal, tuple[Subproblem, Goal]]) -> None:
        (subproblems, goals), size = zip(*models.values(), strict=True), next(iter(models)).size
        meter, iterations, layout = self._shared(size, subproblems[0].layout)
        meter.restart()
        meter.breadth, joint = breadth(size, len(models)), _joint_model(subproblems, layout)
        own: Any = Goal._make(map(np.array, zip(*goals, strict=True)))
        goal = Goal(own.final, 0.0, 0.0, own.budget.min(), enough_residual=own.enough_residual)
        x = iterations.solve(joint, goal).x
        images = _parted(subproblems[0].image(x - joint.x), len(models))
        del joint

        def take(each: Primal, point: Array, image: Array) -> None:
            each.take_shared(models[each][0], Step(point, lambda _: image), meter)

        steps = zip(models, _parted(x, len(models)), images, strict=True)
        self._together([partial(take, *step) for step in steps])

    def _shared(self, size: Size, layout: Layout) -> tuple[Meter, Iterations, Layout]:
        design, matrix = layout.design, layout.design.matrix
        if id(matrix) not in self._kept:
            if design.centred and not size.sparse:
                # Free intercepts make any shift harmless, and the diagonal needs centred columns.
                sums = matrix.transposed_times(np.ones(matrix.n_rows), design.n_threads)
                means = np.append(layout.comm.sum(sums) / layout.height, 0.0)
                shift = (
                    means if design.shift is None else np.where(design.shift, design.shift, means)
                )
                layout = layout.with_design(replace(design, shift=shift))
            meter = Meter(size.pass_size, size.n_ranks)
            self._kept[id(matrix)] = meter, Iterations(size, meter), layout
        return self._kept[id(matrix)]


def _joint_model(models: Sequence[Subproblem], layout: Layout) -> Subproblem:
    """Each model is scaled to the first one's ridge, which leaves its minimum where it is."""
    first, n = models[0], layout.design.n_entries
    weights = _joined([np.ones(n) if each.weights is None else each.weights for each in models])
    x, gradient = _joined([each.x for each in models]), _joined([each.gradient for each in models])
    ratios = [first.penalty.strength / each.penalty.strength for each in models]
    for part in (weights, gradient) * (min(ratios) != max(ratios)):
        part *= np.resize(ratios, part.shape[1])
    joint = replace(first, layout=layout, x=x, gradient=gradient, n_outputs=len(models))
    return replace(joint, hessian=Hessian(layout, weights))
