"""Conjugate gradients for many outputs, preconditioned output by output. Ranks keep their rows.

The preconditioner is the Hessian's diagonal, with a block for each output on the few columns that
are far heavier than the rest. Once the iterations have cost as much as blocks on all columns would,
those are built, and again whenever as much has been spent.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.linalg.blas import ssymv
from scipy.linalg.lapack import spotrf, spotri

from ..costs import BLAS_SPEED, SWEEP_OVERHEAD
from ..data.size import Size
from ..meter import Meter
from ..objectives.row_penalty import RowPenalty
from ..rounding import is_flat
from ..spec import Array
from .conjugate_gradients import agreed_inner, conjugate_gradients, ridge_product
from .goal import Goal
from .gram import gram_cost
from .subproblem import Step, Subproblem

#: A sample is left out of an output's block below this share of the mean weight there.
SLIGHT_WEIGHT = 0.2
#: A column is heavy if its curvature is this many times the median.
HEAVY_LOAD = 30
#: The blocks on heavy columns take at most this many.
MOST_HEAVY = 128


class BlockJacobi:
    def __init__(self, size: Size, meter: Meter) -> None:
        self._size, self._meter = size, meter
        self.forget()

    def forget(self) -> None:
        #: The places of the blocks' columns; and for each block, its scaling and its inverse.
        self._places = np.arange(0)
        self._inverses: list[tuple[Array, Array]] = []
        #: The work of the iterations since any blocks were built, and since whole ones were.
        self._spent = self._total = 0.0

    def solve(self, subproblem: Subproblem[RowPenalty], goal: Goal) -> Step:
        layout, ids = subproblem.layout, subproblem.ids
        meter, penalty, stored = self._meter, subproblem.penalty, float(subproblem.sizes.sum())
        meter.method, meter.tau, meter.beta = "newton", penalty.n_blocks, None
        ridge, everything = penalty.per_coordinate(penalty.l2)[:, None], np.arange(len(ids))
        cost, unit = self._prepare(subproblem, ridge)

        def precondition(residual: Array) -> Array:
            nonlocal cost
            if self._total >= cost:
                self._build(subproblem, ridge, everything, cost)
                # The same model would only give the same blocks again.
                self._total, cost = 0.0, math.inf
            work = 2 * stored * meter.breadth + SWEEP_OVERHEAD
            self._spent, self._total = self._spent + work, self._total + work
            step = residual * unit
            inverses = self._inverses * (len(step.T) if len(self._inverses) == 1 else 1)
            for k, (scale, inverse) in enumerate(inverses):
                scaled = scale * residual[self._places, k]
                size = float(np.abs(scaled).max()) or 1.0
                step[self._places, k] = size * scale * ssymv(1.0, inverse, scaled / size)
            return subproblem.without_common_step(step)

        residual, product = ridge_product(subproblem, meter)
        step = conjugate_gradients(
            residual, product, precondition, agreed_inner(layout.comm), goal, meter
        )
        return Step(layout.comm.broadcast(subproblem.x + step), subproblem.image)

    def _weights(self, subproblem: Subproblem) -> tuple[Array, Any]:
        """A new diagonal of `H`, with a column for each block, and each block's mean weight."""
        layout, weights = subproblem.layout, subproblem.hessian.diagonal()
        weights = np.ones(layout.design.n_entries) if weights is None else weights
        weights = weights.copy() if weights.ndim == 1 else weights
        return weights, layout.output_sums(weights) / layout.height

    def _squares(self, subproblem: Subproblem, weights: Array) -> Array:
        self._meter.passes += 1
        return subproblem.layout.squares(weights)[subproblem.ids].reshape(len(subproblem.ids), -1)

    def _cost(self, subproblem: Subproblem, sizes: Array, n_rows: float) -> float:
        """The work of blocks on columns that store `sizes`, which read so many rows in all."""
        n, n_blocks, height = len(sizes), subproblem.hessian.n_coupled, subproblem.layout.height
        if n * n * n_blocks > 4 * self._size.widest_gram**2:
            return math.inf
        stored = float(sizes.sum())
        grams = n_rows / height * gram_cost(self._size, height, n, n, stored, stored) / 2
        return grams + n_blocks * (n**3 / 4 / BLAS_SPEED + 10 * height + 5 * SWEEP_OVERHEAD)

    def _prepare(self, subproblem: Subproblem, ridge: Array) -> tuple[float, Array]:
        """Build the heavy columns' blocks. Returns the work of whole ones, and 1 / diagonal."""
        layout, sizes, (weights, means) = (
            subproblem.layout,
            subproblem.sizes,
            self._weights(subproblem),
        )
        n_rows = layout.total(np.count_nonzero(weights > SLIGHT_WEIGHT * means))
        whole = self._cost(subproblem, sizes, n_rows)
        if len(self._places) == len(sizes):
            return whole, 0 * ridge
        squares, shift = (
            self._squares(subproblem, weights),
            layout.design.scaled_shift(subproblem.ids),
        )
        del weights
        if shift is not None:
            squares[is_flat(squares, 0 * squares, shift[:, None], means * layout.height)] = 0
        squares += ridge
        loads = layout.comm.broadcast(squares.sum(axis=1))
        heavy = np.flatnonzero(loads > HEAVY_LOAD * np.median(loads))
        heavy = np.sort(heavy[np.argsort(-loads[heavy])[:MOST_HEAVY]])
        if len(heavy) > 1 and (cost := self._cost(subproblem, sizes[heavy], n_rows)) <= self._spent:
            self._build(subproblem, ridge, heavy, cost)
        return whole, 1 / np.where(squares > 0, squares, np.inf)

    def _build(self, subproblem: Subproblem, ridge: Array, places: Array, cost: float) -> None:
        layout, ids, (weights, means) = subproblem.layout, subproblem.ids, self._weights(subproblem)
        self._places, self._inverses, self._spent = places, [], 0.0
        self._meter.add_factorisation(cost)
        slight = weights <= SLIGHT_WEIGHT * means
        weights *= slight
        left_out = self._squares(subproblem, weights)[places]
        del weights
        weights = self._weights(subproblem)[0]
        weights *= ~slight
        for k in range(subproblem.hessian.n_coupled):
            own = weights if weights.ndim == 1 else weights[:, k].copy()
            block = layout.single_gram(ids[places], own)
            diagonal = block.diagonal() + ridge[places, 0] + left_out[:, k]
            unit = 1 / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
            block = (block * unit * unit[:, None]).astype(np.float32)
            for damping in (1e-5, 1e-3, 1.0):
                np.fill_diagonal(block, 1 + damping)
                factor, failed = spotrf(block.T)
                if not failed:
                    break
            self._inverses.append((unit, spotri(factor, overwrite_c=True)[0]))
