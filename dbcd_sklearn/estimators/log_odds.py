"""What the logistic classifiers share: an offset on the log odds of two classes."""

from __future__ import annotations

from typing import Any, ClassVar, TypeVar

import numpy as np
from sklearn.metrics import accuracy_score

from ..matrices.missing import refuse_masked
from ..solver.spec import Array
from .classifier import LinearClassifier
from .fitting.session import Session
from .fitting.statement import Statement
from .offsets import OffsetModel

Self = TypeVar("Self", bound="LogOddsClassifier")


def for_two_classes(session: Session, statement: Statement) -> Statement:
    """Return the statement, unless it has several scores and an option that needs one."""
    given = {"offset needs": session.offset, "Bounds need": statement.common.bounds}
    for words, value in given.items():
        if value is not None and statement.n_outputs > 1:
            raise ValueError(
                f"{words} two classes, but y has {statement.n_outputs} classes or labels."
            )
    return statement


class LogOddsClassifier(LinearClassifier, OffsetModel):
    """A classifier whose scores are log odds."""

    __metadata_request__decision_function: ClassVar = {"offset": True}
    __metadata_request__predict_log_proba: ClassVar = {"offset": True}
    __metadata_request__predict_proba: ClassVar = {"offset": True}

    #: A subclass turns the scores of `decision_function` into those of `predict_log_proba`.
    _log_probabilities: Any

    def fit(self: Self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Self:
        """Fit the model. Under MPI every rank calls this, and ends with the whole model.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Training data. It is never written to.
        y : array-like of shape (n_samples,) or (n_samples, n_labels)
            Class labels. `SparseLogisticRegression` also takes a dense or sparse matrix of 0 and
            1, and fits a model for each of its columns.
        sample_weight : float or array-like of shape (n_samples,), default=None
            Non-negative row weights. A whole weight acts like that many copies of the row.
        offset : float or array-like of shape (n_samples,), default=None
            For two classes, a known term that is added to the log odds of `classes_[1]`.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        self._fit(X, y, sample_weight, offset)
        return self

    def decision_function(self, X: Any, offset: Any = None) -> Array:
        """Score samples. Under MPI this involves no other rank.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Samples, with all the features of the model.
        offset : float or array-like of shape (n_samples,), default=None
            For two classes, a known term that is added to the log odds of `classes_[1]`.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_classes)
            A score per class. With two classes there is one, and above zero means `classes_[1]`.
        """
        return self._plus_offset(super().decision_function(X), offset)

    def _log_odds(self, X: Any, offset: Any) -> Array:
        return self.decision_function(X) if offset is None else self.decision_function(X, offset)

    def predict(self, X: Any, offset: Any = None) -> Array:
        """Classify samples. Under MPI this involves no other rank.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Samples, with all the features of the model.
        offset : float or array-like of shape (n_samples,), default=None
            For two classes, a known term that is added to the log odds of `classes_[1]`.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_labels)
            The class of highest score, among those that had weight in the fit. After a matrix of
            labels, a matrix of 0 and 1, which is sparse if that was.
        """
        return self._classes_of(self._log_odds(X, offset))

    def predict_log_proba(self, X: Any, offset: Any = None) -> Array:
        """Estimate the logarithm of each class's probability, without underflow.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Samples, with all the features of the model.
        offset : float or array-like of shape (n_samples,), default=None
            For two classes, a known term that is added to the log odds of `classes_[1]`.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
            Log-probabilities, in the order of `classes_`.
        """
        return self._log_probabilities(self._barred(self._log_odds(X, offset)))

    def predict_proba(self, X: Any, offset: Any = None) -> Array:
        """Estimate each class's probability. They sum to 1, unless y was a matrix of labels.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Samples, with all the features of the model.
        offset : float or array-like of shape (n_samples,), default=None
            For two classes, a known term that is added to the log odds of `classes_[1]`.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
            Probabilities, in the order of `classes_`.
        """
        logs = self.predict_log_proba(X) if offset is None else self.predict_log_proba(X, offset)
        return np.exp(logs)

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """Compute the accuracy. Under MPI this involves no other rank.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Samples, with all the features of the model.
        y : array-like of shape (n_samples,) or (n_samples, n_labels)
            Their labels.
        sample_weight : array-like of shape (n_samples,), default=None
            Non-negative row weights.
        offset : float or array-like of shape (n_samples,), default=None
            For two classes, a known term that is added to the log odds of `classes_[1]`.

        Returns
        -------
        float
            The share of the samples that `predict` gets right.
        """
        refuse_masked(y=y, sample_weight=sample_weight)
        predicted = self.predict(X) if offset is None else self.predict(X, offset)
        return float(accuracy_score(y, predicted, sample_weight=sample_weight))
