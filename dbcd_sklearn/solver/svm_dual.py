"""Samples as blocks: the dual of the L2-penalised SVM, with the weight vector shared."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from ..kernels import packing
from ..kernels.lines import Lines
from ..kernels.matrix import Matrix
from .dataset import Dataset
from .design import Design, pick
from .features import Features
from .formulation import Check, Formulation
from .methods import Methods, may_choose
from .rounding import SUM_ERROR
from .spec import Array, Problem, Settings, State
from .subproblem import Goal, Meter, Subproblem
from .svm_newton import SvmNewton, newton_cost
from .svm_objective import BestPoint, Hinge, penalty_rise
from .terms import SeparableTerms

#: A standardised column whose mean is this many times its spread is centred in a copy of X.
_FAR = 1000


def _shifted(lines: Lines, shift: Array) -> Lines:
    """A copy of the lines, with `shift[j]` taken off the stored values at index `j`."""
    values, indices = packing.flatten(lines, packing.index_type(lines.length))
    if not lines.index_bytes:
        return Lines.dense(values.reshape(-1, lines.length) - shift)
    indptr = np.concatenate([[0], np.cumsum(lines.sizes())])
    return Lines.sparse(values - shift[indices], indices, indptr, lines.length)


class SvmDual:
    """Minimises `||A x||^2 / 2 - y @ x` over a box, plus a ridge for the squared hinge.

    A coordinate is a sample's multiplier times its label, so the columns of `A` are the samples
    as they are stored. `r` is the weight vector in the user's units, followed by the weight of
    the constant feature if there is one.
    """

    def __init__(
        self, data: Dataset, problem: Problem, settings: Settings, meter: Meter, start: State | None
    ) -> None:
        self._data, self._settings, self._meter, self._start = data, settings, meter, start
        self._newton = partial(SvmNewton, data, problem, settings, meter)
        self._squared = problem.loss == "squared_hinge"
        shard = data.by_samples()
        self._features = features = Features(data, shard, problem, settings.n_threads)
        (lines, self._entries, n_shared), self._handover = data.sample_lines()
        self._samples, self._y = shard.samples, self._handover.forward(problem.y[shard.samples])
        weight = pick(problem.sample_weight, shard.samples)
        self._sample_weight = None if weight is None else self._handover.forward(weight)
        self._sizes = lines.sizes()
        n_entries, direction, self._far = lines.length, None, False
        self._weights = None if features.scale is None else features.scale[self._entries] ** 2
        if features.constant is not None:
            n_entries += 1
            direction = np.zeros(n_entries)
            direction[-1] = features.constant
            if features.mean is not None and self._weights is not None:
                direction[:-1] = -features.mean[self._entries]
                self._weights = np.append(self._weights, 1.0)
            if features.shift is not None:
                shift = features.shift[:-1]
                self._far = bool(np.abs(shift * features.scale).max() > _FAR)
                if self._far:
                    lines = _shifted(lines, shift[self._entries])
                else:
                    direction[:-1] -= shift[self._entries]
        self._inverse = None if self._weights is None else 1 / self._weights
        self._design = Design(
            Matrix(lines, False),
            data.comm,
            settings.n_threads,
            n_entries,
            lines.n_lines,
            splits_coordinates=data.comm.size > 1,
            n_shared=n_shared,
            direction=direction,
            offset=None if direction is None else np.ones(lines.n_lines),
        )
        if data.n_samples > 2 * data.n_features:
            # The samples' Gram matrix is singular. Newton's method is the better way out.
            settings = replace(settings, precompute=False)
        self._methods = Methods(data, self._design, settings, meter)
        self._x, self._r = np.zeros(lines.n_lines), np.zeros(n_entries)
        self._strength, self._at_zero, self._drifted = math.nan, True, False

    def _set_strength(self, strength: float) -> None:
        weight, y = self._sample_weight, self._y
        self._strength = strength
        self._cost = cost = np.full(len(y), strength) if weight is None else strength * weight
        self._cap = cap = np.where(cost > 0, np.inf, 0.0) if self._squared else cost
        table = np.zeros((5, len(y)))
        if self._squared:
            table[1] = 0.5 / np.where(cost > 0, cost, np.inf)
        table[2], table[3], table[4] = -y, np.where(y < 0, -cap, 0), np.where(y > 0, cap, 0)
        self._terms = SeparableTerms(table)
        self._hinge = Hinge(cost, self._squared)
        self._best = BestPoint(self._design.coordinate_total(cost.sum())[0], 0 * self._r)
        if self._start is not None:
            r = self._shared_vector(self._start)
            self._best.offer(self._objective(r, 1 - y * self._design.adjoint(r)), r)
            self._meter.passes += 1
        if self._start is not None or not self._at_zero:
            self._warm_start(self._start)
            self._start = None

    def _shared_vector(self, state: State) -> Array:
        features = self._features
        coef = np.asarray(state.coef, dtype=np.float64)
        if features.constant is None:
            return coef[self._entries].copy()
        level = features.intercept(-coef, state.intercept)[0]
        return np.append(coef[self._entries], level / features.constant)

    def _warm_start(self, start: State | None) -> None:
        design, y = self._design, self._y
        if start is None:
            multipliers = self._x * y
        elif start.dual is not None:
            multipliers = self._handover.forward(start.dual[self._samples])
        else:
            matrix = self._data.by_samples().matrix
            coef = np.ascontiguousarray(start.coef, dtype=np.float64)
            products = self._handover.forward(matrix.times(coef, design.n_threads))
            shortfall = 1 - y * (products + start.intercept)
            multipliers = self._cost * (2 * shortfall if self._squared else shortfall > 0)
        self._x = y * np.clip(multipliers, 0, self._cap)
        self._rebuild()
        # Scaled back to its best multiple, no start is worse than zero.
        gain, ridge = design.coordinate_total(y @ self._x, self._terms.l2 @ self._x**2)
        bend = self._squared_norm(self._r) + ridge
        if gain < 0.75 * bend:
            self._x *= gain / bend
            self._r *= gain / bend
        self._at_zero = False

    def _rebuild(self) -> None:
        image = self._design.apply(self._x)
        self._r, self._drifted = image if self._weights is None else image * self._weights, False
        self._meter.passes += 1

    def _squared_norm(self, r: Array) -> float:
        return self._design.entry_sum(r, r if self._inverse is None else r * self._inverse)

    def check(self, strength: float) -> Check:
        if strength != self._strength:
            self._set_strength(strength)
        check = self._measure()
        if self._drifted and check.error <= check.threshold < 1e-9 * check.objective:
            # So tight a certificate must not rest on a vector that was only ever updated.
            self._rebuild()
            check = self._measure()
        return check

    def _measure(self) -> Check:
        design, y = self._design, self._y
        if self._at_zero:
            self._predictions = np.zeros(len(y))
        else:
            self._predictions = design.adjoint(self._r)
            self._meter.passes += 1
        shortfall, r = 1 - y * self._predictions, self._r
        gap, pairing = design.coordinate_total(
            self._hinge.gap(shortfall, self._x * y), self._x @ self._predictions
        )
        loss, norm = design.coordinate_total(self._hinge.value(shortfall))[0], self._squared_norm(r)
        objective = self._objective(r, shortfall) if self._far else loss + norm / 2
        # The pairing is the squared norm too, but for the rounding errors that `r` has gathered.
        gap += max(abs(pairing - norm) - SUM_ERROR * objective, 0.0) + (
            objective - (loss + norm / 2)
        )
        self._best.offer(objective, r)
        check = self._best.check(objective, gap, self._settings.tol)
        self._own_gap = gap
        return check._replace(descending=gap - objective)

    def _objective(self, r: Array, shortfall: Array) -> float:
        """The objective of the model that the user would get, whose intercept is rounded."""
        penalty, constant = self._squared_norm(r) / 2, self._features.constant
        if self._far and constant is not None:
            error = -self._features.intercept(
                self._coefficients(r), constant * self._constant_weight(r)
            )[1]
            shortfall = shortfall - self._y * error
            penalty += penalty_rise(self._constant_weight(r), error / constant)
        return self._design.coordinate_total(self._hinge.value(shortfall))[0] + penalty

    def subproblem(self) -> Subproblem:
        """The samples that are not held at a bound by a wide margin."""
        x, terms = self._x, self._terms
        blocks = np.arange(len(x))
        if self._settings.working_set:
            slope = self._predictions + terms.gradient(x)
            at_lower, at_upper = x == terms.lower, x == terms.upper
            pull = np.maximum(slope * ~at_lower, -slope * ~at_upper)
            margin = 0.2 * self._design.coordinate_max(pull.max(initial=0))
            held = (at_lower & (slope > margin)) | (at_upper & (slope < -margin))
            blocks = np.flatnonzero(~held & (terms.lower < terms.upper))
        blocks = self._methods.arrange(blocks, len(x))
        return Subproblem(
            self._design,
            blocks,
            blocks,
            terms.take(blocks),
            x[blocks],
            self._r,
            self._predictions[blocks],
            self._weights,
            constant=True,
            sizes=self._sizes[blocks],
            shuffle=True,
            crowded=True,
        )

    def improve(self, check: Check, budget: float) -> Formulation:
        if may_choose(self._settings, self._data.comm.stale):
            # When the dual crawls, cut the losses at what Newton's method would have cost.
            allowance = newton_cost(self._data) / self._meter.pass_size - self._meter.passes
            if allowance <= 0 and not self._at_zero:
                return self._newton(self.state())
            budget = min(budget, allowance)
        subproblem = self.subproblem()
        final = 0.5 * check.threshold / (max(self._own_gap, check.error) or math.inf)
        final = math.sqrt(final) if self._squared else final
        goal = Goal(min(max(final, 1e-7), 0.5), 0.005 if self._squared else 0.05, 3.0, budget)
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
        return self

    def _constant_weight(self, r: Array) -> float:
        return self._design.comm.collect(float(r[-1]))[0]

    def _coefficients(self, r: Array) -> Array:
        design = self._design
        n = design.matrix.n_rows
        if design.splits_coordinates:
            own = np.zeros(n)
            own[design.counted] = r[:n][design.counted]
            coef = np.zeros(self._data.n_features)
            coef[self._entries] = own
            design.comm.sum(coef)
        else:
            coef = r[:n].copy()
        return coef

    def state(self) -> State:
        r, constant, intercept = self._best.point, self._features.constant, 0.0
        coef = self._coefficients(r)
        if constant is not None:
            intercept = self._features.intercept(coef, constant * self._constant_weight(r))[0]
            intercept = self._design.comm.collect(intercept)[0]
        multipliers = self._handover.back(self._x * self._y)
        return State(coef, intercept, self._data.as_passed(multipliers))

    def holdout_error(self) -> None:
        return None
