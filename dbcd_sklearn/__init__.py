"""Sparse linear models on distributed block coordinate descent."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import datasets, matrices, plotting, preprocessing, theory, tuning
    from .distributed import MPIBackend
    from .estimators.models.cox import CoxRegressor
    from .estimators.models.elastic_net import ElasticNet, Lasso
    from .estimators.models.generalized import GammaRegressor, PoissonRegressor, TweedieRegressor
    from .estimators.models.group_lasso import GroupLasso
    from .estimators.models.linear_svc import LinearSVC
    from .estimators.models.linear_svr import LinearSVR
    from .estimators.models.logistic_regression import LogisticRegression
    from .estimators.models.multi_task import MultiTaskElasticNet, MultiTaskLasso
    from .estimators.models.quantile import QuantileRegressor
    from .estimators.models.sparse_logistic_regression import SparseLogisticRegression
    from .estimators.paths.elastic_net_cv import ElasticNetCV, LassoCV
    from .estimators.paths.elastic_net_path import enet_path, lasso_path
    from .estimators.paths.fit_path import fit_path
    from .estimators.paths.logistic_regression_cv import LogisticRegressionCV
    from .estimators.paths.multi_task_cv import MultiTaskElasticNetCV, MultiTaskLassoCV
    from .estimators.paths.path_search_cv import PathSearchCV
    from .versions import show_versions

__version__ = "0.1.0"

__all__ = [
    "CoxRegressor",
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
    "MultiTaskElasticNetCV",
    "MultiTaskLasso",
    "MultiTaskLassoCV",
    "PathSearchCV",
    "PoissonRegressor",
    "QuantileRegressor",
    "SparseLogisticRegression",
    "TweedieRegressor",
    "datasets",
    "enet_path",
    "fit_path",
    "lasso_path",
    "matrices",
    "plotting",
    "preprocessing",
    "show_versions",
    "theory",
    "tuning",
]

# Names are imported on first use, so that `theory` and `dbcd --help` need not load scikit-learn.
_HOMES = {
    "CoxRegressor": ".estimators.models.cox",
    "ElasticNet": ".estimators.models.elastic_net",
    "ElasticNetCV": ".estimators.paths.elastic_net_cv",
    "GammaRegressor": ".estimators.models.generalized",
    "GroupLasso": ".estimators.models.group_lasso",
    "Lasso": ".estimators.models.elastic_net",
    "LassoCV": ".estimators.paths.elastic_net_cv",
    "LinearSVC": ".estimators.models.linear_svc",
    "LinearSVR": ".estimators.models.linear_svr",
    "LogisticRegression": ".estimators.models.logistic_regression",
    "LogisticRegressionCV": ".estimators.paths.logistic_regression_cv",
    "MPIBackend": ".distributed",
    "MultiTaskElasticNet": ".estimators.models.multi_task",
    "MultiTaskElasticNetCV": ".estimators.paths.multi_task_cv",
    "MultiTaskLasso": ".estimators.models.multi_task",
    "MultiTaskLassoCV": ".estimators.paths.multi_task_cv",
    "PathSearchCV": ".estimators.paths.path_search_cv",
    "PoissonRegressor": ".estimators.models.generalized",
    "QuantileRegressor": ".estimators.models.quantile",
    "SparseLogisticRegression": ".estimators.models.sparse_logistic_regression",
    "TweedieRegressor": ".estimators.models.generalized",
    "enet_path": ".estimators.paths.elastic_net_path",
    "fit_path": ".estimators.paths.fit_path",
    "lasso_path": ".estimators.paths.elastic_net_path",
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
