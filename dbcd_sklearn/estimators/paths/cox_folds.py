"""Cross-validation of a partial likelihood, which is no sum over rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from sklearn.model_selection import PredefinedSplit

from ...solver.objectives.risk_sets import is_event
from ...solver.paths.held_out_loss import total_cox_losses
from ...solver.spec import Array, Problem
from ..fitting.session import Session
from ..fitting.statement import Statement
from .folds import Split, check_fold_count
from .following import Step
from .held_out import HeldOut, joined
from .scoring import Judge


def balanced_folds(session: Session, problem: Problem, n_folds: int) -> PredefinedSplit:
    """Deal the events to the folds in order of time, and then the other rows. Collective."""
    comm, weight = session.data.sample_comm, session.sample_weight
    check_fold_count(n_folds, session.data.n_samples)
    y = joined(comm, problem.y)
    weightless = np.zeros(len(y), bool) if weight is None else joined(comm, weight) == 0
    folds = np.empty(len(y), dtype=np.intp)
    folds[np.lexsort((y, ~is_event(y), weightless))] = np.arange(len(y)) % n_folds
    return PredefinedSplit(folds)


class CoxFoldJudge(Judge):
    """Scores by what a fold's held-out rows add to the log partial likelihood of its training rows.

    This is the rule of Verweij and van Houwelingen (1993). Among themselves, the held-out rows
    may be too few, or too alike in time, to tell one model from another.
    """

    def __init__(
        self, session: Session, statement: Statement, split: Split, weight: Array | None
    ) -> None:
        super().__init__(statement, HeldOut(session, session.X, None, session.y, session.per_row))
        train, test = split.weights(weight)
        self._problems = [
            replace(statement.common, sample_weight=each, offset=None)
            for each in (train, train + test)
        ]

    def scores(self, strengths: Sequence[float], steps: Sequence[Step]) -> list[float]:
        """Score the model of each step."""
        data, risks = self._held_out.session.data, self._linear_scores(steps)[:, :, 0]
        train, whole = (total_cox_losses(each, risks, data.sample_comm) for each in self._problems)
        return data.comm.collect((train - whole).tolist())[0]


def per_event(
    session: Session, problem: Problem, splits: Sequence[Split], weight: Array | None, scores: Array
) -> Array:
    """Divide the scores of `CoxFoldJudge`, a row for each fold, by the held-out events. Collective.

    A fold's distance from the mean counts in proportion to its events. So the mean of the rows is
    the total over all events, their standard error is that of a ratio, and a fold may have none.
    """
    own = np.array([split.weights(weight)[1] @ is_event(problem.y) for split in splits])
    events = session.data.sample_comm.sum(own)
    if not events.any():
        raise ValueError("No fold of cv holds out an event, so no strength can be scored.")
    with np.errstate(invalid="ignore"):
        mean = scores.sum(axis=0) / events.sum()
        return mean + (scores - np.outer(events, mean)) / events.mean()
