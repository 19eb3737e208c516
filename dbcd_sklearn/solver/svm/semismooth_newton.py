"""Newton's method on the primal of the L2-penalised SVM, for data with few features.

The squared hinge is piecewise quadratic, so Newton's method ends in a few steps. The plain hinge
is reached through a sequence of such problems, by the augmented Lagrangian method. Either way the
multipliers are dual feasible, so each step has its duality gap. Ranks keep their rows, and sum a
gradient and a Hessian.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dpotrs

from ...kernels.descent.small_newton import SmallNewton
from ...kernels.svm.margins import Margins
from ..costs import (
    NEGLIGIBLE_WORK,
    SWEEP_OVERHEAD,
    cholesky_cost,
    hessian_cost,
    interior_point_cost,
    newton_cost,
)
from ..data.dataset import Dataset
from ..data.units import Units
from ..meter import Meter
from ..objectives.checks import Check, Lag
from ..objectives.hinge import BestPoint, Hinge, penalty_rise
from ..quadratic.gram import ridge_factor
from ..quadratic.small_newton import LAST_GAIN, SmallSteps
from ..rounding import EPSILON, SUM_ERROR, require_finite
from ..routes import is_small
from ..spec import MARGIN_LOSSES, Array, Problem, Settings, State, pick
from .small_dual import CACHED_VALUES, solve_margin, sweep_small_dual

#: The Hessian is updated, and not rebuilt, if that saves this many values.
HESSIAN_UPDATE = 100_000
#: The smoothing of a kink is sharpened by this factor, up to `STEEPEST` over the targets' size.
SHARPENING = 4
STEEPEST = 1e6
#: That happens when a step gains less than this share of what the smoothing adds to the gap.
SETTLED_GAIN = 0.3
#: Sweeps of a small dual may first cost as much as this many steps, which is half a typical fit.
HEAD_START_STEPS = 10
#: A squared hinge needs fewer steps, so its sweeps may cost only this many Hessians.
SQUARED_HEAD_START = 4
#: A step's work on vectors costs this many values for each sample.
SAMPLE_WORK = 20
#: A warm start whose loss is more times that of zero is dropped. Predictions are only ever
#: updated, so its rounding errors would stay in them.
_FARTHEST_START = 100
#: For that reason they are computed afresh after a step that moves them by more than this.
_LONGEST_SWING = 100
#: The augmented Lagrangian's steepness after a warm start, over the targets' size.
_WARM_STEEPNESS = 10
#: The terms of `Separable.table` for a plain ridge.
_RIDGE = np.array([[0.0], [1.0], [0.0], [-np.inf], [np.inf]])


class SvmNewton:
    method, reason = "semismooth_newton", ""

    def __init__(
        self, data: Dataset, problem: Problem, settings: Settings, meter: Meter, start: State | None
    ) -> None:
        self._data, self._problem, self._settings, self._meter = data, problem, settings, meter
        self._units = Units(
            data, data.by_samples(), problem, settings.n_threads, ridge_as_scale=True
        )
        self._layout = self._units.layout()
        self._squared = MARGIN_LOSSES[problem.loss]
        self._ids = np.arange(self._layout.design.n_coordinates)
        self._row_cost = hessian_cost(data.size) / data.n_samples
        self._start, self._strength = start, math.nan

    def _set_strength(self, strength: float) -> None:
        layout, problem, samples = self._layout, self._problem, self._units.shard.samples
        start = self._start if math.isnan(self._strength) else self.state()
        self._start = None
        self._strength, y = strength, problem.y[samples]
        weight = pick(problem.sample_weight, samples)
        cost = np.full(len(y), strength) if weight is None else strength * weight
        self._hinge = hinge = Hinge(problem, y, cost)
        self._y, at_zero = hinge.sign, layout.total(hinge.value(hinge.target))
        self._margins = margins = Margins(
            hinge.sign, cost, self._squared, self._settings.n_threads, hinge.epsilon
        )
        margins.shortfall[:] = hinge.target
        #: The size of the targets, which is the unit of shortfalls and of inverse steepness.
        self._size = layout.entry_sum(np.abs(hinge.target), cost) / layout.entry_sum(cost) or 1.0
        if not self._squared:
            margins.steepness = 1 / self._size
        self._hessian: Array | None = None
        self._dual_weights: Array | None = None
        self._multipliers = margins.multiplier
        self._lag, self._small = Lag(), is_small(self._data, self._settings)
        self._cold = start is None
        #: The multipliers with which sweeps have left a squared hinge, for the next check.
        self._swept: Array | None = None
        self._best = BestPoint(at_zero, np.zeros(len(self._ids)))
        if start is None:
            self._x = np.zeros(len(self._ids))
            if not self._small:
                self._update(None, 0.0)
            return
        self._x = self._units.to_solver(start)[0]
        if start.dual is not None and not self._squared:
            np.clip(start.dual[samples], hinge.lowest, cost, out=margins.centre)
            margins.steepness = _WARM_STEEPNESS / self._size
        self._update(layout.apply(self._x), 1.0)
        if not self._loss <= _FARTHEST_START * at_zero:
            self._strength = math.nan
            self._set_strength(strength)

    def _update(self, change: Array | None, length: float) -> None:
        """Move the predictions, and bring `dual_weights = A.T @ (y * multipliers)` up to date."""
        layout, margins, n = self._layout, self._margins, self._data.n_samples
        sums = layout.comm.sum(margins.advance(change, length)).tolist()
        self._loss, self._loss_gap, n_moved, self._n_crossed, self._n_curved = sums
        if self._dual_weights is None or 2 * n_moved > self._n_curved + n / 2:
            self._dual_weights = layout.adjoint(self._y * margins.multiplier)
        else:
            self._dual_weights += layout.adjoint(margins.multiplier_change)
        self._meter.passes += n_moved / n
        self._gradient = self._x - self._dual_weights

    def check(self, strength: float) -> Check:
        if strength != self._strength:
            self._set_strength(strength)
        if self._dual_weights is None:
            # Small steps need no gradient to start, and the gap at the dual point zero is known.
            at_zero = self._best.objective
            return Check(at_zero, at_zero, self._settings.tol * at_zero, descending=at_zero)
        x, gradient = self._x, self._gradient
        norm, gap = self._layout.coordinate_total(x.dot(x) / 2, gradient.dot(gradient) / 2)
        rise, tol = self._rise_by_rounding(), self._settings.tol
        terms = 0.0 if self._squared else float(self._column_sizes @ np.abs(x))
        if self._hinge.feels_rounding(self._loss + norm, self._best.at_zero, terms):
            rise += self._layout.total(self._hinge.rise_by_rounding(self._margins.shortfall, terms))
        objective, gap = self._loss + norm + rise, gap + self._loss_gap + rise
        if gap <= tol * objective:
            gap += self._doubt(self._margins.multiplier, x - gradient, objective)
        self._best.offer(objective, x.copy())
        check, self._multipliers = self._best.check(objective, gap, tol), self._margins.multiplier
        swept, self._swept = self._swept, None
        if swept is not None or self._lag(check._replace(objective=objective)):
            gap, multipliers = (
                self._gap_after_step(objective) if swept is None else self._gap_at(swept, objective)
            )
            other = self._best.check(objective, gap + rise, tol)
            if other.error < check.error:
                check, self._multipliers = other, multipliers
        return check._replace(descending=objective)

    @cached_property
    def _column_sizes(self) -> Array:
        """Each column's root mean square."""
        self._meter.passes += 1
        return np.sqrt(self._layout.squares(None) / self._data.n_samples)

    def _doubt(self, multipliers: Array, dual_weights: Array, objective: float) -> float:
        """The rounding errors of the shortfalls and `dual_weights`, by two ways to one sum."""
        by_samples = self._layout.entry_sum(
            self._hinge.target - self._margins.shortfall, multipliers
        )
        (by_features,) = self._layout.coordinate_total(self._x @ dual_weights)
        return max(abs(by_samples - by_features) - SUM_ERROR * objective, 0.0)

    def _rise_by_rounding(self) -> float:
        """What the objective gains when the intercept of columns with a large mean is rounded."""
        error = self._units.intercept_error(self._x, negligible=1e-14)
        if not error:
            return 0.0
        shortfall = self._margins.shortfall
        rise = self._hinge.value(shortfall - self._y * error) - self._hinge.value(shortfall)
        weight_error = error / (self._units.intercept.constant or math.inf)
        return max(self._layout.total(rise) + penalty_rise(self._x[-1], weight_error), 0.0)

    def _gap_after_step(self, objective: float) -> tuple[float, Array]:
        """The gap at the multipliers that Newton's step leads to, and those multipliers.

        No float makes the gradient of a huge column small, but these make it rounding error. That
        is harmless unless huge columns are nearly dependent, when it could hide a better point.
        """
        layout, margins, hinge = self._layout, self._margins, self._hinge
        multipliers, residual = margins.multiplier, self._gradient
        self._hessian = None
        factor = self._factorise()
        kept = np.zeros(len(residual))
        for _ in range(2):
            step = layout.comm.broadcast(dpotrs(factor, kept - residual, 1)[0])
            multipliers = multipliers - margins.curvature * self._y * layout.apply(step)
            multipliers = np.clip(multipliers, hinge.lowest, hinge.highest)
            dual_weights = layout.adjoint(self._y * multipliers)
            residual, kept = self._x - dual_weights, kept - step
        self._meter.passes += 5
        hessian, self._hessian = self._hessian, None
        assert hessian is not None
        if layout.maximum((hessian.diagonal() / factor.diagonal() ** 2).max()) < 1e12:
            weights = np.abs(multipliers)
            sizes = np.sqrt(layout.squares(weights) * layout.entry_sum(weights))
            residual = np.maximum(np.abs(residual) - 4 * EPSILON * sizes, 0)
        return self._gap(multipliers, dual_weights, residual, objective), multipliers

    def _gap_at(self, multipliers: Array, objective: float) -> tuple[float, Array]:
        dual_weights = self._layout.adjoint(self._y * multipliers)
        self._meter.passes += 1
        return self._gap(multipliers, dual_weights, self._x - dual_weights, objective), multipliers

    def _gap(
        self, multipliers: Array, dual_weights: Array, residual: Array, objective: float
    ) -> float:
        gap = self._layout.total(self._hinge.gap(self._margins.shortfall, multipliers))
        gap += self._layout.coordinate_total(residual @ residual / 2)[0]
        return gap + self._doubt(multipliers, dual_weights, objective)

    def _factorise(self) -> Array:
        """Bring the loss's Hessian up to date, and return the Cholesky factor of the whole."""
        layout, margins = self._layout, self._margins
        row_cost = self._row_cost
        saving = (self._n_curved - 2 * self._n_crossed) * row_cost
        if self._hessian is None or saving < HESSIAN_UPDATE:
            self._hessian, n_rows = self._gram(margins.curvature), self._n_curved
        else:
            # Few samples have crossed a kink: add and take away their terms.
            change, n_rows = margins.curvature_change, self._n_crossed
            if n_rows:
                gone = self._gram(-change)
                self._hessian += self._gram(change) - gone
                if layout.maximum((gone.diagonal() > 1e6 * self._hessian.diagonal() + 1e6).any()):
                    # An outlier has left, and its rounding errors would outweigh the rest.
                    self._hessian = self._gram(margins.curvature)
        n = len(self._ids)
        self._meter.add_factorisation(row_cost * n_rows + cholesky_cost(n))
        return ridge_factor(self._hessian, 1.0)

    def _gram(self, weights: Array) -> Array:
        """The Gram matrix of the rows whose weight is positive."""
        return self._layout.gram(self._ids, weights)

    def _line_search(self, direction: Array, change: Array) -> tuple[float, float]:
        """Nearly minimise along `direction`. Returns the length and the slope at the start."""
        layout = self._layout
        start, of_penalty = layout.coordinate_total(
            self._gradient @ direction, direction @ direction
        )
        require_finite(start)
        low, high, length = 0.0, math.inf, 1.0
        for _ in range(60 if start < 0 else 0):
            growth, curvature = layout.comm.sum(self._margins.probe(change, length)).tolist()
            slope = start + length * of_penalty + growth
            # Beyond the minimum the objective may have risen, however small its slope there.
            if 0.1 * start <= slope <= -1e-9 * start:
                return length, start
            low, high = (length, high) if slope < 0 else (low, length)
            length -= (slope - 0.02 * start) / ((of_penalty + curvature) or math.inf)
            if not low < length < high:
                length = (low + high) / 2 if low else high / 4
        return low, start

    def improve(self, check: Check, budget: float) -> None:
        layout, margins, meter = self._layout, self._margins, self._meter
        meter.method, meter.tau = "newton", len(self._ids)
        if self._small:
            self._take_small_steps()
            return
        meter.add_sum()
        direction = layout.comm.broadcast(dpotrs(self._factorise(), -self._gradient, 1)[0])
        change = layout.apply(direction)
        meter.passes += 1
        length, slope = self._line_search(direction, change)
        self._x += length * direction
        swing = length * math.sqrt(layout.entry_sum(change, change) / self._data.n_samples)
        if swing <= _LONGEST_SWING * self._size:
            self._update(change, length)
        else:
            margins.shortfall[:] = self._hinge.target
            self._update(layout.apply(self._x), 1.0)
            meter.passes += 1
        settled = -slope * max(length, 1) <= SETTLED_GAIN * self._loss_gap
        if not self._squared and settled and self._loss_gap > 0.5 * check.threshold:
            # The smoothed problem is solved as well as it resembles the true one: sharpen it.
            margins.centre[:] = margins.multiplier
            margins.steepness = min(margins.steepness * SHARPENING, STEEPEST / self._size)
            self._hessian = None
            self._update(None, 0.0)

    def _head_start(self, steps: SmallSteps) -> bool:
        """Sweep the dual from zero, where that pays. Returns whether it has ended the fit."""
        design, margins, cold, self._cold = self._layout.design, self._margins, self._cold, False
        if not cold or design.scale is not None or design.shift is not None:
            return False
        step = steps.cost / 2 + steps.rows.nnz + SAMPLE_WORK * design.n_entries + 2 * SWEEP_OVERHEAD
        problem = steps.rows, self._units.intercept.constant or 0.0, self._hinge
        allowance = SQUARED_HEAD_START * steps.cost if self._squared else HEAD_START_STEPS * step
        reached = sweep_small_dual(*problem, allowance, self._settings, self._meter)
        if reached is None:
            return False
        weights, signed, done = reached
        self._x = weights[: len(self._x)]
        if self._squared:
            self._swept = signed * self._y if done else None
        else:
            # With no steepness, the multipliers that are checked are the sweeps' own.
            margins.centre[:], margins.steepness = signed * self._y, 0.0
        if done:
            self._end_small_steps(steps, steps.design.apply(self._x))
        return done

    def _end_small_steps(self, steps: SmallSteps, z: Array) -> None:
        """Take on the predictions `z` of `x`, or those of an exact solve if they are better."""
        margins, hinge, design, x = self._margins, self._hinge, self._layout.design, self._x
        margins.shortfall[:], self._dual_weights = hinge.target, None
        self._update(z, 1.0)
        plain = design.scale is None and design.shift is None
        if self._squared or not plain or steps.rows.nnz > CACHED_VALUES:
            return
        constant = self._units.intercept.constant or 0.0
        exact = solve_margin(steps.rows, constant, hinge, margins.multiplier * self._y)
        if exact is None:
            return
        weights = exact.weights[: len(x)]
        change = steps.design.apply(weights) - z
        loss = hinge.value(margins.shortfall - self._y * change)
        if loss + weights.dot(weights) / 2 < self._loss + x.dot(x) / 2:
            margins.centre[:], margins.steepness = exact.x * self._y, 0.0
            self._x, self._small = weights, True
            self._update(change, 1.0)

    def _take_small_steps(self) -> None:
        # The second opinion gets its say when the steps have cost what a whole fit should.
        allowance = (newton_cost if self._squared else interior_point_cost)(self._data.size)
        allowance += NEGLIGIBLE_WORK
        steps = SmallSteps(self._data, self._layout.design, self._meter, allowance)
        if self._head_start(steps):
            return
        margins, hinge, x, tol = self._margins, self._hinge, self._x, self._settings.tol
        loss = self._problem.loss, self._problem.y, hinge.cost, hinge.epsilon or 0.0
        kernel = SmallNewton(steps.design, *loss, _RIDGE.repeat(len(x), axis=1), x)
        if not self._squared:
            inverse = 1 / np.where(hinge.cost > 0, hinge.cost, np.inf)
            kernel.steepness = margins.steepness or _WARM_STEEPNESS / self._size
            kernel.centre[:] = margins.centre * inverse
        kernel.restart()
        while (gain := steps.take(kernel)) is not None:
            value, gap = (kernel.value, 0.0) if self._squared else kernel.kink_terms()
            threshold = tol * (value + x.dot(x) / 2)
            if gap <= threshold / 2 and gain <= LAST_GAIN * threshold:
                break
            if gain <= SETTLED_GAIN * gap and gap > threshold / 2:
                kernel.centre[:] = kernel.slopes * -hinge.sign * inverse
                kernel.steepness = min(kernel.steepness * SHARPENING, STEEPEST / self._size)
                kernel.restart()
        margins.steepness, margins.centre[:] = kernel.steepness, kernel.centre * hinge.cost
        self._small, self._hessian = False, None
        # The kernel's own predictions hold the rounding errors of all its steps.
        self._end_small_steps(steps, kernel.z if self._squared else steps.design.apply(x))

    def rivals(self) -> dict[str, float]:
        return {}

    def prefer(self, method: str) -> None:
        """It has only one."""

    def offer(self, state: State) -> None:
        self._start, self._strength = state, math.nan

    def state(self) -> State:
        state = self._units.to_user(self._best.point)
        return state._replace(dual=self._data.as_passed(self._multipliers.copy()))

    def holdout_error(self) -> None:
        return None
