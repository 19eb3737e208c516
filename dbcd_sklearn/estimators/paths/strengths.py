"""What `fit_path` and `PathSearchCV` share: the estimator, its arguments and its strengths."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from inspect import signature
from typing import Any

import numpy as np
from sklearn.base import clone, is_regressor

from ...solver.paths.strongest import strongest
from ...solver.spec import Array
from ..arguments import ARRAY, ArgumentError, Rule, at_least, either, is_integer, is_real, optional
from ..base import LinearModel
from ..fitting.session import FitRequest, Session
from ..fitting.statement import Statement

#: The default grid. Each strength is 7% from the next, so ten steps halve the penalty.
DEFAULT_COUNT, DEFAULT_EPS = 100, 1e-3
_HALVING = 10
#: It goes on by a factor of ten at a time, at most until the penalty is 1e-15 of the first.
_DECADE, _MOST_STRENGTHS = 33, 496
#: A halving still gains if it adds this share of the path's gain, or of a regression's loss.
#: A classifier's loss is no measure, since it falls for ever where the classes can be separated.
_GAIN = 0.01

#: The rules of the arguments that are the path's, and not its estimator's.
PATH_RULES = {
    "strengths": either(at_least(1), ARRAY),
    "eps": Rule(lambda v: is_real(v) and 0 < v <= 1, "a number above 0 and at most 1"),
    "scoring": optional(Rule(lambda v: isinstance(v, str) or callable(v), "a name, a scorer")),
    "patience": optional(at_least(1)),
}

#: The reference text of two of them.
ENTRIES = {
    "estimator": (
        "estimator",
        "A model of this package that takes `alpha` or `C`. Its other arguments apply, among them "
        "`n_jobs`, `backend`, `checkpoint_dir` and `verbose`. It is left as it is.",
    ),
    "strengths": (
        "int or array-like",
        "Values of the estimator's `alpha` or `C`, in any order; or how many to space "
        "geometrically, from the weakest penalty that keeps all penalised coefficients at zero. A "
        "ridge keeps none there, and starts where it expects a faint signal.",
    ),
    "eps": (
        "float",
        "The weakest penalty of an automatic path, over its strongest. If this and `strengths` are "
        "at their defaults, the path goes on while its last score is the best and still gains.",
    ),
    "scoring": (
        "str, callable or None",
        "What to maximise on held-out rows, as in scikit-learn. None means minus the model's own "
        "mean loss. Predictions for the held-out rows include their offsets.",
    ),
}


def blank_copy(owner: str, estimator: Any) -> LinearModel:
    """Return an unfitted copy of an estimator that has a strength, with that set to 1."""
    if not (isinstance(estimator, LinearModel) and {"alpha", "C"} & vars(estimator).keys()):
        raise ArgumentError(
            f"{owner} needs an estimator of dbcd_sklearn that takes alpha or C, such as Lasso; got "
            f"{type(estimator).__name__}. In a pipeline, let the search be the last step."
        )
    if getattr(estimator, "penalty", "") is None:
        raise ArgumentError(f"With penalty=None, {owner} has no strength to vary.")
    blank = clone(estimator)
    setattr(blank, blank._strength_name, 1.0)
    return blank


def path_request(
    owner: str,
    blank: LinearModel,
    X: Any,
    y: Any,
    fit_params: Mapping[str, Any],
    **arguments: Any,
) -> tuple[FitRequest, dict[str, Any]]:
    """Return the request with the path's own `arguments`, and the options of `_statement`."""
    known = list(signature(blank.fit).parameters)[2:]
    if unknown := sorted(fit_params.keys() - set(known)):
        raise ArgumentError(
            f"{owner} got {unknown}, but the fit of {type(blank).__name__} takes only {known}."
        )
    request = blank._request(X, y, **{name: fit_params.get(name) for name in blank._per_row})
    request.owner = f"{owner} of {request.owner}"
    request.arguments |= arguments
    request.rules = {**request.rules, **PATH_RULES}
    return request, {name: fit_params[name] for name in fit_params.keys() - set(blank._per_row)}


def read_strengths(session: Session, blank: LinearModel, statement: Statement) -> Array:
    """Return the session's strengths, from the strongest penalty to the weakest. Collective."""
    given, name = session.arguments["strengths"], blank._strength_name
    if is_integer(given):
        as_C, eps = name == "C", session.arguments["eps"]
        tops = [strongest(session.data, p(), statement.settings, as_C) for p in statement.problems]
        top = session.data.comm.collect(min(tops) if as_C else max(tops))[0]
        top = top if 0 < top < math.inf else 1.0  # No feature can enter, so any strength will do.
        return np.geomspace(top, top / eps if as_C else top * eps, given)
    values, rule = np.asarray(given, dtype=object), blank._rules[name]
    if values.ndim != 1 or not len(values):
        raise ArgumentError(
            f"strengths must be a count or a list of values of {name}; got {given!r}."
        )
    for value in values:
        if not rule.accepts(value):
            raise ArgumentError(
                f"Each of strengths is a value of {name}, so {rule.expected}; got {value!r}."
            )
    rising = np.sort(values.astype(np.float64))
    return rising if name == "C" else rising[::-1].copy()


def further_strengths(
    session: Session, blank: LinearModel, grid: Sequence[float], scores: Array
) -> list[float]:
    """Return the strengths with which the default grid goes on, if its scores ask for more."""
    given, eps = session.arguments["strengths"], session.arguments["eps"]
    is_default = is_integer(given) and (given, eps) == (DEFAULT_COUNT, DEFAULT_EPS)
    if not is_default or len(grid) >= _MOST_STRENGTHS or not still_gains(blank, scores, _HALVING):
        return []
    return (grid[-1] * (grid[1] / grid[0]) ** np.arange(1, _DECADE + 1)).tolist()


def still_gains(blank: LinearModel, scores: Array, halving: int) -> bool:
    """Whether the last score is the best, and its last `halving` steps were worth their fits."""
    finite, last = scores[np.isfinite(scores)], scores[-1]
    if not np.isfinite(last):
        return False
    measure = min(last - finite[0], abs(last) if is_regressor(blank) else math.inf)
    return bool(last == finite.max() and last - scores[-1 - halving] > _GAIN * measure)
