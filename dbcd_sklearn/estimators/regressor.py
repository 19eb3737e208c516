"""What the regressors and paths share: a model for each target, and its attributes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.linear_model import ElasticNet, Lasso, LinearRegression

from ..matrices.missing import refuse_masked
from ..solver.spec import Array, Problem, Settings, State
from .base import LinearModel
from .data.inputs import read_targets
from .data.precomputed import read_gram
from .data.products import as_csr
from .export import exported
from .fitting.session import Session
from .fitting.statement import Statement

Self = TypeVar("Self", bound="LinearRegressor")


def squared_settings(session: Session, problem: Problem, check_input: bool = True) -> Settings:
    """Return the session's settings with `precompute` filled in."""
    precompute = read_gram(session, problem.fit_intercept, check_input)
    if isinstance(precompute, str):
        return session.settings
    return replace(session.settings, precompute=precompute)


def narrow(values: Any, dtype: type, bounds: Array | None = None) -> Array:
    """Make fitted values an array of X's dtype, and keep them within `Problem.bounds`.

    They stay in float64 if some interval holds no number of that dtype.
    """
    if dtype is np.float32 and np.abs(values).max() > np.finfo(np.float32).max:
        raise ValueError("The coefficients overflow float32. Rescale the data, or use float64.")
    if bounds is None:
        return np.asarray(values, dtype=dtype)
    lower, upper = bounds
    exact = np.clip(values, lower, upper)
    rounded = exact.astype(dtype)
    for outside, inward in ((rounded < lower, np.inf), (rounded > upper, -np.inf)):
        rounded[outside] = np.nextafter(rounded[outside], dtype(inward))
    return exact if ((rounded < lower) | (rounded > upper)).any() else rounded


class LinearRegressor(RegressorMixin, LinearModel):
    """One linear model for each column of y."""

    _loss = "squared"
    _read_y = staticmethod(read_targets)
    #: Whether a fit with no penalty returns the optimum of least norm.
    _least_norm = False

    def fit(self: Self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. Under MPI every rank calls this, and ends with the whole model.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Training data. It is never written to.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            Targets. Each column gets a model of its own.
        sample_weight : float or array-like of shape (n_samples,), default=None
            Non-negative row weights. A whole weight acts like that many copies of the row.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        self._fit(X, y, sample_weight)
        return self

    def _settings(self, session: Session, problem: Problem, **options: Any) -> Settings:
        return session.settings

    def _targets(self, y: Array) -> Sequence[Array]:
        """Return the `y` of each problem."""
        return [y] if y.ndim == 1 else [np.ascontiguousarray(column) for column in y.T]

    def _statement(self, session: Session, **options: Any) -> Statement:
        problem, y = self._problem(session), session.y
        n_targets = 1 if y.ndim == 1 else y.shape[1]

        def for_target(k: int) -> Problem:
            return replace(problem, y=np.ascontiguousarray(y[:, k])) if k else problem

        def describe(states: Sequence[State]) -> dict[str, Any]:
            coef = narrow([state.coef for state in states], session.dtype, problem.bounds)
            intercept: Any = 0.0
            if problem.fit_intercept:
                intercept = narrow([state.intercept for state in states], session.dtype)
                intercept = intercept[0] if y.ndim == 1 else intercept
            return {"coef_": coef[0] if n_targets == 1 else coef, "intercept_": intercept}

        return Statement(
            problem,
            [partial(for_target, k) for k in range(n_targets)],
            self._settings(session, problem, **options),
            describe,
            [f"target {k}" for k in range(n_targets)] if n_targets > 1 else [""],
            self._targets,
            self._least_norm,
        )

    def _export(self) -> Any:
        return exported(self, LinearRegression(fit_intercept=self.fit_intercept))

    def _export_net(self, alpha: float, l1_ratio: float | None) -> Any:
        """Return scikit-learn's `ElasticNet` of this penalty, or without a ratio its `Lasso`."""
        blank = Lasso() if l1_ratio is None else ElasticNet(l1_ratio=l1_ratio)
        shared = {name: getattr(self, name) for name in ("fit_intercept", "positive")}
        return exported(self, blank, alpha=float(alpha), **shared)

    def predict(self, X: Any) -> Array:
        """Predict the targets. Under MPI this involves no other rank.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Samples, with all the features of the model.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_targets)
            The predictions; float32 if both X and `coef_` are.
        """
        return self._scores(X)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Compute R². Under MPI this involves no other rank.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Samples, with all the features of the model.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            Their targets.
        sample_weight : array-like of shape (n_samples,), default=None
            Non-negative row weights.

        Returns
        -------
        float
            1 for perfect predictions, and 0 for those of the mean of y.
        """
        refuse_masked(y=y, sample_weight=sample_weight)
        return float(super().score(X, y, sample_weight))

    @property
    def sparse_coef_(self) -> Any:
        """`coef_` in CSR format, with a row per target."""
        return as_csr(np.atleast_2d(self.coef_))
