"""The linear support vector machine."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn import svm

from ...solver.spec import Array, Problem, Solution
from ..arguments import ArgumentError
from ..classifier import TOL_ENTRY, LinearClassifier
from ..data.labels import Labels
from ..docstrings import documented
from ..export import exported, one_against_rest
from ..fitting.session import Session


@documented(
    penalty=('{"l2", "l1"}', '"l1" gives sparse coefficients, and needs the squared hinge.'),
    loss=('{"squared_hinge", "hinge"}', "`max(0, 1 - margin)`, squared or not."),
    dual=(
        '"auto" or bool',
        "Whether the blocks are samples (the dual problem) or features. The plain hinge has no "
        'False, and the L1 penalty no True. "auto" lets the solver choose. This picks '
        "the first method, which may hand over to another.",
    ),
    tol=TOL_ENTRY,
    multi_class=('{"ovr"}', "One model for each class against the rest."),
    fit_intercept=("bool", "Whether to fit an intercept. It is penalised like a coefficient."),
    intercept_scaling=(
        "float",
        "The value `s` of the constant feature that carries the intercept. Larger values "
        "penalise the intercept less.",
    ),
    class_weight=(
        'dict, "balanced" or None',
        'A factor on `C` for each class; "balanced" makes it inverse to the class\'s total weight. '
        "With more than two classes it applies only in that class's own model, as in scikit-learn.",
    ),
    penalty_weights=(
        "array-like of shape (n_features,) or None",
        "A non-negative factor on each feature's L1 penalty. Zero leaves it free.",
    ),
)
class LinearSVC(LinearClassifier):
    """Linear support vector classification.

    For labels `y_i` of +1 and -1, minimises::

        C * sum_i loss(y_i (x_i . w + b)) + penalty(w, b / s)

    where the penalty is half the squared L2 norm, or the L1 norm.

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
        The intercept `b`, or the number 0.0 if none is fitted.
    n_iter_ : int
        Passes' worth of work for the class that took most.
    {attributes}

    Examples
    --------
    >>> from dbcd_sklearn import LinearSVC
    >>> model = LinearSVC(random_state=0).fit([[-2.0], [-1.0], [1.0], [2.0]], [0, 0, 1, 1])
    >>> model.predict([[-0.5], [3.0]])
    array([0, 1])
    """

    __module__ = "dbcd_sklearn"

    def __init__(
        self,
        penalty: str = "l2",
        loss: str = "squared_hinge",
        *,
        dual: str | bool = "auto",
        tol: float = 1e-4,
        C: float = 1.0,
        multi_class: str = "ovr",
        fit_intercept: bool = True,
        intercept_scaling: float = 1,
        class_weight: Any = None,
        random_state: Any = None,
        max_iter: int | None = 10000,
        warm_start: bool = False,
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
        self.penalty = penalty
        self.loss = loss
        self.dual = dual
        self.tol = tol
        self.C = C
        self.multi_class = multi_class
        self.fit_intercept = fit_intercept
        self.intercept_scaling = intercept_scaling
        self.class_weight = class_weight
        self.random_state = random_state
        self.max_iter = max_iter
        self.warm_start = warm_start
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
        self._check_combination()
        scaling = float(self.intercept_scaling) if self.fit_intercept else None
        l1_ratio = float(self.penalty == "l1")
        return session.problem(str(self.loss), l1_ratio=l1_ratio, intercept_scaling=scaling)

    def _report(self, session: Session, solutions: Sequence[Solution]) -> dict[str, Any]:
        fitted: dict[str, Any] = {"n_iter_": max(solution.n_iter for solution in solutions)}
        if not self.fit_intercept:
            fitted["intercept_"] = 0.0
        if self.warm_start:
            fitted["_duals"] = [solution.state.dual for solution in solutions]
        return fitted

    def _export(self) -> Any:
        names = ("penalty", "loss", "C", "fit_intercept", "intercept_scaling")
        blank = svm.LinearSVC(**{name: getattr(self, name) for name in names})
        if self._label_matrix:
            return one_against_rest(self, blank, self._each_class())
        return exported(self, blank, (0, 1), class_weight=self.class_weight)

    def _class_factors(self, labels: Labels, positive: int) -> Array | None:
        if labels.weights is None or len(labels.classes) == 2:
            return labels.weights
        return np.where(np.arange(len(labels.classes)) == positive, labels.weights, 1.0)

    def _check_combination(self) -> None:
        dual = None if isinstance(self.dual, str) else bool(self.dual)
        if self.penalty == "l1" and self.loss == "hinge":
            reason = "The L1 penalty needs loss='squared_hinge'."
        elif self.penalty == "l1" and dual is True:
            reason = "The L1 penalty is solved in the primal only."
        elif self.loss == "hinge" and dual is False:
            reason = "As in scikit-learn, the plain hinge takes no dual=False."
        elif self.penalty == "l2" and self.penalty_weights is not None:
            reason = "penalty_weights needs penalty='l1'."
        else:
            return
        raise ArgumentError(
            f"Unsupported set of arguments: penalty={self.penalty!r}, loss={self.loss!r}, "
            f"dual={self.dual!r}. {reason}"
        )
