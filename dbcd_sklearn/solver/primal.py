"""Features as blocks: a smooth loss with a sparse penalty, by working sets and Newton steps."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..distributed.layout import localize
from ..kernels.matrix import Matrix
from .certificate import Certifier, Slope
from .dataset import Dataset, Shard
from .design import pick
from .features import Features
from .formulation import FARTHEST_START, Check
from .losses import LOSSES
from .methods import Methods, may_choose
from .penalties import ElasticNetPenalty, GroupPenalty, Penalty
from .spec import Array, Problem, Settings, State
from .subproblem import Goal, Meter, Step, Subproblem
from .terms import Terms
from .working_sets import WorkingSets


class PathPoint(NamedTuple):
    """A solution at an earlier strength. `x` covers its support."""

    strength: float
    support: Array
    x: Array
    z: Array
    intercept: float
    gradient: Array


def _choose_shard(data: Dataset, problem: Problem, settings: Settings) -> Shard:
    """Ranks that have columns keep to columns, unless the Gram matrix needs whole rows."""
    if not data.has_columns:
        return data.by_samples()
    if may_choose(settings, data.comm.stale) and settings.precompute is not False:
        small = data.n_features <= 200 or data.tall
        if small or not isinstance(settings.precompute, str):
            return data.by_samples()
    return data.by_features(problem.groups)


def _penalty(problem: Problem, features: Array | slice, n_coordinates: int) -> Penalty:
    if problem.groups is not None:
        names, labels = np.unique(problem.groups[features], return_inverse=True)
        return GroupPenalty(labels, pick(problem.penalty_weights, names))
    weights = pick(problem.penalty_weights, features)
    if weights is not None and len(weights) < n_coordinates:
        weights = np.append(weights, 1.0)
    return ElasticNetPenalty(n_coordinates, weights, problem.l1_ratio, problem.positive)


class Primal:
    """Minimises `loss(A x + intercept) + strength * penalty(x)`, with an unnormalised loss."""

    def __init__(
        self, data: Dataset, problem: Problem, settings: Settings, meter: Meter, start: State | None
    ) -> None:
        self._settings, self._meter = settings, meter
        shard = _choose_shard(data, problem, settings)
        self._features = features = Features(data, shard, problem, settings.n_threads)
        self._centred = features.free_intercept
        y = problem.y[shard.samples]
        loss = LOSSES[problem.loss](y, pick(problem.sample_weight, shard.samples))
        self._exact = settings.step == "eso" and not settings.working_set and not loss.quadratic
        self._design = features.design()
        entries: Array | slice = slice(None)
        if features.has_all_rows:
            entries = self._split_coordinates(self._exact and problem.fit_intercept)
        design = self._design
        self._loss = loss = loss.on(lambda values: values[entries])
        self._holdout = pick(pick(problem.holdout_weight, shard.samples), entries)
        self._total_weight = design.mass(loss.weight)
        #: Targets are centred once, so that a large mean costs no digits.
        self._level = self._variation = 0.0
        if loss.quadratic:
            if self._centred:
                self._level = features.typical(y)
                self._level += (
                    design.entry_sum(loss.y - self._level, loss.weight) / self._total_weight
                )
                loss.y = loss.y - self._level
            self._variation = design.entry_sum(loss.y**2, loss.weight)
        self._penalty = _penalty(problem, shard.features, design.n_coordinates)
        self._methods = Methods(data, design, settings, meter)
        self._certifier = Certifier(features, design, loss, self._penalty, meter)
        self._slope: Slope | None = None
        self._last_point: PathPoint | None = None
        self._reference_gradient: float | None = None
        self._working_sets = WorkingSets(design, self._penalty, settings.working_set)
        self._start_from(start)

    def _split_coordinates(self, share_all: bool) -> Array | slice:
        design = self._design
        matrix, n_shared = design.matrix, design.n_entries
        entries: Array | slice = slice(None)
        if matrix.sparse and not share_all:
            lines, entries, n_shared = localize(matrix.lines, design.comm, design.n_threads)
            matrix = Matrix(lines, False)
        self._design = replace(
            design,
            matrix=matrix,
            n_entries=matrix.n_rows,
            splits_coordinates=True,
            n_shared=n_shared,
        )
        return entries

    def _start_from(self, start: State | None) -> None:
        design, penalty, loss = self._design, self._penalty, self._loss
        self._x, self._z = np.zeros(design.n_coordinates), np.zeros(design.n_entries)
        self._support, self._intercept = np.empty(0, dtype=np.int64), 0.0
        if start is None:
            return
        self._x = self._features.to_solver(start)
        if penalty.positive:
            np.maximum(self._x, 0, out=self._x)
        self._support, self._z = penalty.support(self._x), design.apply(self._x)
        if self._centred and not self._loss.quadratic:
            self._intercept = start.intercept
            self._z += start.intercept
        elif self._centred:
            self._intercept = -design.entry_sum(self._z, loss.weight) / self._total_weight
            self._z += self._intercept
        values = [design.entry_sum(loss.values(z), loss.weight) for z in (self._z, 0 * self._z)]
        if not values[0] <= FARTHEST_START * values[1]:
            self._start_from(None)

    def _expand(self, z: Array) -> Slope:
        design, loss = self._design, self._loss
        r, weights = loss.weighted_derivatives(z)
        step = 0.0
        if self._centred:
            step = -design.entry_sum(r) / (design.mass(weights) or 1.0)
            r += step if weights is None else step * weights
            if loss.quadratic:
                z += step
                self._intercept += step
                step = 0.0
        self._meter.passes += 1
        return self._scored(z, r, weights, step, design.adjoint(r))

    def _scored(
        self, z: Array, r: Array, weights: Array | None, step: float, gradient: Array
    ) -> Slope:
        design, loss = self._design, self._loss
        scores = self._penalty.scores(gradient)
        top = design.coordinate_max(scores.max(initial=0))
        value = design.entry_sum(loss.values(z), loss.weight)
        return Slope(value, r, weights, step, gradient, scores, top)

    def check(self, strength: float) -> Check:
        design, penalty, tol = self._design, self._penalty, self._settings.tol
        provisional = False
        if self._loss.quadratic:
            provisional = self._follow_path(strength * self._total_weight)
            self._strength, unit = strength * self._total_weight, 1 / self._total_weight
        else:
            self._strength, unit = 1 / strength, strength
        slope = self._slope = self._slope or self._expand(self._z)
        ids = penalty.coordinates(self._support)
        terms = penalty.terms(self._support, self._strength)
        (value,) = design.coordinate_total(terms.value(self._x[ids]))
        objective = slope.value + value
        dual = self._certifier.dual_point(slope, self._x, self._strength)
        if dual is None:
            error = self._certifier.violation(slope, self._x, self._support, self._strength)
            reference = self._largest_gradient_at_zero()
            return Check(objective * unit, error * unit, tol * reference * unit, certified=False)
        (pairing,) = design.coordinate_total(dual.gradient[ids] @ self._x[ids])
        # The dual point zero is always feasible, and its gap is the objective.
        gap = min(objective, self._certifier.gap(dual, self._z, self._strength, value, pairing))
        reference = self._variation if self._loss.quadratic else objective
        gap, threshold = max(gap, 0.0) * unit, tol * reference * unit
        return Check(objective * unit, gap, threshold, provisional=provisional)

    def _follow_path(self, strength: float) -> bool:
        """At a new strength, carry on along the line through the last two solutions.

        The Lasso's path is piecewise linear, and with a quadratic loss the gradient follows
        without a pass. Returns whether a coefficient went through zero on the way.
        """
        design, penalty, slope = self._design, self._penalty, self._slope
        plain = penalty.positive or not self._settings.working_set
        if slope is None or strength == self._strength or plain:
            return False
        ids = penalty.coordinates(self._support)
        here = PathPoint(
            self._strength,
            self._support,
            self._x[ids],
            self._z.copy(),
            self._intercept,
            slope.gradient,
        )
        last, self._last_point = self._last_point, here
        ratio = (strength - here.strength) / (here.strength - last.strength) if last else 0.0
        if last is None or not 0 < ratio < 1.5:
            return False
        self._x[ids] *= 1 + ratio
        self._x[penalty.coordinates(last.support)] -= ratio * last.x
        self._z += ratio * (here.z - last.z)
        self._intercept += ratio * (here.intercept - last.intercept)
        self._support = np.union1d(here.support, last.support)
        r, weights = self._loss.weighted_derivatives(self._z)
        gradient = here.gradient - last.gradient
        gradient *= ratio
        gradient += here.gradient
        self._slope = self._scored(self._z, r, weights, 0.0, gradient)
        crossed = len(self._support) > len(here.support) or (self._x[ids] * here.x <= 0).any()
        return bool(design.coordinate_max(crossed))

    def _largest_gradient_at_zero(self) -> float:
        if self._reference_gradient is None:
            design, intercept = self._design, self._intercept
            gradient = self._expand(np.zeros(design.n_entries)).gradient
            self._intercept = intercept
            self._reference_gradient = design.coordinate_max(np.abs(gradient).max(initial=0))
        return self._reference_gradient

    def subproblem(self) -> Subproblem:
        """The model of the last check, on a new working set."""
        slope, design, penalty = self._slope, self._design, self._penalty
        assert slope is not None
        level = self._strength * penalty.l1_ratio
        free = penalty.free_blocks(self._strength)
        blocks = self._working_sets.choose(slope.scores, level, self._support, free)
        blocks = self._methods.arrange(blocks, penalty.n_blocks)
        ids = penalty.coordinates(blocks)
        return Subproblem(
            design,
            blocks,
            ids,
            penalty.terms(blocks, self._strength),
            self._x[ids],
            slope.r,
            slope.gradient[ids],
            self._loss.curvature_bound() if self._exact else slope.weights,
            constant=self._loss.quadratic or self._exact,
            sizes=self._features.sizes[ids],
            centred=self._centred,
            shift=pick(self._features.shift, ids),
            shuffle=self._settings.selection == "random",
            exact=(self._loss, self._z) if self._exact else None,
        )

    def improve(self, check: Check, budget: float) -> Primal:
        subproblem = self.subproblem()
        final = 0.5 * check.threshold / (check.error or math.inf)
        if self._penalty.l1_ratio == 0:
            final = math.sqrt(final)
        enough = min(0.3, self._working_sets.unsettled)
        if not self._loss.quadratic:
            # The model is only as good as the point that it was made at.
            final = max(final, min(0.1, check.error / check.objective))
        goal = Goal(min(max(final, 1e-7), 0.5), enough, 1.0, budget)
        self._advance(subproblem, self._methods.solve(subproblem, goal))
        return self

    def _advance(self, subproblem: Subproblem, step: Step) -> None:
        slope, design, terms = self._slope, self._design, subproblem.terms
        assert slope is not None
        direction, x = step.x - subproblem.x, step.x
        change, intercept = step.image(direction), 0.0
        self._meter.add(*design.coordinate_total(subproblem.sizes @ (direction != 0)))
        if self._centred and not self._loss.quadratic:
            weights = subproblem.weights
            intercept = step.intercept if self._exact else slope.intercept_step
            intercept -= design.entry_sum(change, weights) / (design.mass(weights) or 1.0)
            change += intercept
        length = 1.0
        if not (self._loss.quadratic or self._exact):
            length = self._backtrack(slope, terms, subproblem.x, direction, change)
        if length < 1:
            x, change = subproblem.x + length * direction, length * change
        self._x[subproblem.ids] = x
        self._z += change
        self._intercept += length * intercept
        nonzero = np.logical_or.reduceat(x != 0, terms.starts[:-1])
        self._support, self._slope = subproblem.blocks[nonzero], None

    def _backtrack(
        self, slope: Slope, terms: Terms, x: Array, direction: Array, change: Array
    ) -> float:
        """A length for the Newton step that lowers the true objective, or leaves it to rounding."""
        design, loss = self._design, self._loss
        predicted = design.entry_sum(slope.r, change)
        if slope.intercept_step:
            predicted -= slope.intercept_step * design.entry_sum(change, slope.weights)
        predicted += design.coordinate_total(terms.change(x, direction))[0]
        length = 1.0
        while length > 1e-12:
            value = design.entry_sum(loss.values(self._z + length * change), loss.weight)
            (growth,) = design.coordinate_total(terms.change(x, length * direction))
            if value - slope.value + growth <= 0.01 * length * predicted + 1e-14 * slope.value:
                return length
            length /= 2
        return 0.0

    def largest_strength(self) -> float:
        """The least strength that keeps penalised blocks at zero, once the free ones are fitted."""
        slope = self._slope or self._expand(self._z)
        top = (self._certifier.dual_point(slope, self._x, 1.0) or slope).top_score
        return top / self._total_weight / self._penalty.l1_ratio

    def state(self) -> State:
        return self._features.to_user(self._x, self._intercept + self._level)

    def holdout_error(self) -> float | None:
        if self._holdout is None:
            return None
        errors = self._design.entry_sum((self._z - self._loss.y) ** 2, self._holdout)
        return errors / (self._design.entry_sum(self._holdout) or math.nan)
