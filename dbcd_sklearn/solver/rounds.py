"""Solve a working set by rounds of block updates, on threads and ranks. This is the engine."""

from __future__ import annotations

import math
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..distributed.communicator import Exchange
from ..kernels.prox import Prox
from ..kernels.sweeps import HEADER, Sampler, Sweeper
from .extrapolation import Extrapolation
from .metric import Metric, Moments
from .share import MovedShare, Mover, Share
from .spec import Array, Settings
from .step_rules import Eso, Search
from .subproblem import Goal, Meter, Step, Subproblem
from .true_gradient import TrueGradient

#: The most sweeps between two checks of the gap.
_MOST_SWEEPS = 1000
#: A sweep that moves more than this, relative to the one before, shows slow progress.
_SLOW = 0.15
#: What Python adds to a sweep, in stored values.
_SWEEP_OVERHEAD = 20_000


class Rounds:
    """What lasts from one working set to the next."""

    def __init__(self, settings: Settings, meter: Meter, rank: int) -> None:
        self.settings, self.meter = settings, meter
        self.sampler = Sampler(settings.seed, rank)
        #: How much shorter than the rule says steps have to be, under a stale exchange.
        self.damping = 1.0
        self._mover: Mover | None = None
        self._moments: Moments | None = None
        self._damped: tuple[Array, Moments] | None = None

    def prepare(self, subproblem: Subproblem) -> Descent:
        design = subproblem.design
        if design.comm.size == 1 or design.splits_coordinates:
            share = Share(subproblem)
        else:
            self._mover = self._mover or Mover(design)
            share = MovedShare(subproblem, self._mover)
        if self._moments is None or not subproblem.constant:
            self._moments = Moments(design.n_coordinates)
        weights = None if subproblem.weights is None else share.spread(subproblem.weights)
        squares, lift, work = self._moments.of(share.columns, share.ids, weights)
        if subproblem.centred:
            share.centre(lift / -(share.columns.mass(weights) or 1.0))
        metric = Metric(share.columns, weights, squares, lift)
        self.meter.add(design.total(work))
        return Descent(self, subproblem, share, metric)

    def damped(self, subproblem: Subproblem, share: Share, metric: Metric, rule: Search) -> Metric:
        """The metric of the workers' views. It is set by the first working set, and kept."""
        columns, work = share.columns, 0
        if self._damped is None:
            self._damped = rule.damped_weights(metric), Moments(subproblem.design.n_coordinates)
            work = columns.lines.nnz
        weights, moments = self._damped
        squares, lift, more = moments.of(columns, share.ids, weights)
        self.meter.add(columns.total(work + more))
        return Metric(columns, weights, squares, lift)

    def solve(self, subproblem: Subproblem, goal: Goal) -> Step:
        return self.prepare(subproblem).run(goal)


class Iterate(NamedTuple):
    """What the sweeps update."""

    x: Array
    r: Array
    #: `direction @ r` over all ranks, as an array of one number.
    projected: Array
    #: For each block at its last step: its slack (see `Prox.step`), and how far it moved.
    slack: Array
    moved: Array


class Swept(NamedTuple):
    """How far a sweep moved and the work it took, over all ranks."""

    moved: float
    work: float


