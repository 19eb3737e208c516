"""The models that `dbcd fit` knows by name."""

from __future__ import annotations

import inspect
from argparse import Namespace
from typing import Any

from .. import (
    CoxRegressor,
    ElasticNet,
    ElasticNetCV,
    GammaRegressor,
    GroupLasso,
    Lasso,
    LassoCV,
    LinearSVC,
    LinearSVR,
    LogisticRegression,
    LogisticRegressionCV,
    MultiTaskElasticNet,
    MultiTaskLasso,
    PoissonRegressor,
    QuantileRegressor,
    SparseLogisticRegression,
    TweedieRegressor,
)

MODELS: dict[str, Any] = {
    "lasso": Lasso,
    "elastic-net": ElasticNet,
    "group-lasso": GroupLasso,
    "lasso-cv": LassoCV,
    "elastic-net-cv": ElasticNetCV,
    "svc": LinearSVC,
    "logistic": SparseLogisticRegression,
    "logistic-regression": LogisticRegression,
    "logistic-regression-cv": LogisticRegressionCV,
    "svr": LinearSVR,
    "poisson": PoissonRegressor,
    "gamma": GammaRegressor,
    "tweedie": TweedieRegressor,
    "quantile": QuantileRegressor,
    "cox": CoxRegressor,
    "multi-task-lasso": MultiTaskLasso,
    "multi-task-elastic-net": MultiTaskElasticNet,
}
LOSSES = {
    "svc": ("squared_hinge", "hinge"),
    "svr": ("epsilon_insensitive", "squared_epsilon_insensitive"),
}
#: The options that name a column which is neither a feature nor the target.
ROLES = ("weight", "exposure", "event")


def targets_of(options: Namespace) -> list[str]:
    """The columns to predict. Only a multi-task model reads commas as separating several."""
    return options.target.split(",") if options.model.startswith("multi-task") else [options.target]


def defaults_of(parameter: str) -> dict[str, Any]:
    """Map the models that take a parameter to their default for it."""
    taken = {name: inspect.signature(model).parameters for name, model in MODELS.items()}
    found = {name: known[parameter].default for name, known in taken.items() if parameter in known}
    return {name: default for name, default in found.items() if default != "deprecated"}


def with_offset() -> list[str]:
    """The models whose fit takes an offset."""
    return [
        name for name, kind in MODELS.items() if "offset" in inspect.signature(kind.fit).parameters
    ]


def strength_of(model: str) -> str | None:
    """The parameter that sets a model's penalty, unless it chooses that itself."""
    return next((name for name in ("alpha", "C") if model in defaults_of(name)), None)
