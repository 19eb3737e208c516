"""Solve a working set through its Gram matrix: cheap sweeps, then exact solves on the support.

It wins on tall, dense or ill-conditioned data. Ranks keep their rows and sum the matrix.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.linalg import eigvalsh

from ..kernels.dense_model import sweep_dense
from ..kernels.sweeps import Sampler
from .metric import block_cells
from .spec import Array, Settings
from .subproblem import BLAS_SPEED, Goal, Meter, Step, Subproblem

_MOST_CYCLES = 50
_MOST_ROUGH_USES = 4


class DenseCurvature:
    def __init__(self, hessian: Array) -> None:
        self._hessian = hessian

    def diagonal(self) -> Array:
        return self._hessian.diagonal().copy()

    def blocks(self, starts: Array, offsets: Array) -> Array:
        return self._hessian[block_cells(starts, offsets)]

    def largest_eigenvalue(self, start: int, stop: int) -> float:
        return float(eigvalsh(self._hessian[start:stop, start:stop])[-1])


class GramMethod:
    def __init__(self, settings: Settings, meter: Meter) -> None:
        self._meter = meter
        self._given = settings.precompute if isinstance(settings.precompute, np.ndarray) else None
        self._first, self._rough_uses = True, 0
        self._sampler = Sampler(settings.seed, 0)
        self._blocks = self._ids = np.empty(0, dtype=np.int64)
        self._hessian = np.empty((0, 0))

    def arrange(self, blocks: Array, n_blocks: int) -> Array:
        """Order a working set so that the kept matrix is its top left corner.

        A few blocks that have left the set come back, since dropping them costs a copy.
        """
        if not len(self._blocks):
            return blocks
        marks = np.zeros(n_blocks, dtype=bool)
        marks[blocks] = True
        wanted = marks[self._blocks]
        marks[self._blocks] = False
        dead = len(wanted) - np.count_nonzero(wanted)
        kept = self._blocks if dead <= len(blocks) else self._blocks[wanted]
        return np.concatenate([kept, blocks[marks[blocks]]])

    def forget(self) -> None:
        self._blocks = self._ids = self._blocks[:0]
        self._rough_uses = 0
        self._hessian = np.empty((0, 0))

    def _known(self, subproblem: Subproblem) -> Array:
        """The places in the kept matrix of the leading coordinates, after `arrange`."""
        n = len(self._ids)
        if n == 0 or np.array_equal(self._ids, subproblem.ids[:n]):
            return np.arange(n)
        marks = np.zeros(subproblem.design.n_coordinates, dtype=bool)
        marks[subproblem.ids] = True
        return marks[self._ids].nonzero()[0]

    def build_cost(self, subproblem: Subproblem) -> float:
        """The work to complete the matrix, in stored values."""
        sizes, design = subproblem.sizes, subproblem.design
        n_known = len(self._known(subproblem))
        if n_known == len(sizes):
            return 0.0
        total, new = float(sizes.sum()), float(sizes[n_known:].sum())
        if design.matrix.sparse:
            n_entries = design.total(design.n_entries)
            return self._meter.pass_size + 4 * new * (total - new / 2) / max(n_entries, 1)
        return total + (len(sizes) - n_known) * (total - new / 2) / BLAS_SPEED

    def _build_rough(self, subproblem: Subproblem) -> Array | None:
        """A fit's first matrix in float32, if it is large.

        It only steers the steps: every check takes the true gradient, so the next step corrects
        the error of the last. If a few steps do not finish the fit, it is built again exactly.
        """
        ids, design = subproblem.ids, subproblem.design
        first, self._first = self._first, False
        if not (first and subproblem.constant and len(ids) > 256) or design.matrix.sparse:
            return None
        hessian = design.gram(ids, subproblem.weights, subproblem.centred, rough=True)
        self._meter.exchanges += 1
        diagonal = hessian.diagonal()
        if not (diagonal.min() > 1e-20 and diagonal.max() < 1e30):
            return None
        self._rough_uses = 1
        return hessian

    def _build(self, subproblem: Subproblem) -> Array:
        ids, design = subproblem.ids, subproblem.design
        if self._given is not None:
            scale = np.ones(len(ids)) if design.scale is None else design.scale[ids]
            return self._given[np.ix_(ids, ids)] * np.outer(scale, scale)
        if self._rough_uses >= _MOST_ROUGH_USES:
            self.forget()
        self._meter.add(self.build_cost(subproblem))
        known, hessian = self._known(subproblem), self._hessian
        n, n_known = len(ids), len(known)
        if n_known < len(hessian):
            hessian = hessian[known].take(known, axis=1)
        if n_known == 0 and (rough := self._build_rough(subproblem)) is not None:
            hessian = rough
        elif n_known < n:
            corner = hessian
            hessian = panel = design.gram(ids, subproblem.weights, subproblem.centred, n_known)
            self._meter.exchanges += 1
            if n_known:
                hessian = np.empty((n, n))
                hessian[:n_known, :n_known], hessian[n_known:] = corner, panel
                hessian[:n_known, n_known:] = panel[:, :n_known].T
        self._rough_uses += bool(self._rough_uses)
        if subproblem.constant:
            self._blocks, self._ids, self._hessian = subproblem.blocks, ids, hessian
        return hessian

    def solve(self, subproblem: Subproblem, goal: Goal) -> Step:
        meter, design, terms = self._meter, subproblem.design, subproblem.terms
        meter.method, meter.tau = "gram", terms.n_blocks
        before = meter.passes
        hessian = self._build(subproblem)
        x, work, built = subproblem.x.copy(), 0.0, meter.passes - before
        if design.comm.rank == 0:
            work = self._descend(subproblem, hessian, x, goal._replace(budget=goal.budget - built))
        # One rank decides, so that ranks on different processors cannot drift apart.
        design.comm.broadcast(x)
        # One exact solve can overshoot the budget of a tiny problem many times. That must not end
        # a fit that it has all but finished.
        meter.add(min(*design.coordinate_total(work), goal.budget * meter.pass_size))
        return Step(x, partial(design.apply, ids=subproblem.ids))

    def _descend(self, subproblem: Subproblem, hessian: Array, x: Array, goal: Goal) -> float:
        terms, n, pass_size = subproblem.terms, len(x), self._meter.pass_size
        prox, gradient = terms.prox(DenseCurvature(hessian)), subproblem.gradient.copy()
        order = np.arange(terms.n_blocks)

        def sweep(n_sweeps: int, enough: float) -> tuple[float, float]:
            if subproblem.shuffle:
                self._sampler.draw(order, len(order))
            moved, n_rows = sweep_dense(hessian, prox, x, gradient, order, n_sweeps, enough)
            return moved, 3 * n_rows * n / BLAS_SPEED

        first, work = sweep(1, 0)
        # Between two exact solves, sweeps get about as long as one of them takes.
        n_sweeps = 6 + n // 25
        for cycle in range(_MOST_CYCLES):
            if work / pass_size >= goal.budget:
                break
            spent = work / pass_size
            # While it costs far less than the next check, going on may save that check.
            target = first * (goal.progress(spent) if spent > 0.25 else 1e-7) ** 2
            moved, spent = sweep(n_sweeps, target)
            work += spent
            if cycle and not moved > target:
                break
            work += terms.solve_on_support(hessian, prox, x, gradient) / BLAS_SPEED
        return work
