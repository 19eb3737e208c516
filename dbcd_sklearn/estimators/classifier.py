"""What the classifiers share: one-vs-rest problems, their weights, and prediction."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, TypeVar

import numpy as np
from scipy import sparse
from sklearn.base import ClassifierMixin
from sklearn.utils.validation import check_is_fitted

from ..solver.spec import Array, Problem, Record, Solution, State
from .arguments import RULES, Rule, at_least, optional
from .base import LinearModel, fit_models, strength_of
from .labels import Labels, find_classes, read_labels
from .products import as_csr
from .session import Session
from .tasks import Task

Self = TypeVar("Self", bound="LinearClassifier")

TOL_ENTRY = ("float", "Stop when the duality gap is at most `tol` times the objective.")
#: The score at which a logistic probability rounds to 1.
CERTAIN = 37.0


def _one_sided(session: Session, side: float, weight: float) -> Solution:
    """The logistic model of rows whose weight all lies on one side.

    Its objective falls to zero as the free intercept grows, so there is no optimum to solve for.
    """
    objective = float(weight * np.exp(-CERTAIN))
    state = State(np.zeros(session.data.n_features), side * CERTAIN)
    history = [Record(0.0, objective, objective, 0.0, 0, 0)]
    method = session.settings.step
    return Solution(state, objective, objective, "converged", 0, method, 0, None, history)


class LinearClassifier(ClassifierMixin, LinearModel):
    """One linear model for two classes; for more, one for each class against the rest."""

    _rules: ClassVar[Mapping[str, Rule]] = {**RULES, "max_iter": optional(at_least(0))}
    _read_y = staticmethod(read_labels)

    classes_: Array
    #: Where in `classes_` those of no weight are.
    _weightless: Array = np.empty(0, dtype=np.intp)

    def fit(self: Self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. Under MPI every rank calls this, and ends with the whole model.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Training data. It is never written to.
        y : array-like of shape (n_samples,)
            Class labels.
        sample_weight : float or array-like of shape (n_samples,), default=None
            Non-negative row weights. A whole weight acts like that many copies of the row.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        self._fit(X, y, sample_weight)
        return self

    def _class_factors(self, labels: Labels, positive: int) -> Array | None:
        """Return the weight of each class in the problem of class `positive`."""
        return labels.weights

    def _problems(
        self, session: Session, model: Problem
    ) -> tuple[Labels, list[Callable[[], Problem]]]:
        """Return the classes, and a function that states the problem of each model."""
        arguments, sample_weight = session.arguments, session.sample_weight
        labels = find_classes(
            session.y, sample_weight, arguments["class_weight"], session.data.sample_comm
        )
        classes = labels.classes
        positives = [1] if len(classes) == 2 else range(len(classes))
        moment_weight = None
        if model.standardize and labels.weights is not None:
            moment_weight = np.ones(len(session.y)) if sample_weight is None else sample_weight

        def against_rest(positive: int) -> Problem:
            signs = (labels.codes == positive).astype(np.float64)
            signs += signs
            signs -= 1.0
            weight = sample_weight
            factors = self._class_factors(labels, positive)
            if factors is not None:
                weight = factors[labels.codes] if weight is None else factors[labels.codes] * weight
            return replace(model, y=signs, sample_weight=weight, moment_weight=moment_weight)

        return labels, [partial(against_rest, k) for k in positives]

    def _first_problem(self, session: Session) -> tuple[Problem, float]:
        return self._problems(session, self._problem(session))[1][0](), strength_of(session)

    def _solve(self, session: Session, **options: Any) -> dict[str, Any]:
        fitted, solutions = self._fit_classes(session)
        fitted["n_iter_"] = np.array([solution.n_iter for solution in solutions])
        return fitted

    def _fit_classes(self, session: Session) -> tuple[dict[str, Any], list[Solution]]:
        """Return the fitted attributes, but for `n_iter_`, and the solutions."""
        model = self._problem(session)
        found, problems = self._problems(session, model)
        classes = found.classes

        def describe(states: Sequence[State]) -> dict[str, Any]:
            return {
                "classes_": classes,
                "_weightless": np.flatnonzero(found.totals == 0),
                "coef_": np.array([state.coef for state in states]),
                "intercept_": np.array([state.intercept for state in states], dtype=np.float64),
            }

        strengths = [strength_of(session)]
        labels = [f"class {name}" for name in classes.tolist()] if len(problems) > 1 else [""]
        starts = self._warm_starts(session, len(problems))
        known: list[Any] = [None] * len(problems)
        if model.fit_intercept and model.intercept_scaling is None:
            for k, positive in enumerate([1] if len(classes) == 2 else range(len(classes))):
                if not found.totals[positive] or np.count_nonzero(found.totals) == 1:
                    side = 1.0 if found.totals[positive] else -1.0
                    cost = strengths[0] if strengths[0] < np.inf else 1.0
                    known[k] = [_one_sided(session, side, cost * found.totals.sum())]
        tasks = [
            Task(labels[k], problem, strengths, starts[k], known=known[k])
            for k, problem in enumerate(problems)
        ]
        return fit_models(session, tasks, session.settings, describe)

    def decision_function(self, X: Any) -> Array:
        """Score samples. Under MPI this involves no other rank.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Samples, with all the features of the model.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_classes)
            A score per class. With two classes there is one, and above zero means `classes_[1]`.
        """
        scores = self._scores(X)
        return scores[:, 0] if scores.ndim == 2 and scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> Array:
        """Classify samples. Under MPI this involves no other rank.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Samples, with all the features of the model.

        Returns
        -------
        ndarray of shape (n_samples,)
            The class of highest score, among those that had weight in the fit.
        """
        scores = self.decision_function(X)
        if scores.ndim == 2:
            scores[:, self._weightless] = -np.inf
        return self.classes_[(scores > 0).astype(np.intp) if scores.ndim == 1 else scores.argmax(1)]

    def sparsify(self: Self) -> Self:
        """Store `coef_` in CSR format, which makes a model with few non-zeros smaller.

        Returns
        -------
        self : object
            This estimator.
        """
        check_is_fitted(self)
        self.coef_ = as_csr(self.coef_)
        return self

    def densify(self: Self) -> Self:
        """Store `coef_` as a dense array, as `fit` leaves it.

        Returns
        -------
        self : object
            This estimator.
        """
        check_is_fitted(self)
        if sparse.issparse(self.coef_):
            self.coef_ = self.coef_.toarray()
        return self
