"""Tell when the running method is losing, and which rival is to take its point.

Only counted work and the checks go into that, and those are the same on all ranks.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Mapping

from .costs import NEGLIGIBLE_WORK
from .objectives.checks import Check

#: A method hands over when it is on course to cost this many times a rival's estimate.
MARGIN = 3
#: A gap can stand still and then drop, so no forecast exceeds this many times the effort so far.
HORIZON = 8
#: A method has stalled after this many checks without progress, and half as many as it had before.
PATIENCE = 10
#: Once another has stalled at the same point, it gets this many.
LATER_PATIENCE = 2
#: No method can tell a gap below this share of the objective from rounding error.
ROUNDING_FLOOR = 1e-12
#: The methods whose steps are exact, so that a slow start says little of what they still need.
DIRECT = ("gram", "semismooth_newton", "interior_point")


class SecondOpinion:
    """Follows the fit at one strength.

    `rivals` gives the effort that each method which applies is expected to need. It is collective,
    and is called only once a fit has taken some work.
    """

    def __init__(self, rivals: Callable[[], Mapping[str, float]]) -> None:
        self._rivals, self._method, self._effort = rivals, "", 0.0
        self._spent: dict[str, float] = defaultdict(float)
        self._least_objective = self._least_error = math.inf
        #: The methods that have stalled since any last made headway.
        self.stalled: list[str] = []
        self._last_error = math.inf
        self._begin("")

    def _begin(self, method: str) -> None:
        self._method, self._start, self._next_look = method, self._effort, 4 * NEGLIGIBLE_WORK
        #: The effort and the least error so far, at each check of this method.
        self._course = [(0.0, self._last_error)]
        self._descending = self._error = math.inf
        self._last_gain = 0

    def follow(self, method: str, check: Check, effort: float) -> None:
        """Note the check after a step of `method`. `effort` is that of the whole fit."""
        if method != self._method:
            self._begin(method)
        self._spent[method] += effort - self._effort
        self._effort = effort
        self._last_error = min(check.error, self._last_error)
        self._course.append((effort - self._start, self._last_error))
        descending = check.objective if check.descending is None else check.descending
        # A fall so small beside the error or its threshold would never end the fit.
        gain = max(1e-14 * abs(descending), 1e-9 * check.error, 1e-4 * check.threshold)
        if descending + gain < self._descending or check.error < 0.9 * self._error:
            self._last_gain = len(self._course)
            self._descending = min(self._descending, descending)
            self._error = min(self._error, check.error)
        if (
            check.error < self._least_error / 2
            or check.objective < self._least_objective - check.error / 100
        ):
            self._least_error = min(self._least_error, check.error)
            self._least_objective = min(self._least_objective, check.objective)
            self.stalled = []

    def _forecast(self, threshold: float) -> float:
        """The effort still needed, if the error goes on falling as in the latter half so far."""
        spent, error = self._course[-1]
        then, earlier = next(
            (p for p in reversed(self._course) if p[0] <= spent / 2), self._course[0]
        )
        if not (math.inf > earlier > error > 0 and threshold > 0):
            return HORIZON * spent
        rate = math.log(earlier / error) / (spent - then or math.inf)
        return min(math.log(error / threshold) / (rate or 1e-300), HORIZON * spent)

    def _best_rival(self, only_direct: bool = False) -> tuple[float, str]:
        estimates = [
            (effort + self._spent[name] * (1 if name in DIRECT else HORIZON), name)
            for name, effort in self._rivals().items()
            if name != self._method
            and name not in self.stalled
            and (name in DIRECT or not only_direct)
        ]
        return min(estimates, default=(math.inf, ""))

    def verdict(self, check: Check, left: float = math.inf) -> tuple[str, str] | None:
        """None to carry on. Else the rival and the reason; with no rival, all have stalled.

        `left` is the effort that `max_iter` still allows.
        """
        patience = (LATER_PATIENCE if self.stalled else PATIENCE) + self._last_gain // 2
        if check.exhausted or len(self._course) - self._last_gain > patience:
            self.stalled.append(self._method)
            if check.error <= ROUNDING_FLOOR * check.objective and not check.provisional:
                return "", ""
            return self._best_rival()[1], "made no more progress"
        if check.early or not self._effort > self._start:
            return None
        forecast = observed = check.forecast
        if not (forecast and self._method in DIRECT):
            observed = self._forecast(check.threshold)
            forecast = max(forecast, observed)
        late = self._effort > max(left, 4 * NEGLIGIBLE_WORK)
        if late and forecast > left and self._method not in DIRECT:
            # A factorisation hardly counts towards `max_iter`, so even a dearer one can finish.
            estimate, rival = self._best_rival(only_direct=True)
            if estimate < HORIZON * self._effort:
                return rival, "was on course to use up max_iter"
        if forecast < MARGIN * self._next_look:
            return None
        estimate, rival = self._best_rival()
        # What a method foresees from the data counts only if its course so far promises no better.
        if forecast > MARGIN * estimate and MARGIN * observed > estimate:
            return rival, f"was on course to cost {forecast / estimate:.0f} times as much"
        # Estimates change with the working set, so even a large one is asked for again.
        self._next_look = min(estimate, forecast)
        return None
