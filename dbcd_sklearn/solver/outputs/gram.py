"""Minimise the model through its Hessian. Ranks keep their rows and sum the matrix."""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dposv

from ...kernels.descent.dense_model import sweep_dense
from ...kernels.descent.output_sweeps import OutputSweeper, level_rows
from ...kernels.descent.sweeps import Sampler
from ...kernels.storage.lines import Lines
from ..costs import BLAS_SPEED
from ..methods.goal import Goal
from ..methods.gram import DenseCurvature
from ..objectives.group import Group
from ..objectives.penalty import Penalty
from ..objectives.separable import Box
from ..spec import Array, Settings
from .losses import Multinomial
from .model import Model, Sample, joint_hessian, shared_hessian

#: Each cycle is some sweeps and an exact solve.
_MOST_CYCLES = 50
#: A sample is left out of a pair of classes' matrix below this share of the mean weight there.
_SLIGHT = 1e-3
#: Rows for each column in a sample of the rows, and how many it has besides.
_SAMPLED_ROWS, _LEAST_SAMPLE = 500, 20_000
#: What Python adds for each pair of classes, in values of a one-output sweep.
_PAIR_OVERHEAD = 30_000


class SharedGram:
    """The squared loss, whose outputs all have one Hessian. A block is one feature."""

    def __init__(self, settings: Settings) -> None:
        self._sampler = Sampler(settings.seed, 0) if settings.selection == "random" else None
        self._ids, self._hessian = np.empty(0, dtype=np.int64), np.empty((0, 0))
        self._given = settings.precompute if isinstance(settings.precompute, np.ndarray) else None

    def plan(self, model: Model) -> tuple[int, float]:
        """The side of the matrix, and the work of building it."""
        columns = model.columns
        known = np.isin(columns.ids, self._ids).all()
        return len(columns.ids), 0.0 if known else columns.gram_cost(slice(None), columns.n_samples)

    def solve(self, model: Model, goal: Goal) -> Array:
        columns = model.columns
        columns.meter.method, columns.meter.tau = "gram", len(columns.ids)
        _, work = self.plan(model)
        if self._given is not None:
            scale = np.ones(len(columns.ids)) if columns.scale is None else columns.scale
            self._ids, work = columns.ids, 0.0
            self._hessian = self._given[np.ix_(self._ids, self._ids)] * np.outer(scale, scale)
        elif work:
            self._ids, self._hessian = columns.ids, shared_hessian(columns, model.loss)
        places = np.searchsorted(self._ids, columns.ids)
        x = model.x.copy()
        if columns.comm.rank == 0:  # One rank decides, so that ranks cannot drift apart.
            work += self._descend(model, self._hessian[places].take(places, axis=1), x, goal)
        model.charge(columns.comm.collect(work)[0])
        return columns.comm.broadcast(x)

    def _descend(self, model: Model, hessian: Array, x: Array, goal: Goal) -> float:
        n, width = x.shape
        curvature = np.repeat(hessian.diagonal()[:, None], width, axis=1)
        # Along a flat column the gradient is only rounding error.
        gradient = model.gradient * (curvature > 0)
        sweeper = OutputSweeper(
            Lines.dense(hessian), model.terms, x, gradient, curvature, on_gram=True
        )
        order, bounds, step = np.arange(n), np.array([0, n]), np.zeros((n, width))
        first, work, pass_size = 0.0, 0.0, model.columns.meter.pass_size * width
        for sweep in range(1, 4 * _MOST_CYCLES):
            if self._sampler:
                self._sampler.draw(order, n)
            work += 2 * width * sweeper.sweep(order, bounds, step) / BLAS_SPEED
            moved, spent = sweeper.moved.sum(), work / pass_size
            first = first or moved
            # While it costs far less than the next check, going on may save that check.
            target = goal.progress(4 * spent) if spent > 0.25 else 1e-7
            if not moved > first * target**2 or spent >= goal.budget:
                break
            if sweep % 4 == 0:
                work += _solve_on_support(model, hessian, gradient, x, step) / BLAS_SPEED
        return work


