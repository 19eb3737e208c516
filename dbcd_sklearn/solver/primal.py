"""Features as blocks: a smooth loss with a sparse penalty, by working sets and Newton steps."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..distributed.layout import localize
from ..kernels.matrix import Matrix
from .certificate import Certifier, DualPoint, Slope
from .dataset import Dataset, Shard
from .design import pick
from .features import Features
from .formulation import Check, Lag, certify
from .free import Dependence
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
        self._strength, self._lag = math.nan, Lag()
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
        self._warm, self._drifted = start is not None, False
        if start is None:
            return
        self._x, self._intercept = self._features.to_solver(start)
        if penalty.positive:
            np.maximum(self._x, 0, out=self._x)
        self._support, self._z = penalty.support(self._x), design.apply(self._x)
        if self._centred and not self._loss.quadratic:
            self._z += self._intercept
        elif self._centred:
            self._intercept = -design.entry_sum(self._z, loss.weight) / self._total_weight
            self._z += self._intercept

    def _loss_at(self, z: Array) -> float:
        return self._design.entry_sum(self._loss.values(z), self._loss.weight)

    def _penalty_value(self) -> float:
        terms = self._penalty.terms(self._support, self._strength)
        ids = self._penalty.coordinates(self._support)
        return self._design.coordinate_total(terms.value(self._x[ids]))[0]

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
        scores = self._penalty.scores(gradient)
        top = self._design.coordinate_max(scores.max(initial=0))
        return Slope(self._loss_at(z), r, weights, step, gradient, scores, top)

    def _set_strength(self, strength: float) -> bool:
        """Returns whether the point is a guess with stray non-zeros."""
        first, self._lag = math.isnan(self._strength), Lag()
        provisional = self._loss.quadratic and self._follow_path(strength)
        self._strength = strength
        if first and self._warm:
            objective = self._loss_at(self._z) + self._penalty_value()
            if not objective <= self._loss_at(np.zeros(len(self._z))):
                self._start_from(None)
        return provisional

    def check(self, strength: float) -> Check:
        if self._loss.quadratic:
            strength, unit = strength * self._total_weight, 1 / self._total_weight
        else:
            strength, unit = 1 / strength, strength if strength < math.inf else 1.0
        provisional = strength != self._strength and self._set_strength(strength)
        slope = self._slope = self._slope or self._expand(self._z)
        check = self._measure(slope)
        self._drifted = self._certifier.doubt > check.threshold / 4
        return Check(
            check.objective * unit,
            check.error * unit,
            check.threshold * unit,
            check.certified,
            provisional=provisional or check.provisional,
        )

    def _measure(self, slope: Slope) -> Check:
        penalty, certifier, tol = self._penalty, self._certifier, self._settings.tol
        x, strength, value = self._x, self._strength, self._penalty_value()
        objective = slope.value + value
        dual = certifier.dual_point(slope, x, penalty.coordinates(penalty.free_blocks(strength)))
        if dual is None:
            error = certifier.violation(slope, x, self._support, strength)
            return Check(objective, error, tol * self._largest_gradient_at_zero(), certified=False)
        reference = self._variation if self._loss.quadratic else objective
        if strength == 0 and not self._loss.quadratic:
            # Separable classes have no optimum, and their objective falls for ever.
            reference = max(objective, tol * self._loss_at(np.zeros(len(self._z))))
        rise = self._rise_by_rounding(objective)

        def check_at(point: DualPoint) -> Check:
            ids = penalty.coordinates(self._support)
            gap = certifier.gap(point, x, ids, self._z, strength, value)
            return certify(objective + rise, gap + rise, tol * reference, objective + reference)

        check = check_at(dual)
        if dual.dependence > Dependence.EXACT:
            return check._replace(certified=False, provisional=dual.dependence == Dependence.NEAR)
        if self._lag(check):
            other = certifier.dual_point(slope, x, certifier.all_but_free(slope, strength))
            if other is not None and other.dependence <= dual.dependence:
                return min(check, check_at(other), key=lambda check: check.error)
        return check

    def _rise_by_rounding(self, objective: float) -> float:
        """What the objective gains when the intercept of columns with a large mean is rounded."""
        features = self._features
        negligible = 1e-14
        if self._loss.quadratic:
            negligible = 1e-7 * math.sqrt(objective / self._total_weight)
        error = features.intercept_error(
            self._x, self._intercept, self._level, negligible=negligible
        )
        if not error:
            return 0.0
        rise = max(self._loss_at(self._z + error) - self._loss_at(self._z), 0.0)
        return rise + self._strength * abs(error) / (features.constant or math.inf)

    def _follow_path(self, strength: float) -> bool:
        """At a new strength, carry on along the line through the last two solutions.

        The Lasso's path is piecewise linear, and with a quadratic loss the gradient follows
        without a pass. Returns whether a coefficient went through zero on the way.
        """
        design, penalty, slope = self._design, self._penalty, self._slope
        plain = penalty.positive or not self._settings.working_set
        if slope is None or plain:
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
        search = self._exact_length if self._loss.quadratic else self._backtrack
        length, self._slope = search(slope, terms, subproblem.x, direction, change), None
        if length == 0:
            return
        if length < 1:
            x, change = subproblem.x + length * direction, length * change
        self._x[subproblem.ids] = x
        self._z += change
        self._intercept += length * intercept
        nonzero = np.logical_or.reduceat(x != 0, terms.starts[:-1])
        self._support = subproblem.blocks[nonzero]
        if self._drifted:
            self._z = design.apply(self._x) + self._intercept
            self._meter.passes += 1

    def _exact_length(
        self, slope: Slope, terms: Terms, x: Array, direction: Array, change: Array
    ) -> float:
        """1 if the step lowers a quadratic objective, as all do but for rounding; else the best."""
        design, weighted = self._design, self._loss.weighted(change)
        curvature = design.entry_sum(change, weighted)
        if self._centred:
            curvature -= design.entry_sum(weighted) ** 2 / self._total_weight
        growth, value = design.coordinate_total(terms.change(x, direction), terms.value(x))
        predicted = design.entry_sum(slope.r, change) + growth
        if predicted + curvature / 2 <= 1e-14 * (slope.value + value):
            return 1.0
        return -predicted / curvature if -curvature < predicted < 0 else 0.0

    def _backtrack(
        self, slope: Slope, terms: Terms, x: Array, direction: Array, change: Array
    ) -> float:
        """A length for the Newton step that lowers the true objective, or leaves it to rounding."""
        design = self._design
        predicted = design.entry_sum(slope.r, change)
        if slope.intercept_step:
            predicted -= slope.intercept_step * design.entry_sum(change, slope.weights)
        predicted += design.coordinate_total(terms.change(x, direction))[0]
        length, predicted = 1.0, min(predicted, 0.0) * (not self._exact)
        while length > 1e-12:
            value = self._loss_at(self._z + length * change)
            (growth,) = design.coordinate_total(terms.change(x, length * direction))
            if value - slope.value + growth <= 0.01 * length * predicted + 1e-14 * slope.value:
                return length
            length /= 2
        return 0.0

    def largest_strength(self) -> float:
        """The least strength that keeps penalised blocks at zero, once the free ones are fitted."""
        slope = self._slope or self._expand(self._z)
        free = self._penalty.coordinates(self._penalty.free_blocks(1.0))
        dual = self._certifier.dual_point(slope, self._x, free)
        top = (slope if dual is None else dual.slope).top_score
        return top / self._total_weight / self._penalty.l1_ratio

    def state(self) -> State:
        return self._features.to_user(self._x, self._intercept, self._level)

    def holdout_error(self) -> float | None:
        if self._holdout is None:
            return None
        errors = self._design.entry_sum((self._z - self._loss.y) ** 2, self._holdout)
        return errors / (self._design.entry_sum(self._holdout) or math.nan)
