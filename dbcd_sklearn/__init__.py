"""Sparse linear models on distributed block coordinate descent."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import datasets, plotting, preprocessing, theory, tuning
    from .distributed import MPIBackend
    from .estimators.cross_validated import ElasticNetCV, LassoCV
    from .estimators.elastic_net import ElasticNet, Lasso
    from .estimators.group_lasso import GroupLasso
    from .estimators.logistic import SparseLogisticRegression
    from .estimators.paths import enet_path, lasso_path
    from .estimators.svm import LinearSVC
    from .versions import show_versions

__version__ = "0.1.0"

__all__ = [
    "ElasticNet",
    "ElasticNetCV",
    "GroupLasso",
    "Lasso",
    "LassoCV",
    "LinearSVC",
    "MPIBackend",
    "SparseLogisticRegression",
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
    "GroupLasso": ".estimators.group_lasso",
    "Lasso": ".estimators.elastic_net",
    "LassoCV": ".estimators.cross_validated",
    "LinearSVC": ".estimators.svm",
    "MPIBackend": ".distributed",
    "SparseLogisticRegression": ".estimators.logistic",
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
