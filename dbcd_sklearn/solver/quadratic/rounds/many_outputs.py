"""Minimise the model by rounds of block updates, on threads and ranks.

Each rank takes all rows of a share of the columns. The shared vector is `H A d`, for the step `d`.
The method and its cost are those of `coordinate_descent.py`, with a column for each output.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import reduce
from itertools import chain
from operator import iadd

import numpy as np

from .... import theory
from ....distributed.communicator import ONE_RANK
from ....distributed.placement import split_evenly
from ....kernels.descent.output_sweeps import OutputSweeper, crowded_squares
from ....kernels.descent.sweeps import Sampler
from ....kernels.storage import outputs, passes
from ...costs import BLOCK_OVERHEAD
from ...data.layouts import LocalColumns, Whole
from ...meter import Meter
from ...objectives.row_penalty import RowPenalty
from ...rounding import SUM_ERROR, is_flat
from ...spec import Array, Settings
from ..goal import MOST_SWEEPS, Goal
from ..subproblem import Step, Subproblem
from .schedule import SLOW, STALE_ROUNDS, blocks_per_round, rounds_per_sweep

#: Sweeps over which the model is extrapolated.
_MEMORY = 5
#: Twice its diagonal bounds a softmax's Hessian, so any factor above 1 gives a step that descends.
_SOFTMAX_BOUND, _SOFTMAX_DESCENT = 2.0, 1.1
#: What a round costs besides its updates, in stored values: for each sample, and in all.
_ROUND_PER_SAMPLE, _ROUND_LATENCY = 4, 10_000
#: Threads share a sweep in which each has this many times the cost of a round to do.
_WORTH_THREADS = 8


class ManyOutputsRounds:
    """What lasts from one working set to the next."""

    def __init__(self, settings: Settings, meter: Meter, rank: int) -> None:
        self.settings, self.meter, self.sampler = settings, meter, Sampler(settings.seed, rank)
        #: How much shorter than the rule says steps have to be, under a stale exchange.
        self.damping = 1.0

    def forget(self) -> None:
        """Nothing large is kept."""

    def solve(self, subproblem: Subproblem[RowPenalty], goal: Goal) -> Step:
        starts = subproblem.penalty.starts
        local = subproblem.layout.local_columns(subproblem.ids, starts, subproblem.sizes, True)
        return Step(local.gather(_Sweeps(self, subproblem, local).run(goal)), subproblem.image)


class _Sweeps:
    """The rounds on this rank's blocks of one working set."""

    def __init__(
        self, fit: ManyOutputsRounds, subproblem: Subproblem[RowPenalty], local: LocalColumns
    ) -> None:
        self._fit, self._comm, self._total = fit, local.layout.comm, local.layout.coordinate_total
        design, hessian, penalty = local.layout.design, subproblem.hessian, subproblem.penalty
        self._penalty = penalty = penalty if local.blocks is None else penalty.take(local.blocks)
        self._start, self._gradient = subproblem.x[local.places], subproblem.gradient[local.places]
        self._frozen, lines = fit.settings.step == "eso", design.lines
        weights, shares = (
            None if part is None else local.spread(part)
            for part in (hessian.weights, hessian.probabilities)
        )
        #: The Hessian of all rows, as one process would have it.
        self._hessian = hessian.of_rows(Whole(design, ONE_RANK), weights, shares)
        self._x, self._view = self._start.copy(), np.zeros((lines.length, subproblem.x.shape[1]))
        self._sizes = penalty.block_sums(subproblem.sizes[local.places] + BLOCK_OVERHEAD)
        self._round_cost = _ROUND_PER_SAMPLE * lines.length + _ROUND_LATENCY
        diagonal = np.ones(self._view.shape) if shares is None else shares
        diagonal = diagonal if weights is None else diagonal * weights[:, None]
        #: `view . (inverse * view)` is `(A d) . H (A d)`.
        self._inverse = 1 / np.where(diagonal > 1e-200, diagonal, np.inf)
        if shares is not None:
            factor = _SOFTMAX_BOUND if self._frozen else _SOFTMAX_DESCENT
            diagonal = factor * diagonal * (1 + 1e-15 - shares)
        if penalty.n_blocks < lines.n_lines:
            curvature = crowded_squares(lines, penalty.starts, design.shift, diagonal)
        else:
            curvature = outputs.dots(lines, diagonal, design.n_threads, design.shift, None, True)
        if design.shift is not None:
            masses = np.ones(len(diagonal)) @ diagonal
            curvature[is_flat(curvature, 0 * curvature, design.shift[:, None], masses)] = 0
        if design.scale is not None:
            curvature *= design.scale[:, None] ** 2
        fit.meter.add(subproblem.sizes.sum())
        columns = design.shift, design.scale, weights, shares
        self._sweeper = OutputSweeper(lines, penalty, self._x, self._gradient, curvature, *columns)
        self._longest = max(int(self._comm.max(np.array([penalty.n_blocks]))[0]), 1)
        self._exchange = self._comm.open_exchange(self._view.size) if self._comm.stale else None
        self._xi = 1
        if self._frozen:
            xi = passes.count_blocks(lines, penalty.starts).max(initial=1)
            # A shifted column has no zeros left.
            xi = self._longest if design.shift is not None else xi
            self._xi = int(self._comm.max(np.array([xi]))[0])

    def _all_rows(self, values: Array | None) -> Array | None:
        if values is None:
            return None
        return self._comm.concatenate(values.ravel()).reshape(-1, *values.shape[1:])

    def run(self, goal: Goal) -> Array:
        meter, settings = self._fit.meter, self._fit.settings
        blocks = active = np.arange(len(self._sizes))
        (work,) = self._total(self._sizes.sum())
        # Noting a point copies the coefficients, which must cost less than a sweep.
        extrapolates = not self._frozen and 16 * self._total(len(self._x))[0] < work / 2
        adaptive = settings.working_set and not self._frozen
        before, first, last = meter.passes, 0.0, 0.0
        history: list[tuple[Array, Array]] = []
        for sweep in range(MOST_SWEEPS):
            if len(history) > _MEMORY:
                self._extrapolate(history)
                history, active = [], blocks
            moved = self._sweep(active)
            if adaptive and sweep and moved > SLOW * last and not self._exchange:
                self._focus(active, moved)
            last = moved
            self._hessian.centred(self._view)
            first, spent = first or moved, meter.passes - before
            if spent >= goal.budget or 0 <= moved <= first * goal.progress(spent) ** 2:
                break
            first = max(first, 0.0)
            if extrapolates:
                history.append((self._x.copy(), self._view.copy()))
            if adaptive and sweep:
                active = active[self._sweeper.moved[active] > 0]
        return self._x

    def _focus(self, blocks: Array, moved: float) -> None:
        """Sweep again the blocks that moved most for their size, for as long as that pays.

        Late in a fit most of the error sits in a few nearly parallel columns.
        """
        (whole,), spent = self._total(self._sizes[blocks].sum()), 0.0
        hot = blocks[self._sweeper.moved[blocks] > 2 * moved / whole * self._sizes[blocks]]
        (work,) = self._total(self._sizes[hot].sum())
        work += _ROUND_LATENCY / 5 if self._comm.size == 1 else self._round_cost
        while (spent := spent + work) < whole:
            if not self._sweep(hot) > moved * work / whole / 2:
                break

    def _objective(self, x: Array, view: Array) -> float:
        """The model, less its value at the start."""
        step = x - self._start
        own = np.vdot(self._gradient, step) + self._penalty.change(self._start, step)
        shared = np.vdot(view, self._inverse * view) / 2 if self._comm.rank == 0 else 0.0
        return self._total(own + shared)[0]

    def _extrapolate(self, history: list[tuple[Array, Array]]) -> None:
        """Anderson's method: the mix of the last points whose steps cancel best, if it is lower."""
        points, views = (np.array(part) for part in zip(*history, strict=True))
        steps = (np.diff(views, axis=0) * np.sqrt(self._inverse)).reshape(_MEMORY, -1)
        gram = steps @ steps.T
        gram += np.eye(_MEMORY) * (1e-12 * gram.trace() + 1e-300)
        mix = np.linalg.solve(gram, np.ones(_MEMORY))
        mix = self._comm.broadcast(mix / mix.sum())
        x, view = np.tensordot(mix, points[1:], 1), np.tensordot(mix, views[1:], 1)
        if self._objective(x, view) < self._objective(self._x, self._view):
            self._x[:], self._view[:] = x, view

    def _plan(self, blocks: Array) -> tuple[int, int, int]:
        """The workers of this rank, the blocks of a round, and the rounds of a sweep."""
        settings, comm, tau = self._fit.settings, self._comm, self._fit.settings.tau
        most = max(int(comm.max(np.array([len(blocks)]))[0]), 1)
        work, n_workers = self._total(self._sizes[blocks].sum(), settings.n_threads)
        ratio = work / n_workers / self._round_cost
        if not isinstance(tau, str):
            count = blocks_per_round(tau, self._longest)
        elif self._frozen:
            best = theory.optimal_tau(self._longest, self._xi, comm.size, ratio / self._longest)
            count = blocks_per_round(max(round(best), 1), self._longest)
        elif comm.size == 1 and (ratio < _WORTH_THREADS or n_workers == 1):
            return 1, most, 1
        else:
            n_rounds = rounds_per_sweep(work, int(n_workers), self._round_cost, False)
            count = blocks_per_round(1 / n_rounds, most)
        return min(settings.n_threads, count), count, -(-most // count)

    def _rounds(self, blocks: Array, count: int, n_rounds: int) -> Iterator[Array]:
        sampler = self._fit.sampler
        if self._frozen:
            # The theorem needs equal shares, so short ones are padded with empty blocks.
            pool = np.arange(self._longest)
            for _ in range(n_rounds):
                drawn = sampler.draw(pool, count)
                yield drawn[drawn < len(blocks)]
            return
        if self._fit.settings.selection == "random":
            blocks = sampler.draw(blocks.copy(), len(blocks))
        yield from np.array_split(blocks, n_rounds)

    def _sweep(self, blocks: Array) -> float:
        """Step once on these blocks. Returns how far they moved, or -1 if that was undone."""
        comm, meter = self._comm, self._fit.meter
        n_workers, count, n_rounds = self._plan(blocks)
        (all_workers,) = self._total(n_workers)
        meter.method, meter.tau, stiffness = self._fit.settings.step, count, 1.0
        if self._frozen:
            meter.beta = stiffness = float(
                theory.eso_beta(self._xi, count, self._longest, comm.size)
            )
        elif self._exchange:
            # With no line search, each worker allows for all others making the same changes.
            stiffness = all_workers
        self._work, kept = 0, True
        if self._exchange:
            kept = self._stale_rounds(
                blocks, n_workers, count, n_rounds, stiffness * self._fit.damping
            )
        else:
            for part in self._rounds(blocks, count, n_rounds):
                if all_workers == 1 and not self._frozen:
                    self._work += self._sweeper.sweep(part, np.array([0, len(part)]), self._view)
                else:
                    self._round(part, n_workers, stiffness)
            meter.add_rounds(n_rounds, all_workers)
        moved, work = self._total(self._sweeper.moved[blocks].sum(), self._work)
        meter.add(work)
        meter.calls += 4
        return moved if kept else -1.0

    def _propose(self, blocks: Array, n_workers: int, stiffness: float) -> Array:
        """Step on these blocks, and return the change that this makes to the shared vector."""
        bounds, shape = split_evenly(self._sizes[blocks], np.zeros(n_workers)), self._view.shape
        if self._frozen:
            views = np.zeros((n_workers, *shape))
            self._work += self._sweeper.sweep(blocks, bounds, views, stiffness, self._view)
            return views.sum(axis=0)
        views = np.broadcast_to(self._view, (n_workers, *shape)).copy()
        self._work += self._sweeper.sweep(blocks, bounds, views, stiffness, alone=False)
        views -= self._view
        change = reduce(iadd, views)
        return change if stiffness == 1 else change / stiffness

    def _round(self, blocks: Array, n_workers: int, stiffness: float) -> None:
        comm, sweeper = self._comm, self._sweeper
        change = comm.sum(self._propose(blocks, n_workers, stiffness))
        if not self._frozen:
            # The line search takes the penalty's chord, which lies above it.
            scaled = change * self._inverse
            slope, curvature = comm.broadcast(
                np.array([np.vdot(scaled, v) for v in (self._view, change)])
            )
            slope += self._total(sweeper.slope[blocks].sum())[0]
            # A whole step lands exactly on zeros, which is worth a little less descent.
            if -slope < 0.6 * curvature:
                length = max(-slope, 0.0) / (curvature or math.inf)
                rows = self._penalty.coordinates(blocks)
                self._x[rows] += (1 - length) * (sweeper.previous[rows] - self._x[rows])
                change *= length
        self._view += change

    def _stale_rounds(
        self, blocks: Array, n_workers: int, count: int, n_rounds: int, stiffness: float
    ) -> bool:
        """Run rounds without waiting for each other, then drain. False if they were undone."""
        exchange, view = self._exchange, self._view.reshape(-1)
        assert exchange is not None
        n_sweeps = math.ceil(STALE_ROUNDS * exchange.delay / n_rounds) or 1
        rounds = chain.from_iterable(self._rounds(blocks, count, n_rounds) for _ in range(n_sweeps))

        def receive(change: Array) -> None:
            np.add(view, change, out=view)

        def compute() -> Array:
            change = self._propose(next(rounds), n_workers, stiffness).reshape(-1)
            receive(change)
            return change

        saved = self._x.copy(), self._view.copy()
        objective = self._objective(*saved)
        exchange.run(n_sweeps * n_rounds, compute, receive)
        self._fit.meter.add_rounds(n_sweeps * n_rounds, n_workers * self._comm.size)
        slack = SUM_ERROR * abs(objective)
        if self._objective(self._x, self._view) <= objective + slack or not exchange.delay:
            return True
        self._x[:], self._view[:] = saved
        self._fit.damping *= 2
        return False
