"""The features as the penalty sees them: standardised or not, and with any constant feature."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..distributed.communicator import ONE_RANK
from .dataset import Dataset, Shard
from .design import Design, pick
from .rounding import EPSILON, exact_dot, exact_sum, is_flat
from .spec import Array, Problem, State
from .written_out import WrittenOut

#: The rows that are read to find the columns with a large mean.
_SAMPLED_ROWS = 9


class Features:
    """Statistics of a shard's columns, and the way between the user's units and the solver's."""

    def __init__(self, data: Dataset, shard: Shard, problem: Problem, n_threads: int) -> None:
        self.data, self.shard, self.n_threads = data, shard, n_threads
        self.has_all_rows = not isinstance(shard.features, slice)
        self._row_comm = ONE_RANK if self.has_all_rows else data.comm
        self._weight = pick(problem.sample_weight, shard.samples)
        #: The value of the constant feature, if the intercept is its penalised weight.
        self.constant = problem.intercept_scaling if problem.fit_intercept else None
        self.free_intercept = problem.fit_intercept and self.constant is None
        #: A value near the mean of each column that lies far from zero, if the model centres them.
        self.shift = (
            self._reference
            if problem.fit_intercept and (self.free_intercept or problem.standardize)
            else None
        )
        #: What is still to be taken off each shifted column. A free intercept does that by itself.
        self.mean: Array | None = None
        self.scale: Array | None = None
        if problem.standardize:
            weight = pick(problem.moment_weight, shard.samples)
            mean, variance = self._moments(self._weight if weight is None else weight)
            self.scale = 1 / np.sqrt(np.where(variance > 0, variance, 1.0))
            self.mean = None if self.constant is None else mean
        if problem.penalty_weights is not None and np.isinf(problem.penalty_weights).any():
            # No coefficient is worth an infinite penalty, so the solver sees a column of zeros.
            kept = np.isfinite(problem.penalty_weights)
            kept = (kept if problem.groups is None else kept[problem.groups])[shard.features]
            self.scale = kept * (1.0 if self.scale is None else self.scale)

    @cached_property
    def sizes(self) -> Array:
        """How many values each column stores, over all rows; the constant stores none."""
        matrix = self.shard.matrix
        sizes = np.zeros(matrix.n_columns + 1, dtype=np.int64)
        if matrix.sparse:
            sizes[:-1] = matrix.column_sizes(self.n_threads)
            return self._row_comm.sum(sizes)
        sizes[:-1] = self.data.n_samples
        return sizes

    @cached_property
    def _typical_rows(self) -> tuple[int, Array]:
        """The rank whose rows weigh most, and a few of this rank's, spread evenly by weight."""
        weight, n_rows = self._weight, self.shard.matrix.n_rows
        totals = self._row_comm.collect(n_rows if weight is None else weight.sum())
        places = [(k + 0.5) / _SAMPLED_ROWS for k in range(_SAMPLED_ROWS)]
        if weight is None or not n_rows:
            rows = [int(place * n_rows) for place in places]
        else:
            ends = weight.cumsum()
            rows = ends.searchsorted(ends[-1] * np.array(places)).tolist()
        return totals.index(max(totals)), np.array(sorted(set(rows)))

    def typical(self, values: Array) -> float:
        """One of these values, one for each row, whose row carries weight."""
        rank, rows = self._typical_rows
        return self._row_comm.collect(values[rows[0]] if len(values) else 0.0)[rank]

    @cached_property
    def _reference(self) -> Array | None:
        """A typical value of each column that stores every row and lies far from zero, else 0.

        Sums are taken around it, so a large mean costs no digits and a constant column comes out
        as exactly zero. It is a median, which an outlier does not move.
        """
        matrix = self.shard.matrix
        full = np.arange(matrix.n_columns)
        if matrix.sparse:
            full = np.flatnonzero(self.sizes == self.data.n_samples)
        if not len(full):
            return None
        rank, rows = self._typical_rows
        typical = np.zeros(len(full))
        if self._row_comm.rank == rank:
            cells = matrix.cells(rows, full)
            n_positive = (cells > 0).sum(axis=0, dtype=np.int8)
            signed = np.flatnonzero((n_positive <= 1) | (n_positive >= len(rows) - 1))
            if len(signed):
                cells, quarter = np.sort(cells[:, signed], axis=0), len(rows) // 4
                median, spread = cells[len(rows) // 2], cells[-1 - quarter] - cells[quarter]
                typical[signed] = median * (spread < np.abs(median) / 32)
        if not self._row_comm.broadcast(typical, rank).any():
            return None
        reference = np.zeros(matrix.n_columns + 1)
        reference[full] = typical
        return reference

    def _moments(self, weight: Array | None) -> tuple[Array, Array]:
        """Each column's mean less its reference, and its variance: zero if that is rounding."""
        matrix = self.shard.matrix
        weight = np.ones(matrix.n_rows) if weight is None else weight
        shift = np.zeros(matrix.n_columns) if self._reference is None else self._reference[:-1]
        total = self._row_comm.sum(np.array([weight.sum()]))[0]
        moments = self._row_comm.sum(matrix.column_moments(weight, shift, self.n_threads))
        first, second = moments / total
        variance = second - first**2
        return first, np.where(is_flat(variance, second, shift, 1.0), 0.0, variance)

    def design(self) -> Design:
        """The samples as entries and the features as coordinates, the constant feature last."""
        matrix = self.shard.matrix
        n, offset, scale = matrix.n_columns, None, self.scale
        if self.constant is not None:
            offset = np.zeros(n + self._owns_constant)
            offset[n:] = self.constant
            if self.mean is not None:
                offset[:n] = -self.mean
            if scale is not None and self._owns_constant:
                scale = np.append(scale, 1.0)
        n += self._owns_constant
        comm = self.data.comm
        design = Design(matrix, comm, self.n_threads, matrix.n_rows, n)
        design.offset, design.scale, design.shift = offset, scale, self.shift
        return WrittenOut.if_tiny(design)

    @property
    def _owns_constant(self) -> bool:
        comm = self.data.comm
        return self.constant is not None and (not self.has_all_rows or comm.rank == comm.size - 1)

    def to_solver(self, state: State) -> tuple[Array, float]:
        """The coordinates of a point, and its intercept if that is free."""
        coef = np.array(state.coef[self.shard.features], dtype=np.float64)
        x = coef
        if self.scale is not None:
            coef[self.scale == 0] = 0
            x = coef / np.where(self.scale > 0, self.scale, 1.0)
        level = self.intercept(-coef, state.intercept)[0]
        if self.constant is None:
            return x, level * self.free_intercept
        return np.append(x, level / self.constant) if self._owns_constant else x, 0.0

    def _coefficients(self, x: Array) -> Array:
        n = self.shard.matrix.n_columns
        return x[:n].copy() if self.scale is None else x[:n] * self.scale

    def _levels(self, x: Array, levels: tuple[float, ...]) -> tuple[float, ...]:
        if self.constant is None:
            return levels
        return tuple(self._over_features([x[-1] * self.constant] if self._owns_constant else []))

    def to_user(self, x: Array, *levels: float) -> State:
        """The model of these coordinates. `levels` add up to its free intercept."""
        coef = self._coefficients(x)
        intercept = self.intercept(coef, *self._levels(x, levels))[0]
        if self.has_all_rows:
            own, coef = coef, np.zeros(self.data.n_features)
            coef[self.shard.features] = own
            self.data.comm.sum(coef)
        return State(coef, self.data.comm.collect(intercept)[0])

    def intercept_error(self, x: Array, *levels: float, negligible: float) -> float:
        """What rounding adds to the intercept of `to_user`; or zero, if that is `negligible`."""
        size = 0.0
        if self.shift is not None:
            size = float(np.abs(self.shift[:-1]) @ np.abs(self._coefficients(x)))
        if EPSILON * (sum(self._over_features([size])) + abs(sum(levels))) <= negligible:
            return 0.0
        return -self.intercept(self._coefficients(x), *self._levels(x, levels))[1]

    def intercept(self, coef: Array, *levels: float) -> tuple[float, float]:
        """The user's intercept, given that of the centred columns, and what it falls short by."""
        parts = [] if self.mean is None else [-float(self.mean @ coef)]
        if self.shift is not None:
            used = (self.shift[:-1] * coef).nonzero()[0]
            parts += exact_dot(self.shift[used], -coef[used]) if len(used) else ()
        return exact_sum([*levels, *self._over_features(parts)])

    def _over_features(self, parts: list[float]) -> list[float]:
        if not self.has_all_rows:
            return parts
        return [part for own in self.data.comm.collect(parts) for part in own]
