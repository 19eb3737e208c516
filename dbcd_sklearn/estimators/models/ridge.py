"""Least squares with no penalty or a ridge, and the classifier that is built on it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn import linear_model
from sklearn.base import MultiOutputMixin

from ...solver.spec import Array, State
from ...solver.spectrum import Spectrum
from ..classifier import LinearClassifier
from ..data.labels import find_classes, weigh_classes
from ..docstrings import documented
from ..export import exported
from ..fitting.session import FitRequest, Session
from ..fitting.statement import Statement
from ..least_squares import LeastSquares, is_dense
from ..regressor import LinearRegressor, narrow

CLASS_WEIGHT_ENTRY = (
    'dict, "balanced" or None',
    'A factor on the weight of each class\'s rows. "balanced" is in inverse proportion to their '
    "number.",
)
_ENTRIES = {
    "alpha": ("float or array-like of shape (n_targets,)", "Strength of the penalty."),
    "tol": (
        "float",
        "Where the fit is not exact, stop when the duality gap is at most `tol / 100` times the "
        "sum of squares of y, which is centred first if there is an intercept.",
    ),
    "solver": (
        "str",
        'Any of scikit-learn\'s. It sets the accuracy, and not the method. "cholesky" and "svd" '
        'ask for an exact fit, as "auto" does if X is dense. The others stop at `tol`.',
    ),
}


@documented(
    tol=(
        "float",
        "Singular values below this share of the largest count as zero. With more samples than "
        "features, the columns are first given equal norms. If X is too large to decompose, the "
        "fit stops when its gradient has fallen to `tol / 100`.",
    )
)
class LinearRegression(MultiOutputMixin, LeastSquares, LinearRegressor):
    """Ordinary least squares. Among equally good fits, it takes the one of least norm.

    Minimises::

        ||y - X w - b||^2

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
        The coefficients `w`; float32 if X was.
    intercept_ : float or ndarray of shape (n_targets,)
        The intercept `b`.
    rank_ : int
        The rank of the centred X. Only where X was decomposed, as a dense one is.
    singular_ : ndarray of shape (min(n_samples, n_features),)
        Its singular values, to within 1e-7 of the largest. Only where X is dense too.
    n_iter_ : ndarray
        Passes' worth of work.
    {attributes}

    Examples
    --------
    >>> from dbcd_sklearn import LinearRegression
    >>> LinearRegression().fit([[0, 0], [1, 1], [2, 2]], [1, 3, 5]).coef_.round(6)
    array([1., 1.])
    """

    __module__ = "dbcd_sklearn"

    def __init__(
        self,
        *,
        fit_intercept: bool = True,
        copy_X: bool = True,
        tol: float = 1e-6,
        positive: bool = False,
        standardize: bool = False,
        tau: str | float = "auto",
        step: str = "search",
        n_jobs: int | None = None,
        backend: Any = None,
        checkpoint_dir: Any = None,
        verbose: int = 0,
    ) -> None:
        self.fit_intercept = fit_intercept
        self.copy_X = copy_X
        self.tol = tol
        self.positive = positive
        self.standardize = standardize
        self.tau = tau
        self.step = step
        self.n_jobs = n_jobs
        self.backend = backend
        self.checkpoint_dir = checkpoint_dir
        self.verbose = verbose

    def _request(self, X: Any, y: Any, sample_weight: Any, offset: Any = None) -> FitRequest:
        request = super()._request(X, y, sample_weight, offset)
        request.arguments["max_iter"] = None
        return request

    def _solve_by(
        self, session: Session, spectrum: Spectrum, whole: Statement, alphas: Array
    ) -> dict[str, Any]:
        fitted = super()._solve_by(session, spectrum, whole, alphas) | {"rank_": spectrum.rank}
        if is_dense(session):
            fitted["singular_"] = spectrum.singular_values().astype(session.dtype)
        return fitted

    def _apart(self, session: Session) -> Statement:
        apart = super()._apart(session)

        def describe(states: Sequence[State]) -> dict[str, Any]:
            fitted = apart.describe(states)
            return fitted | {"coef_": fitted["coef_"].reshape(*session.y.shape[1:], -1)}

        return apart._replace(describe=describe)


@documented(**_ENTRIES)
class Ridge(MultiOutputMixin, LeastSquares, LinearRegressor):
    """Linear regression with an L2 penalty.

    Minimises::

        ||y - X w - b||^2 + alpha * ||w||^2

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
        The coefficients `w`; float32 if X was.
    intercept_ : float or ndarray of shape (n_targets,)
        The intercept `b`.
    n_iter_ : ndarray
        Passes' worth of work. Targets of one strength are one problem.
    {attributes}

    Examples
    --------
    >>> from dbcd_sklearn import Ridge
    >>> Ridge(alpha=2.0).fit([[-1.0], [0.0], [1.0]], [-2.0, 0.0, 2.0]).coef_.round(6)
    array([1.])
    """

    __module__ = "dbcd_sklearn"

    def __init__(
        self,
        alpha: Any = 1.0,
        *,
        fit_intercept: bool = True,
        copy_X: bool = True,
        max_iter: int | None = None,
        tol: float = 1e-4,
        solver: str = "auto",
        positive: bool = False,
        random_state: Any = None,
        standardize: bool = False,
        tau: str | float = "auto",
        step: str = "search",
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
        self.solver = solver
        self.positive = positive
        self.random_state = random_state
        self.standardize = standardize
        self.tau = tau
        self.step = step
        self.n_jobs = n_jobs
        self.backend = backend
        self.checkpoint_dir = checkpoint_dir
        self.verbose = verbose

    def _export(self) -> Any:
        shared = {name: getattr(self, name) for name in ("alpha", "fit_intercept", "positive")}
        return exported(self, linear_model.Ridge(), **shared)


class ClassesAsTargets(LeastSquares, LinearClassifier):
    """Regression on a target of 1 or -1 for each class, all with the same weights."""

    def _weighed(self, session: Session) -> Session:
        if (class_weight := session.arguments["class_weight"]) is None:
            return session
        y, weighing = session.y, (None, class_weight, session.data.sample_comm)
        weight = np.ones(len(y)) if session.sample_weight is None else session.sample_weight
        columns = (
            [weigh_classes(np.arange(2), each, *weighing) for each in y.T]
            if y.ndim == 2
            else [find_classes(y, *weighing)]
        )
        for labels in columns:
            assert labels.weights is not None
            weight = weight * labels.weights[labels.codes]
        return replace(
            session, sample_weight=weight, arguments={**session.arguments, "class_weight": None}
        )

    def _apart(self, session: Session) -> Statement:
        apart, dtype = super()._apart(session), session.dtype

        def describe(states: Sequence[State]) -> dict[str, Any]:
            fitted = apart.describe(states)
            coef, intercept = (narrow(fitted[name], dtype) for name in ("coef_", "intercept_"))
            return fitted | {
                "coef_": coef if coef[1:].size else coef[0],
                "intercept_": intercept if apart.common.fit_intercept else 0.0,
            }

        return apart._replace(describe=describe)

    def _export_ridge(self, alpha: Any, **arguments: Any) -> Any:
        arguments |= {name: getattr(self, name) for name in ("fit_intercept", "class_weight")}
        y = self._each_class()
        y = y if isinstance(y, np.ndarray) else y.toarray()
        return exported(self, linear_model.RidgeClassifier(), y, alpha=alpha, **arguments)


@documented(class_weight=CLASS_WEIGHT_ENTRY, **_ENTRIES)
class RidgeClassifier(ClassesAsTargets):
    """Classification by ridge regression on a target of 1 or -1 for each class.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The sorted labels.
    coef_ : ndarray of shape (n_features,) or (n_classes, n_features)
        The coefficients; float32 if X was. Two classes have one vector.
    intercept_ : float or ndarray of shape (1,) or (n_classes,)
        The intercepts.
    n_iter_ : ndarray
        Passes' worth of work. Classes of one strength are one problem.
    {attributes}

    Examples
    --------
    >>> from dbcd_sklearn import RidgeClassifier
    >>> RidgeClassifier().fit([[0.0], [1.0], [4.0], [5.0]], list("aabb")).predict([[3.0]]).tolist()
    ['b']
    """

    __module__ = "dbcd_sklearn"

    def __init__(
        self,
        alpha: Any = 1.0,
        *,
        fit_intercept: bool = True,
        copy_X: bool = True,
        max_iter: int | None = None,
        tol: float = 1e-4,
        class_weight: Any = None,
        solver: str = "auto",
        positive: bool = False,
        random_state: Any = None,
        standardize: bool = False,
        tau: str | float = "auto",
        step: str = "search",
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
        self.class_weight = class_weight
        self.solver = solver
        self.positive = positive
        self.random_state = random_state
        self.standardize = standardize
        self.tau = tau
        self.step = step
        self.n_jobs = n_jobs
        self.backend = backend
        self.checkpoint_dir = checkpoint_dir
        self.verbose = verbose

    def _export(self) -> Any:
        return self._export_ridge(self.alpha, positive=self.positive)
