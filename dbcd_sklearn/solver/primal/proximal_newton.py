"""Features as blocks: a smooth loss with a sparse penalty, by working sets and Newton steps."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..data.dataset import Dataset, keeps_columns
from ..data.units import Units
from ..meter import Meter
from ..methods.choice import InnerMethods
from ..methods.goal import Goal, final_progress
from ..methods.subproblem import Step, Subproblem
from ..objectives.certificate import Certifier, Slope
from ..objectives.checks import Check
from ..objectives.losses import LOSSES
from ..objectives.penalty import penalty_of
from ..spec import Array, Problem, Settings, State, may_choose, pick
from .line_search import LARGE_FALL, Caution, Line, best_multiple
from .working_sets import WorkingSets

#: A path is extended in a straight line by at most this multiple of its last step.
FARTHEST_GUESS = 1.5
#: The model of a loss that is not quadratic is solved to at least this progress.
NEWTON_PROGRESS = 0.1
#: While the working set is unsettled, a step may end at this progress.
PRIMAL_ENOUGH = 0.3
#: It may do so after this many passes.
PRIMAL_EFFORT = 1.0


def primal_goal(
    threshold: float, gap: float, smooth: bool, model_error: float, unsettled: float, budget: float
) -> Goal:
    """`model_error` is that of the quadratic model, and `unsettled` that of the working set."""
    final = final_progress(threshold, gap, smooth, min(NEWTON_PROGRESS, model_error))
    return Goal(final, min(PRIMAL_ENOUGH, unsettled), PRIMAL_EFFORT, budget)


class PathPoint(NamedTuple):
    """A solution at an earlier strength. `x` covers its support."""

    strength: float
    support: Array
    x: Array
    z: Array
    intercept: float
    gradient: Array


class Primal:
    """Minimises `loss(z) + penalty(x)` with `z = A x + intercept`; see `Loss.scale`."""

    def __init__(
        self, data: Dataset, problem: Problem, settings: Settings, meter: Meter, start: State | None
    ) -> None:
        self._settings, self._meter = settings, meter
        self._may_choose = may_choose(settings, data.comm.stale)
        by_features = data.has_columns and keeps_columns(data.size, settings, data.comm.stale)
        shard = data.by_features(problem.groups) if by_features else data.by_samples()
        self._units = units = Units(data, shard, problem, settings.n_threads)
        y, weight = problem.y[shard.samples], pick(problem.sample_weight, shard.samples)
        loss = LOSSES[problem.loss](y, weight, problem.loss_parameter)
        #: Whether the paper's rule runs on the loss itself, which takes a bound on its curvature.
        self._follows_loss = settings.step == "eso" and not settings.working_set
        self._follows_loss &= not loss.quadratic and loss.smoothness < math.inf
        self._layout = layout = units.layout(self._follows_loss and problem.fit_intercept)
        self._loss = loss = loss.on(lambda values: values[layout.entries])
        self._holdout = pick(pick(problem.holdout_weight, shard.samples), layout.entries)
        self._total_weight = layout.mass(loss.weight)
        #: Taken off the targets, so that a large mean costs no digits.
        self._level = 0.0
        if (loss.of_residuals or loss.of_ratios) and units.intercept.free:
            mean = units.statistics.typical(y) if loss.of_residuals else 0.0
            mean += layout.entry_sum(loss.y - mean, loss.weight) / self._total_weight
            self._level = loss.absorb(mean)
        self._penalty = penalty_of(problem, shard.features, layout.design.n_coordinates)
        self._methods = InnerMethods(data.size, layout, settings, meter)
        self._certifier = Certifier(layout, loss, self._penalty, settings.tol, meter)
        self._working_sets = WorkingSets(
            layout, self._penalty, settings.working_set, loss.quadratic
        )
        self._slope: Slope | None = None
        self._last_point: PathPoint | None = None
        self._strength = math.nan
        self._start_from(start)

    def _start_from(self, start: State | None) -> None:
        layout, penalty, design = self._layout, self._penalty, self._layout.design
        self._x, self._z = np.zeros(design.n_coordinates), np.zeros(design.n_entries)
        self._support, self._intercept, self._warm = np.arange(0), 0.0, start is not None
        if start is None:
            return
        self._x, intercept = self._units.to_solver(start)
        if penalty.positive:
            np.maximum(self._x, 0, out=self._x)
        self._support, self._z = penalty.support(self._x), layout.apply(self._x)
        self._intercept = intercept - self._level
        if self._loss.quadratic:
            self._intercept = layout.intercept_for(self._z, self._loss.weight)
        self._z += self._intercept

    def _expand(self) -> Slope:
        """The loss to second order at the present point."""
        slope = self._certifier.slope(self._z)
        if self._loss.quadratic:
            self._intercept += slope.intercept_step
            return slope._replace(intercept_step=0.0)
        return slope

    def _set_strength(self, strength: float) -> bool:
        """Returns whether the point is a guess with stray non-zeros."""
        first, certifier = math.isnan(self._strength), self._certifier
        price, self._unit = self._loss.scale(strength, self._total_weight)
        provisional = self._loss.quadratic and self._follow_path(price)
        self._strength, self._penalty.strength = strength, price
        certifier.restart()
        self._caution = Caution(self._may_choose and self._loss.smoothness < math.inf)
        if first and self._warm:
            objective = certifier.loss_at(self._z) + certifier.penalty_at(self._x, self._support)
            if not objective <= certifier.loss_at_zero:
                self._start_from(None)
        return provisional

    def check(self, strength: float) -> Check:
        provisional = strength != self._strength and self._set_strength(strength)
        slope = self._slope = self._slope or self._expand()
        rise = self._rise_by_rounding(slope.value)
        check, unit = (
            self._certifier.check(slope, self._x, self._support, self._z, rise),
            self._unit,
        )
        scaled = check.objective * unit, check.error * unit, check.threshold * unit
        return Check(*scaled, check.certified, provisional=provisional or check.provisional)

    def _rise_by_rounding(self, value: float) -> float:
        """What the objective gains when the intercept of columns with a large mean is rounded."""
        negligible = 1e-7 * math.sqrt(value / self._total_weight) if self._loss.quadratic else 1e-14
        units = self._units
        error = units.intercept_error(self._x, self._intercept, self._level, negligible=negligible)
        if not error:
            return 0.0
        rise = max(self._certifier.loss_at(self._z + error) - value, 0.0)
        return rise + self._penalty.strength * abs(error) / (units.intercept.constant or math.inf)

    def _follow_path(self, strength: float) -> bool:
        """At a new strength, carry on along the line through the last two solutions.

        The Lasso's path is piecewise linear, and with a quadratic loss the gradient follows
        without a pass. Returns whether a coefficient went through zero on the way.
        """
        penalty, slope, support = self._penalty, self._slope, self._support
        if slope is None or penalty.positive or not self._settings.working_set:
            return False
        ids, z = penalty.coordinates(support), self._z.copy()
        here = PathPoint(
            penalty.strength, support, self._x[ids], z, self._intercept, slope.gradient
        )
        last, self._last_point = self._last_point, here
        last_step = here.strength - last.strength if last else 0.0
        ratio = (strength - here.strength) / last_step if last_step else 0.0
        if last is None or not 0 < ratio < FARTHEST_GUESS:
            return False
        self._x[ids] *= 1 + ratio
        self._x[penalty.coordinates(last.support)] -= ratio * last.x
        self._z += ratio * (here.z - last.z)
        self._intercept += ratio * (here.intercept - last.intercept)
        self._support = np.union1d(here.support, last.support)
        gradient = here.gradient - last.gradient
        gradient *= ratio
        gradient += here.gradient
        self._slope = self._certifier.slope(self._z, gradient)
        crossed = len(self._support) > len(here.support) or (self._x[ids] * here.x <= 0).any()
        return bool(self._layout.maximum(crossed))

    def subproblem(self) -> Subproblem:
        """The model of the last check, on a new working set."""
        slope, loss, penalty = self._slope, self._loss, self._penalty
        assert slope is not None
        blocks = self._working_sets.choose(slope.scores, self._support)
        blocks = self._methods.arrange(blocks, penalty.n_blocks)
        ids = penalty.coordinates(blocks)
        return Subproblem(
            self._layout,
            blocks,
            ids,
            penalty.take(blocks),
            self._x[ids],
            slope.r,
            slope.gradient[ids],
            loss.curvature_bound() if self._follows_loss else self._caution.raised(slope.weights),
            constant_curvature=loss.quadratic or self._follows_loss,
            sizes=self._units.statistics.sizes[ids],
            shuffle=self._settings.selection == "random",
            true_loss=(loss, self._z),
            follows_loss=self._follows_loss,
        )

    def improve(self, check: Check, budget: float) -> Primal:
        subproblem, smooth = self.subproblem(), self._penalty.norm_share == 0
        # The model is only as good as the point that it was made at.
        model_error = 0.0 if self._loss.quadratic else check.error / check.objective
        unsettled = self._working_sets.unsettled
        goal = primal_goal(check.threshold, check.error, smooth, model_error, unsettled, budget)
        self._advance(subproblem, self._methods.solve(subproblem, goal))
        return self

    def _advance(self, subproblem: Subproblem, step: Step) -> None:
        slope, layout, loss, penalty = self._slope, self._layout, self._loss, subproblem.penalty
        assert slope is not None
        direction, x = step.x - subproblem.x, step.x
        change, intercept, self._slope = step.image(direction), 0.0, None
        self._meter.add(*layout.coordinate_total(subproblem.sizes @ (direction != 0)))
        line = Line(layout, loss, slope, penalty, subproblem.x, direction, self._z, change)
        if loss.quadratic:
            length, value = line.on_a_quadratic(self._total_weight), slope.value
        else:
            intercept = slope.intercept_step if step.intercept is None else step.intercept
            intercept += layout.intercept_for(change, subproblem.weights)
            change += intercept
            length, value = line.by_halving(any_descent=step.intercept is not None)
            self._caution.note(line, length)
        if length == 0:
            return
        if length < 1:
            x, change = subproblem.x + length * direction, length * change
        self._x[subproblem.ids] = x
        self._z += change
        self._intercept += length * intercept
        self._support = subproblem.blocks[penalty.support(x)]
        if self._may_choose and value < LARGE_FALL * slope.value:
            factor = best_multiple(layout, loss, penalty, x, self._z, value)
            self._x[subproblem.ids] *= factor
            self._z *= factor
            self._intercept *= factor
        if self._certifier.drifted:
            self._z = layout.apply(self._x) + self._intercept
            self._meter.passes += 1

    def largest_strength(self) -> float:
        """The least `alpha` that keeps penalised blocks at zero, once the others are fitted."""
        top = self._certifier.top_score(self._slope or self._expand(), self._x)
        return top / self._total_weight / self._penalty.norm_share

    def state(self) -> State:
        return self._units.to_user(self._x, self._intercept, self._level)

    def holdout_error(self) -> float | None:
        if self._holdout is None:
            return None
        errors = self._layout.entry_sum(self._loss.errors(self._z), self._holdout)
        return errors / (self._layout.entry_sum(self._holdout) or math.nan)
