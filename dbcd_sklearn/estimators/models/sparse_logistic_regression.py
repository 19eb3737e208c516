"""Logistic regression under the L1 and elastic-net penalties."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy.special import log_expit, log_softmax

from ...solver.spec import Array
from ..arguments import POSITIVE_OR_INFINITE, Rule
from ..base import NamedPenalty
from ..classifier import TOL_ENTRY, LinearClassifier
from ..docstrings import documented
from ..export import exported, logistic_counterpart, one_against_rest
from ..fitting.session import Session
from ..fitting.statement import Statement
from ..log_odds import LogOddsClassifier, for_two_classes


@documented(
    C=("float", "Weight of the loss against the penalty. `np.inf` means no penalty."),
    tol=TOL_ENTRY,
)
class SparseLogisticRegression(NamedPenalty, LogOddsClassifier):
    """Logistic regression with a sparse penalty; one-vs-rest for more than two classes.

    For labels `y_i` of +1 and -1, minimises::

        C * sum_i log(1 + exp(-y_i (x_i . w + b)))
            + l1_ratio * ||w||_1 + (1 - l1_ratio) * ||w||^2 / 2

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The sorted labels, over all ranks.
    coef_ : ndarray of shape (1, n_features) or (n_classes, n_features)
        The coefficients `w`.
    intercept_ : ndarray of shape (1,) or (n_classes,)
        The intercept `b`.
    n_iter_ : ndarray of shape (1,) or (n_classes,)
        Passes' worth of work for each model.
    {attributes}

    Examples
    --------
    >>> from dbcd_sklearn import SparseLogisticRegression
    >>> X, y = [[-2.0], [-1.0], [1.0], [2.0]], [0, 0, 1, 1]
    >>> SparseLogisticRegression(tol=1e-10).fit(X, y).predict_proba([[0.0]]).round(2)
    array([[0.5, 0.5]])
    """

    __module__ = "dbcd_sklearn"

    _loss = "logistic"
    _rules: ClassVar[Mapping[str, Rule]] = {**LinearClassifier._rules, "C": POSITIVE_OR_INFINITE}

    def __init__(
        self,
        C: float = 1.0,
        l1_ratio: float = 1.0,
        *,
        fit_intercept: bool = True,
        class_weight: Any = None,
        tol: float = 1e-4,
        max_iter: int | None = 10000,
        warm_start: bool = False,
        random_state: Any = None,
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
        self.C = C
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.class_weight = class_weight
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.random_state = random_state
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

    def _export(self) -> Any:
        blank = logistic_counterpart(self, float(self.C), float(self.l1_ratio))
        if len(self.classes_) == 2 and not self._label_matrix:
            return exported(self, blank, (0, 1), class_weight=self.class_weight)
        return one_against_rest(self, blank, self._each_class())

    def _statement(self, session: Session, **options: Any) -> Statement:
        return for_two_classes(session, super()._statement(session, **options))

    def _log_probabilities(self, scores: Array) -> Array:
        if scores.ndim == 1:
            return log_expit(np.column_stack([-scores, scores]))
        return log_expit(scores) if self._label_matrix else log_softmax(log_expit(scores), axis=1)
