"""What the columns of a shard are like, over the rows of all ranks."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from ...kernels.storage.medians import far_medians
from ..rounding import is_flat
from ..spec import Array
from .dataset import Shard

#: The rows that are read to find the columns with a large mean.
_SAMPLED_ROWS = 9
#: A column lies far from zero if its median there is this many times its interquartile range.
_FAR = 32


class Statistics:
    """Everything here is collective when it is first asked for."""

    def __init__(self, shard: Shard, n_samples: int, weight: Array | None, n_threads: int) -> None:
        self._matrix, self._row_comm, self._weight = shard.matrix, shard.row_comm, weight
        self._n_samples, self._n_threads = n_samples, n_threads

    @cached_property
    def sizes(self) -> Array:
        """How many values each column stores, over all rows; the constant stores none."""
        matrix = self._matrix
        sizes = np.zeros(matrix.n_columns + 1, dtype=np.int64)
        if matrix.sparse:
            sizes[:-1] = matrix.column_sizes(self._n_threads)
            if self._row_comm.size > 1 and self._n_samples < 2**31:
                sizes[:] = self._row_comm.sum(sizes.astype(np.int32))
                return sizes
            return self._row_comm.sum(sizes)
        sizes[:-1] = self._n_samples
        return sizes

    @cached_property
    def _typical_rows(self) -> tuple[int, Array]:
        """The rank whose rows weigh most, and a few of this rank's, spread evenly by weight."""
        weight, n_rows = self._weight, self._matrix.n_rows
        totals = self._row_comm.collect(n_rows if weight is None else weight.sum())
        places = [(k + 0.5) / _SAMPLED_ROWS for k in range(_SAMPLED_ROWS)]
        if weight is None or not n_rows:
            rows = [int(place * n_rows) for place in places]
        else:
            ends = weight.cumsum()
            rows = ends.searchsorted(ends[-1] * np.array(places)).tolist()
        return totals.index(max(totals)), np.array(sorted(set(rows)))

    def typical(self, values: Array) -> Any:
        """The entry or the row of `values` that belongs to a row of X which carries weight."""
        rank, rows = self._typical_rows
        return self._row_comm.collect(values[rows[0]] if len(values) else 0.0)[rank]

    @cached_property
    def reference(self) -> Array | None:
        """A typical value of each column that stores every row and lies far from zero, else 0.

        Sums are taken around it, so a large mean costs no digits and a constant column comes out
        as exactly zero. It is a median, which an outlier does not move.
        """
        matrix = self._matrix
        full = np.arange(matrix.n_columns)
        if matrix.sparse:
            full = np.flatnonzero(self.sizes == self._n_samples)
        if not len(full):
            return None
        rank, rows = self._typical_rows
        typical = None
        if self._row_comm.rank == rank:
            typical = far_medians(np.ascontiguousarray(matrix.cells(rows, full), float), _FAR)
        if (typical := self._row_comm.collect(typical)[rank]) is None:
            return None
        reference = np.zeros(matrix.n_columns + 1)
        reference[full] = typical
        return reference

    def moments(self, weight: Array | None) -> tuple[Array, Array]:
        """Each column's mean less its reference, and its variance: zero if that is rounding."""
        matrix = self._matrix
        weight = np.ones(matrix.n_rows) if weight is None else weight
        shift = np.zeros(matrix.n_columns) if self.reference is None else self.reference[:-1]
        total = self._row_comm.sum(np.array([weight.sum()]))[0]
        moments = self._row_comm.sum(matrix.column_moments(weight, shift, self._n_threads))
        first, second = moments / total
        variance = second - first**2
        return first, np.where(is_flat(variance, second, shift, 1.0), 0.0, variance)
