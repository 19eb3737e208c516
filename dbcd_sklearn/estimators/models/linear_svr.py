"""Linear support vector regression."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from sklearn import svm

from ...solver.spec import Problem, Solution, State
from ..arguments import RULES, ArgumentError, Rule, at_least, is_real, one_of, optional
from ..classifier import TOL_ENTRY
from ..data.inputs import read_one_target
from ..docstrings import documented
from ..export import exported
from ..fitting.session import Session
from ..fitting.statement import Statement
from ..regressor import LinearRegressor


@documented(
    epsilon=("float", "Errors up to this size cost nothing."),
    loss=(
        '{"epsilon_insensitive", "squared_epsilon_insensitive"}',
        "`max(0, |error| - epsilon)`, as it is or squared.",
    ),
    dual=(
        '"auto" or bool',
        "Whether the blocks are samples (the dual problem) or features. Only the squared loss has "
        'False. "auto" lets the solver choose. This picks the first '
        "method, which may hand over to another.",
    ),
    tol=TOL_ENTRY,
    fit_intercept=("bool", "Whether to fit an intercept. It is penalised like a coefficient."),
    intercept_scaling=(
        "float",
        "The value `s` of the constant feature that carries the intercept. Larger values "
        "penalise the intercept less.",
    ),
    penalty_weights=(
        "array-like of shape (n_features,) or None",
        "A positive factor on each feature's penalty. `np.inf` keeps the feature at zero.",
    ),
)
class LinearSVR(LinearRegressor):
    """Linear support vector regression.

    Minimises::

        C * sum_i loss(y_i - x_i . w - b) + (||w||^2 + (b / s)^2) / 2

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        The coefficients `w`.
    intercept_ : ndarray of shape (1,)
        The intercept `b`, or the number 0.0 if none is fitted.
    n_iter_ : int
        Passes' worth of work.
    {attributes}

    Examples
    --------
    >>> from dbcd_sklearn import LinearSVR
    >>> model = LinearSVR(tol=1e-10).fit([[-2.0], [-1.0], [1.0], [2.0]], [-4.0, -2.0, 2.0, 4.0])
    >>> model.coef_.round(3)
    array([2.])
    """

    __module__ = "dbcd_sklearn"

    _rules: ClassVar[Mapping[str, Rule]] = {
        **RULES,
        "epsilon": Rule(lambda v: is_real(v) and v >= 0, "a finite number of at least 0"),
        "loss": one_of("epsilon_insensitive", "squared_epsilon_insensitive"),
        "max_iter": optional(at_least(0)),
    }
    _read_y = staticmethod(read_one_target)

    def __init__(
        self,
        *,
        epsilon: float = 0.0,
        C: float = 1.0,
        loss: str = "epsilon_insensitive",
        fit_intercept: bool = True,
        intercept_scaling: float = 1.0,
        dual: str | bool = "auto",
        max_iter: int | None = 10000,
        tol: float = 1e-4,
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
        self.epsilon = epsilon
        self.C = C
        self.loss = loss
        self.fit_intercept = fit_intercept
        self.intercept_scaling = intercept_scaling
        self.dual = dual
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
        squared = self.loss == "squared_epsilon_insensitive"
        if not squared and not isinstance(self.dual, str) and not self.dual:
            raise ArgumentError(
                "Unsupported set of arguments: loss='epsilon_insensitive', dual=False. This loss "
                "is solved in the dual only."
            )
        problem = session.problem(
            "squared_tube" if squared else "tube",
            loss_parameter=float(self.epsilon),
            l1_ratio=0.0,
            intercept_scaling=float(self.intercept_scaling) if self.fit_intercept else None,
        )
        if problem.penalty_weights is not None and not problem.penalty_weights.all():
            raise ValueError("The penalty_weights of LinearSVR must be above zero.")
        return problem

    def _statement(self, session: Session, **options: Any) -> Statement:
        problem = self._problem(session)

        def describe(states: Sequence[State]) -> dict[str, Any]:
            ((coef, intercept, _),) = states
            return {
                "coef_": coef,
                "intercept_": np.array([intercept]) if self.fit_intercept else 0.0,
            }

        return Statement(problem, [lambda: problem], session.settings, describe)

    def _report(self, session: Session, solutions: Sequence[Solution]) -> dict[str, Any]:
        (solution,) = solutions
        duals = {"_duals": [solution.state.dual]} if self.warm_start else {}
        return {"n_iter_": solution.n_iter, **duals}

    def _export(self) -> Any:
        names = ("epsilon", "C", "loss", "fit_intercept", "intercept_scaling")
        return exported(self, svm.LinearSVR(), **{name: getattr(self, name) for name in names})
