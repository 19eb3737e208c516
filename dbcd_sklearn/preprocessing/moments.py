"""Means and deviations that are the same to the last bit however the rows are split.

A checkpoint is found by a hash of the features, so it needs them to be.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..distributed import Communicator

#: A value is cut into three integers of this many bits, so int64 holds the sums of 2^40 rows.
_BITS = 21
_VALUES_AT_ONCE = 2**16
#: Values that differ by no more than this, relative to their size, are one constant.
_ROUNDING = 8 * np.finfo(np.float64).eps


def moments(
    batches: Iterable[NDArray[np.float64]], width: int, comm: Communicator
) -> tuple[NDArray[Any], ...]:
    """Give each column's mean, standard deviation, number of NaN and two extremes. Collective.

    The batches are read three times. A constant column has the scale 1. One without any value has
    the mean 0 and an infinite scale, so that later values count for nothing.
    """
    highest, lowest = np.full(width, -np.inf), np.full(width, np.inf)
    n_missing, n_rows = np.zeros(width, np.int64), 0
    if not width:
        return highest, lowest, n_missing, np.empty((0, 2))
    for X in batches:
        highest = np.fmax(highest, np.fmax.reduce(X, axis=0, initial=-np.inf))
        lowest = np.fmin(lowest, np.fmin.reduce(X, axis=0, initial=np.inf))
        n_missing += np.isnan(X).sum(axis=0)
        n_rows += len(X)
    highest, lowest = comm.max(highest), -comm.max(-lowest)
    counts = sum(comm.collect(n_rows)) - comm.sum(n_missing)
    empty = counts == 0
    highest[empty] = lowest[empty] = 0

    # From the middle and in units of half the range, all values lie between -1 and 1.
    middle, half_range = highest / 2 + lowest / 2, highest / 2 - lowest / 2
    constant = half_range <= _ROUNDING * np.abs(middle)
    half_range[half_range == 0] = 1

    def average(function: Callable[[NDArray[Any]], NDArray[Any]]) -> NDArray[Any]:
        terms = (function((rows - middle) / half_range) for X in batches for rows in _slices(X))
        return np.asarray(_sum(terms, width, comm) / np.maximum(counts, 1))

    mean = average(lambda values: values)
    scale = half_range * np.sqrt(average(lambda values: (values - mean) ** 2))
    scale = np.where(empty, np.inf, np.where(constant, 1.0, scale))
    return middle + half_range * mean, scale, n_missing, np.column_stack([lowest, highest])


def _slices(X: NDArray[Any]) -> Iterator[NDArray[Any]]:
    n_rows = max(_VALUES_AT_ONCE // X.shape[1], 64)
    return (X[start : start + n_rows] for start in range(0, len(X), n_rows))


def _sum(batches: Iterator[NDArray[Any]], width: int, comm: Communicator) -> NDArray[Any]:
    """Sum columns of values up to 4 as integers, whose sum has no order. They are overwritten."""
    sums = np.zeros((3, width), np.int64)
    for rest in batches:
        rest[np.isnan(rest)] = 0
        for total in sums:
            rest *= 2.0**_BITS
            whole = np.rint(rest)
            rest -= whole
            total += whole.sum(axis=0).astype(np.int64)
    first, second, third = comm.sum(sums)
    return np.asarray((first + (second + third / 2.0**_BITS) / 2.0**_BITS) / 2.0**_BITS)
