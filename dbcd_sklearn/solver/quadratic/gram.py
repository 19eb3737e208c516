"""Solve a working set through its Gram matrix: cheap sweeps, then exact solves on the support.

It wins on tall, dense or ill-conditioned data. Ranks keep their rows and sum the matrix.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import eigvalsh
from scipy.linalg.lapack import dpotrs

from ...distributed.communicator import ONE_RANK, Communicator
from ...kernels.descent.dense_model import FACTOR_SPEED, DenseModel
from ..costs import BLAS_SPEED, SPARSE_PRODUCT, SWEEP_OVERHEAD, cholesky_cost
from ..data.design import Design
from ..data.size import Size
from ..meter import FACTORISATION_PASSES, Meter
from ..objectives.hessian import Hessian
from ..spec import Array, Settings, by_row
from ..squares import ridge_factor, shares_factor
from .goal import LEAST_PROGRESS, LONGEST_EFFORT, Goal
from .rounds.curvature import block_cells
from .subproblem import Step, Subproblem

#: A Gram matrix up to this side stays in the cache.
CACHED_GRAM = 256
#: A typical step sweeps the matrix this many times, or thrice that with many outputs.
GRAM_SWEEPS = 10
#: A sweep of it does this many multiplications for each value of work.
GRAM_SPEED = BLAS_SPEED / FACTOR_SPEED
#: For this many passes, and the work of a matrix that is not kept, a step goes on beyond its goal.
#: That may save the next one.
CHEAP_SOLVE = 0.25
#: Above this side a dense Gram matrix is built sooner in float32.
SINGLE_GRAM = 256
#: Such a matrix serves this many steps before it is built exactly.
SINGLE_GRAM_USES = 4


def gram_cost(size: Size, height: int, n: int, n_new: int, new: float, stored: float) -> float:
    """The work to add `n_new` of `n` columns, which store `new` of their `stored` values."""
    if not n_new:
        return 0.0
    if size.sparse:
        product = SPARSE_PRODUCT if n > CACHED_GRAM else 1
        in_tiles = height * (n + n_new * (n - n_new / 2) / BLAS_SPEED)
        return size.pass_size + min(product * new * (stored - new / 2) / max(height, 1), in_tiles)
    return stored + n_new * (stored - new / 2) / BLAS_SPEED


class DenseCurvature:
    def __init__(self, hessian: Array, outputs: tuple[int, ...] = ()) -> None:
        self._hessian, self._outputs = hessian, outputs

    def diagonal(self) -> Array:
        return np.multiply.outer(self._hessian.diagonal(), np.ones(self._outputs))

    def blocks(self, starts: Array, offsets: Array) -> Array:
        return self._hessian[block_cells(starts, offsets)]

    def largest_eigenvalue(self, start: int, stop: int) -> float:
        return float(eigvalsh(self._hessian[start:stop, start:stop])[-1])


class GramMethod:
    def __init__(self, size: Size, settings: Settings, meter: Meter, home: int) -> None:
        """`home` is the rank that solves the models."""
        self._size, self._meter, self._home = size, meter, home
        self._given = settings.precompute if isinstance(settings.precompute, np.ndarray) else None
        self._first, self._single_uses = True, 0
        self._built: tuple[Hessian, Array, list[Array]] | None = None
        self._seed = settings.seed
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
        self._single_uses, self._built = 0, None
        self._hessian = np.empty((0, 0))

    def _known(self, subproblem: Subproblem) -> Array:
        """The places in the kept matrix of the leading coordinates, after `arrange`."""
        n = len(self._ids)
        if n == 0 or np.array_equal(self._ids, subproblem.ids[:n]):
            return np.arange(n)
        marks = np.zeros(subproblem.layout.design.n_coordinates, dtype=bool)
        marks[subproblem.ids] = True
        return marks[self._ids].nonzero()[0]

    def build_cost(self, subproblem: Subproblem) -> float:
        """The work to complete the matrix, in stored values."""
        sizes = subproblem.sizes
        new = sizes[len(self._known(subproblem)) :]
        counts = subproblem.layout.height, len(sizes), len(new)
        cost = gram_cost(self._size, *counts, float(new.sum()), float(sizes.sum()))
        cost /= 1 + _is_rounded(subproblem)
        return cost + subproblem.hessian.gram_work(len(sizes))

    def side(self, subproblem: Subproblem) -> int:
        return len(subproblem.ids)

    def costs(self, subproblem: Subproblem) -> tuple[float, float]:
        """The work of building the matrix, and of a step with it."""
        n, width = self.side(subproblem), subproblem.n_outputs // subproblem.hessian.n_coupled
        sweeps = GRAM_SWEEPS * n * n * (1 if width == 1 else 3 * width) / GRAM_SPEED
        return self.build_cost(subproblem), cholesky_cost(n) / 2 + sweeps

    def _build_single(self, subproblem: Subproblem) -> Array | None:
        """A fit's first large matrix in float32; or that of a single Newton step.

        It only steers the steps: every check takes the true gradient, so the next step corrects
        the error of the last. If a few steps do not finish the fit, it is built again exactly.
        """
        large = len(subproblem.ids) > SINGLE_GRAM and not self._size.sparse
        # Steps on a set that may still grow would soon use up such a matrix.
        whole = 2 * len(subproblem.ids) > self._size.n_features
        first = self._first and (whole or not len(self._ids))
        self._first &= not large
        if not (large and (first if subproblem.constant_curvature else _is_rounded(subproblem))):
            return None
        self._meter.add_sum()
        self._single_uses = int(subproblem.constant_curvature)
        return subproblem.layout.single_gram(subproblem.ids, subproblem.weights)

    def _build(self, subproblem: Subproblem) -> Array:
        ids, design = subproblem.ids, subproblem.layout.design
        if self._given is not None:
            scale = np.ones(len(ids)) if design.scale is None else design.scale[ids]
            return self._given[np.ix_(ids, ids)] * np.outer(scale, scale)
        if _parts_means(subproblem):
            self._meter.add_factorisation(self.build_cost(subproblem))
            assert design.offset is not None and design.shift is not None
            centred = subproblem.layout.with_offset(design.offset - design.shift)
            return centred.gram(ids, subproblem.weights)
        if self._single_uses >= SINGLE_GRAM_USES:
            self.forget()
        self._meter.add_factorisation(self.build_cost(subproblem))
        known, hessian = self._known(subproblem), self._hessian
        n, n_known = len(ids), len(known)
        if n_known < len(hessian):
            hessian = hessian[known].take(known, axis=1)
        if 2 * n_known < n and (single := self._build_single(subproblem)) is not None:
            hessian = single
        elif n and not subproblem.hessian.is_diagonal:
            hessian = subproblem.hessian.gram(ids)
            self._meter.add_sum()
        elif n_known < n:
            corner = hessian
            hessian = panel = subproblem.layout.gram(ids, subproblem.weights, n_known)
            self._meter.add_sum()
            if n_known:
                hessian = np.empty((n, n))
                hessian[:n_known, :n_known], hessian[n_known:] = corner, panel
                hessian[:n_known, n_known:] = panel[:, :n_known].T
        self._single_uses += bool(self._single_uses)
        if subproblem.constant_curvature:
            self._blocks, self._ids, self._hessian = subproblem.blocks, ids, hessian
        return hessian

    def solve(self, subproblem: Subproblem, goal: Goal) -> Step:
        # The two solves of an interior-point step share their matrix and its factor.
        if self._built is None or self._built[0] is not subproblem.hessian:
            self._built = None
            self._built = subproblem.hessian, self._build(subproblem), []
        x, (_, hessian, factors) = subproblem.x.copy(), self._built
        self._descend(
            subproblem, subproblem.penalty, hessian, x, subproblem.gradient, goal, factors
        )
        return Step(x, subproblem.image)

    def _descend(
        self,
        subproblem: Subproblem,
        penalty: Any,
        hessian: Array,
        x: Array,
        gradient: Array,
        goal: Goal,
        factors: list[Array],
    ) -> None:
        """Minimise the quadratic that has this gradient at `x`, plus the penalty, in place.

        `factors` keeps the Cholesky factor, if one will do.
        """
        meter, layout, comm, work = self._meter, subproblem.layout, subproblem.layout.comm, 0.0
        meter.method, meter.tau, meter.beta = "gram", subproblem.penalty.n_blocks, None
        stages = self._stages(subproblem, goal)
        direct = subproblem.smooth and subproblem.penalty.strengths.all()
        # One rank decides, so that ranks on different processors cannot drift apart.
        team = comm if direct and shares_factor(comm, len(x)) else ONE_RANK
        works = len(x) > 0 and (team is comm or comm.rank == self._home)
        comm.line_up()
        if works and direct:
            work = cholesky_cost(len(x)) * (not factors)
            system = hessian, penalty.per_coordinate(penalty.strengths), team
            if _parts_means(subproblem):
                _solve_around_means(layout.design, *system, x, gradient, factors)
            else:
                _solve_smooth(*system, x, gradient, factors)
        elif works:
            # Along a flat column the gradient is only rounding error.
            gradient = gradient * by_row(hessian.diagonal() > 0, x) if x.ndim == 2 else gradient
            prox = penalty.prox(DenseCurvature(hessian, x.shape[1:]))
            seed = self._seed if subproblem.shuffle else None
            newton = partial(penalty.solve_on_support, hessian)
            model = DenseModel(hessian, prox, x, gradient, seed, newton)
            for progress, most in stages:
                x[:] = model.descend(progress, most * GRAM_SPEED)
            work = model.work / GRAM_SPEED
        if team is not comm:
            found = comm.broadcast(np.append(x, work), self._home)
            x[:], work = found[:-1].reshape(x.shape), float(found[-1])
        meter.add_factorisation(work)

    def _stages(self, subproblem: Subproblem, goal: Goal) -> list[tuple[float, float]]:
        """The progress that ends the step, for as long as it has taken no more than some work."""
        one_pass = self._meter.pass_size * self._meter.breadth
        # Only the very end of `max_iter` cuts this work short.
        budget = goal.budget * one_pass
        budget = budget if self._meter.left <= FACTORISATION_PASSES else max(budget, LONGEST_EFFORT)
        cheap = CHEAP_SOLVE * one_pass + SWEEP_OVERHEAD + self.build_cost(subproblem)
        return [
            (LEAST_PROGRESS, min(cheap, budget)),
            (goal.final, min(goal.effort * one_pass + cheap, budget)),
            (goal.progress(goal.effort), budget),
        ]


def _solve_smooth(
    hessian: Array,
    ridge: Array,
    team: Communicator,
    x: Array,
    gradient: Array,
    factors: list[Array],
) -> None:
    """Take Newton's step under a ridge, in place."""
    if not factors:
        factors.append(ridge_factor(hessian, ridge, team))
    # Along a flat column the gradient is only rounding error.
    slope = gradient * by_row(hessian.diagonal() > 0, x) + by_row(ridge, x) * x
    x -= dpotrs(factors[0], slope, 1)[0]


