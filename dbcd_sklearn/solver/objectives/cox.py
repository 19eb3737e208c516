"""Minus the log partial likelihood of proportional hazards (Cox, 1972; Efron, 1977)."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from scipy.special import kl_div

from ..costs import BLAS_SPEED, SWEEP_OVERHEAD
from ..data.layouts import Layout
from ..spec import Array
from .hessian import Hessian
from .losses import ROUNDING, Loss
from .risk_sets import Risks, RiskSets

#: An event has at least this curvature for its weight, which bounds its Newton step.
LEAST_CURVATURE = 1e-6
#: The Hessian keeps this share of its diagonal part, so that rounding leaves it semidefinite.
KEPT_DIAGONAL = 1e-11
#: A column's sums over the risk sets cost this many values for each sample.
RISK_SUMS_WORK = 10


class Cox(Loss):
    """The loss less its infimum, with Efron's rule if the parameter is 1, and else Breslow's.

    `y` is as `is_event` says. A constant added to `z` changes nothing, so a free intercept only
    serves to centre the columns.
    """

    name = "cox"
    averaged = ignores_level = True
    flattens = False
    _sets: RiskSets | None = None
    _last: tuple[Array, Risks] | None = None

    def values(self, z: Array) -> Array:
        raise NotImplementedError("The partial likelihood is no sum over samples.")

    def _risks(self, layout: Layout, z: Array) -> Risks:
        if self._sets is None:
            self._sets = RiskSets(layout, self.y, self.weight, efron=bool(self.parameter))
        # A line search, an expansion and a gap follow each other at one point.
        if self._last is None or layout.maximum(not np.array_equal(self._last[0], z)):
            self._last = z.copy(), Risks(self._sets, self.shifted(z))
        return self._last[1]

    def infimum(self) -> float:
        """What `total`, once it has been called, takes off the loss."""
        assert self._sets is not None
        sets = self._sets
        return float(sets.term_weights @ np.log(sets.fractions * sets.events[sets.term_times]))

    def total(
        self, layout: Layout, z: Array, change: Array | None = None, length: float = 1
    ) -> float:
        risks = self._risks(layout, z if change is None else z + length * change)
        sets = risks.sets
        logs = np.log(risks.totals / (sets.fractions * sets.events[sets.term_times]))
        own = layout.entry_sum(np.where(sets.observed > 0, risks.logs, 0.0), sets.observed)
        return max(layout.maximum(sets.term_weights @ logs) - own, 0.0)

    def expand(self, layout: Layout, z: Array) -> tuple[Array, Hessian]:
        risks = self._risks(layout, z)
        return risks.expected - risks.sets.observed, CoxHessian(layout, risks)

    def gap(self, layout: Layout, z: Array, r: Array, multiple: float) -> float:
        """A bound that is exact under Breslow's rule, and of second order under Efron's.

        The model shares each term's weight among those at risk. Take any other sharing under which
        the samples get `observed + multiple * r`: the gap is at most its Kullback-Leibler
        divergence from the model's. Here weight moves forward in time, and at each group some of it
        stays. The divergence is the sum of those of these choices.
        """
        risks = self._risks(layout, z)
        sets, theta = risks.sets, multiple * r
        targets, slack = sets.observed + theta, ROUNDING * sets.events.sum()
        moves = sets.group_sums(theta)
        # What each time passes on to later ones, and what it is passed.
        onward = -np.cumsum(moves.sum(axis=0))
        if layout.maximum(-min(targets.min(initial=0), onward.min())) > slack:
            return math.inf
        onward, targets = np.maximum(onward, 0) * (risks.later > 0), np.maximum(targets, 0)
        carried, (tied, censored) = np.append(0.0, onward[:-1]), sets.group_sums(targets)
        others = risks.censored + risks.later
        gap = _into_events(risks, others, carried, tied, slack)
        rest = (censored + onward) / _nonzero(others)
        gap += _divergence(censored, rest * risks.censored, slack)
        gap += _divergence(onward, rest * risks.later, slack)
        rates = sets.by_sample(tied / _nonzero(risks.tied), censored / _nonzero(risks.censored))
        own = layout.counted
        within = _divergence(targets[own], (rates * risks.risks)[own], slack)
        return layout.maximum(gap) + layout.total(within)


def _nonzero(values: Array) -> Array:
    return np.where(values > 0, values, np.inf)


def _divergence(amounts: Array, expected: Array, slack: float) -> float:
    """An amount within `slack` of zero is rounding error where the model expects none."""
    return float(kl_div(amounts, np.maximum(expected, np.minimum(amounts, slack * 1e-100))).sum())


def _into_events(risks: Risks, others: Array, carried: Array, tied: Array, slack: float) -> float:
    """The divergence of the choices by which the events of each time get the weight `tied`.

    They draw on what is `carried` and on the terms of their own time, in the model's proportion.
    """
    sets, at = risks.sets, risks.sets.term_times
    stays, goes = (carried * part / (risks.tied + others) for part in (risks.tied, others))
    parts = sets.fractions * risks.tied[at], others[at]
    term_stays, term_goes = (sets.term_weights * part / risks.totals for part in parts)
    direct, passed = sets.by_time(term_stays), sets.by_time(term_goes)
    old = np.maximum(tied * (stays / _nonzero(stays + direct)), tied - sets.events)
    old = np.minimum(old, carried)
    new = np.minimum(np.maximum(tied - old, 0), sets.events)
    # The terms of a time all change their share by one factor, or all their rest.
    fewer = (new / _nonzero(direct))[at] * term_stays
    more = sets.term_weights - ((sets.events - new) / _nonzero(passed))[at] * term_goes
    kept = np.clip(np.where((new <= direct)[at], fewer, more), 0, sets.term_weights)
    amounts = np.concatenate([old, carried - old, kept, sets.term_weights - kept])
    return _divergence(amounts, np.concatenate([stays, goes, term_stays, term_goes]), slack)


class CoxHessian(Hessian):
    """The expected events on the diagonal, less an outer product of each term's probabilities.

    `weights` is that diagonal part alone. It bounds the whole, and sweeps take it for the Hessian.
    """

    is_diagonal = False
    weights: Array

    def __init__(self, layout: Layout, risks: Risks) -> None:
        super().__init__(layout, np.maximum(risks.expected, LEAST_CURVATURE * risks.sets.observed))
        self._risks, self._mass = risks, layout.entry_sum(self.weights)

    def times(self, change: Array) -> Array:
        layout, risks = self.layout, self._risks
        change -= layout.entry_sum(change, self.weights) / self._mass
        tied, censored, later = risks.sums(risks.risks * change)
        means = risks.of_terms(tied, censored + later) / risks.totals
        change *= self.weights
        change -= risks.spread((1 - KEPT_DIAGONAL) * risks.sets.term_weights * means)
        change -= self.weights * (layout.entry_sum(change) / self._mass)
        return change

    @cached_property
    def _factors(self) -> tuple[Array, Array, Array, Array]:
        """The terms of one time have outer products of rank two, or one if there is one term."""
        risks, sets = self._risks, self._risks.sets
        weights = (1 - KEPT_DIAGONAL) * sets.term_weights / risks.totals / risks.totals
        total = sets.by_time(weights)
        mean = sets.by_time(weights * sets.fractions) / total
        spread = sets.by_time(weights * (sets.fractions - mean[sets.term_times]) ** 2)
        tied = np.flatnonzero(np.bincount(sets.term_times) > 1)
        return np.sqrt(total), mean, tied, np.sqrt(spread[tied])

    def gram_work(self, n_columns: int) -> float:
        height = self._risks.sets.n_times + len(self._factors[2])
        each = RISK_SUMS_WORK * self.layout.height + SWEEP_OVERHEAD
        return n_columns * (each + n_columns * height / 2 / BLAS_SPEED)

    def gram(self, ids: Array) -> Array:
        layout, risks, (root, mean, at, spread) = self.layout, self._risks, self._factors

        def row_of(column: Array) -> Array:
            tied, censored, later = risks.sums(risks.risks * column, own=True)
            along = self.weights[layout.counted] @ column[layout.counted] / self._mass
            others = root * (censored + later + mean * tied)
            return np.concatenate([others, spread * tied[at], [along]])

        gram = layout.gram(ids, self.weights)
        rows = np.empty((len(gram) + 1, len(root) + len(at) + 1))
        for row, column in zip(rows, layout.each_column(ids), strict=False):
            row[:] = row_of(column)
        rows[-1] = row_of(np.ones(len(self.weights)))
        layout.comm.sum(rows)
        for row, flat in zip(rows, gram.diagonal() <= 0, strict=False):
            row -= row if flat else row[-1] * rows[-1]
        gram -= rows[:-1, :-1] @ rows[:-1, :-1].T
        return layout.comm.make_same(gram)
