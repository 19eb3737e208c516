"""Solve a working set by sweeps of block updates, on threads and ranks. This is the main loop.

The method is that of Marecek, Richtarik and Takac, "Distributed block coordinate descent for
minimizing partially separable functions". A sweep reads the working set once, and each of its
rounds sums one vector as long as the shared entries.
"""

from __future__ import annotations

import math

import numpy as np

from ....kernels.descent.sweeps import Sampler
from ...costs import BLOCK_OVERHEAD, SWEEP_OVERHEAD
from ...meter import Meter
from ...spec import Settings
from ..goal import LONGEST_EFFORT, MOST_SWEEPS, Goal
from ..subproblem import Step, Subproblem
from .momentum import Momentum
from .schedule import SHRINK, SLOW
from .step_rules import Search
from .workers import RoundsMemory, Swept, Workers

#: A block is swept again if it moved this many times the mean for its size.
HOT = 2
#: Sweeps stop for a check after this many passes, if those are `SWEEPING_VALUES` too.
SWEEPING_PASSES = 30
#: Below this many values, an early check saves nothing.
SWEEPING_VALUES = 1e8


class Rounds:
    def __init__(self, settings: Settings, meter: Meter, rank: int) -> None:
        self._settings, self._meter = settings, meter
        self._memory = RoundsMemory(Sampler(settings.seed, rank))

    def forget(self) -> None:
        """Nothing large is kept."""

    def workers(self, subproblem: Subproblem) -> Workers:
        return Workers(subproblem, self._settings, self._meter, self._memory)

    def solve(self, subproblem: Subproblem, goal: Goal) -> Step:
        workers, working_set = self.workers(subproblem), self._settings.working_set
        active = _ActiveBlocks(workers, subproblem, shrinks=working_set and not workers.rule.frozen)
        # Without a working set, the paper's rule runs just as the paper has it.
        momentum = Momentum(workers) if working_set or not workers.rule.frozen else None
        stopping = _Stopping(goal._replace(final=max(goal.final, workers.resolution)), self._meter)
        while True:
            swept = active.sweep()
            if stopping.is_due(swept):
                return workers.result()
            active.shrink(swept)
            if subproblem.x.ndim == 2:
                workers.project()
            if momentum and momentum.follow(swept):
                active.restore()


class _Stopping:
    """Ends the sweeps when they have met their goal or spent their budget."""

    def __init__(self, goal: Goal, meter: Meter) -> None:
        self._goal, self._meter, self._start = goal, meter, meter.passes
        self._first_move, self._n_sweeps = 0.0, 0
        # Short rounds are slow, and observers and checkpoints wait for the next check.
        self._effort_left = max(goal.budget * meter.pass_size, LONGEST_EFFORT)

    def is_due(self, swept: Swept) -> bool:
        spent = self._meter.passes - self._start
        self._n_sweeps += 1
        self._effort_left -= swept.work + swept.overhead
        long = spent >= SWEEPING_PASSES and spent * self._meter.pass_size >= SWEEPING_VALUES
        if spent >= self._goal.budget or self._effort_left <= 0 or long:
            return True
        if self._n_sweeps == MOST_SWEEPS or swept.undone:
            return self._n_sweeps == MOST_SWEEPS
        self._first_move = self._first_move or swept.moved
        return not swept.moved > self._first_move * self._goal.progress(spent) ** 2


class _ActiveBlocks:
    """This rank's blocks that are still worth sweeping."""

    def __init__(self, workers: Workers, subproblem: Subproblem, shrinks: bool) -> None:
        self._workers, self._shrinks = workers, shrinks
        self._blocks, self._last_move = np.arange(workers.penalty.n_blocks), math.inf
        #: In dense least squares every step disturbs all other blocks, so none stays hot.
        squares = subproblem.true_loss is not None and subproblem.true_loss[0].quadratic
        self._focuses = workers.layout.design.matrix.sparse or not squares

    def sweep(self) -> Swept:
        workers, rule, meter = self._workers, self._workers.rule, self._workers.meter
        workers.plan(self._blocks)
        meter.method, meter.tau, meter.beta = rule.name, rule.tau, rule.beta
        return workers.sweep(self._blocks)

    def restore(self) -> None:
        """Take back the dropped blocks, which need not rest at an earlier point."""
        self._blocks = np.arange(self._workers.penalty.n_blocks)

    def shrink(self, swept: Swept) -> None:
        """Drop the blocks that rest firmly on a kink or a bound."""
        workers = self._workers
        if not self._shrinks or swept.undone:
            return
        slack = workers.iterate.slack[self._blocks]
        self._blocks = self._blocks[slack <= swept.longest / SHRINK]
        slow = swept.moved > SLOW * self._last_move
        if workers.rule.searches and self._focuses and (workers.rule.alone or slow):
            self._sweep_the_hottest(swept)
        self._last_move = swept.moved

    def _sweep_the_hottest(self, swept: Swept) -> None:
        """Sweep again the blocks that moved most for their size, for as long as that pays.

        Late in a fit most of the error sits in a few nearly parallel columns. An L1 logistic
        model of imdb takes 37 passes with these sweeps, and 324 without.
        """
        workers, blocks, rate = self._workers, self._blocks, swept.moved / max(swept.work, 1)
        costs = workers.sizes[blocks] + BLOCK_OVERHEAD
        hot = blocks[workers.iterate.moved[blocks] > HOT * rate * costs]
        work, spent = workers.plan(hot), 0.0
        assert isinstance(workers.rule, Search)
        for _ in range(MOST_SWEEPS if work and workers.rule.worth_a_sweep(work) else 0):
            again = workers.sweep(hot)
            spent += again.work + SWEEP_OVERHEAD
            if not again.moved > rate * again.work / HOT or spent > swept.work / 2:
                break
