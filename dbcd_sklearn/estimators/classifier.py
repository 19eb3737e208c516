"""What the classifiers share: one-vs-rest problems, their weights, and prediction."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, TypeVar

import numpy as np
from scipy import sparse
from sklearn.base import ClassifierMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from ..matrices.missing import refuse_masked
from ..solver.spec import Array, Problem, Solution, State
from .arguments import RULES, Rule, at_least, optional
from .base import LinearModel
from .data.labels import Labels, find_classes, places_in, read_labels_or_matrix, weigh_classes
from .data.products import as_csr
from .fitting.session import Session
from .fitting.statement import Statement

Self = TypeVar("Self", bound="LinearClassifier")

#: A term that outweighs any score, and is finite in float32 too.
_OVERWHELMING = 1e30

TOL_ENTRY = ("float", "Stop when the duality gap is at most `tol` times the objective.")


class LinearClassifier(ClassifierMixin, LinearModel):
    """One linear model for two classes; for more, one for each class against the rest."""

    _rules: ClassVar[Mapping[str, Rule]] = {**RULES, "max_iter": optional(at_least(0))}
    _read_y = staticmethod(read_labels_or_matrix)

    classes_: Array
    #: Where in `classes_` those of no weight are. For a matrix of labels, where they are among
    #: each label's 0 and 1, laid end to end.
    _weightless: Array = np.empty(0, dtype=np.intp)
    #: How y was stored, "dense" or "sparse", if it was a matrix of labels.
    _label_matrix: str | None = None

    def fit(self: Self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. Under MPI every rank calls this, and ends with the whole model.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Training data. It is never written to.
        y : array-like of shape (n_samples,) or (n_samples, n_labels)
            Class labels. All classifiers but `LogisticRegression` also take a dense or sparse
            matrix of 0 and 1, and fit a model for each of its columns.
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
    ) -> tuple[dict[str, Any], list[Callable[[], Problem]]]:
        """Return the attributes that describe y, and a function that states each model."""
        y, sample_weight = session.y, session.sample_weight
        weighing = sample_weight, session.arguments["class_weight"], session.data.sample_comm

        def against_rest(labels: Labels, positive: int) -> Problem:
            signs = (labels.codes == positive).astype(np.float64)
            signs += signs
            signs -= 1.0
            weight, moment_weight = sample_weight, None
            factors = self._class_factors(labels, positive)
            if factors is not None:
                weight = factors[labels.codes] if weight is None else factors[labels.codes] * weight
                if model.standardize:
                    moment_weight = np.ones(len(y)) if sample_weight is None else sample_weight
            return replace(model, y=signs, sample_weight=weight, moment_weight=moment_weight)

        if y.ndim == 2:
            columns = [weigh_classes(np.arange(2), column, *weighing) for column in y.T]
            weightless = np.flatnonzero([labels.totals == 0 for labels in columns])
            found = {"classes_": np.arange(y.shape[1]), "_weightless": weightless}
            return found, [partial(against_rest, labels, 1) for labels in columns]
        labels = find_classes(y, *weighing)
        positives = [1] if len(labels.classes) == 2 else range(len(labels.classes))
        return labels.attributes(), [partial(against_rest, labels, k) for k in positives]

    def _report(self, session: Session, solutions: Sequence[Solution]) -> dict[str, Any]:
        return {"n_iter_": np.array([solution.n_iter for solution in solutions])}

    def _statement(self, session: Session, **options: Any) -> Statement:
        model = self._problem(session)
        found, problems = self._problems(session, model)
        session.data.n_problems = len(problems)
        classes, found["_label_matrix"] = found["classes_"], None
        if session.y.ndim == 2:
            found["_label_matrix"] = (
                "sparse" if any(session.data.comm.collect(session.sparse_y)) else "dense"
            )

        def describe(states: Sequence[State]) -> dict[str, Any]:
            coefs = [state.coef for state in states]
            return {
                **found,
                "coef_": np.array(coefs) if coefs[1:] else coefs[0][None],
                "intercept_": np.array([state.intercept for state in states], dtype=np.float64),
            }

        def targets(y: Array) -> Sequence[Array]:
            marks = (
                y.T if y.ndim == 2 else places_in(classes, y) == np.arange(len(classes))[:, None]
            )
            return [2.0 * row - 1 for row in marks[-len(problems) :]]

        labels = [f"class {name}" for name in classes.tolist()] if len(problems) > 1 else [""]
        return Statement(model, problems, session.settings, describe, labels, targets)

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
        ndarray of shape (n_samples,) or (n_samples, n_labels)
            The class of highest score, among those that had weight in the fit. After a matrix of
            labels, a matrix of 0 and 1, which is sparse if that was.
        """
        return self._classes_of(self.decision_function(X))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Compute the accuracy. Under MPI this involves no other rank.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Samples, with all the features of the model.
        y : array-like of shape (n_samples,) or (n_samples, n_labels)
            Their labels.
        sample_weight : array-like of shape (n_samples,), default=None
            Non-negative row weights.

        Returns
        -------
        float
            The share of the samples that `predict` gets right.
        """
        refuse_masked(y=y, sample_weight=sample_weight)
        return float(super().score(X, y, sample_weight))

    def _barriers(self) -> Array:
        """Return the term for each score that keeps the classes of no weight from winning."""
        barred = np.zeros(len(self.classes_) * (2 if self._label_matrix else 1), dtype=np.float32)
        barred[self._weightless] = _OVERWHELMING
        return barred[::2] - barred[1::2] if self._label_matrix or len(barred) == 2 else -barred

    def _barred(self, scores: Array) -> Array:
        """Return the scores from which classes and probabilities follow."""
        return scores + self._barriers() if len(self._weightless) else scores

    def _exportable(self) -> LinearModel:
        return self._shifted(self._barriers()) if len(self._weightless) else self

    def _classes_of(self, scores: Array) -> Array:
        scores = self._barred(scores)
        if self._label_matrix:
            marks = (scores > 0).astype(np.int64)
            return as_csr(marks) if self._label_matrix == "sparse" else marks
        return self.classes_[(scores > 0).astype(np.intp) if scores.ndim == 1 else scores.argmax(1)]

    def _each_class(self) -> Any:
        """Return a y of the kind that was fitted, in which each class or label occurs once."""
        if not self._label_matrix:
            return self.classes_
        marks = np.eye(len(self.classes_), dtype=np.int64)
        return as_csr(marks) if self._label_matrix == "sparse" else marks

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags

    def sparsify(self: Self) -> Self:
        """Store `coef_` in CSR format, which makes a model with few non-zeros smaller.

        Returns
        -------
        self : object
            This estimator.
        """
        check_is_fitted(self)
        self.coef_ = as_csr(self.coef_ if self.coef_.ndim == 2 else self.coef_[None])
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
