"""Steps beyond the gap's threshold, for models whose `tol` is also meant to bound the gradient.

A smooth objective is flat at its minimum, so a gap of `tol` leaves an error of about the square
root of `tol` in the coefficients. Newton's method needs only a step or two to remove that.
"""

from __future__ import annotations

import math

import numpy as np

from .data.dataset import Dataset
from .objectives.checks import Check
from .objectives.losses import LOSSES
from .spec import Array, Problem, Settings

#: A problem that has no optimum would go on for ever.
_MOST_STEPS = 5
#: The least gap that can be told from rounding, over the objective.
_RESOLUTION = 1e-14
#: The most that one step is asked to take off the gap, as a factor.
_STRIDE = 1e-8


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
    if strength in (0, math.inf):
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
