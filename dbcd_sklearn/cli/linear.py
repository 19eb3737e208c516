"""What `show` and `export` need to know of any linear model."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn.pipeline import Pipeline

from .. import CoxRegressor
from .files import origin_of, parts_of


class Linear(NamedTuple):
    """A model's scores are `features @ coef.T + intercept`, plus the logarithm of any exposure."""

    #: The `TableEncoder` whose features go straight to the estimator, or None.
    encoder: Any
    estimator: Any
    #: A row for each score.
    coef: NDArray[np.float64]
    intercept: NDArray[np.float64]
    exposure: str | None

    @classmethod
    def of(cls, model: Any) -> Linear:
        encoder, estimator = parts_of(model)
        coef = np.atleast_2d(dense_coef(estimator)).astype(np.float64, copy=False)
        intercept = np.broadcast_to(estimator.intercept_, len(coef)).astype(np.float64)
        exposure = origin_of(encoder)["roles"].get("exposure")
        named = encoder.named() if encoder is not None and n_steps(model) == 2 else None
        return cls(named, estimator, coef, intercept, exposure)

    @property
    def has_log_link(self) -> bool:
        """Whether a prediction is the exponential of the score."""
        return bool(getattr(self.estimator, "_log_link", False))

    @property
    def has_factors(self) -> bool:
        """Whether the score is the logarithm of a mean, of odds or of a risk."""
        has_odds = hasattr(self.estimator, "predict_proba")
        return self.has_log_link or has_odds or isinstance(self.estimator, CoxRegressor)


def dense_coef(estimator: Any) -> NDArray[Any]:
    coef = estimator.coef_
    return np.asarray(coef.toarray() if sparse.issparse(coef) else coef)


def n_steps(model: Any) -> int:
    return len(model) if isinstance(model, Pipeline) else 1
