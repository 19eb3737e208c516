"""One sweep over a working set: its rounds, on this rank's threads and between the ranks."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from ....kernels.descent.bands import Bands
from ....kernels.descent.output_sweeps import OutputSweeper, TileSweeper
from ....kernels.descent.prox import Prox
from ....kernels.descent.sweeps import HEADER, Sampler, Sweeper
from ....kernels.storage.outputs import aligned
from ...costs import LONGEST_ROUND
from ...meter import Meter
from ...rounding import SUM_ERROR
from ...spec import Array, Settings
from ..subproblem import Step, Subproblem
from .curvature import ColumnCurvature, KeptMoments, OutputsCurvature
from .schedule import STALE_ROUNDS, band_latency
from .step_rules import Eso, Search
from .true_gradient import TrueGradient


@dataclass
class RoundsMemory:
    """What lasts from one working set to the next."""

    sampler: Sampler
    #: How much shorter than the rule says steps have to be, under a stale exchange.
    damping: float = 1.0
    moments: KeptMoments | None = None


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
    """How far a sweep moved and what it took, over all ranks."""

    moved: float
    work: float
    #: What its rounds cost besides.
    overhead: float
    #: How far this rank's longest step moved.
    longest: float
    #: Whether it raised the objective, and was taken back.
    undone: bool


def _copy(vector: Array) -> Array:
    """One that starts a cache line, so that no vector instruction straddles two."""
    result = aligned(vector.shape, np.float64)
    result[:] = vector
    return result


class Workers:
    """This rank's blocks of a working set, and the threads that update them."""

    def __init__(
        self, subproblem: Subproblem, settings: Settings, meter: Meter, memory: RoundsMemory
    ) -> None:
        self.meter, self._memory = meter, memory
        design, penalty = subproblem.layout.design, subproblem.penalty
        # Following the true gradient, an intercept needs all of it.
        all_entries = subproblem.follows_loss and (design.centred or design.offset is not None)
        many = subproblem.x.ndim == 2
        self._local = local = subproblem.layout.local_columns(
            subproblem.ids, penalty.starts, subproblem.sizes, all_entries or many
        )
        penalty = penalty if local.blocks is None else penalty.take(local.blocks)
        self.penalty: Any = penalty
        x, frozen = subproblem.x[local.places].copy(), settings.step == "eso"
        self.curvature: ColumnCurvature | OutputsCurvature
        #: The kernel, and the least progress that its arithmetic resolves.
        self._kernel, self.resolution = Sweeper, 0.0
        if many:
            self.curvature = outputs = OutputsCurvature(subproblem, local, penalty.starts, frozen)
            r, work = np.zeros(outputs.inverse.shape), local.layout.design.lines.nnz
            single = not frozen and not local.layout.maximum(not outputs.fits_tiles)
            self._kernel, self.resolution = (TileSweeper, 1e-5) if single else (OutputSweeper, 0.0)
        else:
            if memory.moments is None or not subproblem.constant_curvature:
                memory.moments = KeptMoments(design.n_coordinates)
            weights = subproblem.weights
            weights = None if weights is None else _copy(local.spread(weights))
            self.curvature, work = memory.moments.curvature(local.layout, local.ids, weights)
            r = _copy(local.spread(subproblem.r))
        local.begin()
        self.layout = layout = self.curvature.layout
        meter.add(layout.total(work))
        self.rule: Search | Eso
        if frozen:
            self.rule = Eso(settings, layout, penalty.starts, memory.sampler)
        else:
            self.rule = Search(settings, layout, penalty.n_blocks, memory.sampler, subproblem)
        #: The values that each block stores.
        self.sizes = penalty.block_sums(layout.design.lines.sizes())
        self.iterate = Iterate(x, r, np.zeros(1), *np.zeros((2, penalty.n_blocks)))
        self.project()
        self._bands = self._true = None
        if self.rule.may_band:
            self._bands = Bands(layout.design.lines, self.rule.n_workers)
            self._spans = penalty.block_sums(
                self._bands.spans + band_latency(layout.design.matrix.sparse)
            )
        if subproblem.follows_loss and isinstance(self.curvature, ColumnCurvature):
            self._true = TrueGradient(subproblem, local, self.curvature, r)
        self._n_sent = HEADER + layout.n_shared * math.prod(x.shape[1:])
        self.exchange = layout.comm.open_exchange(self._n_sent)

    def result(self) -> Step:
        local, intercept = self._local, self._true.intercept if self._true else None
        return Step(local.gather(self.iterate.x), local.image, self.iterate.r, intercept)

    @cached_property
    def _prox(self) -> Prox:
        return self.penalty.prox(self.curvature, isotropic=self.rule.frozen)

    @cached_property
    def _lone(self) -> Sweeper:
        return self._in_place(Bands(self.layout.design.lines, 1))

    @cached_property
    def _banded(self) -> Sweeper:
        assert self._bands is not None
        return self._in_place(self._bands)

    def _in_place(self, bands: Bands) -> Sweeper:
        return self._kernel(self.iterate, self.curvature, self._prox, bands)

    @cached_property
    def team(self) -> Sweeper:
        rule, true = self.rule, self.curvature
        of_steps = true.uncentred() if isinstance(rule, Eso) and rule.xi < rule.s else true
        prox = self._prox if of_steps is true else self.penalty.prox(of_steps, rule.frozen)
        return self._kernel(self.iterate, true, prox, rule.n_workers)

    def plan(self, blocks: Array) -> float:
        """Agree on the rounds of a sweep over these blocks, and return its work."""
        comm, n_blocks, work = self.layout.comm, len(blocks), float(self.sizes[blocks].sum())
        totals = np.zeros(1 + comm.size)
        totals[0], totals[1 + comm.rank] = work, n_blocks
        work, *counts = comm.sum(totals).tolist()
        span = math.inf if self._bands is None else float(self._spans[blocks].sum())
        self.rule.plan(n_blocks, int(max(counts)), work, span)
        self._work = work
        return work

    def project(self) -> None:
        """Bring `projected` up to date, or let the intercepts of many outputs take their step."""
        design, iterate = self.layout.design, self.iterate
        if isinstance(self.curvature, OutputsCurvature):
            self.curvature.hessian.centred(iterate.r)
        elif design.offset is not None:
            iterate.projected[0] = self.layout.entry_sum(iterate.r, design.direction)

    def sweep(self, blocks: Array) -> Swept:
        """Run the planned rounds."""
        rule, undone = self.rule, False
        sweeper = self._banded if rule.banded else self._lone if rule.alone else self.team
        if rule.alone:
            # Nothing happens between the rounds of a lone worker, so they run in few calls.
            order, n_calls = next(rule.rounds(blocks)), int(self._work / LONGEST_ROUND) + 1
            for part in np.array_split(order, n_calls) if n_calls > 1 else [order]:
                sweeper.sweep(part, 1.0, False)
            self.meter.add_rounds(rule.n_rounds, 1)
        elif self.layout.comm.stale:
            undone = not self._stale_rounds(blocks)
        else:
            self._rounds_in_step(blocks)
        moved, longest, work = sweeper.take_tally()
        moved, work = self.layout.coordinate_total(moved, work)
        self.meter.add(work)
        self.meter.calls += 2
        overhead = 0.0 if rule.alone else rule.n_rounds * rule.round_cost
        return Swept(moved, work, overhead, longest, undone)

    def _propose(self, blocks: Array) -> Array:
        """Compute this rank's steps, and return the part of their change that is sent."""
        rule, team, stiffness = self.rule, self.team, self.rule.stiffness * self._memory.damping
        if self._true:
            self.iterate.projected[0] = self._true.refresh()
        team.sweep(blocks, stiffness, rule.frozen)
        team.merge(1.0 if rule.frozen else stiffness)
        return team.change[: self._n_sent]

    def _rounds_in_step(self, blocks: Array) -> None:
        rule, team = self.rule, self.team
        rounds, part = rule.rounds(blocks), blocks

        def compute() -> Array:
            nonlocal part
            part = next(rounds)
            return self._propose(part)

        def receive(_: Array) -> None:
            team.apply(part, team.line_search() if rule.searches else 1.0)

        self.exchange.run(rule.n_rounds, compute, receive)
        self.meter.add_rounds(rule.n_rounds, rule.all_workers)

    def _stale_rounds(self, blocks: Array) -> bool:
        """Run rounds without waiting for each other, then drain. False if they were undone.

        No theorem covers stale data, so if the objective rose, go back and take shorter steps.
        """
        rule, team, exchange = self.rule, self.team, self.exchange
        n_sweeps = math.ceil(STALE_ROUNDS * exchange.delay / rule.n_rounds) or 1
        rounds = chain.from_iterable(rule.rounds(blocks) for _ in range(n_sweeps))

        def compute() -> Array:
            part = next(rounds)
            change = self._propose(part)
            team.apply(part, 1.0)
            return change

        objective, size = self.objective()
        state = [*self.iterate[:3], *(self._true.state if self._true else ())]
        saved = [array.copy() for array in state]
        exchange.run(n_sweeps * rule.n_rounds, compute, team.receive)
        self.meter.add_rounds(n_sweeps * rule.n_rounds, rule.all_workers)
        if self.objective()[0] <= objective + SUM_ERROR * size or not exchange.delay:
            return True
        for array, values in zip(state, saved, strict=True):
            array[:] = values
        self._memory.damping *= 2
        return False

    def objective(self) -> tuple[float, float]:
        """The subproblem's objective, up to a constant, and the size of its terms."""
        if self._true:
            smooth = self._true.value()
        else:
            smooth = self.layout.entry_sum(self.iterate.r**2, self.curvature.inverse) / 2
        x, many = self.iterate.x, isinstance(self.curvature, OutputsCurvature)
        linear = np.vdot(self.curvature.slopes, x) if many else 0.0  # type: ignore[union-attr]
        penalty, linear = self.layout.coordinate_total(self.penalty.value(x), linear)
        return smooth + penalty + linear, smooth + abs(penalty)
