"""The models that `dbcd fit` knows by name."""

from __future__ import annotations

import inspect
from argparse import Namespace
from functools import partial
from typing import Any

from .. import (
    CoxRegressor,
    ElasticNet,
    GammaRegressor,
    GroupLasso,
    Lasso,
    LinearRegression,
    LinearSVC,
    LinearSVR,
    LogisticRegression,
    MultiTaskElasticNet,
    MultiTaskLasso,
    PoissonRegressor,
    QuantileRegressor,
    Ridge,
    RidgeClassifier,
    SparseLogisticRegression,
    TweedieRegressor,
)

#: A name that ends in -cv is the plain model, which it always tunes.
MODELS: dict[str, Any] = {
    "lasso": Lasso,
    "elastic-net": ElasticNet,
    "group-lasso": GroupLasso,
    "lasso-cv": Lasso,
    "elastic-net-cv": ElasticNet,
    "linear": LinearRegression,
    "ridge": Ridge,
    "ridge-classifier": RidgeClassifier,
    "svc": LinearSVC,
    "logistic": SparseLogisticRegression,
    "logistic-regression": LogisticRegression,
    "logistic-regression-cv": LogisticRegression,
    "svr": LinearSVR,
    "poisson": PoissonRegressor,
    "gamma": GammaRegressor,
    # The estimator's own default is least squares, which predicts negative amounts.
    "tweedie": partial(TweedieRegressor, power=1.5),
    "quantile": QuantileRegressor,
    "cox": CoxRegressor,
    "multi-task-lasso": MultiTaskLasso,
    "multi-task-elastic-net": MultiTaskElasticNet,
}
LOSSES = {
    "svc": ("squared_hinge", "hinge"),
    "svr": ("epsilon_insensitive", "squared_epsilon_insensitive"),
}
#: The options of the parameters that a search can choose.
FLAGS = {"alpha": "--alpha", "C": "-C", "l1_ratio": "--l1-ratio"}
#: The options that name a column which is neither a feature nor the target.
ROLES = ("weight", "exposure", "event")


def targets_of(options: Namespace) -> list[str]:
    """The columns to predict. Only a multi-task model reads commas as separating several."""
    return options.target.split(",") if options.model.startswith("multi-task") else [options.target]


def defaults_of(parameter: str) -> dict[str, Any]:
    """Map the models that take a parameter to their default for it."""
    taken = {name: inspect.signature(model).parameters for name, model in MODELS.items()}
    return {name: known[parameter].default for name, known in taken.items() if parameter in known}


def with_offset() -> list[str]:
    """The models whose fit takes an offset."""
    taken = {name: inspect.signature(kind().fit).parameters for name, kind in MODELS.items()}
    return [name for name, known in taken.items() if "offset" in known]


def strength_of(model: str) -> str:
    """The parameter that sets a model's penalty."""
    return "C" if model in defaults_of("C") else "alpha"
