"""Follow a fit's route: give each method its budget, hand the point on, and record why."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, cast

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
from .spec import Problem, Settings, State
from .stalls import ROUNDING_FLOOR, Stalls
from .svm.dual import SvmDual
from .svm.semismooth_newton import SvmNewton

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
        counts: tuple[int, Sequence[float]],
    ) -> None:
        """`counts` is how many problems the batch has, and their strengths."""
        #: What the present formulation solves: the problem as it was given, or its reduction.
        self._data, self._problem = self._given = data, problem
        self._settings, self._meter = settings, meter
        self._kept: dict[tuple[Callable[..., Formulation], bool], Formulation] = {}
        self._announced, self._hands_over = "", settings.step != "eso"
        self._news: list[str] = []
        #: The best lower bound on the objective from those that have handed over, and its strength.
        self._bound, self._strength = 0.0, counts[1][0]
        self._reduction: Reduction | None = None
        #: The formulation on the reduction, while its point is checked on X itself.
        self._resting: Formulation | None = None
        # Later strengths and further classes need fewer steps than the first.
        n_fits: float = max(counts[0], data.n_problems)
        n_fits *= math.sqrt(len(counts[1]) * (problem.n_classes or 1))
        self._budget = routes.reduction_budget(data, problem, settings, n_fits)
        if start is not None:  # It may need no step at all.
            self._budget = max(self._budget, 3 * data.size.pass_size)
        self._route, self._reason = routes.route(data, problem, settings, self._strength, counts[0])
        if _forced:
            (method, self._hands_over), self._reason = _forced[-1], "a test asks for it"
            self._budget = 0 if method == "reduction" else math.inf
            self._route = routes.led_by(method, self._route, data.size)
        one_sided: Any = None if problem.has_many_outputs else OneSided.find(data, problem)
        if one_sided:
            self.formulation, self._budget, self._hands_over = one_sided, math.inf, False
        elif not self._budget:
            self._reduce(start, "the data is wide")
        else:
            self._turn_to(self._route[0].method, start)

    @property
    def _is_reduced(self) -> bool:
        return self._data is not self._given[0]

    def _turn_to(self, method: str, start: State | None) -> Formulation:
        key = METHODS[method][0], self._is_reduced
        if key not in self._kept:
            self._kept[key] = key[0](self._data, self._problem, self._settings, self._meter, start)
        elif start is not None and self._kept[key] is not self.formulation:
            self._kept[key].offer(start)
        self.formulation = self._kept[key]
        if type(self.formulation) is Primal:
            self.formulation.prefer(method)
        return self.formulation

    def _start_leg(self) -> None:
        """Give the first method of the route its budget."""
        meter, leg = self._meter, self._route[0]
        alone = not self._hands_over or all(map(self._is_barred, self._route[1:]))
        meter.allowed = math.inf if alone else meter.effort + self._growth * leg.effort
        self._last_pass = meter.passes - meter.waived
        self._last_pass += math.inf if alone else self._growth * leg.passes
        self._stalls.turn("")

    def _is_barred(self, leg: routes.Leg) -> bool:
        return leg.method in self._stalls.methods

    def _reduce(self, start: State | None, reason: str) -> None:
        (data, problem), settings = self._given, self._settings
        single = routes.reduces_in_single(problem, settings)
        self._reduction = reduction = reduction_of(data, problem, settings, single, self._meter)
        self._data, self._problem = reduction.data, reduction.problem(problem)
        self._budget, self._announced = math.inf, ""
        self._news.append(f"Using the samples' Gram matrix, because {reason}.")
        self._route, self._reason = routes.route(
            self._data, self._problem, settings, self._strength
        )
        self._turn_to(self._route[0].method, start and reduction.reduce(start))
        self._restart()

    def _restart(self) -> None:
        self._stalls, self._growth = Stalls(), 1.0
        self._start_leg()

    def unreduce(self) -> bool:
        """Take the point back to X itself, with its dual point. False if it is there already."""
        if not self._is_reduced:
            return False
        self._announced, self._reason = "", "the reduction has lost digits"
        self._resting, state, size = self.formulation, self.state(), self._given[0].size
        (self._data, self._problem), self._bound = self._given, 0.0
        self._resting_route, method = self._route, self._route[0].method
        if self._problem.is_svm and type(self._resting) is not Primal:
            method = "dual_coordinate_descent"
            # Only a new one starts from the multipliers, without which its gap would be the old.
            self._kept.pop((SvmDual, False), None)
        elif type(self._resting) is Primal:
            method = "proximal_newton"
        route = routes.route(*self._given, self._settings, self._strength)[0]
        self._route = routes.led_by(method, route, size)
        if isinstance(whole := self._turn_to(method, state), Primal) and type(whole) is Primal:
            whole.check_at(cast(Primal, self._resting).dual_point())
        self._restart()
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
        self._restart()

    def resume(self) -> None:
        """Go back to the reduction for further steps, if its point has passed on X itself."""
        if self._reduction is not None and self._resting is not None:
            self.formulation, self._resting, self._route = self._resting, None, self._resting_route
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

    def advance(self, check: Check, budget: float) -> Iterable[Request] | None:
        """One step, or none after a hand-over. None if every method that applies has stalled."""
        formulation, meter, stalls = self.formulation, self._meter, self._stalls
        if not self._is_reduced:
            self._resting = None
        # A method is judged only once it has taken a step.
        running, leg = self._announced, self._route[0]
        stalled = bool(running) and stalls.has_stalled(running, check)
        stalls.methods += [leg.method] * stalled
        per_pass = max(meter.effort / max(meter.passes, 1), meter.pass_size)
        left = min(
            self._last_pass - meter.passes + meter.waived,
            (min(meter.allowed, self._budget) - meter.effort) / per_pass,
        )
        rounded = check.error <= ROUNDING_FLOOR * check.objective and not check.provisional
        others = [
            each for each in self._route[1:] if self._hands_over and not self._is_barred(each)
        ]
        stuck = stalled and (rounded or not others)
        if meter.effort > self._budget or (stuck and self._budget < math.inf):
            self._reduce(formulation.state(), "the data is wide, and the fit is slow without it")
            return ()
        # Where exact steps stall on the reduction, its rotated columns have lost digits.
        if stuck or (self._is_reduced and "gram" in stalls.methods):
            return None
        if not (stalled or (running and others and left < 0)):
            return self._step(Request(formulation, check, min(budget, max(left, 0) + 2)))
        verdict = "made no more progress" if stalled else "has spent its budget"
        self._reason, self._announced = f"{METHODS[running][1]} {verdict}", ""
        if check.certified:
            self._bound = max(self._bound, (1 - SUM_ERROR) * check.objective - check.error)
        place = self._route.index(others[0])
        self._route = self._route[place:] + self._route[:place]
        self._growth *= routes.LAP_GROWTH ** (place / len(self._route))
        self._turn_to(others[0].method, formulation.state())
        self._start_leg()
        return ()

    def _step(self, request: Request) -> Iterator[Request]:
        yield request
        if (method := request.formulation.method) != self._announced:
            reason, self._reason = self._reason or request.formulation.reason, ""
            self._announced = method
            # A fallback that does not apply to the working set leaves the method as it was.
            if not reason.startswith(f"{METHODS[method][1]} "):
                self._news.append(f"Using {METHODS[method][1]}, because {reason}.")

    def news(self) -> tuple[str, ...]:
        """The choices since the last call, as sentences."""
        news, self._news = tuple(self._news), []
        return news

    def stall_cause(self, check: Check) -> str:
        """Why the fit got no further than this check, and what may help."""
        if not check.certified and check.provisional:
            return (
                "Unpenalised columns are too nearly dependent for float64: drop one of them, or "
                "add a penalty."
            )
        if check.error <= 1e3 * ROUNDING_FLOOR * check.objective:
            return "What is left is rounding error: loosen tol."
        names = dict.fromkeys(METHODS[name][1] for name in self._stalls.methods)
        return (
            f"No further progress came from {' or '.join(names)}, so the problem is too "
            "ill-conditioned: strengthen the penalty, drop nearly dependent columns or try "
            "standardize=True."
        )
