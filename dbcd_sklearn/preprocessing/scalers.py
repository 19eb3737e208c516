"""Scalers whose statistics cover the rows of all ranks."""

from __future__ import annotations

import warnings
from copy import deepcopy
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn import clone, preprocessing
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
        return self._learn(X, y, sample_weight, resume=False)

    def partial_fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> StandardScaler:
        """Add these rows to those seen so far."""
        if self.backend is None:
            refuse_masked(X=X, sample_weight=sample_weight)
            return super().partial_fit(X, y, sample_weight)
        return self._learn(X, y, sample_weight, resume=hasattr(self, "scale_"))

    def transform(self, X: Any, copy: bool | None = None) -> Any:
        """Centre and scale. No other rank takes part."""
        if is_empty_share(self, X):
            return like_empty(X, self.n_features_in_)
        return super().transform(X, copy)

    def _learn(self, X: Any, y: Any, sample_weight: Any, resume: bool) -> StandardScaler:
        with joined(self) as comm:
            local = preprocessing.StandardScaler(**options_of(self))
            if not rows_are_split(self, comm, X, y, sample_weight):
                merged = _resumed(self, local, resume).partial_fit(X, y, sample_weight)
            else:
                weightless = sample_weight is not None and not np.any(sample_weight)
                parts = _parts(
                    self, local, X, comm, resume, weightless, sample_weight=sample_weight
                )
                merged = agree_on_columns(comm, parts[0] if parts else None)
                _merge_moments(merged, parts, comm)
        adopt(self, merged)
        return self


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
        return self._learn(X, y, resume=False)

    def partial_fit(self, X: Any, y: Any = None) -> MaxAbsScaler:
        """Add these rows to those seen so far."""
        if self.backend is None:
            refuse_masked(X=X)
            return super().partial_fit(X, y)
        return self._learn(X, y, resume=hasattr(self, "scale_"))

    def transform(self, X: Any) -> Any:
        """Scale. No other rank takes part."""
        if is_empty_share(self, X):
            return like_empty(X, self.n_features_in_)
        return super().transform(X)

    def _learn(self, X: Any, y: Any, resume: bool) -> MaxAbsScaler:
        with joined(self) as comm:
            local = preprocessing.MaxAbsScaler(**options_of(self))
            if not rows_are_split(self, comm, X, y):
                merged = _resumed(self, local, resume).partial_fit(X)
            else:
                parts = _parts(self, local, X, comm, resume)
                merged = agree_on_columns(comm, parts[0] if parts else None)
                _merge_maxima(merged, parts, comm)
        adopt(self, merged)
        return self


def _resumed(step: Any, stand_in: Any, resume: bool) -> Any:
    """Give a stand-in a copy of what the step has learnt, if the fit is to go on from there."""
    if resume:
        learnt = {name: value for name, value in vars(step).items() if name.endswith("_")}
        vars(stand_in).update(deepcopy(learnt))
    return stand_in


def _parts(
    step: Any,
    local: Any,
    X: Any,
    comm: Communicator,
    resume: bool,
    weightless: bool = False,
    **weights: Any,
) -> list[Any]:
    """List the fitted stand-ins that this rank adds: for its rows, and on one rank for the past."""
    parts = [_resumed(step, clone(local), True)] if resume and comm.rank == 0 else []
    if n_rows_of(X) != 0 and not weightless:
        with warnings.catch_warnings():
            # A column that is all NaN here may have values on another rank.
            warnings.simplefilter("ignore", RuntimeWarning)
            parts.append(local.fit(X, **weights))
        if resume:
            validate_data(step, X, reset=False, skip_check_array=True)
    return parts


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
