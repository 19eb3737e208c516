"""Follow a fit's route: start its first method, record why, and hand the point to its fallbacks."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from . import routes
from .data.dataset import Dataset
from .data.reduction import Reduction, reduction_of
from .formulation import Formulation, Request
from .meter import Meter
from .newton.interior_point import InteriorPoint
from .newton.one_sided import OneSided
from .newton.proximal_newton import Primal
from .objectives.checks import Check
from .rounding import SUM_ERROR
from .second_opinion import DIRECT, HORIZON, ROUNDING_FLOOR, SecondOpinion
from .spec import Problem, Settings, State, may_choose
from .svm.dual import SvmDual
from .svm.semismooth_newton import SvmNewton

#: Where the settings ask for rounds, a rival's estimate is raised by this many passes. So they
#: are overruled only if they stall, or are on course to use up the default `max_iter`.
LAST_RESORT = 3000

#: Each method's formulation, and its name in messages.
METHODS: dict[str, tuple[Callable[..., Formulation], str]] = {
    "proximal_newton": (Primal, "proximal Newton steps"),
    "coordinate_descent": (Primal, "coordinate descent"),
    "gram": (Primal, "the Gram method"),
    "iterations": (Primal, "preconditioned iterations"),
    "dual_ascent": (Primal, "coordinate ascent on the dual"),
    "interior_point": (InteriorPoint, "the interior-point method"),
    "semismooth_newton": (SvmNewton, "the semismooth Newton method"),
    "dual_coordinate_descent": (SvmDual, "dual coordinate descent"),
    "tiers": (SvmDual, "dual coordinate descent in tiers"),
}

_forced: list[tuple[str, bool]] = []


@contextmanager
def forced(method: str, hand_over: bool = False) -> Iterator[None]:
    """For tests: start every fit in this block with "reduction", or with one of `METHODS`."""
    _forced.append((method, hand_over))
    try:
        yield
    finally:
        _forced.pop()


def is_forced() -> bool:
    return bool(_forced)


class Plan:
    """The formulations of one problem. One that has handed over is kept, and may resume."""

    formulation: Formulation

    def __init__(
        self,
        data: Dataset,
        problem: Problem,
        settings: Settings,
        meter: Meter,
        start: State | None,
        counts: tuple[int, int],
    ) -> None:
        """`counts` is the problems of the batch, and their strengths."""
        #: What the present formulation solves: the problem as it was given, or its reduction.
        self._data, self._problem = self._given = data, problem
        self._settings, self._meter, self._in_batch = settings, meter, counts[0] > 1
        self._kept: dict[tuple[Callable[..., Formulation], bool], Formulation] = {}
        self._announced, self._hands_over = "", settings.step != "eso"
        self._news: list[str] = []
        #: What the dual is held to need, beyond its estimate, once it has lost.
        self._dual_effort = 0.0
        #: The best lower bound on the objective from those that have handed over, and its strength.
        self._bound, self._strength = 0.0, math.nan
        self._reduction: Reduction | None = None
        #: The formulation on the reduction, while its point is checked on X itself.
        self._resting: Formulation | None = None
        # Later strengths and further classes need fewer steps than the first.
        n_fits = counts[0] * math.sqrt(counts[1] * (problem.n_classes or 1))
        self._budget = routes.reduction_budget(data, problem, settings, n_fits)
        if start is not None:  # It may need no step at all.
            self._budget = max(self._budget, 3 * data.size.pass_size)
        method, self._reason = routes.first_method(data, problem, settings, self._in_batch)
        if _forced:
            (method, self._hands_over), self._reason = _forced[-1], "a test asks for it"
            self._budget = 0 if method == "reduction" else math.inf
        one_sided: Any = None if problem.has_many_outputs else OneSided.find(data, problem)
        if one_sided:
            self.formulation, self._budget = one_sided, math.inf
        elif not self._budget:
            self._reduce(start, "the data is wide")
        else:
            self._turn_to(method, start)
            if _forced:
                self.formulation.prefer(method)

    @property
    def _is_reduced(self) -> bool:
        return self._data is not self._given[0]

    def _turn_to(self, method: str, start: State | None) -> Formulation:
        key = METHODS[method][0], self._is_reduced
        if key not in self._kept:
            self._kept[key] = key[0](self._data, self._problem, self._settings, self._meter, start)
        elif start is not None:
            self._kept[key].offer(start)
        self.formulation = self._kept[key]
        return self.formulation

    @property
    def _running(self) -> str:
        """The present formulation, by the name of its first method."""
        return next(name for name, (kind, _) in METHODS.items() if kind is type(self.formulation))

    def _reduce(self, start: State | None, reason: str) -> None:
        (data, problem), settings = self._given, self._settings
        single = routes.reduces_in_single(problem, settings)
        self._reduction = reduction = reduction_of(data, problem, settings, single, self._meter)
        self._data, self._problem = reduction.data, reduction.problem(problem)
        self._budget, self._announced = math.inf, ""
        self._news.append(f"Using the samples' Gram matrix, because {reason}.")
        method, self._reason = routes.first_method(self._data, self._problem, settings)
        self._turn_to(method, start and reduction.reduce(start))

    def unreduce(self) -> bool:
        """Take the point back to X itself, with its dual point. False if it is there already."""
        if not self._is_reduced:
            return False
        self._announced, self._reason = "", "the reduction has lost digits"
        self._resting, state, running = self.formulation, self.state(), self._running
        (self._data, self._problem), self._bound = self._given, 0.0
        if isinstance(self._resting, Primal) and running == "proximal_newton":
            whole = self._turn_to(running, state)
            assert isinstance(whole, Primal)
            whole.check_at(self._resting.dual_point())
        elif self._problem.is_svm:
            self._turn_to("dual_coordinate_descent", state)
        else:
            self._turn_to(running, state)
        return True

    def state(self) -> State:
        if self._reduction is None or not self._is_reduced:
            return self.formulation.state()
        self._meter.passes += 1
        return self._reduction.restore(self.formulation.state())

    def begin(self, strength: float) -> None:
        """Turn to a new strength."""
        self._bound, self._strength = 0.0, strength
        self.resume()

    def resume(self) -> None:
        """Go back to the reduction for further steps, if its point has passed on X itself."""
        if self._reduction is not None and self._resting is not None:
            self.formulation, self._resting = self._resting, None
            self._announced, self._reason = self.formulation.method, ""
            self._data, self._problem = self._reduction.data, self._reduction.problem(self._problem)

    def check(self) -> Check:
        """Measure the present point. A bound outlives the formulation that found it."""
        check = self.formulation.check(self._strength)
        if check.error <= min(check.threshold, check.aim) and self.unreduce():
            check = self.formulation.check(self._strength)
        error = check.objective - self._bound
        return (
            check._replace(error=error) if check.certified and 0 <= error < check.error else check
        )

    def rivals(self) -> dict[str, float]:
        """Every method that applies, and the effort that it is expected to need. Collective."""
        if not self._hands_over:
            return {}
        formulation, meter = self.formulation, self._meter
        active = formulation.active_share if isinstance(formulation, SvmDual) else 1.0
        facts = self._running, formulation.method in DIRECT, active, HORIZON * meter.effort
        found = routes.fallbacks(self._data.size, self._problem, *facts)
        if (name := "dual_coordinate_descent") in found:
            dual = self._kept.get((SvmDual, self._is_reduced))
            foreseen = dual.forecast_at(formulation.state()) if isinstance(dual, SvmDual) else 0
            found[name] = max(found[name] + self._dual_effort, foreseen)
        found |= formulation.rivals()
        free = may_choose(self._settings, self._data.comm.stale)
        least = 0 if free else LAST_RESORT * meter.effort / max(meter.passes, 1)
        return {name: effort + least for name, effort in found.items() if effort < math.inf}

    def advance(
        self, check: Check, budget: float, opinion: SecondOpinion
    ) -> Iterable[Request] | None:
        """One step, or none after a hand-over. None if every method that applies has stalled."""
        formulation, meter = self.formulation, self._meter
        if not self._is_reduced:
            self._resting = None
        opinion.follow(self._announced, check, meter.effort)
        left = meter.left * meter.effort / max(meter.passes, 1)
        # A method is judged only once it has taken a step.
        rival, reason = (opinion.verdict(check, left) if self._announced else None) or (None, "")
        if meter.effort > self._budget or (rival == "" and self._budget < math.inf):
            self._reduce(formulation.state(), "the data is wide, and the fit is slow without it")
            return ()
        # Where exact steps stall on the reduction, its rotated columns have lost digits.
        if rival == "" or (self._is_reduced and "gram" in opinion.stalled):
            return None
        if rival:
            self._reason, self._announced = f"{METHODS[self._announced][1]} {reason}", ""
            if type(formulation) is not METHODS[rival][0]:
                if isinstance(formulation, SvmDual):
                    self._dual_effort = HORIZON * meter.effort
                if check.certified:
                    self._bound = max(self._bound, (1 - SUM_ERROR) * check.objective - check.error)
                self._turn_to(rival, formulation.state()).prefer(rival)
                return ()
            formulation.prefer(rival)
        spare = (self._budget - meter.effort) / meter.pass_size / meter.breadth + 2
        return self._step(Request(formulation, check, min(budget, spare)))

    def _step(self, request: Request) -> Iterator[Request]:
        yield request
        if (method := request.formulation.method) != self._announced:
            reason, self._reason = self._reason or request.formulation.reason, ""
            self._announced = method
            self._news.append(f"Using {METHODS[method][1]}, because {reason}.")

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
