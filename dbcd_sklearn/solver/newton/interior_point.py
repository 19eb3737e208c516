"""A primal-dual interior-point method for a sum of hinges (Mehrotra, SIAM J. Optim., 1992).

Only the loss gets a barrier. Each step is then a quadratic model with one curvature for each
sample, plus the penalty as it is, and any method for such a model solves it. The number of steps
hardly depends on the scale of a column or on the strength. A step costs two solves with one
Hessian, which covers all rows.

A hinge's shortfall is `excess - slack`, with both positive. Its multiplier is `share` times its
bound, and `rest` is `1 - share`. The steps drive `share * slack` and `rest * excess` to zero.
A squared hinge has only the first product. Its `share` and `rest` both stay twice its excess.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..costs import SWEEP_OVERHEAD
from ..objectives.certificate import Slope
from ..objectives.checks import Check
from ..objectives.hessian import Hessian
from ..objectives.hinge_sums import HingeSum, PiecewiseLinear
from ..quadratic.goal import Goal
from ..quadratic.subproblem import Subproblem
from ..rounding import SUM_ERROR
from ..spec import MARGIN_LOSSES, Array, State
from .proximal_newton import Primal

#: A step goes this share of the way to the boundary.
TO_BOUNDARY = 0.99
#: Iterations solve a model without an L1 term to this progress.
SMOOTH_PROGRESS = 0.1
#: They solve any other to this, since an error there breaks the dual point's bounds.
KINKED_PROGRESS = 1e-5
#: The predictor only sets the corrector's aim, so it may leave this many times its residual.
PREDICTOR_SLACK = 300
#: Models are solved through their Gram matrix if that costs at most this many passes.
DIRECT_PASSES = 500
#: They are also solved so once `max_iter` allows fewer than this many steps by iterations.
LAST_STEPS = 5
#: The model without penalised coefficients is given this many steps.
MOST_INTERIOR_STEPS = 60
#: A step may take a score beyond the penalty by this multiple of its relative gap.
INFEASIBLE = 0.5
#: A coefficient has not settled if the last step changed it by this factor, or by its inverse.
VANISHING = 0.5
#: No penalised coefficient leaves zero at this strength.
ANY_PENALTY = 1e150
#: The model without them is solved to this relative gap.
NULL_TOL = 1e-10


class _Direction(NamedTuple):
    x: Array
    intercept: Any
    z: Array
    #: Of `share`, `rest`, `slack` and `excess`.
    variables: Array
    #: The length at which the first of those reaches zero.
    room: float


class InteriorPoint(Primal):
    """`Primal`'s own point is the best so far. The iterate is kept beside it."""

    method, _exact = "interior_point", True
    _loss: HingeSum

    def _set_strength(self, strength: float) -> bool:
        super()._set_strength(strength)
        layout, (signs, targets, rates) = self._layout, self._loss.table
        self._bounds = rates if self._loss.weight is None else rates * self._loss.weight
        self._signed, self._mass = signs * self._bounds, layout.entry_sum(self._bounds.sum(axis=0))
        size = layout.entry_sum((self._bounds * np.abs(targets)).sum(axis=0)) / self._mass or 1.0
        # Opposite hinges start with equal multipliers, which makes the dual point zero.
        share = rates.min(axis=0) / rates / 2
        # On the central path a product is in inverse proportion to its bound, so that a light
        # sample stays far from its boundary and never shortens a step.
        mean_bound = self._mass / layout.entry_sum((self._bounds > 0).sum(axis=0) * 1.0)
        self._centre = mean_bound / np.maximum(self._bounds, 1e-12 * mean_bound)
        self._kinked = kinked = isinstance(self._loss, PiecewiseLinear)
        excess = np.maximum(targets, 0) + size * (self._centre if kinked else np.sqrt(self._centre))
        share, rest = (share, 1 - share) if kinked else (2 * excess, 2 * excess)
        self._variables = np.array([share, rest, excess - targets, excess])
        self._iterate = np.zeros(len(self._x)), 0.0, np.zeros(len(self._z))
        self._candidate: tuple[Array, Any, Array] | None = None
        #: The coefficients that the last two steps led to, and the largest that any has.
        self._last_steps, self._peaks = (self._iterate[0],) * 2, self._iterate[0]
        #: The dual point of the next check, if a step has found it.
        self._next: Slope | None = None
        self._exhausted, self._n_steps = False, 0
        self._objective, self._bound = math.inf, -math.inf
        #: The effort of the dearest step so far. Later steps by iterations only cost more.
        self._dearest_step = 0.0
        return False

    def _mean_product(self, variables: Array) -> float:
        n = 1 + self._kinked
        products = np.einsum("vki,vki,ki->i", variables[:n], variables[2 : 2 + n], self._bounds)
        return self._layout.entry_sum(products) / (n * self._mass)

    def _dual_slope(self, share: Array, hessian: Hessian) -> Slope:
        r = -np.einsum("ki,ki->i", self._signed, share)
        return self._certifier.at_dual_point(self._z, r, hessian, math.nan)

    def check(self, strength: float) -> Check:
        if strength != self._strength:
            self._set_strength(strength)
        layout, certifier, share = self._layout, self._certifier, self._variables[0]
        self._ratios = self._variables[2:] / self._variables[:2]
        self._rates = 1 / (self._ratios[0] + self._ratios[1])
        hessian = Hessian(layout, np.einsum("ki,ki->i", self._bounds, self._rates))
        kept = self._point
        if self._candidate is not None:
            self._x, self._intercept, self._z = self._candidate
            self._support = self._penalty.support(self._x)
            if layout.design.restored:
                # Large means magnify the rounding of the coefficients, which `z` has not seen.
                self._z = layout.apply(self._x)
                self._meter.passes += 1
        slope, self._next = self._next or self._dual_slope(share, hessian), None
        self._slope = slope = slope._replace(value=certifier.loss_at(self._z), hessian=hessian)
        self._mean = mean = self._mean_product(self._variables)
        # Rounding in the steps can keep the dual point further off than the barrier does.
        lags = 2 * mean * self._mass < self._settings.tol * self._objective < math.inf
        rise = self._rise_by_rounding(slope.value)
        check = certifier.check(slope, self._x, self._support, self._z, rise, lags)
        if self._n_steps == 1:
            certifier.fix_dependence()
        if check.certified:
            self._bound = max(self._bound, check.objective - check.error)
        if check.objective <= self._objective:
            self._objective, self._threshold = check.objective, check.threshold
            self._aim = check.aim
        else:
            self._point = kept
        aim = self._aim
        if self._objective - self._bound <= self._threshold and not self._drop_vanishing():
            aim = 0.0
        error = max(self._objective - self._bound, 0.0) if check.certified else check.error
        done = self._exhausted or mean * self._mass < 1e-6 * min(error, 1e-8 * self._objective)
        unit = self._unit
        scaled = self._objective * unit, error * unit, self._threshold * unit
        return Check(
            *scaled,
            check.certified,
            2 * mean * self._mass * unit,
            check.provisional,
            done,
            aim=aim * unit,
        )

    def _drop_vanishing(self) -> bool:
        """Zero the coefficients that only the barrier holds up. False if the gap forbids that yet.

        They fall with the gap, while those of the optimum settle (El-Bakry, Tapia and Zhang, 1994).
        """
        layout, penalty, x = self._layout, self._penalty, self._x
        if not penalty.level or self._n_steps < 2:
            return True
        earlier, later = map(np.abs, self._last_steps)
        settled = (VANISHING * earlier < later) & (VANISHING * later < earlier)
        # One that has fallen to the rounding of its earlier values falls no further.
        vanishing = (x != 0) & ~(settled & (later > SUM_ERROR * self._peaks))
        vanishing[penalty.coordinates(penalty.unpenalised())] = False
        if not layout.coordinate_max(vanishing.any()):
            return True
        x, change = np.where(vanishing, 0.0, x), layout.apply(x * vanishing)
        intercept = layout.intercept_for(change, self._loss.weight)
        kept = self._point
        self._x, self._support = x, penalty.support(x)
        self._intercept, self._z = self._intercept - intercept, self._z - (change + intercept)
        self._meter.passes += 1
        loss = self._certifier.loss_at(self._z)
        objective = self._objective_here() + self._rise_by_rounding(loss)
        if objective - self._bound <= min(self._threshold, self._aim):
            self._objective = objective
            return True
        self._point = kept
        return False

    def _direction(
        self, model: Subproblem, aims: Array | None, start: _Direction, residual: float
    ) -> _Direction:
        """Newton's step towards the point at which the two products equal `aims`, or else zero.

        Iterations begin at `start`, and leave a gradient whose squared norm is at most `residual`.
        """
        layout, hessian, variables = self._layout, model.hessian, self._variables
        steps, signs, n = np.zeros(variables.shape), self._loss.table[0], 1 + self._kinked
        # So far these are the steps of `slack` and `excess` if the multipliers stay.
        if aims is not None:
            np.divide(aims[:n], variables[:n], out=steps[2 : 2 + n])
        steps[2 : 2 + n] -= variables[2 : 2 + n]
        free = steps[2] - steps[3]
        r = hessian.weights * start.z
        r -= np.einsum("ki,ki->i", self._signed, variables[0] + self._rates * free)
        intercept = 0.0
        if layout.design.centred:
            intercept = hessian.intercept_step(layout.entry_sum(r))
            hessian.add_times(intercept, r)
        self._meter.add(2 * layout.coordinate_total(model.sizes.sum())[0])
        model = replace(model, x=start.x, r=r, gradient=layout.adjoint(r, model.ids))
        origin: Array | float = 0.0
        if model.smooth and self._methods.preferred == "gram":
            # The curvatures would magnify the digits that a step loses when it is added to `x`.
            gradient = model.gradient + model.penalty.gradient(start.x)
            origin, model = start.x, replace(model, x=np.zeros(len(start.x)), gradient=gradient)
        progress = SMOOTH_PROGRESS if model.smooth else KINKED_PROGRESS
        step = self._methods.solve(
            model, Goal(progress, 0.0, math.inf, self._meter.left / 4, residual)
        )
        change = step.image(step.x - model.x)
        intercept += hessian.intercept_for(change)
        change += start.z + intercept
        np.multiply(self._rates, free - signs * change, out=steps[0])
        np.multiply(steps[0], -1 if self._kinked else 1, out=steps[1])
        steps[2] -= self._ratios[0] * steps[0]
        steps[3] += self._ratios[1] * steps[0]
        pairs = zip(steps, variables, strict=True)
        steepest = layout.maximum(-min((step / now).min(initial=0) for step, now in pairs))
        room = 1 / steepest if steepest else math.inf
        return _Direction(origin + step.x, start.intercept + intercept, change, steps, room)

    def _moved(self, step: _Direction, length: float) -> Array:
        """The variables after a step, which overwrite its own."""
        variables = step.variables
        variables *= length
        variables += self._variables
        return variables

    def _step(self, model: Subproblem) -> _Direction:
        """Mehrotra's predictor and corrector, on one working set."""
        (x, _, z), variables, mean = self._iterate, self._variables, self._mean
        # Iterations are slow on these models, whose curvatures spread over many orders.
        meter, cost = self._meter, self._methods.gram_cost(model)
        dearest = max(DIRECT_PASSES * (meter.pass_size + SWEEP_OVERHEAD), self._dearest_step)
        self._methods.preferred = "gram" if cost <= dearest or not model.smooth else "iterations"
        effort, passes = meter.effort, meter.passes - meter.waived
        # The ridge's share of the gap is to be about that of the hinges.
        residual = 4 * mean * self._mass * self._penalty.strength or math.inf
        start = _Direction(x[model.ids], 0.0, np.zeros(len(z)), variables, 0.0)
        trial = self._direction(model, None, start, PREDICTOR_SLACK * residual)
        products = trial.variables[:2] * trial.variables[2:]
        reached = self._mean_product(self._moved(trial, min(trial.room, 1)))
        aims = np.subtract(self._centre * (mean * (reached / mean) ** 3), products, out=products)
        step = self._direction(model, aims, trial, residual)
        self._dearest_step = max(self._dearest_step, meter.effort - effort)
        if LAST_STEPS * (meter.passes - meter.waived - passes) > meter.left and cost < math.inf:
            # A factorisation hardly counts towards `max_iter`, so even a dearer one can finish.
            self._dearest_step = max(self._dearest_step, 2 * cost)
        return step

    def _scores_if_infeasible(self, variables: Array, model: Subproblem) -> Array | None:
        """The scores at these variables, if they break the bound of a block outside the model.

        Those bounds have no barrier, and the later steps could not bring the dual point back.
        """
        layout, penalty = self._layout, self._penalty
        if not layout.coordinate_max(len(model.blocks) < penalty.n_blocks):
            return None
        self._next = self._dual_slope(variables[0], model.hessian)
        scores = self._next.scores.copy()
        scores[model.blocks] = 0
        gap = 2 * self._mean_product(variables) * self._mass / (self._objective or math.inf)
        allowed = penalty.level * (1 + INFEASIBLE * min(gap, 1.0))
        return scores if layout.coordinate_max(scores.max(initial=0)) > allowed else None

    def improve(self, check: Check, budget: float) -> None:
        assert self._slope is not None
        (x, intercept, z), hessian = self._iterate, self._slope.hessian
        scores: Array | None = self._slope.scores
        blocks = self._penalty.support(x)
        while scores is not None:
            # A method keeps its matrix for as long as it is given the same `Hessian`.
            hessian, self._next = Hessian(self._layout, hessian.weights), None
            model = self._on_blocks(self._working_sets.choose(scores, blocks), hessian)
            step, blocks = self._step(model), model.blocks
            length = min(TO_BOUNDARY * step.room, 1.0)
            variables = self._moved(step, length)
            scores = self._scores_if_infeasible(variables, model)
        self._n_steps += 1
        self._meter.method = "newton"
        self._meter.calls += 6
        self._exhausted = not (length > 1e-8 and np.isfinite(self._layout.entry_sum(step.z)))
        if self._exhausted:
            self._next = None
            return
        whole = x.copy()
        whole[model.ids] = step.x
        self._last_steps = self._last_steps[1], whole
        self._peaks = np.maximum(self._peaks, np.abs(whole))
        self._variables = variables
        self._iterate = (
            x + length * (whole - x),
            intercept + length * step.intercept,
            z + length * step.z,
        )
        # Only a whole step lands on the penalty's zeros.
        whole_step = whole, intercept + step.intercept, z + step.z
        self._candidate = self._iterate if model.smooth else whole_step

    def largest_strength(self) -> float:
        """A kink leaves the slope open, so it is read off the dual point of the empty model."""
        for _ in range(MOST_INTERIOR_STEPS):
            check = self.check(ANY_PENALTY)
            if check.exhausted or check.error <= NULL_TOL * check.objective:
                break
            self._meter.left = math.inf
            self.improve(check, math.inf)
        return super().largest_strength()

    def state(self) -> State:
        """An SVM's multipliers follow from the dual point."""
        state, slope = super().state(), self._slope
        if slope is None or self._loss.name not in MARGIN_LOSSES:
            return state
        signs = self._loss.y if self._loss.parameter is None else 1.0
        return state._replace(dual=self._as_passed(slope.r * signs / -self._penalty.strength))

    def offer(self, state: State) -> None:
        kept = self._point
        self._start_from(state)
        self._candidate = self._x, self._intercept, self._z
        self._point = kept
