"""Multi-task regressors that choose their own strength by cross-validation."""

from __future__ import annotations

from typing import Any

from ..docstrings import documented
from ..models.multi_task import TOL_ENTRY, JointTargets
from .elastic_net_cv import RATIOS_ENTRY, LeastSquaresCV
from .elastic_net_path import enet_path, lasso_path


@documented(tol=TOL_ENTRY)
class MultiTaskLassoCV(JointTargets, LeastSquaresCV):
    """`MultiTaskLasso` with `alpha` chosen by cross-validation.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    alpha_ : float
        The chosen strength.
    alphas_ : ndarray of shape (n_alphas,)
        The strengths that were tried.
    mse_path_ : ndarray of shape (n_alphas, n_folds)
        Mean squared error over each fold's held-out rows and the targets. Axes of length 1 are
        dropped.
    coef_ : ndarray of shape (n_targets, n_features)
        The coefficients of the final fit on all rows, which the attributes below describe too.
    intercept_ : ndarray of shape (n_targets,)
        The intercepts, or the number 0.0 if none are fitted.
    n_iter_ : int
        Passes' worth of work.
    {attributes}

    Examples
    --------
    >>> from sklearn.datasets import make_regression
    >>> from dbcd_sklearn import MultiTaskLassoCV
    >>> X, Y = make_regression(50, 4, n_targets=2, noise=4, random_state=0)
    >>> MultiTaskLassoCV(alphas=[100, 0.01]).fit(X, Y).alpha_.item()
    0.01
    """

    __module__ = "dbcd_sklearn"

    path = staticmethod(lasso_path)

    def __init__(
        self,
        *,
        eps: float = 1e-3,
        alphas: Any = 100,
        n_alphas: int | None = None,
        fit_intercept: bool = True,
        max_iter: int | None = 10000,
        tol: float = 1e-4,
        cv: Any = None,
        copy_X: bool = True,
        random_state: Any = None,
        selection: str = "cyclic",
        rule: str = "min",
        penalty_weights: Any = None,
        standardize: bool = False,
        tau: str | float = "auto",
        step: str = "search",
        working_set: bool = True,
        n_jobs: int | None = None,
        backend: Any = None,
        checkpoint_dir: Any = None,
        verbose: int = 0,
    ) -> None:
        self.eps = eps
        self.alphas = alphas
        self.n_alphas = n_alphas
        self.fit_intercept = fit_intercept
        self.max_iter = max_iter
        self.tol = tol
        self.cv = cv
        self.copy_X = copy_X
        self.random_state = random_state
        self.selection = selection
        self.rule = rule
        self.penalty_weights = penalty_weights
        self.standardize = standardize
        self.tau = tau
        self.step = step
        self.working_set = working_set
        self.n_jobs = n_jobs
        self.backend = backend
        self.checkpoint_dir = checkpoint_dir
        self.verbose = verbose


@documented(tol=TOL_ENTRY, l1_ratio=RATIOS_ENTRY)
class MultiTaskElasticNetCV(JointTargets, LeastSquaresCV):
    """`MultiTaskElasticNet` with `alpha` and `l1_ratio` chosen by cross-validation.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    alpha_ : float
        The chosen strength.
    l1_ratio_ : float
        The chosen share of the norms in the penalty.
    alphas_ : ndarray of shape (n_alphas,) or (n_l1_ratios, n_alphas)
        The strengths that were tried; a row per ratio if each has its own grid.
    mse_path_ : ndarray of shape (n_l1_ratios, n_alphas, n_folds)
        Mean squared error over each fold's held-out rows and the targets. Axes of length 1 are
        dropped.
    coef_ : ndarray of shape (n_targets, n_features)
        The coefficients of the final fit on all rows, which the attributes below describe too.
    intercept_ : ndarray of shape (n_targets,)
        The intercepts, or the number 0.0 if none are fitted.
    n_iter_ : int
        Passes' worth of work.
    {attributes}

    Examples
    --------
    >>> from sklearn.datasets import make_regression
    >>> from dbcd_sklearn import MultiTaskElasticNetCV
    >>> X, Y = make_regression(50, 4, n_targets=2, noise=4, random_state=0)
    >>> MultiTaskElasticNetCV(alphas=[100, 0.01]).fit(X, Y).alpha_.item()
    0.01
    """

    __module__ = "dbcd_sklearn"

    path = staticmethod(enet_path)

    def __init__(
        self,
        *,
        l1_ratio: Any = 0.5,
        eps: float = 1e-3,
        alphas: Any = 100,
        n_alphas: int | None = None,
        fit_intercept: bool = True,
        max_iter: int | None = 10000,
        tol: float = 1e-4,
        cv: Any = None,
        copy_X: bool = True,
        random_state: Any = None,
        selection: str = "cyclic",
        rule: str = "min",
        penalty_weights: Any = None,
        standardize: bool = False,
        tau: str | float = "auto",
        step: str = "search",
        working_set: bool = True,
        n_jobs: int | None = None,
        backend: Any = None,
        checkpoint_dir: Any = None,
        verbose: int = 0,
    ) -> None:
        self.l1_ratio = l1_ratio
        self.eps = eps
        self.alphas = alphas
        self.n_alphas = n_alphas
        self.fit_intercept = fit_intercept
        self.max_iter = max_iter
        self.tol = tol
        self.cv = cv
        self.copy_X = copy_X
        self.random_state = random_state
        self.selection = selection
        self.rule = rule
        self.penalty_weights = penalty_weights
        self.standardize = standardize
        self.tau = tau
        self.step = step
        self.working_set = working_set
        self.n_jobs = n_jobs
        self.backend = backend
        self.checkpoint_dir = checkpoint_dir
        self.verbose = verbose
