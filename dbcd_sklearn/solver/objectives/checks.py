"""The verdict on a point, in any formulation."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ..rounding import SUM_ERROR

#: No fit aims at a gap below this share of the terms that it is computed from.
RESOLVED = 1e-11
#: Least squares aim at a gap of this many times `tol` of their objective.
SLACK = 10


class Check(NamedTuple):
    """How good the present point is, on scikit-learn's scale and the same on all ranks."""

    objective: float
    #: What is compared with `threshold`: the duality gap, or the gradient test that stands in.
    error: float
    threshold: float
    certified: bool = True
    #: The objective that steps lower, if that is not `objective`.
    descending: float | None = None
    #: Whether the fit must not end here: the point is a guess with stray non-zeros, or `error`
    #: is known to mislead.
    provisional: bool = False
    #: Whether the method knows that it can get no further.
    exhausted: bool = False
    #: Under a penalty below the threshold, the largest change of a prediction in the last step.
    move: float = 0.0
    #: An error below `threshold` that the fit goes on to, for as long as it makes progress.
    aim: float = math.inf

    def aimed(self) -> Check:
        """The check that a step is to improve on."""
        return self._replace(threshold=self.aim) if self.aim < self.threshold else self


def least_squares_aim(tol: float, objective: Any, loss_at_zero: float) -> Any:
    """The gap that least squares go on to.

    Their threshold is `tol` times the variance of y, as in scikit-learn. Where one feature explains
    nearly all of that, the threshold exceeds what all other features can add.
    """
    return np.maximum(SLACK * tol * objective, RESOLVED * loss_at_zero)


def certify(objective: float, gap: float, threshold: float, size: float) -> Check:
    """The check of a computed gap, whose terms are as large as `size`.

    No true gap is negative, so one that is beyond rounding shows that the arithmetic has failed.
    """
    if gap >= -SUM_ERROR * size:
        # The dual point zero is always feasible, and its gap is the objective.
        return Check(objective, min(max(gap, 0.0), objective), threshold)
    return Check(objective, objective, threshold, certified=False, provisional=True)


class Lag:
    """Tells when the objective has settled and the gap has not, which rounding can cause."""

    def __init__(self) -> None:
        self._last: Check | None = None
        self._lagging = False

    def __call__(self, check: Check) -> bool:
        last, self._last = self._last, check
        if last is not None and check.error > last.error / 2:
            self._lagging |= abs(last.objective - check.objective) <= 1e-9 * check.error
        return self._lagging and check.error > check.threshold
