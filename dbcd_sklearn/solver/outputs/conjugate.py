"""Minimise a model without kinks by conjugate gradients. Ranks keep their rows."""

from __future__ import annotations

import numpy as np
from scipy.linalg.blas import ssymv
from scipy.linalg.lapack import spotrf, spotri

from ..costs import BLAS_SPEED
from ..data.dataset import Dataset
from ..methods.goal import Goal
from ..spec import Array
from .columns import agreed, total
from .model import Model

#: A sample is left out of an output's Gram matrix below this share of the mean weight there.
_SLIGHT = 0.2


class ConjugateGradients:
    """Preconditioned by the Hessian's diagonal, or by its block for each output.

    The blocks are built once the iterations have cost as much as they would, and again likewise.
    """

    def __init__(self, data: Dataset) -> None:
        self._room = 4 * data.size.widest_gram**2
        self._inverses: list[tuple[Array, Array]] = []
        self._spent = 0.0

    def solve(self, model: Model, goal: Goal) -> Array:
        columns, loss, terms, meter = model.columns, model.loss, model.terms, model.columns.meter
        meter.method, meter.tau = "newton", len(terms.l1)
        ridge, diagonal = terms.per_row(terms.l2)[:, None], loss.diagonal()
        if self._inverses and len(self._inverses[0][0]) != len(model.x):
            self._inverses = []
        cost = self._plan(model, diagonal)
        self._unit = np.empty(0)
        if not self._inverses:
            bends = columns.adjoint(diagonal, squared=True) + ridge
            self._unit = 1 / np.where(bends > 0, bends, np.inf)
        x, residual = model.x.copy(), -model.gradient - ridge * model.x
        direction, last, gains, before = np.zeros(x.shape), np.inf, [], meter.passes
        while True:
            if self._spent >= cost:
                self._build(model, diagonal, ridge[:, 0])
                model.charge(cost)
                self._spent, last = 0.0, np.inf
            steepest = self._precondition(model, residual)
            (size,) = agreed(columns.comm, np.vdot(residual, steepest))
            if not size > 0:
                break
            direction *= size / last
            direction += steepest
            product = columns.adjoint(loss.centred(loss.curve(columns.apply(direction))))
            product += ridge * direction
            meter.exchanges += 1
            (bend,) = agreed(columns.comm, np.vdot(direction, product))
            if not bend > 0:
                break
            x += size / bend * direction
            residual -= size / bend * product
            self._spent += 2 * columns.nnz * x.shape[1] / 3
            last = size
            gains.append(size * size / bend)
            # Nash's test: the model's decrease, unlike the residual, is the same in any metric.
            if len(gains) * gains[-1] <= goal.final * sum(gains):
                break
            if meter.passes - before >= goal.budget:
                break
        return x

    def _plan(self, model: Model, diagonal: Array) -> float:
        """The work of building the blocks, or infinity if there is no room for them."""
        columns, n, n_outputs = model.columns, len(model.x), model.loss.targets.n_outputs
        if n * n * n_outputs > self._room or n * n > columns.nnz:
            return np.inf
        self._floors = _SLIGHT * columns.comm.sum(diagonal.sum(axis=0)) / columns.n_samples
        (n_rows,) = total(columns.comm, np.count_nonzero(diagonal > self._floors))
        return (columns.gram_cost(slice(None), n_rows) + n_outputs * n**3 / 2 / BLAS_SPEED) / 2

    def _build(self, model: Model, diagonal: Array, ridge: Array) -> None:
        columns, self._inverses = model.columns, []
        slight = diagonal <= self._floors
        left_out = columns.adjoint(diagonal * slight, squared=True)
        for k in range(model.loss.targets.n_outputs):
            gram = columns.own_gram(diagonal[:, k] * ~slight[:, k], slice(None), rough=True)
            if not np.isfinite(gram).all():  # Beyond the range of float32.
                gram = columns.own_gram(diagonal[:, k] * ~slight[:, k], slice(None))
            gram = columns.comm.sum(np.array(gram))
            block, lift, floor = gram[:-1, :-1], gram[-1, :-1], 1e-5 * gram.diagonal()[:-1]
            if model.loss.targets.free_intercept and gram[-1, -1] > 0:
                block = block - np.outer(lift, lift / gram[-1, -1])
            bends = block.diagonal() + ridge + left_out[:, k] + floor
            unit = 1 / np.sqrt(np.where(bends > 0, bends, np.inf))
            block = (block * unit * unit[:, None]).astype(np.float32)
            for damping in (1e-5, 1e-3, 1.0):
                np.fill_diagonal(block, 1 + damping)
                factor, failed = spotrf(block.T)
                if not failed:
                    break
            self._inverses.append((unit, spotri(factor, overwrite_c=True)[0]))

    def _precondition(self, model: Model, residual: Array) -> Array:
        if self._inverses:
            result = np.zeros(residual.shape)
            for k, (unit, inverse) in enumerate(self._inverses):
                scaled = unit * residual[:, k]
                size = float(np.abs(scaled).max()) or 1.0
                result[:, k] = size * unit * ssymv(1.0, inverse, scaled / size)
        else:
            result = residual * self._unit
        if n := model.terms.n_classes:
            # The optimum's classes sum to zero, and only the penalty curves that sum.
            result[:, :n] -= (result[:, :n] @ np.full(n, 1 / n))[:, None]
        return result
