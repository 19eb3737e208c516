"""Least squares under a penalty that selects whole groups of features."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.base import MultiOutputMixin

from ...solver.spec import Array, Problem
from ..arguments import is_integer
from ..docstrings import documented
from ..fitting.session import Session
from ..regressor import LinearRegressor


@documented(
    groups=(
        "int or array-like of shape (n_features,)",
        "A size, for runs of adjacent features of which the last may be shorter; or a label for "
        "each feature, in any order.",
    ),
    l1_ratio=("float", "Share of the L1 norm, which also zeroes features within a kept group."),
    penalty_weights=(
        "array-like of shape (n_groups,) or None",
        "The factors `v_g`, in the order of the sorted labels; 1 by default, whatever a group's "
        "size. Zero leaves a group free of its norm, and `np.inf` keeps it at zero.",
    ),
)
class GroupLasso(MultiOutputMixin, LinearRegressor):
    """Linear regression that keeps or drops features a group at a time.

    Minimises::

        ||y - X w - b||^2 / (2 n)
            + alpha * (l1_ratio * ||w||_1 + (1 - l1_ratio) * sum_g v_g * ||w_g||)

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
    >>> import numpy as np
    >>> from dbcd_sklearn import GroupLasso
    >>> X = np.random.default_rng(0).normal(size=(50, 4))
    >>> model = GroupLasso(["a", "b", "a", "b"], alpha=0.5).fit(X, X[:, 0] - X[:, 2])
    >>> model.coef_ != 0
    array([ True, False,  True, False])
    """

    __module__ = "dbcd_sklearn"

    def __init__(
        self,
        groups: Any = 1,
        alpha: float = 1.0,
        *,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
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
        self.groups = groups
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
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

    def _problem(self, session: Session) -> Problem:
        groups = number_groups(self.groups, session.data.n_features)
        if self.l1_ratio:
            return session.problem(self._loss, groups=groups, penalty="sparse_group")
        return session.problem(self._loss, groups=groups, l1_ratio=1.0)


def number_groups(groups: Any, n_features: int) -> Array:
    """Return each feature's group, counted from 0."""
    if is_integer(groups):
        return np.arange(n_features) // min(int(groups), n_features)
    expected = f"groups must be a size, or one label for each of the {n_features} features"
    try:
        labels = np.asarray(groups)
        distinct, numbers = np.unique(labels, return_inverse=True)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{expected}: {error}") from None
    if labels.shape != (n_features,):
        raise ValueError(f"{expected}; its shape is {labels.shape}.")
    if any(np.ndim(label) for label in distinct[:1]) or (distinct != distinct).any():
        raise ValueError(f"{expected}, not lists of features or NaN.")
    return numbers
