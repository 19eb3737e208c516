"""Score the models of a path on held-out rows. Higher is better, and all ranks get the same."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from inspect import signature
from itertools import islice
from typing import Any

import numpy as np
from sklearn import metrics

from ...solver.paths.held_out_loss import mean_losses
from ...solver.spec import Array, State
from ..arguments import ArgumentError
from ..base import LinearModel
from ..data.inputs import with_offset
from ..data.labels import places_in
from ..fitting.statement import Statement
from .following import Step
from .held_out import HeldOut, joined
from .quick_metrics import OF_CLASSIFIERS, OF_REGRESSORS

#: Models are scored together while their coefficients and scores are at most this many numbers.
_BATCH = 2**21

#: Scorers of probabilities: each one's metric, and whether more of that is better.
_OF_PROBABILITIES = {
    "neg_log_loss": ("log_loss", False),
    "neg_brier_score": ("brier_score_loss", False),
    "d2_log_loss_score": ("d2_log_loss_score", True),
    "d2_brier_score": ("d2_brier_score", True),
}


def check_scoring_name(scoring: Any) -> None:
    """Refuse a name that scikit-learn does not know, before anything is fitted."""
    if isinstance(scoring, str) and scoring not in metrics.get_scorer_names():
        raise ArgumentError(
            f"scoring={scoring!r} names no scorer; see sklearn.metrics.get_scorer_names()."
        )


def _knowing_classes(scoring: Any, classes: Array | None) -> Any:
    """Return the scorer. One of probabilities is told the classes, which a fold may lack."""
    if not isinstance(scoring, str) or scoring not in _OF_PROBABILITIES or classes is None:
        return metrics.get_scorer(scoring)
    name, greater_is_better = _OF_PROBABILITIES[scoring]
    metric = getattr(metrics, name)
    told = {"labels": classes} | ({"pos_label": classes[1]} if len(classes) == 2 else {})
    told = {key: told[key] for key in told.keys() & signature(metric).parameters.keys()}
    return metrics.make_scorer(
        metric, greater_is_better=greater_is_better, response_method="predict_proba", **told
    )


class Judge:
    """Scores the models of one statement by minus their mean loss. Methods are collective."""

    def __init__(self, statement: Statement, held_out: HeldOut) -> None:
        self._statement, self._held_out = statement, held_out

    def along(self, strengths: Sequence[float], steps: Iterator[Step]) -> list[float]:
        """Score a whole path, with one read of the held-out rows for many strengths."""
        data, scores = self._held_out.data, list[float]()
        size = _BATCH // ((data.n_samples + data.n_features) * self._statement.n_outputs) + 1
        while batch := list(islice(steps, size)):
            scores += self.scores(strengths[len(scores) : len(scores) + len(batch)], batch)
        return scores

    def scores(self, strengths: Sequence[float], steps: Sequence[Step]) -> list[float]:
        """Score the model of each step."""
        errors: list[Any] = [solution.holdout_error for step in steps for solution in step]
        if None not in errors:
            return (np.reshape(errors, (len(steps), -1)).sum(axis=1) / -2).tolist()
        statement, held_out = self._statement, self._held_out
        scores, total = self._linear_scores(steps), np.zeros(len(steps))
        weight = held_out.per_row.get("sample_weight")
        for k, y in enumerate(self._targets):
            problem = replace(statement.common, y=y, sample_weight=weight, offset=None)
            own = scores if problem.has_many_outputs else scores[:, :, k]
            total -= mean_losses(problem, own, held_out.data.sample_comm)
        return held_out.data.comm.collect(total.tolist())[0]

    @cached_property
    def _targets(self) -> Sequence[Array]:
        return self._statement.targets(self._held_out.y)

    def _linear_scores(self, steps: Sequence[Step]) -> Array:
        """Return an array that is indexed by step, row and output."""
        states = [solution.state for step in steps for solution in step]
        coefs = np.vstack([state.coef for state in states])
        scores = self._held_out.linear_scores(coefs, np.hstack([s.intercept for s in states]))
        return scores.reshape(len(scores), len(steps), self._statement.n_outputs).swapaxes(0, 1)


class ScorerJudge(Judge):
    """Scores them by a scorer of scikit-learn's kind, which is shown copies of `estimator`.

    A scorer that is given by name only reads predictions. It gets the rows' linear scores as X, and
    a model that passes them on. So does any other where no rank has all of X, and where the rows
    have offsets, which a scorer would not hand to the model.
    """

    def __init__(
        self,
        statement: Statement,
        held_out: HeldOut,
        estimator: LinearModel,
        scoring: Any,
        metadata: Mapping[str, Any],
    ) -> None:
        """`metadata` is for the scorer, with entries for all rows of the held-out X."""
        super().__init__(statement, held_out)
        self._estimator, comm = estimator, held_out.data.sample_comm
        self._passes_on = isinstance(scoring, str) or held_out.data.partition != "replicated"
        self._passes_on |= "offset" in held_out.per_row
        identity, common = np.eye(statement.n_outputs), statement.common
        states = [State(row, 0.0) for row in identity]
        if common.has_many_outputs:
            states = [State(identity, np.zeros(len(identity)))]
        self._stand_in = statement.describe(states)
        self._stand_in["n_features_in_"] = len(identity)
        self._scorer = _knowing_classes(scoring, self._stand_in.get("classes_"))
        self._y, self._metadata = statement.as_passed(joined(comm, held_out.y)), dict(metadata)
        for name, value in sorted(metadata.items()):
            if np.ndim(value) > 0 and len(value) == held_out.X.shape[0]:
                rows = slice(None) if held_out.rows is None else held_out.rows
                self._metadata[name] = joined(comm, np.asarray(value)[rows])
        self._name = scoring if isinstance(scoring, str) else ""
        #: Whether scikit-learn's scorer has accepted these rows.
        self._accepted = False

    def scores(self, strengths: Sequence[float], steps: Sequence[Step]) -> list[float]:
        """Score the model of each step."""
        data, found = self._held_out.data, []
        linear_scores = self._linear_scores(steps) if self._passes_on else None
        for k, (strength, step) in enumerate(zip(strengths, steps, strict=True)):
            model = copy(self._estimator)
            setattr(model, model._strength_name, strength)
            if linear_scores is None:
                fitted, X = self._statement.describe([each.state for each in step]), self._X
                model.__dict__.update(fitted, n_features_in_=data.n_features)
            else:
                model.__dict__.update(self._stand_in)
                X = joined(data.sample_comm, np.ascontiguousarray(linear_scores[k]))
            found.append(self._score(model, X))
        return data.comm.collect(found)[0]

    @cached_property
    def _X(self) -> Any:
        X, rows = self._held_out.X, self._held_out.rows
        return X if rows is None else X[rows]

    @cached_property
    def _quick(self) -> Callable[[LinearModel, Array], float] | None:
        """The scorer without its checks, if it is one of the common ones."""
        classes, y = self._stand_in.get("classes_"), self._y
        metric = (OF_REGRESSORS if classes is None else OF_CLASSIFIERS).get(self._name)
        if metric is None or y.ndim > 1 or self._metadata.keys() - {"sample_weight"}:
            return None
        if classes is not None:
            if not np.isin(y, classes).all() or (self._name == "roc_auc" and len(classes) > 2):
                return None
            y = places_in(classes, y)
        weight = np.asarray(self._metadata.get("sample_weight", np.ones(len(y))), dtype=np.float64)
        return partial(metric, y=y, shares=weight / weight.sum())  # type: ignore[call-arg]

    def _score(self, model: LinearModel, X: Any) -> float:
        if self._accepted and self._quick is not None:
            with np.errstate(all="ignore"):
                if math.isfinite(score := self._quick(model, X)):
                    return score
        score, self._accepted = self._checked_score(model, X), True
        return score

    def _checked_score(self, model: LinearModel, X: Any) -> float:
        try:
            return float(self._scorer(model, X, self._y, **self._metadata))
        except TypeError as error:
            # scikit-learn has no public way to ask whether a scorer takes weights.
            refused = "unexpected keyword argument 'sample_weight'" in str(error)
            if not refused or self._metadata.pop("sample_weight", None) is None:
                raise
        message = "The scorer does not take sample_weight, so the held-out rows count alike."
        warnings.warn(message, UserWarning, stacklevel=1)
        return self._checked_score(model, X)


def passing_on(model: LinearModel, X: Any, offset: Any) -> tuple[LinearModel, Array]:
    """Return a model and an X on which it predicts as `model` does on `X` with this offset."""
    if "offset" not in model._per_row:
        raise ArgumentError(f"{type(model).__name__} takes no offset.")
    scores, stand_in = model._scores(X), copy(model)
    scores = with_offset(scores[:, 0] if scores.shape[1:] == (1,) else scores, offset)
    stand_in.__dict__.pop("feature_names_in_", None)
    coef, intercept = np.ones((1,) * model.coef_.ndim), 0 * model.intercept_
    stand_in.__dict__.update(coef_=coef, intercept_=intercept, n_features_in_=1)
    return stand_in, scores[:, None]


def judge_for(
    statement: Statement,
    held_out: HeldOut,
    estimator: LinearModel,
    scoring: Any,
    metadata: Mapping[str, Any],
) -> Judge:
    """Return the judge that `scoring` asks for. None means minus the model's own mean loss."""
    if scoring is None:
        return Judge(statement, held_out)
    return ScorerJudge(statement, held_out, estimator, scoring, metadata)
