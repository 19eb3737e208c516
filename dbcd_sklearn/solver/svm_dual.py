"""Samples as blocks: the dual of the L2-penalised SVM, with the weight vector shared."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from ..kernels.matrix import Matrix
from .dataset import Dataset
from .design import Design, pick
from .features import Features
from .formulation import Check, Formulation
from .methods import Methods, may_choose
from .spec import Array, Problem, Settings, State
from .subproblem import Goal, Meter, Subproblem
from .svm_newton import SvmNewton, newton_cost
from .terms import SeparableTerms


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
        features = Features(data, shard, problem, settings.n_threads)
        (lines, self._entries, n_shared), self._handover = data.sample_lines()
        self._samples, self._y = shard.samples, self._handover.forward(problem.y[shard.samples])
        weight = pick(problem.sample_weight, shard.samples)
        self._sample_weight = None if weight is None else self._handover.forward(weight)
        self._sizes = lines.sizes()
        n_entries, direction = lines.length, None
        self._weights = None if features.scale is None else features.scale[self._entries] ** 2
        if features.constant is not None:
            n_entries += 1
            direction = np.zeros(n_entries)
            direction[-1] = features.constant
            if features.mean is not None and self._weights is not None:
                direction[:-1] = -features.mean[self._entries]
                self._weights = np.append(self._weights, 1.0)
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
        self._margin = math.inf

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
        if self._start is not None or not self._at_zero:
            self._warm_start(self._start)
            self._start = None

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
        bend = self._squared_norm() + ridge
        if gain < 0.75 * bend:
            self._x *= gain / bend
            self._r *= gain / bend
        self._at_zero = False

    def _rebuild(self) -> None:
        image = self._design.apply(self._x)
        self._r, self._drifted = image if self._weights is None else image * self._weights, False
        self._meter.passes += 1

    def _squared_norm(self) -> float:
        r = self._r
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
        shortfall, multipliers = 1 - y * self._predictions, self._x * y
        hinge = np.maximum(shortfall, 0)
        loss, gap = design.coordinate_total(*self._loss_and_gap(hinge, shortfall, multipliers))
        objective = loss + self._squared_norm() / 2
        threshold = self._settings.tol * objective
        return Check(objective, max(gap, 0.0), threshold, descending=gap - objective)

    def _loss_and_gap(
        self, hinge: Array, shortfall: Array, multipliers: Array
    ) -> tuple[float, float]:
        losses = self._cost * (hinge * hinge if self._squared else hinge)
        gaps = losses - multipliers * (shortfall - self._terms.l2 * multipliers / 2)
        return losses.sum(), gaps.sum()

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
        final = 0.5 * check.threshold / check.error
        final = math.sqrt(final) if self._squared else final
        goal = Goal(min(max(final, 1e-7), 0.5), 0.005 if self._squared else 0.05, 3.0, budget)
        step = self._methods.solve(subproblem, goal)
        self._x[subproblem.ids], self._at_zero = step.x, False
        if step.r is None:
            image = step.image(step.x - subproblem.x)
            self._meter.add(subproblem.sizes.sum())
            self._r += image if self._weights is None else image * self._weights
        else:
            self._r = step.r
        self._drifted = True
        if self._data.comm.stale:
            self._rebuild()
        return self

    def state(self) -> State:
        design, r = self._design, self._r
        n = design.matrix.n_rows
        if design.splits_coordinates:
            own = np.zeros(n)
            own[design.counted] = r[:n][design.counted]
            coef = np.zeros(self._data.n_features)
            coef[self._entries] = own
            design.comm.sum(coef)
        else:
            coef = r[:n].copy()
        intercept = 0.0 if design.direction is None else design.entry_sum(r, design.direction)
        multipliers = self._handover.back(self._x * self._y)
        return State(coef, intercept, self._data.as_passed(multipliers))

    def holdout_error(self) -> None:
        return None
