"""A fold's held-out rows, over all ranks, as a classifier's scorer needs them."""

from __future__ import annotations

from inspect import signature
from typing import Any

import numpy as np
from sklearn import metrics

from ...solver.spec import Array, State
from ..data.labels import Labels
from ..data.products import multiply
from ..fitting.session import Session

#: Scorers of probabilities: each one's metric, and whether more of that is better.
_OF_PROBABILITIES = {
    "neg_log_loss": ("log_loss", False),
    "neg_brier_score": ("brier_score_loss", False),
    "d2_log_loss_score": ("d2_log_loss_score", True),
    "d2_brier_score": ("d2_brier_score", True),
}


def knowing_classes(scoring: Any, classes: Array) -> Any:
    """Return a scorer that is told the classes, which a fold may lack; None if it need not be."""
    if not isinstance(scoring, str) or scoring not in _OF_PROBABILITIES:
        return None
    name, greater_is_better = _OF_PROBABILITIES[scoring]
    metric = getattr(metrics, name)
    told = {"labels": classes} | ({"pos_label": classes[1]} if len(classes) == 2 else {})
    told = {key: told[key] for key in told.keys() & signature(metric).parameters.keys()}
    return metrics.make_scorer(
        metric, greater_is_better=greater_is_better, response_method="predict_proba", **told
    )


class HeldOut:
    """`counts` says how often each of this rank's rows is held out. Collective."""

    def __init__(
        self, session: Session, labels: Labels, counts: Array, metadata: dict[str, Any]
    ) -> None:
        self._data, self._classes = session.data, labels.classes
        rows = np.repeat(np.arange(len(counts)), counts.astype(np.intp))
        self._X = session.X[rows]
        self._y = labels.classes[self._joined(labels.codes[rows].astype(np.int64))]
        self._metadata = {
            name: self._joined(np.asarray(value)[rows]) if _per_row(value, len(counts)) else value
            for name, value in sorted(metadata.items())
        }

    def _joined(self, values: Array) -> Array:
        comm = self._data.sample_comm
        if values.dtype.kind not in "fi":
            return np.concatenate(comm.collect(values))
        return comm.concatenate(values.ravel()).reshape(-1, *values.shape[1:])

    def score(self, scorer: Any, model: Any, state: State) -> float:
        """Score `model`, once it has been given these coefficients. All ranks get rank 0's."""
        comm, X = self._data.comm, self._X
        coef, intercept = np.atleast_2d(state.coef), np.atleast_1d(state.intercept)
        if self._data.partition != "replicated":
            # No rank has X, so the linear scores take its place, and the model passes them on.
            if self._data.partition == "features":
                first = sum(comm.collect(X.shape[1])[: comm.rank])
                X = comm.sum(
                    np.ascontiguousarray(multiply(X, coef[:, first : first + X.shape[1]].T))
                )
            else:
                X = self._joined(multiply(X, coef.T))
            coef = np.eye(len(coef))
        model.classes_, model.coef_, model.intercept_ = self._classes, coef, intercept
        model.n_features_in_ = coef.shape[1]
        score = scorer(model, X, self._y, **self._metadata) if comm.rank == 0 else 0.0
        return float(comm.collect(score)[0])


def _per_row(value: Any, n_rows: int) -> bool:
    return np.ndim(value) > 0 and len(value) == n_rows
