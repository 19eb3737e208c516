"""Least squares under the L1 and elastic-net penalties."""

from __future__ import annotations

from typing import Any, ClassVar

from sklearn.base import MultiOutputMixin
from sklearn.utils import metadata_routing

from ...solver.spec import Problem, Settings
from ..arguments import RULES, check_arguments
from ..docstrings import documented
from ..fitting.session import Session, polishing
from ..paths.elastic_net_path import enet_path
from ..regressor import LinearRegressor, squared_settings


@documented()
class ElasticNet(MultiOutputMixin, LinearRegressor):
    """Linear regression with a mix of L1 and L2 penalties.

    Minimises::

        ||y - X w - b||^2 / (2 n) + alpha * (l1_ratio * ||w||_1 + (1 - l1_ratio) * ||w||^2 / 2)

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
        The coefficients `w`; float32 if X was.
    intercept_ : float or ndarray of shape (n_targets,)
        The intercept `b`.
    n_iter_ : int or list of int
        Passes' worth of work, for each target.
    {attributes}

    Examples
    --------
    >>> from dbcd_sklearn import ElasticNet
    >>> model = ElasticNet(alpha=0.5, tol=1e-10).fit([[-1.0], [0.0], [1.0]], [-2.0, 0.0, 2.0])
    >>> model.coef_.round(3)
    array([1.182])
    """

    __module__ = "dbcd_sklearn"
    __metadata_request__fit: ClassVar = {"check_input": metadata_routing.UNUSED}

    path = staticmethod(enet_path)

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        l1_ratio: float = 0.5,
        fit_intercept: bool = True,
        precompute: Any = "auto",
        max_iter: int | None = 10000,
        copy_X: bool = True,
        tol: float = 1e-4,
        warm_start: bool = False,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
        penalty_weights: Any = None,
        lower_bounds: Any = None,
        upper_bounds: Any = None,
        standardize: bool = False,
        tau: str | float = "auto",
        step: str = "search",
        working_set: bool = True,
        n_jobs: int | None = None,
        backend: Any = None,
        checkpoint_dir: Any = None,
        verbose: int = 0,
    ) -> None:
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.precompute = precompute
        self.max_iter = max_iter
        self.copy_X = copy_X
        self.tol = tol
        self.warm_start = warm_start
        self.positive = positive
        self.random_state = random_state
        self.selection = selection
        self.penalty_weights = penalty_weights
        self.lower_bounds = lower_bounds
        self.upper_bounds = upper_bounds
        self.standardize = standardize
        self.tau = tau
        self.step = step
        self.working_set = working_set
        self.n_jobs = n_jobs
        self.backend = backend
        self.checkpoint_dir = checkpoint_dir
        self.verbose = verbose

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, check_input: bool = True
    ) -> ElasticNet:
        """Fit the model. Under MPI every rank calls this, and ends with the whole model.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Training data. It is never written to.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            Targets. Each column gets a model of its own.
        sample_weight : float or array-like of shape (n_samples,), default=None
            Non-negative row weights. A whole weight acts like that many copies of the row.
        check_input : bool, default=True
            False trusts a Gram matrix in `precompute`. X and y are checked either way.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        self._fit(X, y, sample_weight, check_input=check_input)
        return self

    def _export(self) -> Any:
        return self._export_net(self.alpha, self.get_params().get("l1_ratio"))

    def _settings(self, session: Session, problem: Problem, **options: Any) -> Settings:
        check_arguments("fit", options, RULES)
        settings = squared_settings(session, problem, options.get("check_input", True))
        return polishing(settings) if self.alpha == 0 or problem.l1_ratio == 0 else settings


@documented()
class Lasso(ElasticNet):
    """Linear regression with an L1 penalty.

    Minimises::

        ||y - X w - b||^2 / (2 n) + alpha * ||w||_1

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
        The coefficients `w`; float32 if X was.
    intercept_ : float or ndarray of shape (n_targets,)
        The intercept `b`.
    n_iter_ : int or list of int
        Passes' worth of work, for each target.
    {attributes}

    Examples
    --------
    >>> from dbcd_sklearn import Lasso
    >>> X, y = [[-1.0, 1.0], [0.0, -2.0], [1.0, 1.0]], [-2.0, 0.0, 2.0]
    >>> Lasso(alpha=0.5, tol=1e-10).fit(X, y).coef_.round(3)
    array([1.25, 0.  ])
    """

    __module__ = "dbcd_sklearn"

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        fit_intercept: bool = True,
        precompute: Any = "auto",
        max_iter: int | None = 10000,
        copy_X: bool = True,
        tol: float = 1e-4,
        warm_start: bool = False,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
        penalty_weights: Any = None,
        lower_bounds: Any = None,
        upper_bounds: Any = None,
        standardize: bool = False,
        tau: str | float = "auto",
        step: str = "search",
        working_set: bool = True,
        n_jobs: int | None = None,
        backend: Any = None,
        checkpoint_dir: Any = None,
        verbose: int = 0,
    ) -> None:
        super().__init__(
            l1_ratio=1.0,
            alpha=alpha,
            fit_intercept=fit_intercept,
            precompute=precompute,
            max_iter=max_iter,
            copy_X=copy_X,
            tol=tol,
            warm_start=warm_start,
            positive=positive,
            random_state=random_state,
            selection=selection,
            penalty_weights=penalty_weights,
            lower_bounds=lower_bounds,
            upper_bounds=upper_bounds,
            standardize=standardize,
            tau=tau,
            step=step,
            working_set=working_set,
            n_jobs=n_jobs,
            backend=backend,
            checkpoint_dir=checkpoint_dir,
            verbose=verbose,
        )
