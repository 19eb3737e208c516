"""Least squares for several targets that share their non-zero features."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn import linear_model
from sklearn.utils import Tags

from ...solver.spec import Solution, State
from ..base import NamedPenalty
from ..data.inputs import read_targets
from ..docstrings import documented
from ..export import exported
from ..fitting.session import Session
from ..fitting.statement import Statement
from ..paths.elastic_net_path import enet_path, lasso_path
from ..regressor import LinearRegressor, narrow

TOL_ENTRY = (
    "float",
    "Stop when the duality gap is at most `tol` times the sum of the targets' mean squares. They "
    "are centred first if there is an intercept.",
)


class JointTargets(LinearRegressor):
    """One model for all columns of y."""

    _read_y = staticmethod(read_targets)

    def _statement(self, session: Session, **options: Any) -> Statement:
        if session.y.ndim == 1:
            single = "Lasso" if "Lasso" in type(self).__name__ else "ElasticNet"
            single += "CV" * ("cv" in session.arguments)
            raise ValueError(f"For mono-task outputs, use {single}: y must have two dimensions.")
        problem = replace(self._problem(session), y=session.y)

        def describe(states: Sequence[State]) -> dict[str, Any]:
            ((coef, intercept, _),) = states
            return {
                "coef_": narrow(coef, session.dtype),
                "intercept_": narrow(intercept, session.dtype) if problem.fit_intercept else 0.0,
            }

        return Statement(problem, [lambda: problem], session.settings, describe)

    def _export_net(self, alpha: float, l1_ratio: float | None) -> Any:
        blank = linear_model.MultiTaskLasso()
        if l1_ratio is not None:
            blank = linear_model.MultiTaskElasticNet(l1_ratio=l1_ratio)
        return exported(
            self, blank, np.eye(2), alpha=float(alpha), fit_intercept=self.fit_intercept
        )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output, tags.target_tags.single_output = True, False
        return tags


@documented(tol=TOL_ENTRY)
class MultiTaskElasticNet(NamedPenalty, JointTargets):
    """Linear regression of several targets, in which a feature is zero for all or for none.

    With `W_j` the coefficients of feature `j` for all targets, minimises::

        ||Y - X W' - b||^2 / (2 n)
            + alpha * sum_j (l1_ratio * ||W_j|| + (1 - l1_ratio) * ||W_j||^2 / 2)

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    coef_ : ndarray of shape (n_targets, n_features)
        The coefficients `W`; float32 if X was.
    intercept_ : ndarray of shape (n_targets,)
        The intercepts `b`, or the number 0.0 if none are fitted.
    eps_ : float
        The gap at which the fit was to stop, times `n`, as scikit-learn reports it.
    n_iter_ : int
        Passes' worth of work. One pass serves all targets.
    {attributes}

    Examples
    --------
    >>> from dbcd_sklearn import MultiTaskElasticNet
    >>> X, Y = [[-1.0], [0.0], [1.0]], [[-3.0, -4.0], [0.0, 0.0], [3.0, 4.0]]
    >>> MultiTaskElasticNet(tol=1e-10).fit(X, Y).coef_.round(3)
    array([[1.457],
           [1.943]])
    """

    __module__ = "dbcd_sklearn"

    path = staticmethod(enet_path)

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        l1_ratio: float = 0.5,
        fit_intercept: bool = True,
        copy_X: bool = True,
        max_iter: int | None = 10000,
        tol: float = 1e-4,
        warm_start: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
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
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.copy_X = copy_X
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.random_state = random_state
        self.selection = selection
        self.penalty_weights = penalty_weights
        self.standardize = standardize
        self.tau = tau
        self.step = step
        self.working_set = working_set
        self.n_jobs = n_jobs
        self.backend = backend
        self.checkpoint_dir = checkpoint_dir
        self.verbose = verbose

    def _report(self, session: Session, solutions: Sequence[Solution]) -> dict[str, Any]:
        (solution,) = solutions
        return {"n_iter_": solution.n_iter, "eps_": solution.threshold * session.data.n_samples}

    def _export(self) -> Any:
        return self._export_net(self.alpha, self.get_params().get("l1_ratio"))


@documented(tol=TOL_ENTRY)
class MultiTaskLasso(MultiTaskElasticNet):
    """`MultiTaskElasticNet` without the ridge term.

    With `W_j` the coefficients of feature `j` for all targets, minimises::

        ||Y - X W' - b||^2 / (2 n) + alpha * sum_j ||W_j||

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    coef_ : ndarray of shape (n_targets, n_features)
        The coefficients `W`; float32 if X was.
    intercept_ : ndarray of shape (n_targets,)
        The intercepts `b`, or the number 0.0 if none are fitted.
    eps_ : float
        The gap at which the fit was to stop, times `n`, as scikit-learn reports it.
    n_iter_ : int
        Passes' worth of work. One pass serves all targets.
    {attributes}

    Examples
    --------
    >>> from dbcd_sklearn import MultiTaskLasso
    >>> X, Y = [[-1.0], [0.0], [1.0]], [[-3.0, -4.0], [0.0, 0.0], [3.0, 4.0]]
    >>> MultiTaskLasso(tol=1e-10).fit(X, Y).coef_.round(3)
    array([[2.1],
           [2.8]])
    """

    __module__ = "dbcd_sklearn"

    path = staticmethod(lasso_path)  # type: ignore[assignment]
    l1_ratio = 1.0

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        fit_intercept: bool = True,
        copy_X: bool = True,
        max_iter: int | None = 10000,
        tol: float = 1e-4,
        warm_start: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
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
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.copy_X = copy_X
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.random_state = random_state
        self.selection = selection
        self.penalty_weights = penalty_weights
        self.standardize = standardize
        self.tau = tau
        self.step = step
        self.working_set = working_set
        self.n_jobs = n_jobs
        self.backend = backend
        self.checkpoint_dir = checkpoint_dir
        self.verbose = verbose
