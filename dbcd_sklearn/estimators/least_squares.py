"""What the regressors and paths share: the squared-loss problem and its fitted attributes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import RegressorMixin

from ..solver.spec import Array, Problem, Settings, State
from .base import LinearModel, fit_models
from .precomputed import read_gram
from .products import as_csr
from .session import Session
from .tasks import Task


def squared_problem(session: Session, l1_ratio: float, groups: Array | None = None) -> Problem:
    """State the problem that the arguments describe, for the first target."""
    arguments, y = session.arguments, session.y
    return Problem(
        loss="squared",
        y=y if y.ndim == 1 else np.ascontiguousarray(y[:, 0]),
        sample_weight=session.sample_weight,
        l1_ratio=float(l1_ratio),
        penalty_weights=session.penalty_weights(None if groups is None else int(groups.max()) + 1),
        groups=groups,
        positive=bool(arguments.get("positive")),
        fit_intercept=bool(arguments.get("fit_intercept")),
        standardize=bool(arguments["standardize"]),
    )


def squared_settings(session: Session, problem: Problem, check_input: bool = True) -> Settings:
    """Return the session's settings with `precompute` filled in."""
    precompute = read_gram(session, problem.fit_intercept, check_input)
    if isinstance(precompute, str):
        return session.settings
    return replace(session.settings, precompute=precompute)


def narrow(values: Any, dtype: type) -> Array:
    """Copy fitted values into an array of X's dtype."""
    if dtype is np.float32 and np.abs(values).max() > np.finfo(np.float32).max:
        raise ValueError("The coefficients overflow float32. Rescale the data, or use float64.")
    return np.array(values, dtype=dtype)


class LinearRegressor(RegressorMixin, LinearModel):
    """A linear model under the squared loss."""

    def _fit_targets(
        self,
        session: Session,
        problem: Problem,
        alpha: float,
        settings: Settings,
    ) -> dict[str, Any]:
        """Fit each column of y at one strength, and return the fitted attributes."""
        y, strengths = session.y, [float(alpha)]
        n_targets = 1 if y.ndim == 1 else y.shape[1]
        starts = self._warm_starts(session, n_targets)

        def for_target(k: int) -> Problem:
            return replace(problem, y=np.ascontiguousarray(y[:, k])) if k else problem

        def describe(states: Sequence[State]) -> dict[str, Any]:
            coef = narrow([state.coef for state in states], session.dtype)
            intercept: Any = 0.0
            if problem.fit_intercept:
                intercept = narrow([state.intercept for state in states], session.dtype)
                intercept = intercept[0] if y.ndim == 1 else intercept
            return {"coef_": coef[0] if n_targets == 1 else coef, "intercept_": intercept}

        tasks = [
            Task(f"target {k}" if n_targets > 1 else "", partial(for_target, k), strengths, start)
            for k, start in enumerate(starts)
        ]
        fitted, solutions = fit_models(session, tasks, settings, describe)
        n_iter = [solution.n_iter for solution in solutions]
        fitted["n_iter_"] = n_iter[0] if n_targets == 1 else n_iter
        return fitted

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

    @property
    def sparse_coef_(self) -> Any:
        """`coef_` in CSR format, with a row per target."""
        return as_csr(np.atleast_2d(self.coef_))
