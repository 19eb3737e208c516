"""The command's search: halve the penalty until the held-out score has clearly passed its best."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import is_classifier

from ...solver.objectives.risk_sets import is_event
from ...solver.paths.strongest import strongest
from ...solver.spec import Array
from ..base import LinearModel
from ..data.labels import find_classes, places_in
from ..fitting.session import Session
from ..fitting.statement import Statement
from .cox_folds import CoxFoldJudge
from .cross_validation import check_scores, on_training_rows
from .dealing import deal
from .fit_path import read_validation
from .folds import DEFAULT_FOLDS, Split
from .following import Route, Step, follow
from .held_out import HeldOut
from .scoring import Judge, ScorerJudge
from .strengths import blank_copy, path_request, still_gains

#: From this many rows on, a tenth of them tells strengths apart, and costs one path and not five.
MANY_ROWS, _PARTS = 100_000, 10
#: Scores can rest for long before rare features enter, so a path that does not fall is followed
#: to a millionth of its first penalty. One that still gains goes on, at most to 1e-15 of it.
_LEAST_STRENGTHS, _MOST_STRENGTHS = 20, 50
#: Folds fit this many strengths each before their scores are compared.
_ROUND = 5
#: Scores within this share of the best are ties, since the solver's default `tol` blurs them.
_TIE = 1e-4


class TooFewRows(ValueError):
    """The rows cannot be split so that both sides tell something."""


class Choice(NamedTuple):
    """The outcome of a search."""

    score: float
    strength: float
    n_strengths: int
    #: It is 1 for one held-out part, and for validation rows.
    n_folds: int


def search(
    estimator: Any,
    X: Any,
    y: Any,
    fit_params: dict[str, Any],
    n_folds: int | None = None,
    validation: Any = None,
    scoring: str | None = None,
) -> Choice:
    """Choose the estimator's strength on the `validation` rows, or else on folds. Collective."""
    blank = blank_copy("the search", estimator)
    request, _ = path_request("the search", blank, X, y, fit_params)
    request.owner = type(blank).__name__

    def work(session: Session) -> Choice:
        whole, given = blank._statement(session), read_validation(session, blank, X, validation)
        splits = [] if given else _splits(session, blank, whole, n_folds)
        marks = [given.y] if given else [split.test for split in splits]
        own = len(given.y) if given else sum(map(np.count_nonzero, marks))
        n_scored = sum(session.data.sample_comm.collect(own))
        ladder, scores = _ladder(session, blank, whole), [list[float]() for _ in marks]

        # A mean loss is uncertain by about this share. A Cox loss is inflated by its risk sets.
        is_cox = whole.common.loss == "cox"
        noise = 1 / math.sqrt(n_scored) / (math.log(n_scored + 1) if is_cox else 1)

        def is_over() -> bool:
            return _is_over(np.mean(scores, axis=0), noise, blank, scoring)

        def read(k: int, statement: Statement, steps: Iterator[Step]) -> Step:
            if is_cox and not given:
                judge: Judge = CoxFoldJudge(session, statement, splits[k], session.sample_weight)
            else:
                judge = _judge(
                    statement, given or HeldOut.of_fold(session, marks[k]), blank, scoring
                )
            for step in steps:
                scores[k] += judge.scores([ladder[len(scores[k])]], [step])
                if scoring is not None and np.isnan(scores[k][0]):
                    raise TooFewRows(f"the held-out rows do not define {scoring}")
                if len(marks) == 1 and is_over():
                    break
            return step

        states = [partial(on_training_rows, blank._statement, session, each) for each in splits]
        ends: list[Step] = [() for _ in marks]
        while not scores[0] or not is_over():
            ahead = ladder[len(scores[0]) :][: _ROUND if len(marks) > 1 else None]
            routes = [
                Route(
                    f"fold {k + 1}" * (len(marks) > 1),
                    states[k] if splits else lambda: whole,
                    ahead,
                    partial(read, k),
                    fold=k if splits else None,
                    starts=[solution.state for solution in end],
                )
                for k, end in enumerate(ends)
            ]
            ends = follow(session, whole, routes, splits)
        # These models are only scored. The fit that follows tells if the chosen one falls short.
        session.shortfalls.clear()
        means = np.mean(scores, axis=0)
        check_scores(means)
        best = float(np.nanmax(means))
        index = int((means >= best - _TIE * abs(best)).argmax())
        return Choice(best, ladder[index], len(means), len(marks))

    return blank._run(request, work, stacklevel=2)


