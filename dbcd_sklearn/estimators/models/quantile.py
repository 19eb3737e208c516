"""Regression of a quantile."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

from sklearn import linear_model
from sklearn.utils import Tags

from ...solver.spec import Problem, Settings
from ..arguments import RULES, Rule, is_real, one_of, optional
from ..base import NamedPenalty
from ..classifier import TOL_ENTRY
from ..data.inputs import read_one_target
from ..docstrings import documented
from ..export import exported
from ..fitting.session import Session
from ..regressor import LinearRegressor


@documented(
    quantile=("float", "The quantile `q` to predict, strictly between 0 and 1."),
    alpha=("float", "Strength of the penalty. Zero means none."),
    solver=(
        '{"highs", "highs-ds", "highs-ipm", "interior-point", "revised simplex"}',
        "scikit-learn's names, which all state this objective. An interior-point method solves it.",
    ),
    solver_options=(
        "dict or None",
        "scikit-learn hands these to SciPy. Here `tol` and `max_iter` take their place, and any "
        "entry gives a warning.",
    ),
    tol=TOL_ENTRY,
)
class QuantileRegressor(NamedPenalty, LinearRegressor):
    """Linear regression of a quantile of y, which outliers in y do not move.

    With the residuals `r = y - X w - b`, minimises::

        mean(max(q r, (q - 1) r)) + alpha * (l1_ratio * ||w||_1 + (1 - l1_ratio) * ||w||^2 / 2)

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        The coefficients `w`; float32 if X was.
    intercept_ : float
        The intercept `b`.
    n_iter_ : int
        Passes' worth of work.
    {attributes}

    Examples
    --------
    >>> from dbcd_sklearn import QuantileRegressor
    >>> X, y = [[0], [1], [2], [3], [4]], [1, 3, 5, 100, 9]
    >>> QuantileRegressor(alpha=0, tol=1e-10).fit(X, y).coef_.round(3)
    array([2.])
    """

    __module__ = "dbcd_sklearn"

    _rules: ClassVar[Mapping[str, Rule]] = {
        **RULES,
        "quantile": Rule(lambda v: is_real(v) and 0 < v < 1, "a number above 0 and below 1"),
        "solver": one_of("highs", "highs-ds", "highs-ipm", "interior-point", "revised simplex"),
        "solver_options": optional(Rule(lambda v: isinstance(v, dict), "a dict")),
    }
    _read_y = staticmethod(read_one_target)

    def __init__(
        self,
        *,
        quantile: float = 0.5,
        alpha: float = 1.0,
        l1_ratio: float = 1.0,
        fit_intercept: bool = True,
        solver: str = "highs",
        solver_options: dict[str, Any] | None = None,
        max_iter: int | None = 10000,
        tol: float = 1e-6,
        warm_start: bool = False,
        random_state: Any = None,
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
        self.quantile = quantile
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.solver = solver
        self.solver_options = solver_options
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.random_state = random_state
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
        if self.solver_options:
            warnings.warn(
                f"solver_options {list(self.solver_options)} have no effect, since SciPy's linprog "
                "is not used. Set tol and max_iter instead.",
                UserWarning,
                stacklevel=2,
            )
        return session.problem("pinball", loss_parameter=float(self.quantile))

    def _settings(self, session: Session, problem: Problem, **options: Any) -> Settings:
        # Polishing bounds the gradient, which this loss does not have.
        return replace(session.settings, polish=None)

    def _export(self) -> Any:
        shared = {name: getattr(self, name) for name in ("quantile", "alpha", "fit_intercept")}
        return exported(self, linear_model.QuantileRegressor(), **shared)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # The default penalty leaves few coefficients.
        return tags
