"""Sparse linear models on distributed block coordinate descent."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import datasets, plotting, preprocessing, theory, tuning
    from .distributed import MPIBackend
    from .estimators.cross_validated import ElasticNetCV, LassoCV
    from .estimators.elastic_net import ElasticNet, Lasso
    from .estimators.generalized import GammaRegressor, PoissonRegressor, TweedieRegressor
    from .estimators.group_lasso import GroupLasso
    from .estimators.logistic import SparseLogisticRegression
    from .estimators.logistic_cv import LogisticRegressionCV
    from .estimators.multi_task import MultiTaskElasticNet, MultiTaskLasso
    from .estimators.multinomial import LogisticRegression
    from .estimators.paths import enet_path, lasso_path
    from .estimators.svm import LinearSVC
    from .estimators.svr import LinearSVR
    from .versions import show_versions

__version__ = "0.1.0"

__all__ = [
    "ElasticNet",
    "ElasticNetCV",
    "GammaRegressor",
    "GroupLasso",
    "Lasso",
    "LassoCV",
    "LinearSVC",
    "LinearSVR",
    "LogisticRegression",
    "LogisticRegressionCV",
    "MPIBackend",
    "MultiTaskElasticNet",
    "MultiTaskLasso",
    "PoissonRegressor",
    "SparseLogisticRegression",
    "TweedieRegressor",
    "datasets",
    "enet_path",
    "lasso_path",
    "plotting",
    "preprocessing",
    "show_versions",
    "theory",
    "tuning",
]

# Names are imported on first use, so that `theory` and `dbcd --help` need not load scikit-learn.
_HOMES = {
    "ElasticNet": ".estimators.elastic_net",
    "ElasticNetCV": ".estimators.cross_validated",
    "GammaRegressor": ".estimators.generalized",
    "GroupLasso": ".estimators.group_lasso",
    "Lasso": ".estimators.elastic_net",
    "LassoCV": ".estimators.cross_validated",
    "LinearSVC": ".estimators.svm",
    "LinearSVR": ".estimators.svr",
    "LogisticRegression": ".estimators.multinomial",
    "LogisticRegressionCV": ".estimators.logistic_cv",
    "MPIBackend": ".distributed",
    "MultiTaskElasticNet": ".estimators.multi_task",
    "MultiTaskLasso": ".estimators.multi_task",
    "PoissonRegressor": ".estimators.generalized",
    "SparseLogisticRegression": ".estimators.logistic",
    "TweedieRegressor": ".estimators.generalized",
    "enet_path": ".estimators.paths",
    "lasso_path": ".estimators.paths",
    "show_versions": ".versions",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name not in _HOMES:
        return import_module(f".{name}", __name__)
    globals()[name] = getattr(import_module(_HOMES[name], __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
