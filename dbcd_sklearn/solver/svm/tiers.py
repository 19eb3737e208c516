"""Sweep the SVM's dual so that more threads and ranks need hardly more passes.

Some features are in nearly every sample. They make each worker's model stiff, so that it cannot
pass dual mass to another. Three things cure that.

* A proximal term. The weights of these *heavy* entries are `centre + follow * (image - centre)`,
  and the centre moves to them after each sweep. The fixed point is the true optimum.
* Two tiers. Heavy entries are summed in every round, and the *light* ones once a sweep. In between,
  a worker counts its own change to an entry as often as others are likely to repeat it.
* A line search after every round, on the heavy entries and the workers' own models of the light
  ones; and another after every sweep, on all.

Counting one's own change several times is the local subproblem of CoCoA+ (Ma et al., ICML 2015),
here with a factor for each entry. A sweep reads the active rows once.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...distributed.communicator import Communicator
from ...kernels.descent import vectors
from ...kernels.descent.sweeps import Sampler
from ...kernels.storage import row_products
from ...kernels.storage.lines import Lines
from ...kernels.svm import tiers
from ..meter import Meter
from ..quadratic.goal import MOST_SWEEPS
from ..quadratic.rounds.schedule import SHRINK, blocks_per_round
from ..spec import Array, Settings
from .hot_rows import sweep_hot_rows
from .tier_messages import Messages
from .tier_rules import (
    TierGoal,
    least_heavy_load,
    next_half_load,
    proximal_weight,
    run_length,
    tier_rounds,
    tier_threads,
)

#: The proximal term's weight recovers when its part of the gap is below this share of the rest.
BALANCED = 0.3
#: At this load, half of the other workers are expected to repeat a light change.
LIGHT_HALF_LOAD = 2.0
#: The same load for a heavy change in a round starts at this.
FIRST_HALF_LOAD = 1.0
#: A whole step is taken if the best length is this or more.
WHOLE_ROUND = 0.6
#: Over-relaxation starts after this many sweeps.
PLAIN_SWEEPS = 4
#: A row that goes on as it did takes this multiple of its exact step.
OVER_RELAXATION = 1.5
#: A row that turns back takes this multiple.
UNDER_RELAXATION = 0.7
#: Progress is slow if a sweep's gap is over this share of the one before.
SLOW_TIERS = 0.5


class _Rounds(NamedTuple):
    """What the rounds of a sweep did, over all workers."""

    #: Of the image's heavy entries.
    change: Array
    #: By the workers' own models.
    decrease: float
    #: The slope and curvature of the separable terms along the whole step.
    slope: float
    ridge: float


class Tiers:
    """Minimises `|x @ rows|^2 / 2` plus the separable terms in `table`, by writing to `x`.

    Each row ends with `constant`. Ranks hold rows, and all keep the whole image `x @ rows`.
    """

    def __init__(
        self,
        rows: Lines,
        constant: float,
        x: Array,
        table: Array,
        comm: Communicator,
        settings: Settings,
        meter: Meter,
    ) -> None:
        self._rows, self._constant, self._x, self._table = rows, constant, x, table
        self._comm, self._tol, self._tau, self._meter = comm, settings.tol, settings.tau, meter
        self._sampler, self._image = Sampler(settings.seed, comm.rank), np.zeros(rows.length + 1)
        n_curved, n_rows = comm.sum(np.array([table[1].any(), rows.n_lines], float)).tolist()
        self._smooth, self._run = bool(n_curved), run_length(rows.n_lines, rows.nnz)
        n_threads = tier_threads(settings.n_threads, rows.nnz, rows.length, self._smooth)
        if not isinstance(settings.tau, str):
            n_threads = min(n_threads, blocks_per_round(settings.tau, rows.n_lines))
        self._workers = tiers.TierWorkers(rows, constant, x, table, self._image, n_threads)
        self._n_workers = sum(comm.collect(n_threads))
        self._divide(n_rows, settings.n_threads)
        #: The share of its full weight that the proximal term has.
        self._damping = 1.0
        self._half_load, self._n_sweeps = FIRST_HALF_LOAD, 0
        #: What the sweeps took the gap to be when they last stopped.
        self._estimate = 0.0
        self._centre: Array | None = None
        self.messages = Messages(comm, settings.tol)

    def _divide(self, n_rows: float, n_threads: int) -> None:
        """Find each entry's load, and with it its tier."""
        comm, (_, ridge, _, lower, upper) = self._comm, self._table
        # A plain hinge has the curvature of one that is smoothed over a unit of margin.
        softness = ridge if self._smooth else 0.5 / np.maximum(upper, -lower)
        usable = np.flatnonzero(lower < upper)
        load = comm.sum(row_products.loads(self._rows, usable, self._constant, softness, n_threads))
        self._meter.passes += 1
        least = least_heavy_load(load, self._meter.pass_size / n_rows, self._smooth)
        self._heavy = np.flatnonzero(load > comm.broadcast(np.array([least]))[0])
        self._load, load[self._heavy] = load[self._heavy].astype(np.float64), 0
        self._light = np.flatnonzero(load > 0)
        self._light_gains = self._repeats(load[self._light], LIGHT_HALF_LOAD)

    def _repeats(self, load: Array, half_load: float) -> Array:
        """How many workers are likely to make the same change to entries of this load."""
        return 1 + (self._n_workers - 1) * load / (load + half_load)

    def descend(
        self, image: Array, weights: Array, active: Array, gap: float, dual: float, budget: float
    ) -> tuple[Array, Array]:
        """Sweep the `active` rows until a check is due. Returns the new image and weights.

        `gap` and `dual` are the present duality gap and dual objective.
        """
        workers, meter, heavy = self._workers, self._meter, self._heavy
        self._image[: len(image)] = image
        self.messages.begin_step(gap)
        self._centre = centre = weights[heavy] if self._centre is None else self._centre
        self._light_change = np.empty(len(self._light), "f" if self.messages.short else "d")
        workers.divide(heavy, self._light, self._light_gains)
        stopping = TierGoal.after(gap, self._estimate, self._smooth, self._tol)
        end, firm, first, last = meter.passes + budget, math.inf, 0.0, math.inf
        work = self._comm.sum(np.array([self._rows.nnz * len(active) / (len(self._x) or 1)]))[0]
        for _ in range(MOST_SWEEPS):
            n_rounds = self._plan(len(active), work)
            weight = proximal_weight(n_rounds, self._n_workers, self._comm.size, self._smooth)
            follow = 1 / (1 + self._damping * weight * self._load)
            lag = self._image[heavy] - centre
            start = centre + follow * lag
            rounds = self._sweep(active, n_rounds, follow, start, firm)
            moved, work, estimate, longest = workers.take_tally()
            moved, work, estimate = self._comm.sum(np.array([moved, work, estimate])).tolist()
            meter.add(work)
            meter.calls += 4
            change, decrease = self._join(active, rounds, follow, start, self._tol * dual)
            active, firm = workers.drop_resting(active), longest / SHRINK
            if estimate > SLOW_TIERS * last:
                change += self._focus(active, follow, start + follow * change)
            self._image[heavy] += change
            centre = start + follow * change
            dual += decrease - float((1 - follow) @ ((lag + change) ** 2 - lag**2)) / 2
            distance = float(np.sum((self._image[heavy] - centre) ** 2)) / 2
            self._balance(distance, estimate)
            self._estimate, first, last = (
                estimate + distance,
                first or estimate + distance,
                estimate,
            )
            done = stopping.is_met(estimate, distance, first, dual) or not moved + distance > 0
            if self._comm.max(np.array([done or meter.passes >= end], float))[0]:
                break
        if self._n_workers == 1:
            workers.collect(self._light_change, 1.0)
            workers.spread(self._light_change, 1.0)
        meter.tau = max(self._comm.collect(meter.tau))
        weights, self._centre = self._image.copy(), centre
        weights[heavy] = centre
        return self._image[: len(image)], weights[: len(image)]

    def _plan(self, n_active: int, work: float) -> int:
        """The rounds of the next sweep."""
        comm, meter = self._comm, self._meter
        n_rounds = tier_rounds(work, self._n_workers, len(self._heavy), comm.size, comm.link)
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
        self, active: Array, n_rounds: int, follow: Array, start: Array, firm: float
    ) -> _Rounds:
        """Visit each active row once, starting with the heavy weights `start`."""
        workers = self._workers
        self._n_sweeps += 1
        if self._n_sweeps > PLAIN_SWEEPS:
            workers.over_relaxation, workers.under_relaxation = OVER_RELAXATION, UNDER_RELAXATION
        load = follow * self._load / n_rounds
        workers.set_heavy_gains(follow * self._repeats(load, self._half_load))
        workers.heavy_weights[:] = start
        n_runs = -(-len(active) // self._run)
        order = tiers.in_runs(active, self._sampler.draw(np.arange(n_runs), n_runs), self._run)
        total, sums, n_shortened, clash = np.zeros(len(start)), np.zeros(3), 0, 0.0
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
            if self._n_workers > 1 and decrease + curvature / 2 < WHOLE_ROUND * (
                curvature + excess
            ):
                length, n_shortened = (
                    (decrease + curvature / 2) / (curvature + excess),
                    n_shortened + 1,
                )
                workers.shorten(part, length)
            clash = max(clash, excess / (curvature or 1.0))
            vectors.add(workers.heavy_weights, length, moved, 1)
            vectors.add(total, length, workers.message[tiers.HEADER :], 1)
            sums += decrease, length * slope, length**2 * ridge
        self._half_load = next_half_load(self._half_load, n_shortened / n_rounds, clash)
        return _Rounds(self.messages.sum_sweep(total), *sums.tolist())

    def _join(
        self, active: Array, rounds: _Rounds, follow: Array, start: Array, threshold: float
    ) -> tuple[Array, float]:
        """Sum the light entries and scale the sweep. Returns its heavy change and its decrease."""
        if self._n_workers == 1:
            return rounds.change, rounds.decrease
        workers, comm = self._workers, self._comm
        light, unit = self._light_change, self.messages.unit
        workers.collect(light, unit)
        self.messages.sum_light(light, threshold)
        self._meter.exchanges += 1
        own = (len(light) * rank // comm.size for rank in (comm.rank, comm.rank + 1))
        along, norm = comm.sum(np.array(workers.measure(light, *own))).tolist()
        slope = rounds.slope + along * unit + start @ rounds.change
        curvature, length = rounds.ridge + norm * unit**2 + follow @ rounds.change**2, 1.0
        if -slope < WHOLE_ROUND * curvature:
            length = max(-slope / curvature, 0.0) if curvature else 0.0
            workers.retreat(active, length)
        workers.spread(light, length * unit)
        return length * rounds.change, -length * (slope + length * curvature / 2)

    def _focus(self, active: Array, follow: Array, weights: Array) -> Array:
        """Sweep the rows that moved most again. Returns the change of the heavy entries."""
        before = self._image[self._heavy]
        self._workers.heavy_weights[:] = weights
        arguments = self._rows, self._x, self._table, active, follow, self._n_workers
        self._meter.add(sweep_hot_rows(self._workers, *arguments, self._comm))
        change, self._image[self._heavy] = self._image[self._heavy] - before, before
        return change

    def _balance(self, distance: float, estimate: float) -> None:
        """The proximal term slows the weights where no sample cares, so it yields when they lag."""
        if distance > estimate and self._n_sweeps > 1:
            self._damping /= 2
        elif distance < BALANCED * estimate:
            self._damping = min(2 * self._damping, 1.0)
