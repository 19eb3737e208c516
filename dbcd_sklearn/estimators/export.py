"""Fitted scikit-learn estimators that hold our coefficients.

Each is first fitted on two rows, which is the public way to give it the rest of its fitted state.
"""

from __future__ import annotations

import math
import warnings
from copy import deepcopy
from typing import Any

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.multiclass import OneVsRestClassifier


def _primed(estimator: Any, y: Any) -> Any:
    # Some of scikit-learn's solvers divide by the norms of the rows.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return estimator.fit(np.arange(1.0, y.shape[0] + 1)[:, None], y)


def _describe_input(estimator: Any, model: Any) -> Any:
    for name in ("n_features_in_", "feature_names_in_"):
        if hasattr(model, name):
            setattr(estimator, name, deepcopy(getattr(model, name)))
    return estimator


def exported(model: Any, blank: Any, y: Any = (1.0, 2.0), **arguments: Any) -> Any:
    """Give `blank` these arguments and the model's fit. `y` is a target that it accepts."""
    estimator = _primed(blank, np.array(y)).set_params(**deepcopy(arguments))
    # What describes the priming fit is replaced, or removed if the model has no such attribute.
    for name in [name for name in vars(estimator) if name.endswith("_")]:
        delattr(estimator, name)
        if hasattr(model, name):
            setattr(estimator, name, deepcopy(getattr(model, name)))
    estimator.coef_ = deepcopy(model.coef_)
    return _describe_input(estimator, model)


def one_against_rest(model: Any, blank: Any, y: Any, **arguments: Any) -> OneVsRestClassifier:
    """Wrap a copy of `blank` for each row of the model's `coef_`. `y` has each class or label."""
    wrapper = _primed(OneVsRestClassifier(blank), y)
    coef = model.coef_
    intercepts = np.broadcast_to(model.intercept_, coef.shape[0])
    for k, estimator in enumerate(wrapper.estimators_):
        estimator.coef_, estimator.intercept_ = coef[[k]], intercepts[[k]]
        _describe_input(estimator, model).set_params(**deepcopy(arguments))
    blank.set_params(**deepcopy(arguments))
    return _describe_input(wrapper, model)


def logistic_counterpart(model: Any, C: float, l1_ratio: float) -> LogisticRegression:
    """Return scikit-learn's logistic model of this penalty, with a solver that can refit it."""
    penalised = math.isfinite(C)
    l1_ratio *= penalised
    blank = LogisticRegression(C=C, fit_intercept=model.fit_intercept)
    blank.set_params(solver="saga" if l1_ratio else "lbfgs", l1_ratio=l1_ratio)
    if getattr(model, "solver", None) == "liblinear" and l1_ratio in (0, 1) and penalised:
        blank.set_params(solver="liblinear", intercept_scaling=model.intercept_scaling)
    if blank.get_params().get("penalty") == "l2":  # Before scikit-learn 1.8.
        name = {0.0: "l2", 1.0: "l1"}.get(l1_ratio, "elasticnet")
        blank.set_params(penalty=name, l1_ratio=l1_ratio if name == "elasticnet" else None)
    return blank
