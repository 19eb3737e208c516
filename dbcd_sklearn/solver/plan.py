"""Pick the first method of a fit, record why, and hand the point over when another is better."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from .costs import NEGLIGIBLE_WORK
from .data.dataset import Dataset
from .formulation import Formulation
from .meter import Meter
from .methods.choice import LEAST_SMOOTH_VALUES
from .methods.small_newton import SMALL_STEP, is_small, step_cost
from .objectives.checks import Check
from .objectives.hinge_sums import PiecewiseLinear
from .objectives.losses import LOSSES
from .primal.interior_point import InteriorPoint, interior_point_cost
from .primal.one_sided import OneSided
from .primal.proximal_newton import Primal, primal_cost
from .rounding import SUM_ERROR
from .second_opinion import DIRECT, HORIZON, ROUNDING_FLOOR, SecondOpinion
from .spec import MARGIN_LOSSES, Problem, Settings, State, may_choose
from .svm.dual import SvmDual, dual_cost
from .svm.semismooth_newton import SvmNewton, newton_cost

#: Newton's method goes first on an SVM if it is expected to take at most this many passes.
NEWTON_PASSES = 100
#: From another method's point it is expected to need this share of its cost.
WARM_NEWTON = 0.5
#: A plain hinge on which another method has lost is expected to need this multiple of it.
HARD_NEWTON = 2
#: Newton's gap on a squared hinge stands still until it ends abruptly, and interior points cannot
#: use its point. So their estimate is multiplied by this, and they wait for about twice their cost.
ABRUPT_END = 6
#: Where the settings ask for rounds, a rival's estimate is raised by this many passes. So they
#: are overruled only if they stall, or are on course to use up the default `max_iter`.
LAST_RESORT = 3000

#: Each method's formulation, and its name in messages.
METHODS: dict[str, tuple[Callable[..., Formulation], str]] = {
    "proximal_newton": (Primal, "proximal Newton steps"),
    "coordinate_descent": (Primal, "coordinate descent"),
    "gram": (Primal, "the Gram method"),
    "woodbury": (Primal, "the samples' Gram matrix"),
    "elimination": (Primal, "block elimination"),
    "lbfgs": (Primal, "L-BFGS"),
    "conjugate_gradients": (Primal, "conjugate gradients"),
    "sample_space": (Primal, "conjugate gradients in the samples' space"),
    "interior_point": (InteriorPoint, "the interior-point method"),
    "semismooth_newton": (SvmNewton, "the semismooth Newton method"),
    "dual_coordinate_descent": (SvmDual, "dual coordinate descent"),
    "tiers": (SvmDual, "dual coordinate descent in tiers"),
}

_forced: list[tuple[str, bool]] = []


@contextmanager
def forced(method: str, hand_over: bool = False) -> Iterator[None]:
    """For tests: start every fit in this block with one of `METHODS`, which must apply to it."""
    _forced.append((method, hand_over))
    try:
        yield
    finally:
        _forced.pop()


def is_forced() -> bool:
    return bool(_forced)


def _is_svm(problem: Problem) -> bool:
    return problem.l1_ratio == 0 and problem.loss in MARGIN_LOSSES


def first_formulation(
    data: Dataset, problem: Problem, settings: Settings
) -> tuple[Callable[..., Formulation], str]:
    """The formulation to start with, and the reason unless each step has its own."""
    kinked, size = issubclass(LOSSES[problem.loss], PiecewiseLinear), data.size
    if not _is_svm(problem):
        return (InteriorPoint, "the loss has a kink") if kinked else (Primal, "")
    if not may_choose(settings, data.comm.stale):
        primal = settings.dual is False and not kinked
        return (Primal, "") if primal else (SvmDual, "the settings ask for rounds")
    if settings.dual is True:
        return SvmDual, "dual=True asks for it"
    if newton_cost(size) <= NEWTON_PASSES * size.pass_size + NEGLIGIBLE_WORK:
        return SvmNewton, "the features are few enough for a cheap Hessian"
    plain = not problem.standardize and problem.penalty_weights is None
    small = plain and is_small(data, settings) and size.n_samples >= size.n_features
    # A plain hinge starts with sweeps of its dual, which go on for longer if a step is dear.
    if small and (kinked or step_cost(size, size.n_features) <= SMALL_STEP):
        return SvmNewton, "the problem is small"
    # The tiers take no rescaled features, and the rounds on the dual do not scale to many ranks.
    rescaled = problem.standardize and size.n_ranks > 1 and size.nnz >= LEAST_SMOOTH_VALUES
    if not kinked and (settings.dual is False or rescaled):
        return Primal, ""
    return SvmDual, "the features are too many for a cheap Hessian"


class Plan:
    """The formulations of one problem. One that has handed over is kept, and may resume."""

    def __init__(
        self, data: Dataset, problem: Problem, settings: Settings, meter: Meter, start: State | None
    ) -> None:
        self._data, self._problem, self._settings, self._meter = data, problem, settings, meter
        self._kept: dict[Callable[..., Formulation], Formulation] = {}
        self._announced, self._hands_over = "", settings.step != "eso"
        self._news: list[str] = []
        #: What the dual is held to need, beyond its estimate, once it has lost.
        self._dual_effort = 0.0
        #: The best lower bound on the objective from those that have handed over, and its strength.
        self._bound, self._strength = 0.0, math.nan
        kind, self._reason = first_formulation(data, problem, settings)
        one_sided: Any = None if problem.has_many_outputs else OneSided.find(data, problem)
        if one_sided:
            self.formulation: Formulation = one_sided
        elif _forced:
            (method, self._hands_over), self._reason = _forced[-1], "a test asks for it"
            self._turn_to(METHODS[method][0], start).prefer(method)
        else:
            self._turn_to(kind, start)

    def _turn_to(self, kind: Callable[..., Formulation], start: State | None) -> Formulation:
        if kind not in self._kept:
            self._kept[kind] = kind(self._data, self._problem, self._settings, self._meter, start)
        elif start is not None:
            self._kept[kind].offer(start)
        self.formulation = self._kept[kind]
        return self.formulation

    def check(self, strength: float) -> Check:
        """Measure the present point. A bound outlives the formulation that found it."""
        if strength != self._strength:
            self._bound, self._strength = 0.0, strength
        check = self.formulation.check(strength)
        error = check.objective - self._bound
        return (
            check._replace(error=error) if check.certified and 0 <= error < check.error else check
        )

    def rivals(self) -> dict[str, float]:
        """Every method that applies, and the effort that it is expected to need. Collective."""
        if not self._hands_over:
            return {}
        size, problem, found = self._data.size, self._problem, {}
        if _is_svm(problem):
            active = self.formulation.active_share if isinstance(self.formulation, SvmDual) else 1.0
            warm, hard = WARM_NEWTON * newton_cost(size, active), HARD_NEWTON * newton_cost(size)
            found = {"semismooth_newton": warm if MARGIN_LOSSES[problem.loss] else hard}
            if not isinstance(self.formulation, SvmDual):
                effort, dual = dual_cost(size) + self._dual_effort, self._kept.get(SvmDual)
                if isinstance(dual, SvmDual):
                    effort = max(effort, dual.forecast_at(self.formulation.state()))
                found["dual_coordinate_descent"] = effort
            if not MARGIN_LOSSES[problem.loss]:
                found["interior_point"] = interior_point_cost(size)
            elif type(self.formulation) is not Primal:
                # Iterations would take the same Newton steps as a factorisation does.
                exact = isinstance(self.formulation, SvmNewton)
                found["proximal_newton"] = primal_cost(size) + exact * HORIZON * self._meter.effort
        if MARGIN_LOSSES.get(problem.loss):
            # Exact Newton steps crawl where rows keep crossing their margins, and these do not.
            if isinstance(self.formulation, InteriorPoint):
                found.setdefault("proximal_newton", HORIZON * self._meter.effort)
            elif self.formulation.method in DIRECT and size.n_features <= size.widest_gram:
                effort = interior_point_cost(size, kinked=problem.l1_ratio > 0)
                found["interior_point"] = ABRUPT_END * effort
        found |= self.formulation.rivals()
        free = may_choose(self._settings, self._data.comm.stale)
        least = 0 if free else LAST_RESORT * self._meter.effort / max(self._meter.passes, 1)
        return {name: effort + least for name, effort in found.items() if effort < math.inf}

    def advance(self, check: Check, budget: float, opinion: SecondOpinion) -> bool:
        """Take a step or hand over. False if every method that applies has stalled."""
        formulation, meter = self.formulation, self._meter
        opinion.follow(self._announced, check, meter.effort)
        left = meter.left * meter.effort / max(meter.passes, 1)
        # A method is judged only once it has taken a step.
        verdict = opinion.verdict(check, left) if self._announced else None
        if verdict is not None:
            rival, reason = verdict
            if not rival:
                return False
            self._reason = f"{METHODS[self._announced][1]} {reason}"
            kind, self._announced = METHODS[rival][0], ""
            if type(formulation) is not kind:
                if isinstance(formulation, SvmDual):
                    self._dual_effort = HORIZON * meter.effort
                if check.certified:
                    self._bound = max(self._bound, (1 - SUM_ERROR) * check.objective - check.error)
                self._turn_to(kind, formulation.state()).prefer(rival)
                return True
            formulation.prefer(rival)
        formulation.improve(check, budget)
        if formulation.method != self._announced:
            self._announced, reason = formulation.method, self._reason or formulation.reason
            self._news.append(f"Using {METHODS[formulation.method][1]}, because {reason}.")
            self._reason = ""
        return True

    def news(self) -> tuple[str, ...]:
        """The choices since the last call, as sentences."""
        news, self._news = tuple(self._news), []
        return news


def stall_cause(check: Check, tried: list[str]) -> str:
    """Why a fit that ended on this check got no further, and what may help."""
    if not check.certified and check.provisional:
        return (
            "Unpenalised columns are too nearly dependent for float64: drop one of them, or add "
            "a penalty."
        )
    if check.error <= 1e3 * ROUNDING_FLOOR * check.objective:
        return "What is left is rounding error: loosen tol."
    names = [METHODS[name][1] for name in tried if name]
    return (
        f"No further progress came from {' or '.join(names)}, so the problem is too "
        "ill-conditioned: strengthen the penalty, drop nearly dependent columns or try "
        "standardize=True."
    )
