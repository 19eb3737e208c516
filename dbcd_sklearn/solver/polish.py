"""Steps beyond the gap's threshold, where a small gap does not yet mean what the user expects.

A smooth objective is flat at its minimum, so a gap of `tol` leaves an error of about the square
root of `tol` in the coefficients. Newton's method needs only a step or two to remove that.
"""

from __future__ import annotations

import math

import numpy as np

from .data.dataset import Dataset
from .objectives.checks import Check
from .objectives.losses import LOSSES
from .spec import Array, Problem, Settings, Solution

#: A problem that has no optimum would go on for ever.
_MOST_STEPS = 5
#: The least gap that can be told from rounding, over the objective.
_RESOLUTION = 1e-14
#: The most that one step is asked to take off the gap, as a factor.
_STRIDE = 1e-8
#: A step of `keep_up` aims at this share of the gap.
_KEEPING_UP = 1e-2
#: After a Newton step that moves no prediction by more than this, about half its square is left.
_SETTLED = 0.05


def settle(check: Check, n_taken: int) -> Check | None:
    """What one more step is to improve on, if the penalty is negligible and predictions still move.

    Such a fit is read as an estimate of maximum likelihood. A rare category adds almost nothing to
    the gap, however far off its coefficient is. `n_taken` counts the steps since `tol` was met.
    """
    if check.move <= _SETTLED or n_taken >= _MOST_STEPS or not check.certified:
        return None
    gap = max(check.error, _RESOLUTION * check.objective)
    return check._replace(error=gap, threshold=_KEEPING_UP**2 * gap)


def keep_up(
    check: Check, solution: Solution, settings: Settings, last: Solution | None
) -> Check | None:
    """What one step is to improve on, if the start has met `tol` without moving.

    Under a very strong or a very weak penalty, `tol` allows more than all that the strength
    changes. A path would stand still there. `last` is the solution at the strength before.
    """
    if len(solution.history) > 1 or not check.certified:
        return None
    if last is None:
        idle = not settings.keeps_start
    else:
        idle = np.array_equal(solution.state.coef, last.state.coef)
    if not idle or check.error <= _RESOLUTION * check.objective:
        return None
    return check._replace(threshold=_KEEPING_UP * check.error)


class Polish:
    """Decides whether the fit at one strength goes on once its gap meets `tol`. Collective."""

    def __init__(
        self, data: Dataset, problem: Problem, settings: Settings, strength: float
    ) -> None:
        self._tol, self._n_steps = settings.tol, 0
        self._coef: Array | None = None
        self._aim = _gap_of_gradient(data, problem, settings.tol, strength)

    def next_check(self, check: Check, coef: Array) -> Check | None:
        """What the next step is to improve on, or None if the point `coef` is good enough."""
        aim = self._tol * check.threshold if self._aim is None else self._aim
        gap = max(check.error, _RESOLUTION * check.objective)
        last, self._coef = self._coef, coef
        self._n_steps += 1
        if gap <= aim or not check.certified or self._n_steps > _MOST_STEPS:
            return None
        # Where the gap is lost in rounding, the length of the last step still tells.
        if last is not None and np.abs(coef - last).max() <= self._tol * np.abs(coef).max():
            return None
        return check._replace(error=gap, threshold=max(aim, _STRIDE * gap))


def _gap_of_gradient(data: Dataset, problem: Problem, tol: float, strength: float) -> float | None:
    """The gap at which the mean objective's gradient has the norm `tol`; None with no penalty.

    Under a ridge the gap is `|gradient|^2 / (2 ridge)`. Under a norm alone it is of first order in
    the gradient, and so as strict a test already.
    """
    # A ridge model's `tol` is one of its predictions, whatever the units of the gradient.
    if strength in (0, math.inf) or problem.loss == "sum_of_squares":
        return None
    ridge = 1 - problem.l1_ratio
    if not ridge:
        return math.inf
    if problem.loss in LOSSES and LOSSES[problem.loss].averaged:
        return tol * tol / 2 / ridge / strength
    weight = problem.sample_weight
    total = data.sample_comm.sum(
        np.array([len(problem.y) if weight is None else weight.sum()], float)
    )
    gradient = tol * strength * float(total[0])
    return gradient * gradient / 2 / ridge
