"""Sweep the SVM's dual, so that more threads and ranks need hardly more passes than one.

This is dual coordinate descent with shrinking (Hsieh et al., ICML 2008), with two additions.

* A proximal term. Features that many samples share make a row's step short. The weights of these
  *heavy* entries are `centre + follow * (image - centre)`, and the centre moves to them after each
  sweep. The fixed point is the true optimum.
* Momentum. Once sweeps are slow, each is followed by a line search along its whole move. On
  one-hot fields a plain hinge takes 3 to 5 times the passes without it.

Several workers sum the heavy entries in every round, and the *light* ones once a sweep. In between,
a worker counts its own change to an entry as often as others are likely to repeat it. That is the
local subproblem of CoCoA+ (Ma et al., ICML 2015), with a factor for each entry. A line search
follows each round, and another each sweep.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ...distributed.communicator import Communicator
from ...distributed.ghosts import Ghosts
from ...kernels.descent import vectors
from ...kernels.descent.sweeps import Sampler
from ...kernels.storage import row_products
from ...kernels.storage.lines import Lines
from ...kernels.svm import tiers
from ..costs import BLOCK_OVERHEAD, SWEEP_OVERHEAD
from ..meter import Meter
from ..objectives.hinge import Hinge
from ..quadratic.goal import MOST_SWEEPS
from ..quadratic.rounds.schedule import blocks_per_round
from ..spec import Array, Settings
from .tier_entries import TierEntries
from .tier_messages import Messages
from .tier_rules import (
    TierGoal,
    proximal_weight,
    run_length,
    tier_rounds,
    tier_threads,
)

#: The proximal term's weight recovers when its part of the gap is below this share of the rest.
BALANCED = 0.3
#: At this load, half of the other workers are expected to repeat a light change.
LIGHT_HALF_LOAD = 0.5
#: The same load for a heavy change in a round.
HEAVY_HALF_LOAD = 0.25
#: A whole step is taken if the best length is this or more. Momentum magnifies an overshoot: with
#: 0.6, one-hot fields beside amounts take twice the passes on ranks.
WHOLE_ROUND = 0.9
#: Sweeps are slow once one leaves this share of the gap.
SLOW_SWEEP = 0.3
#: The loads of dense rows are estimated from about this many.
SAMPLED_ROWS = 200
#: While they are, the proximal term grows by this factor a sweep, up to this multiple.
GROWTH, MOST_DAMPING = 1.3, 16
#: A resting row drops out if its slack is over the longest step divided by this, both squared.
SHRINK = 4
#: In slow sweeps a row that turns back takes this share of its step. Workers that each hold one of
#: two nearly equal rows would both correct them, and on text take 1.7 times the passes.
TURNING = 0.65

#: `x`, its image and the weights.
Point = tuple[Array, Array, Array]


class Tiers:
    """Minimises `|x @ rows|^2 / 2` plus the terms of `Hinge.table`.

    Each row ends with `constant`. Ranks hold rows, and keep the image `x @ rows` as `TierEntries`
    says.
    """

    def __init__(
        self,
        rows: Lines,
        constant: float,
        hinge: Hinge,
        comm: Communicator,
        ghosts: Ghosts | None,
        settings: Settings,
        meter: Meter,
    ) -> None:
        self._rows, self._smooth = rows, hinge.squared
        self._comm, self._tol, self._tau, self._meter = comm, settings.tol, settings.tau, meter
        self._sampler = Sampler(settings.seed, comm.rank)
        n_threads = tier_threads(settings.n_threads, rows.nnz, rows.length, self._smooth)
        if not isinstance(settings.tau, str):
            n_threads = min(n_threads, blocks_per_round(settings.tau, rows.n_lines))
        self._n_workers, n_rows = map(int, self._total(n_threads, rows.n_lines))
        load, row_size = (
            self._loads(hinge.cost, constant, settings.n_threads),
            meter.pass_size / n_rows,
        )
        self._tiers = TierEntries(load, row_size, self._smooth, self._n_workers, comm, ghosts)
        load, self._image = self._tiers.light_load, np.zeros(self._tiers.length)
        self._light_gains = 1 + (self._n_workers - 1) * load / (load + LIGHT_HALF_LOAD)
        shared = self._image, n_threads, self._n_workers > 1
        self._workers = tiers.TierWorkers(rows, constant, hinge, *shared)
        #: The proximal term has this multiple of its usual weight.
        self._damping = 1.0
        #: What the sweeps took the gap to be when they last stopped.
        self._estimate = 0.0
        self._centre: Array | None = None
        self.messages = Messages(comm, settings.tol)

    def _loads(self, cost: Array, constant: float, n_threads: int) -> Array:
        """Each entry's load from this rank's rows."""
        rows = self._rows
        every = 1 if rows.index_bytes else rows.n_lines // SAMPLED_ROWS + 1
        self._meter.passes += 1 / self._comm.max(np.array([every], float))[0]
        # A plain hinge has the curvature of one that is smoothed over a unit of margin.
        usable = cost.nonzero()[0][::every].copy()
        return every * row_products.loads(rows, usable, constant, 0.5 / cost, n_threads)

    def descend(self, point: Point, active: Array, gap: float, dual: float, budget: float) -> Point:
        """Sweep the `active` rows until a check is due. `gap` and `dual` are the last check's."""
        workers, meter, comm, size = self._workers, self._meter, self._comm, len(point[1])
        entries, heavy = self._tiers, self._tiers.heavy
        workers.x[:], self._image[:size] = point[:2]
        self._image[heavy] = entries.heavy_of(self._image)
        self.messages.begin_step(gap)
        if self._centre is None:
            self._centre = entries.heavy_of(
                point[2] if size > self._rows.length else np.append(point[2], 0)
            )
        self._light_change = np.empty(len(self._light_gains), "f" if self.messages.short else "d")
        workers.divide(
            np.append(heavy, entries.light), entries.heavy_load, self._centre, self._light_gains
        )
        own = comm.own_slice(len(heavy)), entries.own_light
        stopping = TierGoal.after(gap, self._estimate, self._smooth, self._tol)
        end, firm, first, last, slow = meter.passes + budget, math.inf, 0.0, math.inf, False
        best, calls = dual, 1 if self._n_workers == 1 else 5
        (work,) = self._total(self._rows.nnz * len(active) / (self._rows.n_lines or 1))
        for n_left in reversed(range(MOST_SWEEPS)):
            change, decrease = self._sweep(active, work, firm, self._tol * dual)
            longest, *tally = workers.end(change, 1 / comm.size)
            tally += workers.trend(active, *own) if slow else ()
            moved, n_rows, *tally = self._total(longest, len(active), *tally)
            work, estimate, distance, feigned, *trend = tally
            meter.add(work)
            meter.calls += calls + int(n_rows * BLOCK_OVERHEAD / SWEEP_OVERHEAD)
            dual += decrease - feigned
            firm, first = longest / SHRINK, first or estimate + distance
            if distance > estimate or (slow and dual < best):
                # The weights lag behind the image, or swing about it.
                self._damping /= 2
            elif distance < BALANCED * estimate:
                self._damping = min(GROWTH * self._damping, MOST_DAMPING if slow else 1.0)
            best = max(best, dual)
            done = stopping.is_met(estimate, distance, first, dual) or not moved + distance > 0
            spent = meter.passes >= end or meter.effort > meter.allowed or not n_left
            if comm.agree(done or spent):
                break
            if slow := slow or estimate > SLOW_SWEEP * last:
                dual, workers.turning = dual + self._extrapolate(active, *trend), TURNING
            active, last = active[~workers.resting[active]], estimate
        if self._n_workers == 1:
            workers.collect(self._light_change, 1.0)
            workers.spread(self._light_change, 1.0)
        meter.tau, self._estimate = max(comm.collect(meter.tau)), estimate + distance
        weights = self._image.copy()
        weights[heavy] = self._centre
        return workers.x.copy(), self._image[:size], weights[:size]

    def _total(self, *values: float) -> Sequence[float]:
        return self._comm.sum(np.array(values, float)).tolist() if self._comm.size > 1 else values

    def _extrapolate(self, active: Array, *trend: float) -> float:
        """Go on along the last move, if its `trend` is known. Returns the dual's rise."""
        slope, curvature, true_slope, true_curvature = trend or (0, 0, 0, 0)
        factor = min(-slope / curvature, 1.0) if slope < 0 < curvature else 0.0
        self._workers.extrapolate(active, factor)
        self.messages.extrapolate(factor)
        return -factor * (true_slope + factor * true_curvature / 2)

    def _plan(self, n_active: int, work: float) -> int:
        """The rounds of the next sweep."""
        comm, meter = self._comm, self._meter
        n_rounds = tier_rounds(work, self._n_workers, len(self._tiers.heavy), comm.size, comm.link)
        tau = -(-n_active // n_rounds)
        if not isinstance(self._tau, str) and self._n_workers > 1:
            # A fraction is of the rows that still move, since it is their steps that clash.
            most = max(*comm.collect(n_active), 1)
            tau = blocks_per_round(self._tau, most)
            n_rounds = -(-most // tau)
        meter.method, meter.tau, meter.beta = "search", tau, None
        meter.add_rounds(n_rounds, self._n_workers)
        return n_rounds

    def _sweep(
        self, active: Array, work: float, firm: float, threshold: float
    ) -> tuple[Array, float]:
        """Visit each active row once. Returns the heavy change, and the model's decrease."""
        workers, n_workers, n_rounds = self._workers, self._n_workers, self._plan(len(active), work)
        weight = proximal_weight(n_rounds, n_workers, self._comm.size)
        workers.begin(self._damping * weight, n_workers - 1, HEAVY_HALF_LOAD * n_rounds)
        run = run_length(len(active), self._rows.nnz * len(active) // max(self._rows.n_lines, 1))
        n_runs = -(-len(active) // run)
        order = tiers.in_runs(active, self._sampler.draw(np.arange(n_runs), n_runs), run)
        if n_workers == n_rounds == 1:
            workers.sweep(order, firm)
            return workers.message[tiers.HEADER :], workers.message.item(0)
        start, follow = workers.heavy_weights.copy(), workers.follow
        total, sums = np.zeros(len(start)), np.zeros(3)
        self.messages.begin_sweep(follow, n_rounds)
        for k in range(n_rounds):
            part = order[len(order) * k // n_rounds : len(order) * (k + 1) // n_rounds]
            workers.sweep(part, firm)
            (decrease, curvature, own, slope, ridge), change = self.messages.sum_round(
                workers.message
            )
            moved, length = follow * change, 1.0
            # The curvature that the workers' changes have together, beyond what each allowed for.
            excess, curvature = moved @ change - own, max(curvature, own)
            fall = max(decrease + curvature / 2, curvature)
            if n_workers > 1 and fall < WHOLE_ROUND * (curvature + excess):
                length = fall / (curvature + excess)
                workers.shorten(part, length, True)
            vectors.add(workers.heavy_weights, length, moved, 1)
            vectors.add(total, length, workers.message[tiers.HEADER :], 1)
            sums += decrease, length * slope, length**2 * ridge
        change = self.messages.sum_sweep(total)
        if n_workers == 1:
            return change, sums[0]
        heavy = sums[1] + start @ change, sums[2] + follow @ change**2
        length, decrease = self._join(active, *heavy, threshold)
        return length * change, decrease

    def _join(
        self, active: Array, slope: float, curvature: float, threshold: float
    ) -> tuple[float, float]:
        """Sum the light entries, and scale the sweep, whose `slope` and `curvature` lack theirs."""
        workers, own = self._workers, self._tiers.own_light
        light, unit = self._light_change, self.messages.unit
        workers.collect(light, unit)
        self.messages.sum_light(light, self._tiers, threshold)
        self._meter.exchanges += 1
        along, norm = self._total(*workers.measure(light, own.start, own.stop))
        slope, curvature, length = slope + along * unit, curvature + norm * unit**2, 1.0
        if -slope < WHOLE_ROUND * curvature:
            length = max(-slope / curvature, 0.0) if curvature else 0.0
            workers.shorten(active, length, False)
        workers.spread(light, length * unit)
        return length, -length * (slope + length * curvature / 2)