def _solve_on_support(
    model: Model, hessian: Array, gradient: Array, x: Array, step: Array
) -> float:
    """Take a Newton step on the non-zero rows, in place. Returns the multiplications.

    A norm has the curvature `l1 / norm` in all directions but its own. So the Hessian is one
    matrix for all outputs, less a term of rank one for each row, which Woodbury's formula removes.
    """
    terms = model.terms
    rows = np.flatnonzero((terms.norms(x) > 0) | (terms.l1 == 0) & (hessian.diagonal() > 0))
    n, terms = len(rows), terms.take(rows)
    if not n:
        return 0.0
    point, corner = x[rows], hessian[rows].take(rows, axis=1)
    norms = terms.norms(point)
    inverse = 1 / np.where(norms > 0, norms, np.inf)
    bend, unit = terms.l1 * inverse, point * inverse[:, None]
    slope = gradient[rows] + hessian[rows] @ step
    system = corner + np.diag(bend + terms.l2 + 1e-13 * corner.diagonal())
    _, solver, failed = dposv(system, np.eye(n))
    if failed:
        return n**3 / 6
    # This step minimises a bound on the objective, and so never fails.
    safe = -solver @ (slope + (bend + terms.l2)[:, None] * point)
    root = np.sqrt(bend)[:, None]
    radial = (1 + 1e-12) * np.eye(n) - root * solver * root.T * (unit @ unit.T)
    _, along, failed = dposv(radial, root[:, 0] * np.einsum("jk,jk->j", unit, safe))
    further = 0 * safe if failed else solver @ (root * along[:, None] * unit)
    candidates = []
    for length in (1, 0.25, 0):
        new = point + safe + length * further
        new[(np.einsum("jk,jk->j", new, point) < 0) & (terms.l1 > 0)] = 0
        change = new - point
        gain = np.vdot(change, slope + corner @ change / 2) + terms.change(point, change)
        candidates.append((gain, change))
    gain, change = min(candidates, key=lambda candidate: candidate[0])
    if gain < 0:
        x[rows] += change
        step[rows] += change
    return 1.5 * n**3 + 7.0 * n * n * x.shape[1]


class JointGram:
    """The multinomial loss, with one Hessian over the coefficients that may move."""

    @staticmethod
    def _sample_size(model: Model) -> float:
        """The matrix only steers, so on very tall data some of the rows will do."""
        size, n_samples = _SAMPLED_ROWS * len(model.x) + _LEAST_SAMPLE, model.columns.n_samples
        return size if 2 * size < n_samples and model.terms.l2.all() else n_samples

    def plan(self, model: Model) -> tuple[int, float]:
        """The side of the matrix, and the work of building it."""
        loss, terms, columns = model.loss, model.terms, model.columns
        assert isinstance(loss, Multinomial)
        n_classes = loss.targets.n_outputs
        if terms.grouped or not terms.l1.any():
            self._chosen = np.broadcast_to(True, (len(model.x), n_classes))
            side = self._chosen.size
        else:
            near = np.abs(model.gradient) >= 0.9 * terms.l1[:, None]
            self._chosen = columns.comm.broadcast((near | (model.x != 0))[:, :n_classes].copy())
            side = int(self._chosen.sum())
        n_pairs = n_classes * (n_classes - 1) / 2
        if side > 10_000:
            return side, np.inf
        typical = np.flatnonzero(self._chosen[:, :2].any(axis=1))
        n_rows = self._sample_size(model)
        each = columns.gram_cost(typical, n_rows / 5) + 3 * n_rows
        return side, n_pairs * (each + 10 * len(typical) ** 2 + _PAIR_OVERHEAD)

    def solve(self, model: Model, goal: Goal) -> Array:
        columns, loss, (side, work) = model.columns, model.loss, self.plan(model)
        assert isinstance(loss, Multinomial)
        columns.meter.method, columns.meter.tau = "gram", len(model.terms.l1)
        x, cells = model.x.copy(), self._chosen.nonzero()
        slight = _SLIGHT if work > 1e7 else 0.0
        sample, size = None, self._sample_size(model)
        if size < columns.n_samples:
            sample = Sample.by_curvature(loss, columns.leverage, size)
        hessian = joint_hessian(columns, loss, self._chosen, slight, sample)
        if side and columns.comm.rank == 0:
            point, ridge = x[cells], model.terms.per_row(model.terms.l2)[cells[0]]
            gradient = model.gradient[cells] * (hessian.diagonal() > 0) + ridge * point
            hessian.flat[:: side + 1] += ridge
            work += _descend(hessian, _flat_terms(model, cells[0]), point, gradient, goal)
            x[cells] = point
            level_rows(x, model.terms)
        # One exact solve can overshoot the budget of a tiny problem many times.
        model.charge(min(columns.comm.collect(work)[0], 10 * columns.nnz * x.shape[1]))
        return columns.comm.broadcast(x)


def _flat_terms(model: Model, rows: Array) -> Penalty:
    """The norms of the penalty, on single coefficients of these rows."""
    terms = model.terms
    if terms.grouped and terms.l1.any():
        return Group(len(terms.l1), terms.l1, terms.sizes * terms.n_classes)
    table = np.zeros((5, len(rows)))
    table[0], table[3], table[4] = terms.per_row(terms.l1)[rows], -np.inf, np.inf
    return Box(table)


def _descend(hessian: Array, terms: Penalty, x: Array, gradient: Array, goal: Goal) -> float:
    n, order = len(x), np.arange(terms.n_blocks)
    prox = terms.prox(DenseCurvature(hessian))
    first, n_rows = sweep_dense(hessian, prox, x, gradient, order, 1, 0)
    work, target = 3.0 * n_rows * n, first * (goal.final / 10) ** 2
    for cycle in range(_MOST_CYCLES):
        moved, n_rows = sweep_dense(hessian, prox, x, gradient, order, 6 + n // 50, target)
        work += 3 * n_rows * n
        if cycle and not moved > target:
            break
        work += terms.solve_on_support(hessian, prox, x, gradient)
    return work / BLAS_SPEED
