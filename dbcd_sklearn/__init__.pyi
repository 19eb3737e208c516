# The public names. `__init__.py` imports each on first use, and `as` marks it as exported.

from . import datasets as datasets
from . import matrices as matrices
from . import plotting as plotting
from . import preprocessing as preprocessing
from . import theory as theory
from . import tuning as tuning
from .distributed import MPIBackend as MPIBackend
from .estimators.models.cox import CoxRegressor as CoxRegressor
from .estimators.models.elastic_net import ElasticNet as ElasticNet
from .estimators.models.elastic_net import Lasso as Lasso
from .estimators.models.generalized import GammaRegressor as GammaRegressor
from .estimators.models.generalized import PoissonRegressor as PoissonRegressor
from .estimators.models.generalized import TweedieRegressor as TweedieRegressor
from .estimators.models.group_lasso import GroupLasso as GroupLasso
from .estimators.models.linear_svc import LinearSVC as LinearSVC
from .estimators.models.linear_svr import LinearSVR as LinearSVR
from .estimators.models.logistic_regression import LogisticRegression as LogisticRegression
from .estimators.models.multi_task import MultiTaskElasticNet as MultiTaskElasticNet
from .estimators.models.multi_task import MultiTaskLasso as MultiTaskLasso
from .estimators.models.quantile import QuantileRegressor as QuantileRegressor
from .estimators.models.ridge import LinearRegression as LinearRegression
from .estimators.models.ridge import Ridge as Ridge
from .estimators.models.ridge import RidgeClassifier as RidgeClassifier
from .estimators.models.sparse_logistic_regression import (
    SparseLogisticRegression as SparseLogisticRegression,
)
from .estimators.paths.elastic_net_cv import ElasticNetCV as ElasticNetCV
from .estimators.paths.elastic_net_cv import LassoCV as LassoCV
from .estimators.paths.elastic_net_path import enet_path as enet_path
from .estimators.paths.elastic_net_path import lasso_path as lasso_path
from .estimators.paths.fit_path import fit_path as fit_path
from .estimators.paths.logistic_regression_cv import LogisticRegressionCV as LogisticRegressionCV
from .estimators.paths.multi_task_cv import MultiTaskElasticNetCV as MultiTaskElasticNetCV
from .estimators.paths.multi_task_cv import MultiTaskLassoCV as MultiTaskLassoCV
from .estimators.paths.path_search_cv import PathSearchCV as PathSearchCV
from .estimators.paths.ridge_cv import RidgeClassifierCV as RidgeClassifierCV
from .estimators.paths.ridge_cv import RidgeCV as RidgeCV
from .versions import show_versions as show_versions

__version__: str
