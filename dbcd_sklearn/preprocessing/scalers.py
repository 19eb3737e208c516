"""Scalers whose statistics cover the rows of all ranks."""

from __future__ import annotations

import warnings
from copy import deepcopy
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from sklearn import preprocessing
from sklearn.utils.validation import validate_data

from ..distributed import Communicator
from ..matrices.missing import refuse_masked
from ..upgrades import set_upgraded_state
from .step import (
    adopt,
    agree_on_columns,
    init_with_backend,
    is_empty_share,
    joined,
    like_empty,
    n_rows_of,
    options_of,
    rows_are_split,
)

S = TypeVar("S")
_EPS = np.finfo(np.float64).eps


class StandardScaler(preprocessing.StandardScaler):
    """scikit-learn's `StandardScaler`, with the means and variances of all ranks' rows.

    It has that class's arguments, attributes and methods, and one more argument.

    Parameters
    ----------
    backend : "mpi" or MPIBackend, default=None
        If given, every rank calls `fit` or `partial_fit` with its own rows, of which there may be
        none. All end with the state of one process that saw all the rows.

    Examples
    --------
    >>> from dbcd_sklearn.preprocessing import StandardScaler
    >>> StandardScaler().fit([[1.0], [3.0]]).mean_
    array([2.])
    """

    __init__ = init_with_backend(preprocessing.StandardScaler)
    __setstate__ = set_upgraded_state

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> StandardScaler:
        """Learn the mean and variance of each column, passing over NaN."""
        if self.backend is None:
            return super().fit(X, y, sample_weight)
        return _learn(self, False, X, y, sample_weight=sample_weight)

    def partial_fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> StandardScaler:
        """Add these rows to those seen so far."""
        if self.backend is None:
            refuse_masked(X=X, sample_weight=sample_weight)
            return super().partial_fit(X, y, sample_weight)
        return _learn(self, hasattr(self, "scale_"), X, y, sample_weight=sample_weight)

    def transform(self, X: Any, copy: bool | None = None) -> Any:
        """Centre and scale. No other rank takes part."""
        if is_empty_share(self, X):
            return like_empty(X, self.n_features_in_)
        return super().transform(X, copy)


class MaxAbsScaler(preprocessing.MaxAbsScaler):
    """scikit-learn's `MaxAbsScaler`, with the largest values in all ranks' rows.

    It has that class's arguments, attributes and methods, and one more argument.

    Parameters
    ----------
    backend : "mpi" or MPIBackend, default=None
        If given, every rank calls `fit` or `partial_fit` with its own rows, of which there may be
        none. All end with the state of one process that saw all the rows.

    Examples
    --------
    >>> from dbcd_sklearn.preprocessing import MaxAbsScaler
    >>> MaxAbsScaler().fit([[1.0], [-3.0]]).scale_
    array([3.])
    """

    __init__ = init_with_backend(preprocessing.MaxAbsScaler)
    __setstate__ = set_upgraded_state

    def fit(self, X: Any, y: Any = None) -> MaxAbsScaler:
        """Learn the largest magnitude in each column, passing over NaN."""
        if self.backend is None:
            return super().fit(X, y)
        return _learn(self, False, X, y)

    def partial_fit(self, X: Any, y: Any = None) -> MaxAbsScaler:
        """Add these rows to those seen so far."""
        if self.backend is None:
            refuse_masked(X=X)
            return super().partial_fit(X, y)
        return _learn(self, hasattr(self, "scale_"), X, y)

    def transform(self, X: Any) -> Any:
        """Scale. No other rank takes part."""
        if is_empty_share(self, X):
            return like_empty(X, self.n_features_in_)
        return super().transform(X)


def _learn(step: S, resume: bool, X: Any, y: Any, **weights: Any) -> S:
    """Fit a scaler on the rows of all ranks. To `resume` is to go on from what it has learnt."""
    is_standard = isinstance(step, StandardScaler)
    plain = preprocessing.StandardScaler if is_standard else preprocessing.MaxAbsScaler
    with joined(step) as comm:
        local, merged = plain(**options_of(step)), plain(**options_of(step))
        if resume:
            vars(merged).update(deepcopy({k: v for k, v in vars(step).items() if k.endswith("_")}))
        if not rows_are_split(step, comm, X, y, *weights.values()):
            merged.partial_fit(X, y, **weights)
        else:
            # The stand-ins that this rank adds: on one rank for the past, and for its own rows.
            parts = [merged] * (resume and comm.rank == 0)
            if n_rows_of(X) != 0 and all(w is None or np.any(w) for w in weights.values()):
                with warnings.catch_warnings():
                    # A column that is all NaN here may have values on another rank.
                    warnings.simplefilter("ignore", RuntimeWarning)
                    parts.append(local.fit(X, **weights))
                if resume:
                    validate_data(step, X, reset=False, skip_check_array=True)
            merged = agree_on_columns(comm, parts[0] if parts else None)
            (_merge_moments if is_standard else _merge_maxima)(merged, parts, comm)
    adopt(step, merged)
    return step


def _merge_moments(merged: Any, parts: list[Any], comm: Communicator) -> None:
    width = merged.n_features_in_
    counts = [np.broadcast_to(part.n_samples_seen_, width).astype(np.float64) for part in parts]
    seen = comm.sum(sum(counts, np.zeros(width)))

    def average(values: list[NDArray[Any]]) -> NDArray[Any]:
        total = np.zeros(width)
        with np.errstate(invalid="ignore"):
            for count, value in zip(counts, values, strict=True):
                total += np.where(count > 0, count / seen * value, 0)
        return np.where(seen > 0, comm.sum(total), np.nan)

    whole = all(comm.collect(all(np.asarray(p.n_samples_seen_).dtype.kind == "i" for p in parts)))
    n_seen = seen.astype(np.int64) if whole else seen
    merged.n_samples_seen_ = n_seen[0] if np.ptp(seen) == 0 else n_seen
    if merged.mean_ is None:
        return
    rough = average([part.mean_ for part in parts])
    # The second pass removes the first one's rounding, so that a constant column has no variance.
    merged.mean_ = mean = rough + average([part.mean_ - rough for part in parts])
    if merged.var_ is not None:
        merged.var_ = variance = average([p.var_ + (p.mean_ - mean) ** 2 for p in parts])
        # As in scikit-learn, a variance within the error bound of its own sum counts as none.
        constant = variance <= seen * _EPS * variance + (seen * _EPS * mean) ** 2
        merged.scale_ = np.where(constant, 1.0, np.sqrt(variance))


def _merge_maxima(merged: Any, parts: list[Any], comm: Communicator) -> None:
    largest = np.full(merged.n_features_in_, -1.0)
    for part in parts:
        largest = np.fmax(largest, part.max_abs_)
    comm.max(largest)
    shares = comm.collect([(part.n_samples_seen_, part.max_abs_.dtype) for part in parts])
    counts, dtypes = zip(*(pair for share in shares for pair in share), strict=True)
    row = np.where(largest < 0, np.nan, largest).astype(np.result_type(*dtypes))
    names = getattr(merged, "feature_names_in_", None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        merged.fit(row[np.newaxis])
    merged.n_samples_seen_ = sum(counts)
    if names is not None:
        merged.feature_names_in_ = names