class Descent:
    """The rounds on one working set."""

    def __init__(self, fit: Rounds, subproblem: Subproblem, share: Share, metric: Metric) -> None:
        self._fit, self._subproblem, self._share, self._metric = fit, subproblem, share, metric
        settings, columns, terms = fit.settings, share.columns, share.terms
        self._comm = columns.comm
        self.rule: Search | Eso
        if settings.step == "eso":
            self.rule = Eso(settings, share, fit.sampler, subproblem.centred)
        else:
            self.rule = Search(settings, share, fit.sampler, subproblem)
        self.active = np.arange(terms.n_blocks)
        self._sizes = np.add.reduceat(columns.lines.sizes(), terms.starts[:-1])
        r = share.spread(subproblem.r).copy()
        self._iterate = Iterate(share.x, r, np.zeros(1), *np.zeros((2, terms.n_blocks)))
        self._project()
        self._exact = TrueGradient(subproblem, share, metric, r) if subproblem.exact else None
        self._exchange = None
        if self._comm.stale:
            self._exchange = self._comm.open_exchange(HEADER + columns.n_shared)

    @cached_property
    def _prox(self) -> Prox:
        return self._share.terms.prox(self._metric, isotropic=self.rule.frozen)

    @cached_property
    def _lone(self) -> Sweeper:
        return Sweeper(self._iterate, self._metric, self._metric, self._prox, 1, True)

    @cached_property
    def team(self) -> Sweeper:
        rule, metric = self.rule, self._metric
        view_metric = curvature = metric
        if isinstance(rule, Eso):
            curvature = rule.curvature(metric)
        elif self._subproblem.crowded and rule.searches and rule.all_workers > 2:
            view_metric = curvature = self._fit.damped(self._subproblem, self._share, metric, rule)
        elif rule.searches and metric.columns.n_entries > metric.columns.lines.length:
            view_metric = curvature = rule.damp_intercept(metric)
        prox = self._prox if curvature is metric else self._share.terms.prox(curvature, rule.frozen)
        return Sweeper(self._iterate, metric, view_metric, prox, rule.n_workers, False)

    @cached_property
    def message(self) -> Array:
        """The part of a round's change that other ranks need."""
        return self.team.change[: HEADER + self._share.columns.n_shared]

    def run(self, goal: Goal) -> Step:
        fit, share, rule, iterate = self._fit, self._share, self.rule, self._iterate
        meter, columns, working_set = fit.meter, share.columns, fit.settings.working_set
        extrapolation = None
        if working_set or not rule.frozen:
            extrapolation = Extrapolation(self._metric, share.terms, iterate.x, iterate.r)
        adaptive = working_set and not rule.frozen
        # Noting a point copies the shared vector, so it waits for several times as much work.
        spacing = 8 * columns.total(columns.n_entries)
        before, first, last_moved, since_noted = meter.passes, 0.0, math.inf, spacing
        # Short rounds are slow, and observers and checkpoints wait for the next check.
        effort, longest = 0.0, max(goal.budget * meter.pass_size, 1e9)
        for _ in range(_MOST_SWEEPS):
            if extrapolation and since_noted >= spacing:
                since_noted = 0
                if extrapolation.record():
                    meter.add(extrapolation.jump())
                    self._project()
                    extrapolation.record()
            self._plan(self.active)
            meter.method, meter.tau, meter.beta = rule.name, rule.tau, rule.beta
            swept, largest = self._sweep(self.active)
            effort += swept.work + rule.n_rounds * rule.round_cost * (not rule.alone)
            since_noted += swept.work + _SWEEP_OVERHEAD
            spent, undone = meter.passes - before, math.isnan(swept.moved) and bool(self._exchange)
            first = first if first or undone else swept.moved
            if spent >= goal.budget or effort >= longest:
                break
            if undone:
                continue
            if not swept.moved > first * goal.progress(spent) ** 2:
                break
            if adaptive:
                self.active = self.active[iterate.slack[self.active] <= largest / 10]
                if not self._exchange and (rule.alone or swept.moved > _SLOW * last_moved):
                    self._focus(swept)
            last_moved = swept.moved
        intercept = self._exact.intercept if self._exact else 0.0
        return Step(share.gather(), share.image, iterate.r, intercept)

    def _focus(self, swept: Swept) -> None:
        """Sweep again the blocks that moved most for their size, for as long as that pays.

        Late in a fit most of the error sits in a few nearly parallel columns.
        """
        active, rate = self.active, swept.moved / max(swept.work, 1)
        hot = active[self._iterate.moved[active] > 2 * rate * (self._sizes[active] + 16)]
        work, spent = self._plan(hot), 0.0
        assert isinstance(self.rule, Search)
        for _ in range(_MOST_SWEEPS if work and self.rule.worth_a_sweep(work) else 0):
            again, _ = self._sweep(hot)
            spent += again.work + _SWEEP_OVERHEAD
            if not again.moved > rate * again.work / 2 or spent > swept.work / 2:
                break

    def _plan(self, blocks: Array) -> float:
        """Agree on the rounds of a sweep over these blocks, and return its work."""
        comm, n_blocks, work = self._comm, len(blocks), float(self._sizes[blocks].sum())
        most_blocks = n_blocks
        if comm.size > 1:
            totals = np.zeros(1 + comm.size)
            totals[0], totals[1 + comm.rank] = work, n_blocks
            work, *counts = comm.sum(totals).tolist()
            most_blocks = int(max(counts))
        self.rule.plan(n_blocks, most_blocks, work)
        return work

    def _project(self) -> None:
        columns, iterate = self._share.columns, self._iterate
        if columns.offset is not None:
            iterate.projected[0] = columns.entry_sum(iterate.r, columns.direction)

    def _sweep(self, blocks: Array) -> tuple[Swept, float]:
        """Run the planned rounds. Also returns how far this rank's longest step moved."""
        rule, meter, kept = self.rule, self._fit.meter, True
        sweeper = self._lone if rule.alone else self.team
        if self._exchange:
            kept = self._stale_sweeps(self._exchange, blocks)
        else:
            for part in rule.rounds(blocks):
                if rule.alone:
                    sweeper.sweep(part, 1.0, False)
                    continue
                self._comm.sum(self._propose(part))
                sweeper.apply(part, sweeper.line_search() if rule.searches else 1.0)
            meter.exchanges += rule.n_rounds
        moved, largest, work = sweeper.take_tally()
        moved, work = self._share.columns.coordinate_total(moved, work)
        meter.add(work)
        return Swept(moved if kept else math.nan, work), largest

    def _propose(self, blocks: Array) -> Array:
        """Compute this rank's steps, and return the part of their change that is sent."""
        rule, boost = self.rule, self.rule.boost * self._fit.damping
        if self._exact:
            self._iterate.projected[0] = self._exact.refresh()
        self.team.sweep(blocks, boost, rule.frozen)
        self.team.merge(1.0 if rule.frozen else boost)
        return self.message

    def _stale_sweeps(self, exchange: Exchange, blocks: Array) -> bool:
        """Run rounds without waiting for each other, then drain. False if they were undone.

        No theorem covers stale data, so if the objective rose, go back and take shorter steps.
        """
        rule, team = self.rule, self.team
        n_sweeps = math.ceil(4 * exchange.delay / rule.n_rounds) or 1
        rounds = chain.from_iterable(rule.rounds(blocks) for _ in range(n_sweeps))

        def compute() -> Array:
            part = next(rounds)
            change = self._propose(part)
            team.apply(part, 1.0)
            return change

        objective, size = self._objective()
        state = [*self._iterate[:3], *(self._exact.state if self._exact else ())]
        saved = [array.copy() for array in state]
        exchange.run(n_sweeps * rule.n_rounds, compute, team.receive)
        self._fit.meter.exchanges += n_sweeps * rule.n_rounds
        if self._objective()[0] <= objective + 1e-13 * size or not exchange.delay:
            return True
        for array, values in zip(state, saved, strict=True):
            array[:] = values
        self._fit.damping *= 2
        return False

    def _objective(self) -> tuple[float, float]:
        """The subproblem's objective, up to a constant, and the size of its terms."""
        share = self._share
        if self._exact:
            smooth = self._exact.value()
        else:
            smooth = share.columns.entry_sum(self._iterate.r**2, self._metric.inverse) / 2
        (penalty,) = share.columns.coordinate_total(share.terms.value(share.x))
        return smooth + penalty, smooth + abs(penalty)
