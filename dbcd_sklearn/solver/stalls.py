"""Tell when the running method makes no more progress. The checks are the same on all ranks."""

from __future__ import annotations

import math

from .objectives.checks import Check

#: A method has stalled after this many checks without progress, and half as many as it had before.
PATIENCE = 10
#: Once another has stalled at the same point, it gets this many.
LATER_PATIENCE = 2
#: No method can tell a gap below this share of the objective from rounding error.
ROUNDING_FLOOR = 1e-12


class Stalls:
    """Follows the fit at one strength."""

    def __init__(self) -> None:
        #: The methods that have stalled since any last made progress.
        self.methods: list[str] = []
        self._least_objective = self._least_error = math.inf
        self.turn("")

    def turn(self, method: str) -> None:
        self._method, self._n_checks, self._last_gain = method, 0, 0
        self._descending = self._error = math.inf

    def has_stalled(self, method: str, check: Check) -> bool:
        """Note the check after a step of `method`."""
        if method != self._method:
            self.turn(method)
        self._n_checks += 1
        descending = check.objective if check.descending is None else check.descending
        # A fall so small beside the error or its threshold would never end the fit.
        gain = max(1e-14 * abs(descending), 1e-9 * check.error, 1e-4 * check.threshold)
        if descending + gain < self._descending or check.error < 0.9 * self._error:
            self._last_gain = self._n_checks
            self._descending = min(self._descending, descending)
            self._error = min(self._error, check.error)
        if (
            check.error < self._least_error / 2
            or check.objective < self._least_objective - check.error / 100
        ):
            self._least_error = min(self._least_error, check.error)
            self._least_objective = min(self._least_objective, check.objective)
            self.methods = []
        patience = (LATER_PATIENCE if self.methods else PATIENCE) + self._last_gain // 2
        stalled = check.exhausted or self._n_checks - self._last_gain > patience
        self.methods += [method] * stalled
        return stalled
