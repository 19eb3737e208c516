"""Bring the caller's arrays into the form that the solver reads, without changing them.

Input that is already in that form passes untouched: scikit-learn's general checks would cost more
than a tiny fit, and a pass over a large X. The values of X are checked by the solver's own pass.
"""

from __future__ import annotations

import copy
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, column_or_1d, validate_data

from ...solver.spec import Array

_FLOATS = (np.dtype(np.float64), np.dtype(np.float32))
_INDICES = (np.dtype(np.int32), np.dtype(np.int64))


def read_matrix(X: Any, may_be_empty: bool = False) -> Any:
    """Return X as a contiguous array, CSR or CSC, of float32 or float64."""
    if type(X) is not np.ndarray and hasattr(X, "columns") and hasattr(X, "iloc"):
        X = _unwrap_sparse_frame(X)
    if type(X) is not np.ndarray and sparse.issparse(X):
        X = _read_sparse(X)
        if not may_be_empty and 0 in X.shape:
            raise ValueError(f"X must have at least one row and column; its shape is {X.shape}.")
        return X
    if not (type(X) is np.ndarray and X.ndim == 2 and X.size and X.dtype in _FLOATS):
        least = 0 if may_be_empty else 1
        X = check_array(
            # A data frame without columns has no dtype for check_array to go by.
            np.asarray(X) if getattr(X, "size", None) == 0 else X,
            dtype=[np.float64, np.float32],
            ensure_all_finite=False,
            ensure_min_samples=least,
            ensure_min_features=least,
            input_name="X",
        )
    flags = X.flags
    return X if flags.forc and flags.aligned else X.copy(order="K")


def _unwrap_sparse_frame(frame: Any) -> Any:
    """Return the matrix of a pandas frame whose columns are all sparse, and any other as it is."""
    dtypes = set(frame.dtypes)
    if not frame.size or not all(hasattr(dtype, "fill_value") for dtype in dtypes):
        return frame
    # A sparse column may leave out another value than zero, such as NaN.
    if all(dtype.kind in "fiub" and np.array_equal(dtype.fill_value, 0) for dtype in dtypes):
        return frame.sparse.to_coo().tocsc()
    return frame.sparse.to_dense()


def _read_sparse(X: Any) -> Any:
    if X.ndim != 2:
        raise ValueError(f"X must have two dimensions; its shape is {X.shape}. Reshape your data.")
    if X.dtype.kind not in "fiub":
        raise ValueError(f"X must hold real numbers, not {X.dtype}.")
    if X.format not in ("csr", "csc"):
        _check_convertible(X)
        X = X.tocsr()
    if X.indices.dtype.kind not in "iu" or X.indptr.dtype.kind not in "iu":
        raise ValueError("The indices of a sparse X must be integers.")
    value_type = X.data.dtype if X.data.dtype in _FLOATS else _FLOATS[0]
    matching = X.indices.dtype == X.indptr.dtype and X.indices.dtype in _INDICES
    index_type = X.indices.dtype if matching else _INDICES[1]
    # SciPy's astype would sum the caller's duplicates in place, and trust the indices to do so.
    result = X
    for name, dtype in (("data", value_type), ("indices", index_type), ("indptr", index_type)):
        part = getattr(X, name)
        if part.dtype != dtype or not (part.flags.c_contiguous and part.flags.aligned):
            result = copy.copy(result)
            setattr(result, name, np.array(part, dtype=dtype))
    return result


def _check_convertible(X: Any) -> None:
    """Refuse the structures that would make SciPy's conversion to CSR leave its buffers."""
    if X.format == "coo":
        for index, length in zip((X.row, X.col), X.shape, strict=True):
            if index.shape != X.data.shape:
                raise ValueError("The indices and values of the sparse X differ in length.")
            if index.size and not 0 <= index.min() <= index.max() < length:
                raise ValueError(f"X has a sparse index out of range for its shape {X.shape}.")
    elif X.format == "bsr":
        try:
            copy.copy(X).check_format(full_check=True)
        except ValueError as error:
            raise ValueError(f"X has a sparse index out of range: {error}") from None
        if (np.diff(X.indptr) < 0).any():
            raise ValueError("X has a sparse index pointer that decreases.")
    elif X.format == "lil":
        lengths = list(map(len, X.rows))
        if len(lengths) != X.shape[0] or lengths != list(map(len, X.data)):
            raise ValueError("The indices and values of the sparse X differ in length.")
    elif X.format == "dia" and len(X.offsets) != len(X.data):
        raise ValueError("The offsets and values of the sparse X differ in length.")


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
    return read_weights(sample_weight, "sample_weight", n_rows, "sample")
