"""Samples as blocks: the dual of the L2-penalised SVM, with the weight vector shared.

A sweep reads the active rows once, and ranks sum vectors as long as the features. The tiers sweep
with a proximal term, and the paper's rounds without.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...distributed.communicator import ONE_RANK
from ...kernels.storage import packing
from ...kernels.storage.lines import Lines
from ...kernels.storage.matrix import Matrix
from ..data.dataset import Dataset, Placing, sampled_squares
from ..data.design import Design
from ..data.layouts import with_whole_columns
from ..data.units import Units
from ..meter import Meter
from ..objectives.checks import Check
from ..objectives.hessian import Hessian
from ..objectives.hinge import BestPoint, Hinge, penalty_rise
from ..objectives.separable import Box
from ..quadratic.goal import Goal, final_progress
from ..quadratic.methods import InnerMethods
from ..quadratic.subproblem import Subproblem
from ..rounding import SUM_ERROR
from ..routes import gathers_samples, uses_tiers
from ..spec import MARGIN_LOSSES, Array, Problem, Settings, State, pick
from .tiers import Tiers

#: Above this many samples for each feature, the samples' Gram matrix is not used.
SINGULAR_DUAL = 2
#: A sample stays on its bound if its slope there is this share of the steepest violation.
HELD_MARGIN = 0.2
#: A step of a plain hinge may end at this progress, once `DUAL_EFFORT` is spent.
HINGE_ENOUGH = 0.05
#: A step of a squared hinge may end at this progress.
SQUARED_HINGE_ENOUGH = 0.005
#: A step aims at the final accuracy for this many passes.
DUAL_EFFORT = 3.0
#: A standardised column whose mean is this many times its spread is centred in a copy of X.
_FAR = 1000


def dual_goal(threshold: float, gap: float, squared: bool, budget: float) -> Goal:
    enough = SQUARED_HINGE_ENOUGH if squared else HINGE_ENOUGH
    return Goal(final_progress(threshold, gap, squared), enough, DUAL_EFFORT, budget)


def _shifted(lines: Lines, shift: Array) -> Lines:
    """A copy of the lines, with `shift[j]` taken off the stored values at index `j`."""
    values, indices = packing.flatten(lines, packing.index_type(lines.length))
    if not lines.index_bytes:
        return Lines.dense(values.reshape(-1, lines.length) - shift)
    indptr = np.concatenate([[0], np.cumsum(lines.sizes())])
    return Lines.sparse(values - shift[indices], indices, indptr, lines.length)


class SvmDual:
    """Minimises `||A x||^2 / 2` plus the separable terms of `Hinge.table`.

    A coordinate is a sample's multiplier times its sign, so the columns of `A` are the samples
    as they are stored. `r` is the weight vector in the user's units, followed by the weight of
    the constant feature if there is one.
    """

    method = reason = ""

    def __init__(
        self, data: Dataset, problem: Problem, settings: Settings, meter: Meter, start: State | None
    ) -> None:
        self._data, self._settings, self._meter, self._start = data, settings, meter, start
        self._problem = problem
        shard = data.by_samples()
        units = Units(data, shard, problem, settings.n_threads, ridge_as_scale=True)
        self._intercept = intercept = units.intercept
        self._tiered = units.scale is None and uses_tiers(
            data.size, problem.fit_intercept, settings, data.comm.stale
        )
        # Rank 0 alone would have no rounds for a `tau` to set.
        self._gathered = self._tiered and settings.tau == "auto"
        self._gathered &= gathers_samples(data.size, MARGIN_LOSSES[problem.loss])
        placing: Placing = "first_rank" if self._gathered else "tiers" if self._tiered else "rounds"
        placed, self._handover = data.sample_lines(problem.y[shard.samples], placing)
        lines, self._entries, _, self._ghosts = placed
        self._samples, self._y = shard.samples, self._handover.forward(problem.y[shard.samples])
        weight = pick(problem.sample_weight, shard.samples)
        self._sample_weight = None if weight is None else self._handover.forward(weight)
        n_entries, direction, self._far = lines.length, None, False
        self._weights = None if units.scale is None else units.scale[self._entries] ** 2
        if intercept.constant is not None:
            n_entries += 1
            direction = np.zeros(n_entries)
            direction[-1] = intercept.constant
            if intercept.mean is not None:
                direction[:-1] = -intercept.mean[self._entries]
            if self._weights is not None:
                self._weights = np.append(self._weights, 1.0)
            if intercept.shift is not None:
                shift = intercept.shift[:-1]
                self._far = bool(np.abs(shift * units.scale).max() > _FAR)
                if self._far:
                    lines = _shifted(lines, shift[self._entries])
                else:
                    direction[:-1] -= shift[self._entries]
        self._inverse = (
            None
            if self._weights is None
            else 1 / np.where(self._weights > 0, self._weights, np.inf)
        )
        offset = None if direction is None else np.ones(lines.n_lines)
        shape = n_entries, lines.n_lines
        design = Design(Matrix(lines, False), settings.n_threads, *shape, direction, offset)
        self._layout = with_whole_columns(design, data.comm, placed)
        if data.n_samples > SINGULAR_DUAL * data.n_features:
            # The samples' Gram matrix is singular. Newton's method is the better way out.
            settings = replace(settings, precompute=False)
        if not self._tiered:
            self._methods = InnerMethods(
                data.size, self._layout, Box(np.empty((5, 0))), settings, meter
            )
        self._x, self._r = np.zeros(lines.n_lines), np.zeros(n_entries)
        self._strength, self._at_zero, self._drifted = math.nan, True, False

    def _set_strength(self, strength: float) -> None:
        weight, y = self._sample_weight, self._y
        self._strength = strength
        self._tiers: Tiers | None = None
        #: The weights that are measured, if they are not `r`.
        self._point: Array | None = None
        cost = np.full(len(y), strength) if weight is None else strength * weight
        self._hinge = hinge = Hinge(self._problem, y, cost)
        vars(self).pop("_box", None)
        self._best = BestPoint(
            self._layout.coordinate_total(hinge.value(hinge.target))[0], 0 * self._r
        )
        if self._start is not None and (self._start.intercept or self._start.coef.any()):
            self.offer(self._start)
        if self._start is not None or not self._at_zero:
            self._warm_start(self._start)
            self._start = None

    @cached_property
    def _box(self) -> Box:
        return Box(self._hinge.table())

    def _shared_vector(self, state: State) -> Array:
        coef, intercept = np.array(state.coef, dtype=np.float64), self._intercept
        if self._problem.penalty_weights is not None:
            coef[np.isinf(self._problem.penalty_weights)] = 0
        if intercept.constant is None:
            return coef[self._entries].copy()
        level = intercept.to_solver(coef, state.intercept)
        return np.append(coef[self._entries], level / intercept.constant)

    def _warm_start(self, start: State | None) -> None:
        layout, hinge, y = self._layout, self._hinge, self._hinge.sign
        if start is None:
            multipliers = self._x * y
        elif start.dual is not None:
            multipliers = self._handover.forward(start.dual[self._samples])
        else:
            matrix = self._data.by_samples().matrix
            coef = np.ascontiguousarray(start.coef, dtype=np.float64)
            products = self._handover.forward(matrix.times(coef, self._settings.n_threads))
            multipliers = hinge.multipliers(hinge.target - y * (products + start.intercept))
        self._x = y * np.clip(multipliers, hinge.lowest, hinge.highest)
        self._rebuild()
        # Scaled back to its best multiple, no start is worse than zero.
        l1, l2, linear = self._box.table[:3]
        gain, ridge = layout.coordinate_total(
            -linear @ self._x - l1 @ np.abs(self._x), l2 @ self._x**2
        )
        gain = max(gain, 0.0)
        curvature = self._squared_norm(self._r) + ridge
        if gain < 0.75 * curvature:
            self._x *= gain / curvature
            self._r *= gain / curvature
        self._at_zero = False

    def _rebuild(self) -> None:
        image = self._layout.apply(self._x)
        self._r, self._drifted = image if self._weights is None else image * self._weights, False
        self._meter.passes += 1

    def _squared_norm(self, r: Array) -> float:
        return self._layout.entry_sum(r, r if self._inverse is None else r * self._inverse)

    def check(self, strength: float) -> Check:
        if strength != self._strength:
            self._set_strength(strength)
        check = self._measure()
        doubtful = self._point is not None and self._doubt > check.threshold / 4
        if self._tiers is not None and doubtful:
            self._tiers.messages.short, self._tiers.messages.drift = False, 0.0
        if self._drifted and (doubtful or check.error <= check.threshold < 1e-9 * check.objective):
            # So tight a certificate must not rest on a vector that was only ever updated.
            self._rebuild()
            check = self._measure()
        return check

    def _measure(self) -> Check:
        """Unlike `Certifier`, this starts from the dual point, whose image is known already."""
        layout, y = self._layout, self._hinge.sign
        r = self._r if self._point is None else self._point
        if self._at_zero:
            self._predictions = np.zeros(len(y))
        else:
            self._predictions = layout.adjoint(r)
            self._meter.passes += 1
        shortfall = self._hinge.target - y * self._predictions
        gap, pairing = layout.coordinate_total(
            self._hinge.gap(shortfall, self._x * y),
            self._x @ self._predictions,
        )
        loss, norm = layout.coordinate_total(self._hinge.value(shortfall))[0], self._squared_norm(r)
        objective = self._objective(r, shortfall) if self._far else loss + norm / 2
        objective += self._rise_by_rounding(r, shortfall, objective)
        # The pairing is the squared norm too, but for the rounding errors that `r` has gathered.
        if self._point is not None:
            lag = self._r - r
            pairing -= layout.entry_sum(r, lag)
            drift = self._tiers.messages.drift if self._tiers else 0.0
            gap += (math.sqrt(self._squared_norm(lag)) + drift) ** 2 / 2
        self._doubt = max(abs(pairing - norm) - SUM_ERROR * objective, 0.0)
        gap += self._doubt + (objective - (loss + norm / 2))
        self._best.offer(objective, r)
        check = self._best.check(objective, gap, self._settings.tol)
        self._own_gap = gap
        return check._replace(descending=gap - objective)

    def _rise_by_rounding(self, r: Array, shortfall: Array, objective: float) -> float:
        layout, hinge = self._layout, self._hinge
        if hinge.squared:
            return 0.0
        lines = layout.design.lines
        terms = layout.maximum(math.sqrt(sampled_squares(lines, r * r) / max(lines.n_lines, 1)))
        if not hinge.feels_rounding(objective, self._best.at_zero, terms):
            return 0.0
        return layout.coordinate_total(hinge.rise_by_rounding(shortfall, terms))[0]

    def _objective(self, r: Array, shortfall: Array) -> float:
        """The objective of the model that the user would get, whose intercept is rounded."""
        penalty, constant = self._squared_norm(r) / 2, self._intercept.constant
        if self._far and constant is not None:
            weight = self._constant_weight(r)
            _, error = self._intercept.to_user(self._coefficients(r), [constant * weight])
            shortfall = shortfall - self._hinge.sign * error
            penalty += penalty_rise(weight, error / constant)
        return self._layout.coordinate_total(self._hinge.value(shortfall))[0] + penalty

    def _working_set(self) -> Array:
        """The samples that are not held at a bound by a wide margin."""
        hinge, multipliers = self._hinge, self._x * self._hinge.sign
        if self._at_zero or not self._settings.working_set:
            return np.flatnonzero((hinge.cost > 0) | (not self._settings.working_set))
        # How much a sample gains for each unit by which its multiplier rises, and falls.
        pull, kink = hinge.target - hinge.sign * self._predictions, hinge.epsilon or 0.0
        if hinge.squared:
            pull -= multipliers / np.where(hinge.cost > 0, 2 * hinge.cost, 1.0)
        up = np.where(
            multipliers < hinge.highest, pull + np.where(multipliers < 0, kink, -kink), -np.inf
        )
        down = np.where(
            multipliers > hinge.lowest, np.where(multipliers > 0, kink, -kink) - pull, -np.inf
        )
        violation = np.maximum(up, down)
        return np.flatnonzero(
            violation >= -HELD_MARGIN * self._layout.maximum(violation.max(initial=0))
        )

    def subproblem(self) -> Subproblem:
        x, box = self._x, self._box
        blocks = self._methods.arrange(self._working_set(), len(x))
        return Subproblem(
            self._layout,
            blocks,
            blocks,
            box.take(blocks),
            x[blocks],
            self._r,
            self._predictions[blocks],
            Hessian(self._layout, self._weights),
            constant_curvature=True,
            sizes=self._layout.design.lines.sizes()[blocks],
            shuffle=True,
            crowded=True,
        )

    def offer(self, state: State) -> None:
        hinge, r = self._hinge, self._shared_vector(state)
        shortfall = hinge.target - hinge.sign * self._layout.adjoint(r)
        objective = self._objective(r, shortfall)
        self._best.offer(objective + self._rise_by_rounding(r, shortfall, objective), r)
        self._meter.passes += 1

    def improve(self, check: Check, budget: float) -> None:
        self.method = "tiers" if self._tiered else "dual_coordinate_descent"
        if self._tiered:
            self._descend_in_tiers(check, budget)
            return
        subproblem = self.subproblem()
        goal = dual_goal(
            check.threshold, max(self._own_gap, check.error), self._hinge.squared, budget
        )
        step = self._methods.solve(subproblem, goal)
        self._x[subproblem.ids], self._at_zero = step.x, False
        if step.r is None:
            image = step.image(step.x - subproblem.x)
            self._meter.add(subproblem.sizes.sum())
            self._r = self._r + (image if self._weights is None else image * self._weights)
        else:
            self._r = step.r
        self._drifted = True
        if self._data.comm.stale:
            self._rebuild()

    def _descend_in_tiers(self, check: Check, budget: float) -> None:
        everyone, meter = self._data.comm, self._meter
        comm, active = ONE_RANK if self._gathered else everyone, self._working_set()
        assert check.descending is not None
        gap, dual = max(self._own_gap, check.error), -check.descending
        if self._gathered and everyone.rank:
            self._point = np.empty(len(self._r))
        else:
            rows, constant = self._layout.design.lines, self._intercept.constant or 0.0
            self._tiers = self._tiers or Tiers(
                rows, constant, self._hinge, comm, self._ghosts, self._settings, meter
            )
            point = self._x, self._r, self._best.point
            self._x, self._r, self._point = self._tiers.descend(point, active, gap, dual, budget)
        if self._gathered:
            everyone.broadcast(self._r)
            everyone.broadcast(self._point)
            meter.adopt(everyone, 0)
        self._at_zero, self._drifted, hinge = False, True, self._hinge
        # A round that was shortened leaves some of what momentum took beyond the bounds.
        x, self._x = (
            self._x,
            hinge.sign * np.clip(self._x * hinge.sign, hinge.lowest, hinge.highest),
        )
        if self._layout.maximum(not np.array_equal(x, self._x)):
            self._rebuild()

    def _constant_weight(self, r: Array) -> float:
        return self._layout.comm.collect(float(r[-1]))[0]

    def _coefficients(self, r: Array) -> Array:
        layout, n = self._layout, self._layout.design.matrix.n_rows
        if isinstance(self._entries, slice):
            return layout.comm.make_same(r[:n].copy())
        own, coef = np.zeros(n), np.zeros(self._data.n_features)
        own[layout.counted] = r[:n][layout.counted]
        coef[self._entries] = own
        return layout.comm.sum(coef)

    def state(self) -> State:
        r, constant, intercept = self._best.point, self._intercept.constant, 0.0
        coef = self._coefficients(r)
        if constant is not None:
            intercept = self._intercept.to_user(coef, [constant * self._constant_weight(r)])[0]
            intercept = self._layout.comm.collect(intercept)[0]
        multipliers = self._handover.back(self._x * self._hinge.sign)
        return State(coef, intercept, self._data.as_passed(multipliers))

    def holdout_error(self) -> None:
        return None
