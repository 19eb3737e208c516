"""Samples as blocks: the dual of the L2-penalised SVM, with the weight vector shared.

This is dual coordinate descent with shrinking (Hsieh et al., ICML 2008). A sweep reads the active
rows once, and ranks sum vectors as long as the features.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ...distributed.communicator import ONE_RANK
from ...kernels.storage import packing, passes
from ...kernels.storage.lines import Lines
from ...kernels.storage.matrix import Matrix
from ..costs import BLOCK_OVERHEAD, DUAL_PASSES, SWEEP_OVERHEAD, dual_cost, newton_cost
from ..data.dataset import Dataset, Placing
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
from ..spec import MARGIN_LOSSES, Array, Problem, Settings, State, may_choose, pick
from .small_dual import CACHED_VALUES, sweep_small_dual
from .tiers import Tiers

#: From this `stiffness` on, the first step takes only `PROBING_PASSES`; see `SvmDual._forecast`.
STIFF = 30
#: The stiffness is estimated from about this many rows.
SAMPLED_ROWS = 200
#: This many passes show which rows are active.
PROBING_PASSES = 4
#: Dense rows need this many sweeps for each unit of stiffness.
DENSE_STIFF_SWEEPS = 2
#: Sparse rows need this many.
SPARSE_STIFF_SWEEPS = 12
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


def mean_squared_norm(rows: Lines, weights: Array | None = None) -> float:
    """That of a sample of the rows."""
    sample = rows.take(np.arange(0, rows.n_lines, rows.n_lines // SAMPLED_ROWS + 1))
    return float(passes.squares(sample, weights, 1).sum()) / max(sample.n_lines, 1)


def stiffness(mean_cost: float, squared_norm: float) -> float:
    """A mean row's curvature over the ridge that a squared hinge gives it; or zero, if mild.

    A plain hinge is taken for one that is smoothed over the size of its targets.
    """
    ratio = 2 * mean_cost * squared_norm
    return ratio if ratio >= STIFF else 0.0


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
        placing: Placing = "first_rank" if self._gathered else "whole" if self._tiered else "local"
        placed, self._handover = data.sample_lines(problem.y[shard.samples], placing)
        lines, self._entries, n_shared = placed
        self._samples, self._y = shard.samples, self._handover.forward(problem.y[shard.samples])
        weight = pick(problem.sample_weight, shard.samples)
        self._sample_weight = None if weight is None else self._handover.forward(weight)
        self._sizes = lines.sizes()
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
        self._layout = with_whole_columns(design, data.comm, self._entries, n_shared)
        if data.n_samples > SINGULAR_DUAL * data.n_features:
            # The samples' Gram matrix is singular. Newton's method is the better way out.
            settings = replace(settings, precompute=False)
        self._methods = InnerMethods(
            data.size, self._layout, Box(np.empty((5, 0))), settings, meter
        )
        self._x, self._r = np.zeros(lines.n_lines), np.zeros(n_entries)
        self._strength, self._at_zero, self._drifted = math.nan, True, False

    def _set_strength(self, strength: float) -> None:
        weight, y = self._sample_weight, self._y
        self._strength, self._swept = strength, 0.0
        #: The share of rows that were active at the last forecast.
        self.active_share = 1.0
        self._tiers: Tiers | None = None
        #: The weights that are measured, if they are not `r`.
        self._point: Array | None = None
        cost = np.full(len(y), strength) if weight is None else strength * weight
        self._hinge = hinge = Hinge(self._problem, y, cost)
        self._box = Box(hinge.table())
        self._known_stiffness: float | None = None
        self._best = BestPoint(
            self._layout.coordinate_total(hinge.value(hinge.target))[0], 0 * self._r
        )
        if self._start is not None and (self._start.intercept or self._start.coef.any()):
            self.offer(self._start)
        if self._start is not None or not self._at_zero:
            self._warm_start(self._start)
            self._start = None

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
        if check.error <= check.threshold:
            return check
        return check._replace(forecast=self._forecast(self._x))

    def _measure(self) -> Check:
        layout, y = self._layout, self._hinge.sign
        r = self._r if self._point is None else self._point
        if self._at_zero:
            self._predictions = np.zeros(len(y))
        else:
            self._predictions = layout.adjoint(r)
            self._meter.passes += 1
        shortfall = self._hinge.target - y * self._predictions
        gap, pairing = layout.coordinate_total(
            self._hinge.gap(shortfall, self._x * y, self._settings.n_threads),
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
        terms = layout.maximum(math.sqrt(mean_squared_norm(layout.design.lines, r * r)))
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
        x, box = self._x, self._box
        blocks = np.arange(len(x))
        if self._settings.working_set:
            slope = self._predictions + box.gradient(x)
            lower, upper = box.table[3:]
            at_lower, at_upper = x == lower, x == upper
            # The kink of a tube at zero holds a sample as a bound does.
            kink = box.table[0] * (x == 0)
            violation = np.maximum(slope * ~at_lower, -slope * ~at_upper) - kink
            margin = HELD_MARGIN * self._layout.maximum(violation.max(initial=0))
            held = (at_lower & (slope > margin)) | (at_upper & (slope < -margin))
            held |= np.abs(slope) < kink - margin
            blocks = np.flatnonzero(~held & (lower < upper))
        return blocks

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
            sizes=self._sizes[blocks],
            shuffle=True,
            crowded=True,
        )

    def _stiffness(self) -> float:
        if self._known_stiffness is None:
            hinge, n = self._hinge, self._data.n_samples
            norm = mean_squared_norm(self._layout.design.lines, self._weights)
            cost, norms, size = self._layout.coordinate_total(
                hinge.cost.sum(), norm * len(hinge.cost), np.abs(hinge.target).sum()
            )
            self._known_stiffness = stiffness(cost / (n if hinge.squared else size or n), norms / n)
        return self._known_stiffness

    def _forecast(self, active: Array) -> float:
        """The effort that is foreseen, or zero. `active` is not zero in the active rows.

        Sweeps grow with the stiffness once those are too many to be independent.
        """
        size = self._data.size
        if not self._swept or not (ratio := self._stiffness()):
            return 0.0
        (n_active,) = self._layout.coordinate_total(np.count_nonzero(active))
        rate = SPARSE_STIFF_SWEEPS if size.sparse else DENSE_STIFF_SWEEPS
        sweeps = rate * ratio * (2 * n_active > size.n_features)
        self.active_share = n_active / size.n_samples
        return sweeps * self.active_share * size.nnz

    def forecast_at(self, state: State) -> float:
        """The same with the rows that are active at another method's point. Takes a pass."""
        if math.isnan(self._strength) or not self._stiffness():
            return 0.0
        hinge, predictions = self._hinge, self._layout.adjoint(self._shared_vector(state))
        self._meter.passes += 1
        return self._forecast(hinge.multipliers(hinge.target - hinge.sign * predictions))

    def rivals(self) -> dict[str, float]:
        rounds = not self._tiered or self._gathered or self._data.comm.size == 1
        size = self._data.size
        # What the rounds have over the tiers is the samples' Gram matrix.
        gram = size.n_samples <= min(SINGULAR_DUAL * size.n_features, 2 * size.widest_gram)
        effort = dual_cost(size) * (1 if gram else DUAL_PASSES)
        return {"dual_coordinate_descent": effort} if rounds else {}

    def prefer(self, method: str) -> None:
        if method != "tiers" and self.rivals():
            self._tiered, self._tiers, self._point = False, None, None

    def offer(self, state: State) -> None:
        hinge, r = self._hinge, self._shared_vector(state)
        shortfall = hinge.target - hinge.sign * self._layout.adjoint(r)
        objective = self._objective(r, shortfall)
        self._best.offer(objective + self._rise_by_rounding(r, shortfall, objective), r)
        self._meter.passes += 1

    def improve(self, check: Check, budget: float) -> None:
        meter, before = self._meter, self._meter.passes - self._meter.waived
        self._sweep(check, budget)
        # On short rows a sweep's steps cost more than its values.
        spent = meter.passes - meter.waived - before
        meter.calls += int(spent * self._data.n_samples * BLOCK_OVERHEAD / SWEEP_OVERHEAD)
        self._swept += spent

    def _sweep(self, check: Check, budget: float) -> None:
        if (check.forecast or not self._swept) and may_choose(
            self._settings, self._data.comm.stale
        ):
            # Stiff sweeps are soon judged again, and no first step outlasts Newton's whole fit.
            allowance = newton_cost(self._data.size) / self._meter.pass_size
            budget = min(
                budget, max(PROBING_PASSES, self._swept) if self._stiffness() else allowance
            )
        self.method = "tiers" if self._tiered else "dual_coordinate_descent"
        if self._tiered:
            self._descend_in_tiers(check, budget)
            return
        if self._head_start():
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

    def _head_start(self) -> bool:
        """Take the first sweeps of a small problem in one go. The rounds take 2.7 times as long."""
        size, settings, design = self._data.size, self._settings, self._layout.design
        plain = self._weights is None and self._intercept.shift is None
        free = may_choose(settings, False) and settings.working_set and settings.dual is not True
        small = size.n_ranks == 1 and size.nnz <= CACHED_VALUES
        if not (self._at_zero and plain and free and small):
            return False
        problem = design.lines, self._intercept.constant or 0.0, self._hinge
        allowance = min(dual_cost(size) / 3, newton_cost(size))
        reached = sweep_small_dual(*problem, allowance, settings, self._meter)
        if reached is None:
            return False
        self._x, self._r = reached.x, reached.weights[: len(self._r)]
        self._meter.method, self._meter.tau, self._meter.beta = "search", len(self._x), None
        self._at_zero, self._drifted = False, True
        return True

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
                rows, constant, self._x, self._box.table, comm, self._settings, meter
            )
            self._r, self._point = self._tiers.descend(
                self._r, self._best.point, active, gap, dual, budget
            )
        if self._gathered:
            everyone.broadcast(self._r)
            everyone.broadcast(self._point)
            meter.adopt_first(everyone)
        self._at_zero, self._drifted = False, True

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
