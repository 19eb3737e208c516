"""Newton's method on the primal of the L2-penalised SVM, for data with few features.

The squared hinge is piecewise quadratic, so Newton's method ends in a few steps. The plain hinge
is reached through a sequence of such problems, by the augmented Lagrangian method. Either way the
multipliers are dual feasible, so each step has its duality gap. Ranks keep their rows, and sum a
gradient and a Hessian.

Unlike `Primal`, it moves the loss's smoothing between steps, and updates the gradient and the
Hessian by the few rows that changed. On 200,000 x 54, interior points take 7 times as long for a
plain hinge, and `Primal` up to 1.7 times as long for a squared one.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dpotrs

from ...kernels.descent.small_newton import SmallNewton
from ...kernels.svm.margins import Margins
from ..costs import cholesky_cost, hessian_cost
from ..data.dataset import Dataset
from ..data.units import Units
from ..meter import Meter
from ..objectives.checks import Check, Lag
from ..objectives.hinge import BestPoint, Hinge, penalty_rise
from ..quadratic.small_newton import LAST_GAIN, SmallSteps
from ..rounding import EPSILON, SUM_ERROR, require_finite
from ..routes import is_small
from ..spec import MARGIN_LOSSES, Array, Problem, Settings, State, pick
from ..squares import ridge_factor

#: The Hessian is updated, and not rebuilt, if that saves this many values.
HESSIAN_UPDATE = 100_000
#: The smoothing of a kink is sharpened by this factor, up to `STEEPEST` over the targets' size.
SHARPENING = 4
STEEPEST = 1e6
#: That happens when a step gains less than this share of what the smoothing adds to the gap.
SETTLED_GAIN = 0.3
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
        self._lag, self._small = Lag(), not self._squared and is_small(self._data, self._settings)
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
        if self._lag(check._replace(objective=objective)):
            gap, multipliers = self._gap_after_step(objective)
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
            step = layout.comm.agree(dpotrs(factor, kept - residual, 1)[0])
            multipliers = multipliers - margins.curvature * self._y * layout.apply(step)
            multipliers = np.clip(multipliers, hinge.lowest, hinge.highest)
            dual_weights = layout.adjoint(self._y * multipliers)
            residual, kept = self._x - dual_weights, kept - step
        self._meter.passes += 5
        hessian, self._hessian = self._hessian, None
        assert hessian is not None
        if layout.coordinate_max((hessian.diagonal() / factor.diagonal() ** 2).max()) < 1e12:
            weights = np.abs(multipliers)
            sizes = np.sqrt(layout.squares(weights) * layout.entry_sum(weights))
            residual = np.maximum(np.abs(residual) - 4 * EPSILON * sizes, 0)
        gap = layout.total(hinge.gap(margins.shortfall, multipliers))
        gap += layout.coordinate_total(residual @ residual / 2)[0]
        return gap + self._doubt(multipliers, dual_weights, objective), multipliers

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
                before = self._hessian.diagonal().copy()
                self._hessian += layout.gram_change(self._ids, change)
                if layout.coordinate_max((before > 1e6 * self._hessian.diagonal() + 1e6).any()):
                    # An outlier has left, and its rounding errors would outweigh the rest.
                    self._hessian = self._gram(margins.curvature)
        n = len(self._ids)
        self._meter.add_factorisation(row_cost * n_rows + cholesky_cost(n))
        return ridge_factor(self._hessian, 1.0, layout.comm)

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
        direction = layout.comm.agree(dpotrs(self._factorise(), -self._gradient, 1)[0])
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

    def _take_small_steps(self) -> None:
        """The same steps on a plain hinge, compiled."""
        margins, hinge, x, meter = self._margins, self._hinge, self._x, self._meter
        steps = SmallSteps(self._data, self._layout.design, meter, meter.allowed - meter.effort)
        loss = self._problem.loss, self._problem.y, hinge.cost, hinge.epsilon or 0.0
        kernel = SmallNewton(steps.design, *loss, _RIDGE.repeat(len(x), axis=1), x)
        inverse = 1 / np.where(hinge.cost > 0, hinge.cost, np.inf)
        kernel.steepness, kernel.centre[:] = margins.steepness, margins.centre * inverse
        kernel.restart()
        while (gain := steps.take(kernel)) is not None:
            value, gap = kernel.kink_terms()
            threshold = self._settings.tol * (value + x.dot(x) / 2)
            if gap <= threshold / 2 and gain <= LAST_GAIN * threshold:
                break
            if gain <= SETTLED_GAIN * gap and gap > threshold / 2:
                kernel.centre[:] = kernel.slopes * -hinge.sign * inverse
                kernel.steepness = min(kernel.steepness * SHARPENING, STEEPEST / self._size)
                kernel.restart()
        margins.steepness, margins.centre[:] = kernel.steepness, kernel.centre * hinge.cost
        margins.shortfall[:], self._dual_weights = hinge.target, None
        self._small, self._hessian = False, None
        # The kernel's own predictions hold the rounding errors of all its steps.
        self._update(steps.design.apply(x), 1.0)

    def offer(self, state: State) -> None:
        self._start, self._strength = state, math.nan

    def state(self) -> State:
        state = self._units.to_user(self._best.point)
        return state._replace(dual=self._data.as_passed(self._multipliers.copy()))

    def holdout_error(self) -> None:
        return None
