"""Problems with no optimum, because every sample's loss falls as the free intercept runs off."""

from __future__ import annotations

import numpy as np

from ..data.dataset import Dataset
from ..objectives.checks import Check
from ..objectives.losses import LOSSES
from ..spec import Problem, State


class OneSided:
    """Zero coefficients, and an intercept so far out that the objective is lost in rounding.

    Such are logistic labels of one class, and counts that are all zero.
    """

    method = reason = ""

    def __init__(self, data: Dataset, problem: Problem, intercept: float) -> None:
        if problem.offset is not None:
            intercept += (
                np.sign(intercept)
                * data.sample_comm.max(np.array([np.abs(problem.offset).max(initial=0)]))[0]
            )
        self._state = State(np.zeros(data.n_features), intercept)
        self._loss = loss = LOSSES[problem.loss](
            problem.y, problem.sample_weight, problem.loss_parameter, problem.offset
        )
        rows = np.ones(len(problem.y))
        losses = loss.values(loss.shifted(intercept * rows))
        sums = [loss.weighted(values).sum() for values in (losses, rows)]
        self._value, self._total_weight = data.sample_comm.sum(np.array(sums)).tolist()

    @classmethod
    def find(cls, data: Dataset, problem: Problem) -> OneSided | None:
        """The answer to `problem` if it is of this kind. Collective."""
        kind, weight = LOSSES.get(problem.loss), problem.sample_weight
        if kind is None or not problem.fit_intercept or problem.intercept_scaling is not None:
            return None
        if problem.excludes_zero:
            return None
        ends = kind(problem.y, weight, problem.loss_parameter).far_ends()
        if ends is None:
            return None
        ends = ends if weight is None else ends[weight > 0]
        extremes = np.array([ends.max(initial=-np.inf), -ends.min(initial=np.inf)])
        highest, minus_lowest = data.sample_comm.max(extremes).tolist()
        return cls(data, problem, highest) if highest == -minus_lowest != 0 else None

    def check(self, strength: float) -> Check:
        objective = self._value * self._loss.scale(strength, self._total_weight)[1]
        return Check(objective, objective, objective)

    def improve(self, check: Check, budget: float) -> None:
        """Its check always passes."""

    def state(self) -> State:
        return self._state

    def holdout_error(self) -> None:
        return None