def _is_rounded(subproblem: Subproblem) -> bool:
    """Whether a matrix that serves one step is built in float32."""
    large = len(subproblem.ids) > SINGLE_GRAM and not subproblem.layout.design.matrix.sparse
    return large and subproblem.steers and subproblem.hessian.is_diagonal


def _parts_means(subproblem: Subproblem) -> bool:
    ridge = subproblem.smooth and subproblem.penalty.strengths.all()
    return bool(ridge and subproblem.layout.design.restored)


def _solve_around_means(
    design: Design,
    hessian: Array,
    ridge: Array,
    team: Communicator,
    x: Array,
    gradient: Array,
    factors: list[Array],
) -> None:
    """Do as `_solve_smooth`, from the Gram matrix of the columns without their large means.

    With the means, that matrix would round the ridge away. So the last unknown becomes the
    prediction at the means, and the constant's own ridge a term of rank one.
    """
    assert design.offset is not None
    means = design.offset * (1.0 if design.scale is None else design.scale) / design.offset[-1]
    means[-1] = -1
    if not factors:
        system = hessian + ridge[-1] * np.outer(means, means)
        factors.append(ridge_factor(system, np.append(ridge[:-1], 0), team))
    slope = gradient + ridge * x
    slope[:-1] -= means[:-1] * slope[-1]
    step = dpotrs(factors[0], slope, 1)[0]
    step[-1] = -means @ step
    x -= step
