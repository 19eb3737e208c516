"""Conjugate gradients on wide data with a ridge, in vectors that are as long as the samples.

With the ridge `D` as preconditioner, every residual and every `D @ direction` has the form
`c * first + A.T @ v`, where `first` is the first residual. So only `c` and `v` are kept, and an
iteration needs one product with `A D^-1 A.T`, which reads each column once.
"""

from __future__ import annotations

import numpy as np

from ...kernels.storage import outputs
from ..meter import Meter
from ..objectives.row_penalty import RowPenalty
from ..spec import Array
from .conjugate_gradients import agreed_inner, conjugate_gradients
from .goal import Goal
from .subproblem import Step, Subproblem

#: A ridge can precondition columns whose squared norm is up to this many times it.
STIFFEST_COLUMN = 1e9


class SampleSpace:
    """A vector is one array: `c`, then `v`, then `A D^-1` times it. Each rank has its own rows."""

    def __init__(self, meter: Meter) -> None:
        self._meter = meter
        self._squares: Array | None = None

    def forget(self) -> None:
        """Nothing large is kept."""

    def applies(self, subproblem: Subproblem[RowPenalty]) -> bool:
        ridge = subproblem.penalty.per_coordinate(subproblem.penalty.l2)
        if not (subproblem.smooth and ridge.min() > 0):
            return False
        if self._squares is None:
            self._squares = subproblem.layout.squares(subproblem.weights)
            self._meter.passes += 1
        return bool((self._squares[subproblem.ids] <= STIFFEST_COLUMN * ridge).all())

    def solve(self, subproblem: Subproblem[RowPenalty], goal: Goal) -> Step:
        layout, penalty, ids = subproblem.layout, subproblem.penalty, subproblem.ids
        meter, hessian, stored = self._meter, subproblem.hessian, float(subproblem.sizes.sum())
        meter.method, meter.tau, meter.beta = "newton", penalty.n_blocks, None
        local = layout.local_columns(ids, penalty.starts, subproblem.sizes, True)
        own, ridge = local.layout.design, penalty.per_coordinate(penalty.l2)
        factors = (1.0 if own.scale is None else own.scale**2) / ridge[local.places]
        first_row = sum(layout.comm.collect(layout.design.n_entries)[: layout.comm.rank])
        step = subproblem.gradient / -ridge[:, None]
        step -= subproblem.x
        norm = agreed_inner(layout.comm)(ridge, np.einsum("jk,jk->j", step, step))
        first_image = subproblem.image(step)

        def parts(vector: Array) -> Array:
            return vector[1:].reshape(2, *first_image.shape)

        def inner(u: Array, w: Array) -> float:
            """In the metric of `D^-1`."""
            rest = u[0] * np.vdot(first_image, parts(w)[0]) + np.vdot(parts(u)[0], parts(w)[1])
            return float(u[0] * w[0] * norm + layout.total(rest))

        def product(direction: Array) -> Array:
            meter.add(stored)
            v = hessian.centred(hessian.times(parts(direction)[1].copy()))
            image = outputs.there_and_back(
                own.lines, local.spread(v), factors, own.n_threads, own.shift
            )
            result = direction.copy()
            parts(result)[0] += v
            parts(result)[1] += layout.comm.sum(image)[first_row:][: len(v)]
            return result

        first = np.concatenate([[1.0], np.zeros(first_image.size), first_image.ravel()])
        found = conjugate_gradients(first, product, np.copy, inner, goal, meter)
        step *= found[0]
        step += subproblem.x
        rest = layout.adjoint(parts(found)[0], ids)
        rest /= ridge[:, None]
        step += rest
        meter.add(2 * stored)
        return Step(layout.comm.broadcast(step), subproblem.image)
