"""Who is at risk at each time of an event, over the samples of all ranks.

At each such time the samples that leave fall into two groups: the events, and those censored before
the next time. Ranks add up sums over these groups, so the order of the rows does not matter.

The partial likelihood has *terms*, each a weighted logarithm of the total risk of a set. Breslow's
rule has one for each time. Efron's has one for each of `d` tied events, in which those events count
with the fractions `1, 1 - 1/d, ... 1/d`.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...kernels.losses.survival import decayed_sums
from ..data.layouts import Layout
from ..spec import Array


def is_event(y: Array) -> Array:
    """`y` is twice the place of a sample's time among all times, plus one if it is censored."""
    return y % 2 == 0


class RiskSets:
    """The groups and the terms. Making it is collective, and some event must have weight."""

    def __init__(self, layout: Layout, y: Array, weight: Array | None, efron: bool) -> None:
        self.layout, places = layout, (y // 2).astype(np.intp)
        weight = np.ones(len(y)) if weight is None else weight
        #: Each sample's weight if it is an event, and else zero.
        self.observed = weight * is_event(y)
        n_places = int(layout.maximum(places.max(initial=0))) + 1
        counts = self._summed(places, self.observed > 0, n_places)
        times = np.cumsum(counts > 0)[places] - 1
        #: It is zero for those who leave before the first event, as they are in no risk set.
        self.weight = weight * (times >= 0)
        self.times, counts = np.maximum(times, 0), counts[counts > 0].astype(np.intp)
        self.groups, self.n_times = 2 * self.times + (self.observed == 0), len(counts)
        #: The weight of the events at each time.
        self.events = self.group_sums(self.observed)[0]
        n_terms = counts if efron else np.ones_like(counts)
        self._firsts = np.cumsum(n_terms) - n_terms
        #: For each term: its time, its fraction and its weight.
        self.term_times = at = np.repeat(np.arange(self.n_times), n_terms)
        self.fractions = 1 - (np.arange(len(at)) - self._firsts[at]) / n_terms[at]
        self.term_weights = (self.events / n_terms)[at]

    def _summed(self, labels: Array, values: Array, length: int, own: bool = False) -> Array:
        counted = self.layout.counted
        sums = np.bincount(labels[counted], values[counted], length).astype(float, copy=False)
        return sums if own else self.layout.comm.sum(sums)

    def group_sums(self, values: Array, own: bool = False) -> Array:
        """A row for the events and one for the censored. `own` leaves out the other ranks."""
        return self._summed(self.groups, values, 2 * self.n_times, own).reshape(-1, 2).T

    def by_time(self, of_terms: Array) -> Array:
        return (
            of_terms if len(of_terms) == self.n_times else np.add.reduceat(of_terms, self._firsts)
        )

    def by_sample(self, of_events: Array, of_censored: Array) -> Array:
        return np.column_stack([of_events, of_censored]).ravel()[self.groups]


class Risks:
    """The risks `weight * exp(z)`. Those of each time are in units of the largest `exp(z)` at risk.

    So no sum overflows or vanishes, however far apart the predictions are.
    """

    def __init__(self, sets: RiskSets, z: Array) -> None:
        self.sets, tops = sets, np.full(sets.n_times, -np.inf)
        z = np.where(sets.weight > 0, z, -np.inf)
        np.maximum.at(tops, sets.times, z)
        tops = np.maximum.accumulate(sets.layout.comm.max(tops)[::-1])[::-1]
        #: The unit of the next time, in units of this one.
        self.decay = np.append(np.exp(np.diff(tops)), 0.0)
        self.logs = z - tops[sets.times]
        self.risks = sets.weight * np.exp(self.logs)
        #: At each time, the risk of its events, of its censored and of all who stay.
        self.tied, self.censored, self.later = self.sums(self.risks)
        #: The total of each term.
        self.totals = self.of_terms(self.tied, self.censored + self.later)

    def sums(self, values: Array, own: bool = False) -> tuple[Array, Array, Array]:
        tied, censored = self.sets.group_sums(values, own)
        later = self.decay.copy()
        later[:-1] *= decayed_sums(tied + censored, self.decay, True)[1:]
        return tied, censored, later

    def of_terms(self, tied: Array, others: Array) -> Array:
        at = self.sets.term_times
        return others[at] + self.sets.fractions * tied[at]

    def spread(self, of_terms: Array) -> Array:
        """Share out an amount for each term among the samples, in proportion to their risk."""
        sets, hazards = self.sets, of_terms / self.totals
        now, before = sets.by_time(hazards), np.zeros(sets.n_times)
        so_far = decayed_sums(now, self.decay, False)
        before[1:] = so_far[:-1] * self.decay[:-1]
        return self.risks * sets.by_sample(before + sets.by_time(hazards * sets.fractions), so_far)

    @cached_property
    def expected(self) -> Array:
        """The weight of events that the model expects of each sample."""
        return self.spread(self.sets.term_weights)
