"""A model with features as blocks, its present point, and how far that is from the optimum."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ..costs import breadth
from ..data.dataset import Dataset, keeps_columns
from ..data.many_outputs import ManyOutputsUnits
from ..data.units import Units
from ..meter import Meter
from ..objectives.bounded import BoundedNet
from ..objectives.certificate import Certifier, Slope
from ..objectives.checks import Check
from ..objectives.losses import LOSSES
from ..objectives.penalty import Penalty, penalty_of
from ..objectives.row_penalty import RowPenalty
from ..spec import Array, Problem, Settings, State, pick

#: At a nearly exact dual point the gap equals the error, so it is raised to allow for rounding.
TIGHT_GAP = 1.001


class Point(NamedTuple):
    x: Array
    z: Array
    intercept: Any
    #: The blocks outside which `x` is zero.
    support: Array


class PrimalPoint:
    """Minimises `loss(z) + penalty(x)` with `z = A x + intercept`; see `Loss.scale`.

    With many outputs, `x` and `z` have a column for each, and the intercept is a row.
    """

    #: See `Units.layout`.
    _exact = False

    def __init__(
        self, data: Dataset, problem: Problem, settings: Settings, meter: Meter, start: State | None
    ) -> None:
        self._settings, self._meter, many = settings, meter, problem.has_many_outputs
        self.size, kind = data.size, LOSSES[problem.loss]
        if problem.y.ndim == 2 and not kind.of_residuals:
            raise ValueError(f"The loss {kind.name} cannot have many outputs.")
        by_features = data.has_columns and keeps_columns(data.size, settings, data.comm.stale)
        shard = data.by_features(problem.groups) if by_features and not many else data.by_samples()
        view = ManyOutputsUnits if many else Units
        self._units = units = view(data, shard, problem, settings.n_threads)
        meter.breadth = breadth(data.size, units.n_outputs)
        parameter = units.n_outputs if problem.n_classes else problem.loss_parameter
        weight, offset = (pick(v, shard.samples) for v in (problem.sample_weight, problem.offset))
        loss = kind(units.y, weight, parameter, offset)
        #: Whether the paper's rule runs on the loss itself, which takes a bound on its curvature.
        self._follows_loss = settings.step == "eso" and not settings.working_set and not many
        self._follows_loss &= not loss.quadratic and loss.smoothness < math.inf
        all_entries = self._follows_loss and problem.fit_intercept
        self._layout = layout = units.layout(all_entries, self._exact)
        self._loss = loss = loss.on(lambda values: values[layout.entries])
        loss.n_threads = settings.n_threads
        self._holdout = pick(pick(problem.holdout_weight, shard.samples), layout.entries)
        self._total_weight = layout.mass(loss.weight)
        #: Taken off the targets, so that a large mean costs no digits.
        self._level = 0.0
        self._null: Any = np.zeros(units.shape) if many else 0.0
        if units.intercept.free:
            if loss.of_residuals or loss.of_ratios:
                mean = units.statistics.typical(units.y) if loss.of_residuals else 0.0
                mean = mean + layout.output_sums(loss.y - mean, loss.weight) / self._total_weight
                self._level = loss.absorb(mean)
            self._null = self._null + loss.first_intercept(layout)
        n = layout.design.n_coordinates
        self._penalty: Penalty = (
            RowPenalty.of(problem, n, units.n_outputs, settings.n_threads)
            if many
            else penalty_of(problem, shard.features, n)
        )
        self._box, self._excludes_zero = problem.bounds, problem.excludes_zero
        if self._box is not None:
            self._penalty = BoundedNet.of(self._penalty, self._box[:, shard.features], units.scale)
        self._certifier = Certifier(layout, loss, self._penalty, self._null, settings.tol, meter)
        self._slope: Slope | None = None
        #: The loss at `z`, if a line search has just found it.
        self._value: float | None = None
        #: The dual point of the next check, if that is not the loss's gradient.
        self._dual: Array | None = None
        self._as_passed = data.as_passed
        self._strength, self._threshold = math.nan, 0.0
        self._start_from(start)

    @property
    def _point(self) -> Point:
        return Point(self._x, self._z, self._intercept, self._support)

    @_point.setter
    def _point(self, point: Point) -> None:
        self._x, self._z, self._intercept, self._support = point

    def _move_to(self, point: Point) -> None:
        self._point, self._slope, self._value = point, None, None

    def _start_from(self, start: State | None) -> None:
        layout, penalty = self._layout, self._penalty
        self._warm = start is not None
        self._value = None
        if start is None:
            self._x = np.zeros((layout.design.n_coordinates, *self._units.shape))
            self._z, self._intercept = self._certifier.null_predictions(), self._null
            self._support = np.arange(0)
            if not self._excludes_zero:
                return
        else:
            self._x, intercept = self._units.to_solver(start)
            self._intercept = intercept - self._level
        self._x = penalty.nearest(self._x)
        self._support, self._z = penalty.support(self._x), layout.apply(self._x)
        if start is None or self._loss.quadratic or self._loss.ignores_level:
            self._intercept = self._null + layout.intercept_for(self._z, self._loss.weight)
        self._z += self._intercept

    def expand(self, deferred: bool = False) -> Slope:
        """The loss to second order at the present point."""
        slope = self._certifier.slope(self._z, value=self._value, deferred=deferred)
        self._intercept = self._intercept + slope.intercept_move
        return slope

    def _objective_here(self) -> float:
        certifier = self._certifier
        return certifier.loss_at(self._z) + certifier.penalty_at(self._x, self._support)

    def _set_strength(self, strength: float) -> bool:
        """A warm start is dropped if it is worse than none."""
        first, self._strength = math.isnan(self._strength), strength
        self._penalty.strength, self._unit = self._loss.scale(strength, self._total_weight)
        self._certifier.restart()
        if first and self._warm:
            warm, objective = self._point, self._objective_here()
            self._start_from(None)
            if objective <= self._objective_here():
                self._point = warm
        return False

    def _measure(self) -> Check:
        """The check of the present point, on the user's scale."""
        margin = 1.0 if self._dual is None else TIGHT_GAP
        if self._dual is None:
            slope = self._slope = self._slope or self.expand()
        else:
            dual, self._dual = self._dual, None
            hessian = self._loss.expand(self._layout, self._z)[1]
            slope = self._certifier.at_dual_point(self._z, dual, hessian, self._value)
        rise = self._rise_by_rounding(slope.value)
        check = self._certifier.check(slope, self._x, self._support, self._z, rise)
        self._threshold, unit = check.threshold, self._unit
        self._unpenalised = check.objective - slope.value <= check.threshold
        scaled = check.objective * unit, margin * check.error * unit, check.threshold * unit
        return Check(*scaled, check.certified, None, check.provisional, aim=check.aim * unit)

    def _rise_by_rounding(self, value: float) -> float:
        """What the objective gains when the intercept of columns with a large mean is rounded."""
        negligible = 1e-7 * math.sqrt(value / self._total_weight) if self._loss.quadratic else 1e-14
        units = self._units
        error = units.intercept_error(self._x, self._intercept, self._level, negligible=negligible)
        if error is None:
            return 0.0
        rise, constant = self._certifier.loss_at(self._z + error) - value, units.intercept.constant
        return max(rise, 0.0) + (
            self._penalty.strength * abs(error) / constant if constant else 0.0
        )

    def dual_point(self) -> Array:
        self._slope = self._slope or self.expand()
        return self._slope.r

    def check_at(self, dual: Array) -> None:
        """Make the next check at this dual point of the rank's rows, unless it holds columns."""
        self._dual = dual if self._layout.sums_gram else None

    def offer(self, state: State) -> None:
        self._start_from(state)
        self._slope, self._strength = None, math.nan

    def largest_strength(self) -> float:
        """The least `alpha` that keeps penalised blocks at zero, once the others are fitted."""
        top = self._certifier.top_score(self._slope or self.expand(), self._x)
        return top / self._total_weight / self._penalty.norm_share

    def state(self) -> State:
        state = self._units.to_user(self._x, self._intercept, self._level)
        # Undoing the columns' scale can round a coefficient to beyond its bound.
        return state if self._box is None else state._replace(coef=np.clip(state.coef, *self._box))

    def holdout_error(self) -> float | None:
        if self._holdout is None:
            return None
        errors = self._layout.entry_sum(
            self._loss.errors(self._loss.shifted(self._z)), self._holdout
        )
        return errors / (self._layout.entry_sum(self._holdout) or math.nan)
