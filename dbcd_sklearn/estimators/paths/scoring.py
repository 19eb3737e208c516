"""Score the models of a path on held-out rows. Higher is better, and all ranks get the same."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import cached_property, wraps
from inspect import signature
from itertools import islice
from typing import Any

import numpy as np
from sklearn import metrics

from ...solver.paths.held_out_loss import mean_losses
from ...solver.spec import Array
from ..arguments import ArgumentError
from ..base import LinearModel, with_inputs
from ..fitting.statement import Statement
from .as_passed import ShapeOnly, has_names
from .following import Step
from .held_out import HeldOut, joined

#: Models are scored together while their coefficients and scores are at most this many numbers.
_BATCH = 2**21

#: The methods of a model that predict.
PREDICTING = ("predict", "predict_proba", "predict_log_proba", "decision_function")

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


def knowing_classes(scoring: Any, classes: Array | None) -> Any:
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

    def __init__(self, statement: Statement, held_out: HeldOut, measured: bool = True) -> None:
        """`measured` says that a solution's own held-out error has the weights of `held_out`."""
        self._statement, self._held_out, self._measured = statement, held_out, measured

    def along(self, strengths: Sequence[float], steps: Iterator[Step]) -> list[float]:
        """Score a whole path, with one read of the held-out rows for many strengths."""
        data, scores = self._held_out.session.data, list[float]()
        size = _BATCH // ((data.n_samples + data.n_features) * self._statement.n_outputs) + 1
        while batch := list(islice(steps, size)):
            scores += self.scores(strengths[len(scores) : len(scores) + len(batch)], batch)
        return scores

    def scores(self, strengths: Sequence[float], steps: Sequence[Step]) -> list[float]:
        """Score the model of each step."""
        errors: list[Any] = [solution.holdout_error for step in steps for solution in step]
        if self._measured and None not in errors:
            return (np.reshape(errors, (len(steps), -1)).sum(axis=1) / -2).tolist()
        statement, held_out = self._statement, self._held_out
        scores, total = self._linear_scores(steps), np.zeros(len(steps))
        weight = held_out.per_row.get("sample_weight")
        for k, y in enumerate(self._targets):
            problem = replace(statement.common, y=y, sample_weight=weight, offset=None)
            own = scores if problem.has_many_outputs else scores[:, :, k]
            total -= mean_losses(problem, own, held_out.session.data.sample_comm)
        return held_out.session.data.comm.agree(total.tolist())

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

    Most scorers only read predictions. So a scorer that is given by name gets a stand-in for X,
    whose linear scores the model knows. So does any other where ranks split X, until it fails.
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
        super().__init__(statement, held_out._replace(per_row={}))  # The models add any offsets.
        data = held_out.session.data
        self._estimator, self._scoring, self._metadata = estimator, scoring, dict(metadata)
        for name, value in sorted(metadata.items()):
            if np.ndim(value) > 0 and len(value) == held_out.X.shape[0]:
                rows = slice(None) if held_out.rows is None else held_out.rows
                self._metadata[name] = joined(data.sample_comm, np.asarray(value)[rows])
        offset = held_out.per_row.get("offset")
        self._offset = None if offset is None else joined(data.sample_comm, offset)
        self._scorer: Any = None
        if isinstance(scoring, str) or data.partition != "replicated":
            y = statement.as_passed(joined(data.sample_comm, held_out.y))
            self._X, self._y = ShapeOnly(len(y), data.n_features), y
        else:
            self._X, self._y = held_out.whole(statement.as_passed)

    def scores(self, strengths: Sequence[float], steps: Sequence[Step]) -> list[float]:
        """Score the model of each step."""
        comm, stands_in = self._held_out.session.data.comm, isinstance(self._X, ShapeOnly)
        # A named scorer has no side effects, so each rank scores its own run of the steps.
        own = comm.own_slice(len(steps)) if isinstance(self._scoring, str) else slice(len(steps))
        linear_scores = self._all_rows(self._linear_scores(steps), own) if stands_in else None
        found = []
        for k, (strength, step) in enumerate(zip(strengths[own], steps[own], strict=True)):
            model = self._model(strength, step)
            if linear_scores is not None:
                scores = np.ascontiguousarray(linear_scores[:, k])
                tell_scores(model, self._X, scores[:, 0] if model.coef_.ndim == 1 else scores)
            if not stands_in or isinstance(self._scoring, str):
                found.append(self._score(model))
                continue
            score = None
            with suppress(Exception):  # An error that has another cause is raised on the real rows.
                score = self._score(model)
            if None in comm.collect(score):
                self._X, self._y = self._held_out.whole(self._statement.as_passed)
                return self.scores(strengths, steps)
            found.append(score)
        return [score for theirs in comm.collect(found) for score in theirs][: len(steps)]

    def _all_rows(self, scores: Array, own: slice) -> Array:
        """From `_linear_scores` to those of all ranks' rows at the steps `own`, by row and step."""
        comm, scores = self._held_out.session.data.sample_comm, scores.swapaxes(0, 1)
        parts = comm.all_to_all([scores[:, theirs].ravel() for theirs in comm.collect(own)])
        return np.concatenate(parts).reshape(len(self._y), *scores[:, own].shape[1:])

    def _model(self, strength: float, step: Step) -> LinearModel:
        model, states = copy(self._estimator), [each.state for each in step]
        setattr(model, model._strength_name, strength)
        model.__dict__.update(with_inputs(self._held_out.session, self._statement.describe, states))
        if not has_names(self._X):
            model.__dict__.pop("feature_names_in_", None)
        return model

    def _score(self, model: LinearModel) -> Any:
        if self._scorer is None:
            self._scorer = knowing_classes(self._scoring, getattr(model, "classes_", None))
        try:
            return float(
                call_scorer(self._scorer, model, self._X, self._y, self._offset, self._metadata)
            )
        except TypeError as error:
            # scikit-learn has no public way to ask whether a scorer takes weights.
            refused = "unexpected keyword argument 'sample_weight'" in str(error)
            if not refused or self._metadata.pop("sample_weight", None) is None:
                raise
        message = "The scorer does not take sample_weight, so the held-out rows count alike."
        warnings.warn(message, UserWarning, stacklevel=1)
        return self._score(model)


def tell_scores(model: LinearModel, stand_in: ShapeOnly, scores: Array) -> None:
    """Let the model predict for rows of which only the linear scores are at hand."""
    # A reference from the model to itself would keep the scores alive until garbage is collected.
    plain = copy(model)
    model.__dict__["_scores"] = lambda X: scores.copy() if X is stand_in else plain._scores(X)


def call_scorer(
    scorer: Any, model: LinearModel, X: Any, y: Any, offset: Any, metadata: Mapping[str, Any]
) -> Any:
    """Score a model on rows that may have offsets, which few scorers would hand to the model."""
    if offset is None:
        return scorer(model, X, y, **metadata)
    if "offset" not in model._per_row:
        raise ArgumentError(f"{type(model).__name__} takes no offset.")

    def with_default(method: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(method)
        def call(*args: Any, **options: Any) -> Any:
            given = signature(method).bind(*args, **options).arguments
            if given["X"] is X and given.get("offset") is None:
                given["offset"] = offset
            return method(**given)

        return call

    shown = copy(model)
    for name in (*PREDICTING, "score"):
        if hasattr(model, name):
            shown.__dict__[name] = with_default(getattr(model, name))
    asked = {"offset": offset} if "offset" in signature(scorer).parameters else {}
    return scorer(shown, X, y, **{**asked, **metadata})
