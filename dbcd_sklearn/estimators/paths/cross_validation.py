"""A path on each fold, and the choice of a strength from the folds' scores."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...solver.spec import Array, Problem
from ..fitting.session import Session
from ..fitting.statement import Statement
from .folds import Split
from .following import Route, Step, follow


class Variant(NamedTuple):
    """A model whose strength is to be chosen, such as one `l1_ratio` of several."""

    #: Names it in messages; empty if it is the only one.
    label: str
    #: States it on the training rows of a split.
    on_split: Callable[[Split], Statement]
    strengths: Sequence[float]


#: Is given a variant's index, a fold's, and that fold's model and path. Returns what to keep.
Reader = Callable[[int, int, Statement, Iterator[Step]], Any]


def on_training_rows(
    state: Callable[[Session], Statement], session: Session, split: Split
) -> Statement:
    """State a model as a fit on a fold's rows would. The other rows get no weight."""
    train, test = split.weights(session.sample_weight)
    arguments = session.arguments
    if np.ndim(arguments.get("precompute", True)):  # A Gram matrix of all rows is no fold's.
        arguments = {**arguments, "precompute": True}
    statement = state(replace(session, sample_weight=train, arguments=arguments))
    if statement.common.loss != "squared" or statement.common.has_many_outputs:
        return statement

    # Least squares finds its held-out errors on the way, often without reading X.
    def measured(problem: Callable[[], Problem]) -> Problem:
        return replace(problem(), holdout_weight=test)

    return statement._replace(problems=[partial(measured, each) for each in statement.problems])


def cross_validate(
    session: Session,
    whole: Statement,
    splits: Sequence[Split],
    variants: Sequence[Variant],
    read: Reader,
) -> Array:
    """Return what `read` does, in an array that is indexed by variant and fold. Collective."""
    if isinstance(whole.settings.precompute, np.ndarray):
        whole = whole._replace(settings=replace(whole.settings, precompute=True))
    routes = [
        Route(
            f"fold {k + 1}{label and ', '}{label}",
            partial(on_split, split),
            strengths,
            partial(read, row, k),
            fold=k,
        )
        for row, (label, on_split, strengths) in enumerate(variants)
        for k, split in enumerate(splits)
    ]
    kept = np.array(follow(session, whole, routes, splits))
    return kept.reshape(len(variants), len(splits), *kept.shape[1:])


def check_rule(rule: str, splits: Sequence[Split]) -> None:
    """Refuse a rule that these folds cannot serve."""
    if rule == "1se" and len(splits) < 2:
        raise ValueError("rule='1se' needs at least 2 folds to estimate a standard error.")


def mean_of_folds(scores: Array) -> Array:
    """Average over the last axis but one. Sums round as in `GridSearchCV`, so ties are the same."""
    with np.errstate(invalid="ignore"):
        return np.ascontiguousarray(scores.swapaxes(-1, -2)).mean(axis=-1)


def check_scores(means: Array) -> None:
    """Refuse mean scores among which there is nothing to choose."""
    if np.isnan(means).all():
        raise ValueError("The score is NaN on some fold at every strength, so none can be chosen.")


def choose(scores: Array, rule: str) -> tuple[int, int]:
    """Pick a variant and a strength from scores of shape (n_variants, n_folds, n_strengths).

    Strengths run from the strongest penalty, which wins ties. "1se" takes the strongest whose mean
    is within one standard error of the best (Breiman and others, 1984).
    """
    means = mean_of_folds(scores)
    check_scores(means)
    row, column = divmod(int(np.nanargmax(means)), means.shape[1])
    if rule == "1se" and np.isfinite(means[row, column]):
        at_best = scores[row, :, column]
        limit = means[row, column] - at_best.std(ddof=1) / np.sqrt(len(at_best))
        column = int((means[row] >= limit).argmax())
    return row, column
