"""Minimise the model by rounds of block updates, on threads and ranks.

Each rank takes all rows of a share of the columns. The shared vector is `H A d`, for the step `d`.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import reduce
from itertools import chain
from operator import iadd

import numpy as np

from ... import theory
from ...distributed.communicator import Communicator
from ...distributed.placement import split_evenly
from ...kernels.descent.output_sweeps import OutputSweeper, crowded_squares
from ...kernels.descent.sweeps import Sampler
from ...kernels.losses import output_rows
from ...kernels.storage import outputs, passes
from ...kernels.storage.lines import Lines
from ..costs import BLOCK_OVERHEAD
from ..data.design import Design
from ..data.layouts.rows import Mover
from ..methods.goal import MOST_SWEEPS, Goal
from ..methods.rounds.schedule import SLOW, STALE_ROUNDS, blocks_per_round, rounds_per_sweep
from ..spec import Array, Settings
from .columns import agreed, total
from .model import Model

#: Sweeps over which the model is extrapolated.
_MEMORY = 5
#: Twice its diagonal bounds a softmax's Hessian, so any factor above 1 gives a step that descends.
_SOFTMAX_BOUND, _SOFTMAX_DESCENT = 2.0, 1.1
#: What a round costs besides its updates, in stored values: for each sample, and in all.
_ROUND_PER_SAMPLE, _ROUND_LATENCY = 4, 10_000
#: Threads share a sweep in which each has this many times the cost of a round to do.
_WORTH_THREADS = 8


class Rounds:
    """What lasts from one working set to the next."""

    def __init__(self, settings: Settings, comm: Communicator) -> None:
        self.settings, self.comm, self.sampler = settings, comm, Sampler(settings.seed, comm.rank)
        #: How much shorter than the rule says steps have to be, under a stale exchange.
        self.damping = 1.0
        self._mover: Mover | None = None

    def share(self, model: Model) -> tuple[Array, Lines]:
        """This rank's blocks and their whole columns. A column travels when it is first needed."""
        columns, terms, comm = model.columns, model.terms, self.comm
        if comm.size == 1:
            return np.arange(len(terms.l1)), columns.lines
        if self._mover is None:
            shape = columns.matrix.n_rows, columns.matrix.n_columns
            self._mover = Mover(Design(columns.matrix, columns.n_threads, *shape), comm, comm.size)
        blocks = self._mover.own_blocks(columns.ids, terms.starts, columns.sizes)
        return blocks, self._mover.whole(columns.ids[terms.rows(blocks)]).lines

    def solve(self, model: Model, goal: Goal) -> Array:
        blocks, lines = self.share(model)
        if self.comm.size == 1:
            return _Descent(self, model, lines).run(goal)
        rows, x = model.terms.rows(blocks), np.zeros(model.x.shape)
        own = Model(
            model.columns.take(rows),
            model.loss,
            model.terms.take(blocks),
            model.x[rows],
            model.gradient[rows],
        )
        x[rows] = _Descent(self, own, lines).run(goal)
        return self.comm.sum(x)


