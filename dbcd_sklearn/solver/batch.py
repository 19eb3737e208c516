"""Classes, targets or folds under a ridge, whose Newton steps share each read of X.

Each keeps its own line search, gap and history. Only their products with X are joined, as the
columns of one array. A problem that has finished, or has turned to another method, leaves.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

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
    if first is None or first.maximum(
        not all(first.design.equals(e.design) for e in able.values())
    ):
        return {}
    return able if len(able) > 1 else {}


class Batch:
    """Its methods are collective."""

    def __init__(self) -> None:
        #: What is kept for the problems on each matrix: X itself, or its reduction.
        self._kept: dict[int, tuple[Meter, Iterations, Layout]] = {}

    def prepare(self, formulations: Iterable[Formulation], strength: float) -> None:
        """Find the gradients that the next checks need."""
        members = _members(formulations, strength)
        slopes = {each: slope for each in members if (slope := each.deferred_slope(strength))}
        if slopes:
            joined = _joined([slope.r for slope in slopes.values()])
            gradients = _parted(next(iter(members.values())).adjoint(joined), len(slopes))
            for (each, slope), gradient in zip(slopes.items(), gradients, strict=True):
                each.complete(slope, gradient)

    def improve(self, requests: Sequence[Request], strength: float) -> None:
        """Take one step of each."""
        members = _members([each.formulation for each in requests], strength)
        asked = {each.formulation: (each.check, each.budget) for each in requests}
        models = {each: each.model(*asked[each]) for each in members}
        if models:
            ids = next(iter(models.values()))[0].ids
            models = {each: own for each, own in models.items() if np.array_equal(own[0].ids, ids)}
            self._step(models)
        for formulation, arguments in asked.items():
            if formulation not in models:
                formulation.improve(*arguments)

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
        for each, point, image in zip(models, _parted(x, len(models)), images, strict=True):
            each.take_shared(models[each][0], Step(point, lambda _, image=image: image), meter)  # type: ignore[misc]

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
