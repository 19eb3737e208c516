"""Conjugate gradients on wide data with a ridge, in vectors that are as long as the samples.

With the ridge `D` as preconditioner, every residual and every `D @ direction` has the form
`c * first + A.T @ v`, where `first` is the first residual. So only `c` and `v` are kept, and an
iteration needs one product with `A D^-1 A.T`, which reads each column once.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...kernels.storage import outputs
from ...kernels.storage.lines import Lines
from ..methods.goal import Goal
from ..spec import Array, pick
from .columns import agreed, total
from .model import Model


class _Vector(NamedTuple):
    """`u = c * first + A.T @ v`. Each rank has its own rows of `v` and of `image`."""

    c: float
    v: Array
    #: `A D^-1 u`.
    image: Array

    def plus(self, factor: float, other: _Vector) -> _Vector:
        image = self.image + factor * other.image
        return _Vector(self.c + factor * other.c, self.v + factor * other.v, image)


class SampleSpace:
    """One model. `lines` are the whole columns of this rank's `blocks`."""

    def __init__(self, model: Model, blocks: Array, lines: Lines) -> None:
        self._model, self._lines, columns = model, lines, model.columns
        self._ridge, own = model.terms.per_row(model.terms.l2), model.terms.rows(blocks)
        self._factors = ((1.0 if columns.scale is None else columns.scale**2) / self._ridge)[own]
        self._shift = pick(columns.shift, own)
        self._first_row = sum(columns.comm.collect(len(model.loss.z))[: columns.comm.rank])

    def _of_samples(self, v: Array) -> _Vector:
        columns = self._model.columns
        columns.meter.add(columns.nnz)
        columns.meter.exchanges += 1
        whole = columns.comm.concatenate(v.ravel()).reshape(-1, v.shape[1])
        arguments = self._factors, columns.n_threads, self._shift
        image = columns.comm.sum(outputs.there_and_back(self._lines, whole, *arguments))
        return _Vector(0.0, v, image[self._first_row :][: len(v)])

    def solve(self, goal: Goal) -> Array:
        model, ridge = self._model, self._ridge[:, None]
        columns, loss, meter = model.columns, model.loss, model.columns.meter
        meter.method, meter.tau, before = "newton", len(model.terms.l1), meter.passes
        step = model.gradient / -ridge
        step -= model.x
        (norm,) = agreed(columns.comm, self._ridge @ np.einsum("jk,jk->j", step, step))
        first = _Vector(1.0, np.zeros(loss.z.shape), columns.apply(step))

        def squared_norm(u: _Vector) -> float:
            """In the metric of `D^-1`."""
            (rest,) = total(columns.comm, u.c * np.vdot(first.image, u.v) + np.vdot(u.v, u.image))
            return u.c * u.c * norm + rest

        residual = direction = first
        found, size, gains = first.plus(-1.0, first), norm, []
        while size > 0:
            curved = loss.centred(loss.curve(direction.image))
            (bend,) = total(columns.comm, np.vdot(direction.image, curved))
            bend += squared_norm(direction)
            if not bend > 0:
                break
            found = found.plus(size / bend, direction)
            gains.append(size * size / bend)
            # Nash's test, as in `conjugate.py`.
            done = len(gains) * gains[-1] <= goal.final * sum(gains)
            if done or meter.passes - before >= goal.budget:
                break
            residual = residual.plus(-size / bend, direction.plus(1.0, self._of_samples(curved)))
            last, size = size, squared_norm(residual)
            direction = residual.plus(size / last, direction)
        step *= found.c
        step += model.x
        rest = columns.adjoint(found.v)
        rest /= ridge
        step += rest
        return step