class _Descent:
    """The rounds on one working set. `model` has this rank's blocks."""

    def __init__(self, fit: Rounds, model: Model, lines: Lines) -> None:
        self._fit, self._model, self._comm = fit, model, fit.comm
        columns, terms, loss, settings = model.columns, model.terms, model.loss, fit.settings
        self._frozen = settings.step == "eso"
        self._weights = self._all_rows(loss.targets.weight)
        self._shares = self._all_rows(loss.probabilities)
        self._x, self._view = model.x.copy(), np.zeros((lines.length, model.x.shape[1]))
        self._sizes = terms.per_block(columns.sizes + BLOCK_OVERHEAD)
        self._round_cost = _ROUND_PER_SAMPLE * lines.length + _ROUND_LATENCY
        bends = np.ones(self._view.shape) if self._shares is None else self._shares
        bends = bends if self._weights is None else bends * self._weights[:, None]
        #: `view . (inverse * view)` is `(A d) . H (A d)`.
        self._inverse = 1 / np.where(bends > 1e-200, bends, np.inf)
        if self._shares is not None:
            factor = _SOFTMAX_BOUND if self._frozen else _SOFTMAX_DESCENT
            bends = factor * bends * (1 + 1e-15 - self._shares)
        if len(terms.l1) < lines.n_lines:
            curvature = crowded_squares(lines, terms.starts, columns.shift, bends)
        else:
            curvature = outputs.dots(lines, bends, columns.n_threads, columns.shift, None, True)
        if columns.scale is not None:
            curvature *= columns.scale[:, None] ** 2
        columns.meter.add(total(self._comm, columns.nnz)[0])
        self._sweeper = OutputSweeper(
            lines,
            terms,
            self._x,
            model.gradient,
            curvature,
            columns.shift,
            columns.scale,
            self._weights,
            self._shares,
        )
        self._longest = max(int(self._comm.max(np.array([len(terms.l1)]))[0]), 1)
        self._exchange = self._comm.open_exchange(self._view.size) if self._comm.stale else None
        self._xi = 1
        if self._frozen:
            xi = passes.count_blocks(lines, terms.starts).max(initial=1)
            # A shifted column has no zeros left.
            xi = self._longest if columns.shift is not None else xi
            self._xi = int(self._comm.max(np.array([xi]))[0])

    def _all_rows(self, values: Array | None) -> Array | None:
        if values is None:
            return None
        return self._comm.concatenate(values.ravel()).reshape(-1, *values.shape[1:])

    def run(self, goal: Goal) -> Array:
        meter, settings = self._model.columns.meter, self._fit.settings
        blocks = active = np.arange(len(self._sizes))
        (work,) = total(self._comm, self._sizes.sum())
        # Noting a point copies the coefficients, which must cost less than a sweep.
        extrapolates = not self._frozen and 16 * total(self._comm, len(self._x))[0] < work / 2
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
            if self._model.loss.targets.free_intercept:
                step = self._model.loss.inverse_mass @ (np.ones(len(self._view)) @ self._view)
                self._view -= self._curve(self._comm.broadcast(step))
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
        (whole,), spent = total(self._comm, self._sizes[blocks].sum()), 0.0
        hot = blocks[self._sweeper.moved[blocks] > 2 * moved / whole * self._sizes[blocks]]
        (work,) = total(self._comm, self._sizes[hot].sum())
        work += _ROUND_LATENCY / 5 if self._comm.size == 1 else self._round_cost
        while (spent := spent + work) < whole:
            if not self._sweep(hot) > moved * work / whole / 2:
                break

    def _curve(self, step: Array) -> Array:
        """`H` times a change that all rows share."""
        if self._shares is None:
            return step if self._weights is None else np.outer(self._weights, step)
        change = np.tile(step, (len(self._view), 1))
        n_threads = self._model.columns.n_threads
        return output_rows.softmax_curve(self._shares, self._weights, change, n_threads)

    def _objective(self, x: Array, view: Array) -> float:
        """The model, less its value at the start."""
        model, step = self._model, x - self._model.x
        own = np.vdot(model.gradient, step) + model.terms.change(model.x, step)
        shared = np.vdot(view, self._inverse * view) / 2 if self._comm.rank == 0 else 0.0
        return total(self._comm, own + shared)[0]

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
        work, n_workers = total(comm, self._sizes[blocks].sum(), settings.n_threads)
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
        comm, meter = self._comm, self._model.columns.meter
        n_workers, count, n_rounds = self._plan(blocks)
        (all_workers,) = total(comm, n_workers)
        meter.method, meter.tau, boost = self._fit.settings.step, count, 1.0
        if self._frozen:
            meter.beta = boost = float(theory.eso_beta(self._xi, count, self._longest, comm.size))
        elif self._exchange:
            # With no line search, each worker allows for all others making the same changes.
            boost = all_workers
        self._work, kept = 0, True
        if self._exchange:
            kept = self._stale_rounds(blocks, n_workers, count, n_rounds, boost * self._fit.damping)
        else:
            for part in self._rounds(blocks, count, n_rounds):
                if all_workers == 1 and not self._frozen:
                    self._work += self._sweeper.sweep(part, np.array([0, len(part)]), self._view)
                else:
                    self._round(part, n_workers, boost)
            meter.exchanges += n_rounds
        moved, work = total(comm, self._sweeper.moved[blocks].sum(), self._work)
        meter.add(work)
        return moved if kept else -1.0

    def _propose(self, blocks: Array, n_workers: int, boost: float) -> Array:
        """Step on these blocks, and return the change that this makes to the shared vector."""
        bounds, shape = split_evenly(self._sizes[blocks], np.zeros(n_workers)), self._view.shape
        if self._frozen:
            views = np.zeros((n_workers, *shape))
            self._work += self._sweeper.sweep(blocks, bounds, views, boost, self._view)
            return views.sum(axis=0)
        views = np.broadcast_to(self._view, (n_workers, *shape)).copy()
        self._work += self._sweeper.sweep(blocks, bounds, views, boost, alone=False)
        views -= self._view
        change = reduce(iadd, views)
        return change if boost == 1 else change / boost

    def _round(self, blocks: Array, n_workers: int, boost: float) -> None:
        comm, sweeper = self._comm, self._sweeper
        change = comm.sum(self._propose(blocks, n_workers, boost))
        if not self._frozen:
            # The line search takes the penalty's chord, which lies above it.
            scaled = change * self._inverse
            slope, bend = agreed(comm, np.vdot(scaled, self._view), np.vdot(scaled, change))
            slope += total(comm, sweeper.slope[blocks].sum())[0]
            # A whole step lands exactly on zeros, which is worth a little less descent.
            if -slope < 0.6 * bend:
                length = max(-slope, 0.0) / (bend or math.inf)
                rows = self._model.terms.rows(blocks)
                self._x[rows] += (1 - length) * (sweeper.previous[rows] - self._x[rows])
                change *= length
        self._view += change

    def _stale_rounds(
        self, blocks: Array, n_workers: int, count: int, n_rounds: int, boost: float
    ) -> bool:
        """Run rounds without waiting for each other, then drain. False if they were undone."""
        exchange, view = self._exchange, self._view.reshape(-1)
        assert exchange is not None
        n_sweeps = math.ceil(STALE_ROUNDS * exchange.delay / n_rounds) or 1
        rounds = chain.from_iterable(self._rounds(blocks, count, n_rounds) for _ in range(n_sweeps))

        def receive(change: Array) -> None:
            np.add(view, change, out=view)

        def compute() -> Array:
            change = self._propose(next(rounds), n_workers, boost).reshape(-1)
            receive(change)
            return change

        saved = self._x.copy(), self._view.copy()
        objective = self._objective(*saved)
        exchange.run(n_sweeps * n_rounds, compute, receive)
        self._model.columns.meter.exchanges += n_sweeps * n_rounds
        slack = 1e-14 * self._model.loss.value
        if self._objective(self._x, self._view) <= objective + slack or not exchange.delay:
            return True
        self._x[:], self._view[:] = saved
        self._fit.damping *= 2
        return False
