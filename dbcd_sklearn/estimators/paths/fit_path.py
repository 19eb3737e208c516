"""Any estimator along its strength, with early stopping on validation rows."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from copy import deepcopy
from typing import Any

import numpy as np
from sklearn.base import clone

from ...distributed import connect, require_same
from ...matrices.conversion import check_matrix, read_matrix
from ...matrices.fields import field_levels, require_same_levels
from ...matrices.missing import refuse_masked
from ...solver.spec import Array, Problem
from ..arguments import ArgumentError
from ..base import LinearModel, note_infinite
from ..data.inputs import read_feature_names
from ..docstrings import documented
from ..fitting.session import Session
from ..fitting.statement import Statement
from .following import Route, Step, follow
from .held_out import HeldOut
from .scoring import Judge, ScorerJudge, check_scoring_name
from .strengths import (
    DEFAULT_COUNT,
    DEFAULT_EPS,
    ENTRIES,
    blank_copy,
    further_strengths,
    path_request,
    read_strengths,
)

#: A fitted model: its other attributes, the shape of `coef_`, and its non-zero places and values.
_Stored = tuple[dict[str, Any], tuple[int, ...], Array, Array]


class FittedPath:
    """The models that `fit_path` found. It can be pickled.

    Attributes
    ----------
    strengths : ndarray of shape (n_fitted,)
        The values of `alpha` or `C` that were fitted, from the strongest penalty.
    scores : ndarray of shape (n_fitted,) or None
        Each model's score on the validation rows, if there were any.
    best_index : int or None
        The first place of the best score.
    """

    # Pickles name this module, so the class can move.
    __module__ = "dbcd_sklearn.estimators.paths"

    def __init__(
        self,
        blank: LinearModel,
        strengths: Array,
        scores: Sequence[float] | None,
        models: Sequence[_Stored],
    ) -> None:
        self.strengths = strengths
        self.scores = None if scores is None else np.array(scores)
        self.best_index = None if scores is None else _best(scores)
        self._blank, self._models = blank, models

    def model(self, index: int) -> Any:
        """Return the model at one strength.

        Parameters
        ----------
        index : int
            A place in `strengths`.

        Returns
        -------
        estimator : object
            A new fitted clone of the estimator, with that strength.
        """
        if index is None:
            raise ValueError("A path has a best_index only if fit_path was given validation rows.")
        attributes, shape, places, values = self._models[index]
        model = clone(self._blank)
        setattr(model, model._strength_name, float(self.strengths[index]))
        model.__dict__.update(deepcopy(attributes), coef_=np.zeros(shape, values.dtype))
        model.coef_.flat[places] = values
        return model

    def __repr__(self) -> str:
        best = "" if self.best_index is None else f", best at {self.strengths[self.best_index]:.3g}"
        return f"<path of {type(self._blank).__name__}: {len(self.strengths)} strengths{best}>"


@documented(
    **ENTRIES,
    y=("array-like", "Targets or labels, as for the estimator's `fit`."),
    validation=(
        "tuple or None",
        "Rows to score each model on: `(X, y)`, or with a dict of their `sample_weight` and "
        "`offset` third. Under MPI, ranks split them as they split the training data.",
    ),
    patience=(
        "int or None",
        "The path ends this many strengths after its best score on `validation`, but if its first "
        "scores are equal, not before one has beaten them. None fits every strength.",
    ),
    fit_params=("dict", "Arguments of the estimator's `fit`, such as `sample_weight`."),
)
def fit_path(
    estimator: Any,
    X: Any,
    y: Any,
    strengths: Any = DEFAULT_COUNT,
    *,
    eps: float = DEFAULT_EPS,
    validation: tuple[Any, ...] | None = None,
    scoring: Any = None,
    patience: int | None = 5,
    **fit_params: Any,
) -> FittedPath:
    """Fit an estimator at each strength, from the strongest penalty to the weakest.

    Each fit starts from the one before. Under MPI every rank calls this, and gets the whole path.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    path : object
        Has the `strengths` that were fitted, their `scores` on the validation rows, and the
        `best_index` among them; the last two are None without such rows. `path.model(i)` returns
        a fitted clone of the estimator. The path stores only non-zero coefficients.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from dbcd_sklearn import Lasso, fit_path
    >>> X, y = load_diabetes(return_X_y=True)
    >>> path = fit_path(Lasso(), X[:300], y[:300], validation=(X[300:], y[300:]))
    >>> round(path.model(path.best_index).score(X[300:], y[300:]), 1)
    0.5
    """
    blank = blank_copy("fit_path", estimator)
    own = {"strengths": strengths, "eps": eps, "scoring": scoring, "patience": patience}
    with connect(blank.backend):  # An error on one rank is raised on all.
        request, options = path_request("fit_path", blank, X, y, fit_params, **own)

    def work(session: Session) -> FittedPath:
        held_out = read_validation(session, blank, X, validation)
        check_scoring_name(scoring)
        if held_out is None and scoring is not None:
            raise ArgumentError("scoring needs rows to score. Pass them as validation=(X, y).")
        statement = blank._statement(session, **options)
        judge = None if held_out is None else Judge(statement, held_out)
        if held_out is not None and scoring is not None:
            weight = held_out.per_row.get("sample_weight")
            metadata = {} if weight is None else {"sample_weight": weight}
            judge = ScorerJudge(statement, held_out, blank, scoring, metadata)
        grid, models, scores = list[float](), list[_Stored](), list[float]()
        empty = list[bool]()

        def read(statement: Statement, steps: Iterator[Step]) -> list[float]:
            """Keep the models of `ahead`, and return the strengths that are to follow."""
            for strength, step in zip(ahead, steps, strict=True):
                grid.append(strength)
                if len(grid) == 1:  # The same columns are free at every strength.
                    note_infinite(session, statement, strength, step)
                models.append(_stored(blank._attributes(session, statement, step)))
                if judge is not None:
                    scores.extend(judge.scores([strength], [step]))
                    empty.append(_is_empty(statement.common, step))
                    if patience is not None and _has_turned(scores, empty, patience):
                        return []
            return further_strengths(session, blank, grid, np.array(scores)) if scores else []

        ahead = read_strengths(session, blank, statement).tolist()
        while ahead:
            (ahead,) = follow(session, statement, [Route("", lambda: statement, ahead, read)])
        if scores and np.isnan(scores).all():
            raise ValueError("The score on the validation rows is NaN at every strength.")
        return FittedPath(blank, np.array(grid), scores or None, models)

    return blank._run(request, work, stacklevel=2)


def _stored(attributes: dict[str, Any]) -> _Stored:
    attributes.pop("_duals", None)  # They are as long as the samples.
    coef = attributes.pop("coef_")
    places = np.flatnonzero(coef).astype(np.min_scalar_type(coef.size))
    return attributes, coef.shape, places, coef.flat[places]


def _best(scores: Sequence[float]) -> int:
    return int(np.where(np.isnan(scores), -np.inf, scores).argmax())


def _is_empty(problem: Problem, step: Step) -> bool:
    """Whether every penalised coefficient is zero."""
    weights, groups = problem.penalty_weights, problem.groups
    penalised = True if weights is None else (weights if groups is None else weights[groups]) > 0
    return not any((solution.state.coef * penalised).any() for solution in step)


def _has_turned(scores: Sequence[float], empty: Sequence[bool], patience: int) -> bool:
    best = _best(scores)
    if len(scores) - 1 - best < patience or np.isnan(scores[best]):
        return False
    # A score such as accuracy can stay that of the empty model for long, and dip before it rises.
    # Empty models are one model, although the solver's tolerance lets their scores differ.
    stayed = scores[1] == scores[0] or empty[1]
    return not (stayed and (best == 0 or empty[best]))


def read_validation(
    session: Session, blank: LinearModel, training_X: Any, validation: Any
) -> HeldOut | None:
    """Check this rank's validation rows against the training data. Collective."""
    data, comm = session.data, session.data.comm
    require_same(comm, {"kind of validation": "None" if validation is None else "rows"})
    if validation is None:
        return None
    given = validation[2] if isinstance(validation, tuple | list) and len(validation) == 3 else {}
    if not (
        isinstance(validation, tuple | list)
        and len(validation) in (2, 3)
        and isinstance(given, Mapping)
    ):
        raise ArgumentError("validation must be (X, y), or (X, y, dict of arguments for its rows).")
    if unknown := sorted(given.keys() - blank._per_row.keys()):
        raise ArgumentError(
            f"The dict of validation has {unknown}, but {type(blank).__name__} takes only "
            f"{list(blank._per_row)} for each row."
        )
    try:
        refuse_masked(y=validation[1])
        X, y = read_matrix(validation[0], may_be_empty=comm.size > 1), blank._read_y(validation[1])
        check_matrix(X)
        if len(y) != X.shape[0]:
            raise ValueError(f"X has {X.shape[0]} rows and y has {len(y)}.")
        if (X.shape[1], y.shape[1:]) != (session.X.shape[1], session.y.shape[1:]):
            raise ValueError(
                f"X and y have shapes {X.shape} and {y.shape}, but those of the training data "
                f"are {session.X.shape} and {session.y.shape}."
            )
        require_same_levels(field_levels(X), field_levels(session.X), "in the training data")
        names, known = read_feature_names(validation[0]), read_feature_names(training_X)
        if not (names is None or known is None or np.array_equal(names, known)):
            raise ValueError("Its feature names differ from the training data's, or their order.")
        read = {name: blank._per_row[name](given[name], len(y)) for name in sorted(given)}
    except ValueError as error:
        raise ValueError(f"validation cannot be used: {error}") from error
    per_row = {name: values for name, values in read.items() if values is not None}
    require_same(comm, {"names in the dict of validation": list(per_row)})
    if data.partition != "samples":
        require_same(comm, {f"validation {name}": v for name, v in {"y": y, **per_row}.items()})
    if session.offset is not None and "offset" not in per_row:
        raise ArgumentError(
            'The fit has an offset, so validation needs one: (X, y, {"offset": offset}).'
        )
    weight = per_row.get("sample_weight")
    if not data.sample_comm.sum(np.array([len(y) if weight is None else weight.sum()], float))[0]:
        raise ValueError("validation has no row of non-zero weight.")
    return HeldOut(session, X, None, y, per_row, (validation[0], validation[1]))
