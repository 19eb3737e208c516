"""Common scorers without scikit-learn's checks of their input, which cost more than a path's fits.

Each is for a y of one dimension that scikit-learn's scorer of the same name has accepted. A result
that is not finite means that only that scorer can answer.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import log_expit, xlogy

from ...solver.rounding import EPSILON
from ...solver.spec import Array

#: Is given a model, its X, y (for a classifier, places in `classes_`) and weights that add up to 1.
Metric = Callable[[Any, Array, Array, Array], float]


def _accuracy(model: Any, X: Array, y: Array, shares: Array) -> float:
    return float(shares @ (model.predict(X) == model.classes_[y]))


def _log_loss(model: Any, X: Array, y: Array, shares: Array) -> float:
    if X.shape[1] == 1:
        logs = log_expit(model.decision_function(X) * (2 * y - 1))
    else:
        logs = model.predict_log_proba(X)[np.arange(len(y)), y]
    return float(shares @ np.clip(logs, np.log(EPSILON), np.log1p(-EPSILON)))


def _roc_auc(model: Any, X: Array, y: Array, shares: Array) -> float:
    """The share of pairs of unlike classes that are in order, with half of the ties."""
    _, levels = np.unique(model.decision_function(X), return_inverse=True)
    positive, negative = (np.bincount(levels, shares * (y == code)) for code in (1, 0))
    return float(positive @ (negative.cumsum() - negative / 2) / (positive.sum() * negative.sum()))


def _squared_error(model: Any, X: Array, y: Array, shares: Array) -> float:
    return -float(shares @ (model.predict(X) - y) ** 2)


def _absolute_error(model: Any, X: Array, y: Array, shares: Array) -> float:
    return -float(shares @ np.abs(model.predict(X) - y))


def _r2(model: Any, X: Array, y: Array, shares: Array) -> float:
    if y.min() == y.max():
        return np.nan
    return float(1 + _squared_error(model, X, y, shares) / (shares @ (y - shares @ y) ** 2))


def _poisson_deviance(model: Any, X: Array, y: Array, shares: Array) -> float:
    means = model.predict(X)
    return -2 * float(shares @ (xlogy(y, y / means) - y + means)) if means.min() > 0 else np.nan


OF_CLASSIFIERS: dict[str, Metric] = {
    "accuracy": _accuracy,
    "neg_log_loss": _log_loss,
    "roc_auc": _roc_auc,
}
OF_REGRESSORS: dict[str, Metric] = {
    "neg_mean_absolute_error": _absolute_error,
    "neg_mean_poisson_deviance": _poisson_deviance,
    "neg_mean_squared_error": _squared_error,
    "r2": _r2,
}
