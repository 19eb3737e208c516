"""Bring the caller's arrays into the form that the solver reads, without changing them.

Input that is already in that form passes untouched: scikit-learn's general checks would cost more
than a tiny fit. X is read by `matrices.conversion`.
"""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, column_or_1d, validate_data

from ...matrices.missing import refuse_missing
from ...solver.spec import Array


def read_feature_names(X: Any) -> Array | None:
    """Return the column names that scikit-learn would record for X, if any."""
    if isinstance(X, np.ndarray) or sparse.issparse(X):
        return None
    # A stand-in takes the names, so that a fit that fails leaves the estimator as it was.
    recorder = BaseEstimator()
    validate_data(recorder, X, skip_check_array=True)
    return getattr(recorder, "feature_names_in_", None)


def read_floats(values: Any, name: str) -> Array:
    """Return finite numbers as a contiguous float64 array of the same shape."""
    if not (type(values) is np.ndarray and values.dtype.kind in "fiub"):
        refuse_missing(values, name)
        try:
            values = check_array(
                values,
                dtype=np.float64,
                ensure_2d=False,
                ensure_all_finite=False,
                ensure_min_samples=0,
                input_name=name,
            )
        except ValueError as error:
            raise ValueError(f"{name} must be an array of real numbers: {error}") from error
    values = np.ascontiguousarray(values, dtype=np.float64)
    if not np.isfinite(values).all():
        raise ValueError(
            f"Input {name} contains {'NaN' if np.isnan(values).any() else 'infinity'}."
        )
    return values if values.flags.aligned else values.copy()


def read_targets(y: Any) -> Array:
    """Return regression targets, of one or two dimensions."""
    y = read_floats(y, "y")
    if y.ndim > 2 or 0 in y.shape[1:]:
        raise ValueError(f"y must be a vector, or a column per target; its shape is {y.shape}.")
    return y


def read_one_target(y: Any) -> Array:
    """Return a single regression target as a vector."""
    y = read_targets(y)
    if y.ndim == 2 and y.shape[1] > 1:
        raise ValueError(f"Multi-task models are not supported, and y has {y.shape[1]} columns.")
    return y if y.ndim == 1 else column_or_1d(y, warn=True)


def read_weights(weights: Any, name: str, length: int, unit: str) -> Array:
    """Return one non-negative weight per `unit`."""
    weights = read_floats(weights, name)
    if weights.shape != (length,):
        raise ValueError(
            f"{name} must have one entry per {unit}, so shape ({length},), not {weights.shape}."
        )
    if length and weights.min() < 0:
        raise ValueError(f"{name} must not be negative; its smallest entry is {weights.min()}.")
    return weights


def read_sample_weight(sample_weight: Any, n_rows: int) -> Array | None:
    """Return a weight per row, or None for no weights. A number is every row's weight."""
    if sample_weight is None:
        return None
    if isinstance(sample_weight, Real):
        sample_weight = np.full(n_rows, float(sample_weight))
    if getattr(sample_weight, "ndim", 1) > 1:
        raise ValueError(
            "Sample weights must be 1D array or scalar: sample_weight must have one entry per "
            f"sample, so shape ({n_rows},), not {sample_weight.shape}."
        )
    return read_weights(sample_weight, "sample_weight", n_rows, "sample")


def read_offset(offset: Any, n_rows: int) -> Array | None:
    """Return a finite offset per row, or None for none. A number is every row's offset."""
    if offset is None:
        return None
    offset = read_floats(np.full(n_rows, offset) if isinstance(offset, Real) else offset, "offset")
    if offset.shape != (n_rows,):
        raise ValueError(
            f"offset must have one entry per sample, so shape ({n_rows},), not {offset.shape}."
        )
    return offset


def with_offset(scores: Array, offset: Any) -> Array:
    """Return a model's linear scores plus the caller's offset, in the dtype that they have."""
    if offset is None:
        return scores
    if scores.ndim > 1:
        raise ValueError(f"offset needs a model with one score, but this has {scores.shape[1]}.")
    return (scores + read_offset(offset, len(scores))).astype(scores.dtype, copy=False)