def _splits(
    session: Session, blank: LinearModel, whole: Statement, n_folds: int | None
) -> list[Split]:
    """Balance the folds by class, by event, or by whether the target is zero. Collective."""
    comm, weight, y = session.data.sample_comm, session.sample_weight, session.y
    strata: Any
    if is_classifier(blank):
        labels = find_classes(y, None, None, comm)
        strata, n_strata = labels.codes, len(labels.classes)
    else:
        marked = is_event(whole.common.y) if whole.common.loss == "cox" else whole.common.y != 0
        strata, n_strata = (marked if marked.ndim == 1 else marked.any(axis=1)).view(np.uint8), 2
    used = slice(None) if weight is None else weight > 0
    counts = np.sum(comm.collect(np.bincount(strata[used], minlength=n_strata)), axis=0)
    n_rows, needed = counts.sum(), n_folds or 2 * DEFAULT_FOLDS
    if n_rows < needed:
        raise TooFewRows(f"that takes {needed} rows, and there are {n_rows}")
    if is_classifier(blank) and np.count_nonzero(counts > 1) < 2:
        raise TooFewRows("that takes two classes with two rows each")
    if whole.common.loss == "cox" and counts[1] < 2:
        raise TooFewRows("that takes two events")
    is_many = n_folds is None and n_rows >= MANY_ROWS
    n_parts = _PARTS if is_many else n_folds or DEFAULT_FOLDS
    folds = np.full(len(y), n_parts, np.min_scalar_type(n_parts))
    folds[used] = deal(strata[used], n_strata, n_parts, session.settings.seed, comm)
    n_splits = 1 if is_many else min(n_parts, counts[counts > 1].sum())
    return [Split(folds != k, folds == k) for k in range(n_splits)]


def _ladder(session: Session, blank: LinearModel, whole: Statement) -> list[float]:
    """Return all the strengths that the search may try. Collective."""
    as_C, tops = blank._strength_name == "C", []

    def penalty(problem: Any) -> float:
        top = strongest(session.data, problem, whole.settings, as_C)
        return (1 / top if top else math.inf) if as_C else top

    for problem in (each() for each in whole.problems):
        tops.append(penalty(problem))
        if 0 < problem.l1_ratio < 1:
            # On large targets the ridge term holds the model near zero long after L1 lets go.
            ridge = penalty(replace(problem, l1_ratio=0.0)) / (1 - problem.l1_ratio)
            tops[-1] = min(tops[-1], ridge)
    top = session.data.comm.collect(max(tops))[0]
    # If no feature can enter, any strength will do.
    top = top if 0 < top < math.inf else 1.0
    # Powers of two are the same however the ranks round their sums, so checkpoints still match.
    penalties = 2.0 ** (math.ceil(math.log2(top)) - np.arange(_MOST_STRENGTHS))
    return (1 / penalties if as_C else penalties).tolist()


def _judge(statement: Statement, held_out: HeldOut, blank: LinearModel, scoring: Any) -> Judge:
    """Weigh the held-out rows as the fit weighs its own, unless a scorer is named. Collective."""
    weight = held_out.per_row.get("sample_weight")
    if scoring is not None:
        metadata = {} if weight is None else {"sample_weight": weight}
        return ScorerJudge(statement, held_out, blank, scoring, metadata)
    if getattr(blank, "class_weight", None) == "balanced":
        session = held_out.session
        labels = find_classes(
            session.y, session.sample_weight, "balanced", session.data.sample_comm
        )
        assert labels.weights is not None
        factors = labels.weights[places_in(labels.classes, held_out.y)]
        weighed = {"sample_weight": factors if weight is None else factors * weight}
        held_out = held_out._replace(per_row={**held_out.per_row, **weighed})
    return Judge(statement, held_out)


def _is_over(means: Array, noise: float, blank: LinearModel, scoring: str | None) -> bool:
    """Whether weaker penalties than those of these mean scores are not worth fitting."""
    if len(means) >= _LEAST_STRENGTHS:
        return len(means) == _MOST_STRENGTHS or not still_gains(blank, means, 1)
    best = np.max(means, where=~np.isnan(means), initial=-np.inf)
    # Scorers such as R² start at 0 on a scale of 1.
    noise *= max(abs(best), scoring is not None)
    with np.errstate(invalid="ignore"):
        last, gains = means[-1], np.diff(means[-4:])
        if scoring is None and len(gains) == 3 and gains[-1] < 0:
            # The weakest fit costs most. A loss that bends steadily shows where that would end.
            last += gains[-1] + min(np.diff(gains).max(), 0)
    return bool(np.isfinite(best) and last < best - noise)
