"""Regression of survival times under proportional hazards."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, TypeVar

import numpy as np
from sklearn.linear_model import LinearRegression
from sklearn.utils import Tags, check_consistent_length

from ...solver.spec import Array, State
from ..arguments import RULES, Rule, one_of
from ..base import NamedPenalty
from ..data.inputs import read_sample_weight
from ..data.survival import as_structured, concordance, in_order, read_survival
from ..docstrings import documented
from ..export import exported
from ..fitting.session import Session, polishing
from ..fitting.statement import Statement
from ..offsets import OffsetModel
from ..regressor import narrow

Self = TypeVar("Self", bound="CoxRegressor")


@documented(
    alpha=("float", "Strength of the penalty. Zero means none."),
    ties=(
        '{"efron", "breslow"}',
        "The rule for events at the same time. Under Efron's, each of them has their mean weight "
        "in the sums over those at risk, as in R's `coxph`.",
    ),
    tol=(
        "float",
        "Stop when the duality gap is at most `tol` times the objective, from which the least "
        "value that the loss can have is taken off.",
    ),
)
class CoxRegressor(NamedPenalty, OffsetModel):
    """Cox's model of times to an event, in which a sample's hazard is proportional to `exp(X w)`.

    With `L` the partial likelihood and `n` the total weight of the samples, minimises::

        -log(L) / n + alpha * (l1_ratio * ||w||_1 + (1 - l1_ratio) * ||w||^2 / 2)

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        The coefficients `w`; float32 if X was.
    intercept_ : float
        Zero, since the baseline hazard takes the place of an intercept.
    n_iter_ : int
        Passes' worth of work.
    {attributes}

    Examples
    --------
    >>> from dbcd_sklearn import CoxRegressor
    >>> X, y = [[1], [0], [1], [0]], [[2.0, 1], [3.0, 1], [5.0, 1], [8.0, 0]]
    >>> model = CoxRegressor(alpha=0, tol=1e-12).fit(X, y)
    >>> model.coef_.round(3), round(model.score(X, y), 3)
    (array([0.941]), 0.667)
    """

    __module__ = "dbcd_sklearn"

    _rules: ClassVar[Mapping[str, Rule]] = {**RULES, "ties": one_of("efron", "breslow")}
    _read_y = staticmethod(read_survival)

    def __init__(
        self,
        alpha: float = 0.01,
        l1_ratio: float = 1.0,
        ties: str = "efron",
        *,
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
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.ties = ties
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

    def fit(self: Self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Self:
        """Fit the model. Under MPI every rank calls this, and ends with the whole model.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Training data. It is never written to.
        y : array-like of shape (n_samples, 2), or structured array
            Two columns: the time, and 1 for an event or 0 for censoring. Or scikit-survival's
            structured array, whose fields are the event and the time. Times may be numbers,
            durations or dates.
        sample_weight : float or array-like of shape (n_samples,), default=None
            Non-negative row weights. Under Breslow's rule a whole weight acts like that many
            copies of the row.
        offset : float or array-like of shape (n_samples,), default=None
            A known term that is added to the log risk `X w`.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        self._fit(X, y, sample_weight, offset)
        return self

    def _statement(self, session: Session, **options: Any) -> Statement:
        comm, events, weight = session.data.sample_comm, session.y[:, 1], session.sample_weight
        if not comm.sum(np.array([events.sum() if weight is None else events @ weight]))[0]:
            raise ValueError(
                "y has no event: every sample that has weight is censored, so there is nothing to "
                "fit. In a search, each fold's training rows need one."
            )
        problem = session.problem("cox", loss_parameter=float(self.ties == "efron"))
        problem = replace(problem, y=in_order(session.y, comm))

        def describe(states: Sequence[State]) -> dict[str, Any]:
            return {"coef_": narrow(states[0].coef, session.dtype), "intercept_": 0.0}

        return Statement(
            problem,
            [lambda: problem],
            polishing(session.settings),
            describe,
            targets=lambda y: [in_order(y, comm)],
            as_passed=partial(as_structured, session.y_dtype),
        )

    def predict(self, X: Any, offset: Any = None) -> Array:
        """Predict the log risk. Under MPI this involves no other rank.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Samples, with all the features of the model.
        offset : float or array-like of shape (n_samples,), default=None
            A known term that is added to the log risk `X w`.

        Returns
        -------
        ndarray of shape (n_samples,)
            The logarithm of the hazard over the baseline's. More means an earlier event.
        """
        return self._plus_offset(self._scores(X), offset)

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """Compute Harrell's concordance. Under MPI this involves no other rank.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Samples, with all the features of the model.
        y : array-like of shape (n_samples, 2), or structured array
            Their times and events, as for `fit`.
        sample_weight : array-like of shape (n_samples,), default=None
            Non-negative row weights. A pair has the product of its two.
        offset : float or array-like of shape (n_samples,), default=None
            A known term that is added to the log risk `X w`.

        Returns
        -------
        float
            Among the pairs in which one sample is known to outlive the other, the share in which
            it has the lower risk. Tied risks count half.
        """
        risk, y = self.predict(X, offset), read_survival(y)
        check_consistent_length(risk, y)
        return concordance(y, risk, read_sample_weight(sample_weight, len(y)))

    def _export(self) -> Any:
        return exported(self, LinearRegression(fit_intercept=False))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags
