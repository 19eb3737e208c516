"""Features as blocks: a smooth loss with a sparse penalty, by working sets and Newton steps."""

from __future__ import annotations

import math

import numpy as np

from ..data.dataset import Dataset
from ..data.layouts import Layout
from ..meter import Meter
from ..objectives.certificate import Slope
from ..objectives.checks import Check, least_squares_aim
from ..objectives.hessian import Hessian
from ..objectives.separable import NetPenalty
from ..quadratic.goal import AIM, Goal, final_progress
from ..quadratic.methods import InnerMethods
from ..quadratic.subproblem import Step, Subproblem
from ..routes import is_smooth, may_ascend
from ..spec import Array, Problem, Settings, State, may_choose
from .continuation import STAGE_GAP, Continuation
from .damping import Damping, damping_of
from .dual_ascent import DualAscent
from .line_search import Line
from .momentum import Momentum
from .path_starts import RidgePath, Start, StraightPath
from .primal_point import Point, PrimalPoint
from .scope import SCOPED_GAP, SCOPED_STEPS, scope_of
from .small_problems import SmallProblem
from .working_sets import WorkingSets

#: For this many steps a Hessian may be rounded.
USUAL_STEPS = 30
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


class Primal(PrimalPoint):
    """The steps that improve the point."""

    method = reason = ""

    def __init__(
        self, data: Dataset, problem: Problem, settings: Settings, meter: Meter, start: State | None
    ) -> None:
        super().__init__(data, problem, settings, meter, start)
        layout, loss, penalty = self._layout, self._loss, self._penalty
        self._may_choose = may_choose(settings, data.comm.stale)
        self._methods = InnerMethods(data.size, layout, penalty, settings, meter)
        self._small = SmallProblem(data, layout, loss, penalty)
        self._ascent: DualAscent | None = None
        if may_ascend(data, problem, settings) and DualAscent.applies(layout, loss, penalty):
            self._ascent = DualAscent(layout, data.size, loss, meter)
        self._path: RidgePath | StraightPath | None = None
        aims = self._may_choose and penalty.norm_share and not problem.has_many_outputs
        if is_smooth(data, problem, settings):
            self._path = RidgePath(layout, loss, penalty)
        elif (loss.quadratic or aims) and settings.working_set and not penalty.constrained:
            self._path = StraightPath(layout, loss, penalty)
        self._on_path = False
        self._working_sets = WorkingSets(
            layout, penalty, settings.working_set, loss.quadratic, self._units.statistics.sizes
        )
        self._damping = Damping()
        self._n_steps = 0

    def expand(self, deferred: bool = False) -> Slope:
        self._damping.compact()
        return super().expand(deferred)

    def _set_strength(self, strength: float) -> bool:
        """Returns whether the point is a guess with stray non-zeros."""
        price, start = self._loss.scale(strength, self._total_weight)[0], Start()
        if not math.isnan(self._strength):
            # A prediction and a Newton step are quicker than the sweeps, which need three at least.
            self._ascent = None
        if self._path and self._slope:
            start = self._path.predict(self._point, self._slope, price)
            self._on_path = isinstance(self._path, StraightPath)
        super()._set_strength(strength)
        if start.point is not None:
            self._move_to(start.point)
        if start.gradient is not None:
            self._slope = self._certifier.slope(self._z, start.gradient)
        self._guess, self._momentum = start.aim, Momentum()
        #: What the last step gained, if it was whole; and whether it left stray non-zeros.
        self._n_steps, self._fall, self._strays = 0, math.inf, False
        #: The largest change of a prediction in the last step, while the penalty is negligible.
        self._move = 0.0
        wide = self._layout.sums_gram and self.size.n_features > self._layout.height
        self._continuation = Continuation(self._may_choose and wide and not len(self._support))
        self._damping = damping_of(self._loss, cold=not len(self._support))
        return start.strays

    def check(self, strength: float) -> Check:
        provisional = strength != self._strength and self._set_strength(strength)
        cold = self._slope is None and not self._warm
        cold = cold and not (self._n_steps or len(self._support)) and self._loss.offset is None
        if cold and (self._is_small() or self._ascends()):
            # These steps need no gradient to start, and the gap at the dual point zero is known.
            objective = self._certifier.loss_at_zero * self._unit
            return Check(objective, objective, self._settings.tol * objective)
        at_dual, check, unit = self._dual is not None, self._measure(), self._unit
        if at_dual and check.error > check.threshold:
            # The next step needs the loss's own slopes, which may also be the better dual point.
            check = min(self._measure(), check, key=lambda each: each.error)
        move = self._move * self._unpenalised
        provisional = provisional or check.provisional or self._strays
        aim = check.aim
        if self._loss.tol_scale == "deviance" and check.certified:
            # A stage of continuation is the optimum of another strength, and so no place to end.
            objective = 0.0 if self._continuation.is_under_way else check.objective
            at_zero = self._certifier.loss_at_zero * unit
            aim = float(least_squares_aim(self._settings.tol, objective, at_zero))
        return check._replace(provisional=provisional, move=move, aim=aim)

    def subproblem(self) -> Subproblem:
        """The model of the last check, on a new working set."""
        slope, loss = self._slope, self._loss
        assert slope is not None
        blocks = self._working_sets.choose(slope.scores, self._support)
        if self._follows_loss:
            hessian = Hessian(self._layout, loss.curvature_bound())
        else:
            last = self._fall <= 10 * self._threshold
            hessian = self._damping.raised(slope.hessian, self._z, last)
        if hessian.probabilities is not None and self._fall > 100 * self._threshold:
            # `r` is as large as `z`, and only the last steps have any use for it.
            self._slope = slope._replace(r=np.empty(0), is_own=False)
        return self._on_blocks(blocks, hessian)

    def _on_blocks(self, blocks: Array, hessian: Hessian) -> Subproblem:
        slope, loss, penalty = self._slope, self._loss, self._penalty
        assert slope is not None
        blocks = self._methods.arrange(blocks, penalty.n_blocks)
        ids = penalty.coordinates(blocks)
        return Subproblem(
            self._layout,
            blocks,
            ids,
            penalty.take(blocks),
            self._x.take(ids, axis=0),
            slope.r,
            slope.gradient.take(ids, axis=0),
            hessian,
            constant_curvature=loss.quadratic or self._follows_loss,
            sizes=self._units.statistics.sizes[ids],
            shuffle=self._settings.selection == "random",
            true_loss=(loss, self._z),
            follows_loss=self._follows_loss,
            n_outputs=self._units.n_outputs,
            steers=not (loss.quadratic or self._exact) and self._n_steps < USUAL_STEPS,
        )

    def improve(self, check: Check, budget: float) -> None:
        small, ascends, self._n_steps = self._is_small(), self._ascends(), self._n_steps + 1
        if (ascends and self._ascend(check, budget)) or (small and self._take_small_steps(check)):
            return
        if self._slope is None:
            check = self.check(self._strength)
        assert self._slope is not None
        scope, start = self._scope(self._slope), self._meter.passes
        if self._guess is None:
            self._newton_step(check, budget)
        else:
            model = self._on_blocks(self._support, self._slope.hessian)
            self._advance(model, Step(self._guess[model.ids], model.image))
            self._guess = None
        if scope is None:
            return
        # Until the problem on these columns is solved, no step needs a pass over the others.
        with self._certifier.within(*scope):
            for _ in range(SCOPED_STEPS):
                dual, check = self._dual, self.check(self._strength)
                left = budget + start - self._meter.passes
                if check.error <= SCOPED_GAP * check.threshold or left <= 0:
                    # The loss's own slopes are tried first, since the next strength needs them.
                    self._dual = dual if self._n_steps > 1 else None
                    break
                self._newton_step(check._replace(threshold=SCOPED_GAP * check.threshold), left)
        self._slope = self._slope and self._certifier.widened(self._slope, self._x, scope[0])

    def _scope(self, slope: Slope) -> tuple[Array, float] | None:
        """The columns that may matter at this strength and their share of X, if they are few.

        That pays on a path, and where sweeps only bound the Hessian and so need many steps.
        """
        wanted = self._on_path or not slope.hessian.is_diagonal
        wanted = wanted and self._continuation.is_over and not self._loss.quadratic
        if not (wanted and self._may_choose and self._settings.working_set):
            return None
        columns = self._layout, self.size, self._units.statistics.sizes
        return scope_of(*columns, self._penalty, slope.scores, self._support)

    def model(self, check: Check, budget: float) -> tuple[Subproblem, Goal]:
        """What the next Newton step is to solve, and how well."""
        if self._slope is None:
            check = self.check(self._strength)
        assert self._slope is not None
        penalty, strength = self._penalty, self._penalty.strength
        stage = self._continuation.next_stage(self._slope.top_score, penalty.level)
        penalty.strength *= stage
        subproblem, penalty.strength = self.subproblem(), strength
        # The model is only as good as the point that it was made at.
        model_error = 0.0 if self._loss.quadratic else check.error / check.objective
        if penalty.level:  # The gap lags, and the last step's gain tells more.
            model_error = min(model_error, 10 * self._fall * self._unit / check.objective)
        if not (subproblem.hessian.is_diagonal or self.method in ("gram", "iterations")):
            model_error = NEWTON_PROGRESS
        threshold = check.threshold if stage == 1 else STAGE_GAP * check.error
        smooth, unsettled = penalty.norm_share == 0, self._working_sets.unsettled
        goal = primal_goal(threshold, check.error, smooth, model_error, unsettled, budget)
        if smooth and check.certified:
            goal = goal._replace(enough_residual=AIM * threshold / (check.error or math.inf))
        plain = penalty.norm_share == 1 and stage == 1 and not penalty.constrained
        if plain and check.certified and 0 < threshold < check.objective:
            # Scaling a dual point back costs that share of the penalty, and its square of the loss.
            value = max(check.objective - self._slope.value * self._unit, threshold)
            violation = min(0.8 * threshold / value, math.sqrt(threshold / check.objective) / 3)
            goal = goal._replace(last_gain=threshold / self._unit, violation=violation)
        return subproblem, goal

    # What a batch needs, to take the steps of several problems together.

    def shared_layout(self, strength: float) -> Layout | None:
        """The layout, if the next step at this strength is one by conjugate gradients."""
        self._ascent = None  # A batch's products are as quick as sweeps of each of its problems.
        penalty, design = self._penalty, self._layout.design
        ridge = isinstance(penalty, NetPenalty) and not (penalty.l1_ratio or penalty.constrained)
        plain = design.offset is None or not design.offset[:-1].any()
        free = type(self) is Primal and self._methods.preferred is None and self._dual is None
        able = ridge and plain and free and self._layout.sums_gram and 0 < strength < math.inf
        return self._layout if able and not self._is_small() else None

    def deferred_slope(self, strength: float) -> Slope | None:
        """The slope without its gradient, or None if both are known."""
        if strength != self._strength:
            self._set_strength(strength)
        return None if self._slope else self.expand(deferred=True)

    def complete(self, slope: Slope, gradient: Array) -> None:
        self._slope = self._certifier.with_gradient(slope, slope.r, gradient)
        self._meter.passes += 1

    def take_shared(self, subproblem: Subproblem, step: Step, meter: Meter) -> None:
        """Take a step that was found with the work in `meter`."""
        self._meter.absorb(meter)
        self.method, self.reason = "iterations", "a batch shares each read of X"
        self._n_steps += 1
        self._advance(subproblem, step)

    def _newton_step(self, check: Check, budget: float) -> None:
        subproblem, goal = self.model(check, budget)
        step = self._methods.solve(subproblem, goal)
        self.method, self.reason = self._methods.last, self._methods.reason
        self._advance(subproblem, step)
        if self.method == "coordinate_descent" and not subproblem.hessian.is_diagonal:
            self._accelerate(subproblem, step)

    def _accelerate(self, subproblem: Subproblem, step: Step) -> None:
        """Go on beyond the last step, if that descends."""
        aim, ids, penalty = self._momentum.aim(self._x), subproblem.ids, subproblem.penalty
        if aim is None or self._value is None:
            return
        x, target = self._x[ids], penalty.nearest(aim[ids])
        change = step.image(target - x)
        self._meter.add(*self._layout.coordinate_total(subproblem.sizes @ (target != x)))
        value = self._loss.total(self._layout, self._z, change)
        if value + self._layout.coordinate_total(penalty.change(x, target - x))[0] > self._value:
            self._momentum.restart()
            return
        self._x[ids], self._value = target, value
        self._z += change
        self._support = subproblem.blocks[penalty.support(target)]

    def _is_small(self) -> bool:
        free = self._n_steps == 0 and self._may_choose and self._methods.preferred is None
        return free and self._small.applies(self._settings)

    def _take_small_steps(self, check: Check) -> bool:
        value = self._certifier.loss_at_zero if self._slope is None else self._slope.value
        tol = check.threshold / check.objective
        reached = self._small.descend(self._x, self._intercept, value, tol, self._meter)
        if reached is None:
            return False
        x, intercept, z = reached
        self._move_to(Point(x, z, intercept, self._penalty.support(x)))
        self.method = "gram" if self._meter.method == "gram" else "iterations"
        self.reason = "the problem is small"
        self._damping = damping_of(self._loss, cold=False)
        return True

    def _ascends(self) -> bool:
        """Whether the next step is by sweeps of the dual."""
        if self._ascent is None or self._methods.preferred or not 0 < self._strength < math.inf:
            return False
        return not self._n_steps or self._ascent.left > 0

    def _ascend(self, check: Check, budget: float) -> bool:
        """False if the sweeps do not pay, or have ended uphill."""
        ascent, layout, certifier = self._ascent, self._layout, self._certifier
        assert ascent is not None
        if self._n_steps == 1:
            ascent.begin(self._x, self._intercept, self._z, self._slope, self._penalty)
        if not ascent.left:
            return False
        objective, tol = check.objective / self._unit, check.threshold / check.objective
        x, intercept = ascent.descend(objective, tol, budget)
        z, support = layout.apply(x) + intercept, self._penalty.support(x)
        self._meter.passes += 1
        self.method, self.reason = "dual_ascent", "a sweep of the rows gains more than a product"
        value = certifier.loss_at(z)
        if not value + certifier.penalty_at(x, support) <= objective + check.threshold / self._unit:
            return ascent.left > 0
        self._move_to(Point(x, z, intercept, support))
        self._value, self._dual = value, ascent.dual_point()
        self._damping = damping_of(self._loss, cold=False)
        return True

    def prefer(self, method: str) -> None:
        self._methods.preferred = None if method == "proximal_newton" else method

    def _advance(self, subproblem: Subproblem, step: Step) -> None:
        slope, layout, loss, penalty = self._slope, self._layout, self._loss, subproblem.penalty
        assert slope is not None
        direction, x = step.x - subproblem.x, step.x
        self._fall, self._strays = math.inf, False
        change, intercept, self._slope = step.image(direction), 0.0, None
        moved = direction != 0 if x.ndim == 1 else direction.any(axis=1)
        self._meter.add(*layout.coordinate_total(subproblem.sizes @ moved))
        start = layout, loss, penalty, subproblem.x, direction, self._z, change, slope.value
        if loss.quadratic:
            line = Line(*start, layout.entry_sum(slope.r, change))
            length, value = line.on_a_quadratic(self._total_weight), slope.value
        else:
            intercept = slope.intercept_step if step.intercept is None else step.intercept
            rate = np.vdot(slope.intercept_slope, intercept)
            rate += layout.coordinate_total(np.vdot(subproblem.gradient, direction))[0]
            intercept = intercept + subproblem.hessian.intercept_for(change)
            change += intercept
            line = Line(*start, float(rate))
            length, value = line.backtrack(any_descent=step.intercept is not None)
            self._damping.note(line, subproblem.hessian, length)
            if length == 1 and self._may_choose:
                length, value = self._follow_up(line, subproblem, slope, value)
        if self._unpenalised and self._may_choose and not loss.quadratic:
            self._move = length * layout.maximum(max(change.max(initial=0), -change.min(initial=0)))
        if length == 0:
            return
        if length != 1:
            x = subproblem.x + length * direction
            change *= length
        self._x[subproblem.ids] = x = penalty.nearest(x)
        self._z += change
        self._intercept = self._intercept + length * intercept
        self._support = subproblem.blocks[penalty.support(x)]
        self._value = None if loss.quadratic else value
        if self._certifier.drifted:
            self._z, self._value = layout.apply(self._x) + self._intercept, None
            self._meter.passes += 1

    def _follow_up(
        self, line: Line, subproblem: Subproblem, slope: Slope, value: float
    ) -> tuple[float, float]:
        """After a whole step to the loss `value`: a longer one, or else a better dual point."""
        length, penalty, hessian = 1.0, line.penalty, subproblem.hessian
        if not penalty.constrained:
            length, value = line.extend(value)
        if not penalty.level:
            return length, value
        self._fall = max(line.value - value - line.growth(length), 0.0)
        if length > 1:
            landed = (line.x + line.direction == 0) & (line.direction != 0)
            self._strays = bool(line.layout.coordinate_max(landed.any()))
        elif self._fall <= self._threshold and self._loss.flattens and slope.is_own:
            # Unlike the loss's slopes, those of the solved model meet the bounds of the dual.
            change = line.change - slope.intercept_step
            self._dual = slope.r + hessian.times(change) if hessian.shortened(change) else None
        return length, value
