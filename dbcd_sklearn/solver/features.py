"""The features as the penalty sees them: standardised or not, and with any constant feature."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..distributed.communicator import ONE_RANK
from .dataset import Dataset, Shard
from .design import Design, pick
from .spec import Array, Problem, State
from .written_out import WrittenOut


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
        self.mean: Array | None = None
        self.scale: Array | None = None
        if problem.standardize:
            weight = pick(problem.moment_weight, shard.samples)
            mean, self.scale = self._moments(self._weight if weight is None else weight)
            # A free intercept absorbs the means by itself.
            self.mean = None if self.constant is None else mean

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
    def _typical_row(self) -> tuple[int, int]:
        """The rank and the index of a row that carries weight."""
        weight = self._weight
        index, heaviest = 0, float(self.shard.matrix.n_rows > 0)
        if weight is not None and len(weight):
            index = int(weight.argmax())
            heaviest = weight[index]
        weights = self._row_comm.collect(heaviest)
        return weights.index(max(weights)), index

    def typical(self, values: Array) -> float:
        """One of these values, one for each row, whose row carries weight."""
        rank, index = self._typical_row
        return self._row_comm.collect(values[index] if len(values) else 0.0)[rank]

    @cached_property
    def reference(self) -> Array | None:
        """A value near the mean of each column that stores every row, and zero for the others.

        Sums of squares are taken around it, so a large mean costs no digits and a constant
        column comes out as exactly zero.
        """
        matrix = self.shard.matrix
        full = self.sizes == self.data.n_samples if matrix.sparse else None
        if full is not None and not full.any():
            return None
        rank, index = self._typical_row
        reference = np.zeros(matrix.n_columns + 1)
        if self._row_comm.rank == rank:
            reference[:-1] = matrix.row(index)
        self._row_comm.broadcast(reference, rank)
        return reference if full is None else reference * full

    @property
    def shift(self) -> Array | None:
        """`reference`, if the model centres its columns."""
        return self.reference if self.free_intercept or self.mean is not None else None

    def _moments(self, weight: Array | None) -> tuple[Array, Array]:
        matrix = self.shard.matrix
        weight = np.ones(matrix.n_rows) if weight is None else weight
        shift = np.zeros(matrix.n_columns) if self.reference is None else self.reference[:-1]
        total = self._row_comm.sum(np.array([weight.sum()]))[0]
        moments = self._row_comm.sum(matrix.column_moments(weight, shift, self.n_threads))
        first, second = moments / total
        variance = second - first**2
        varies = variance > 1e-13 * second
        return shift + first, 1 / np.sqrt(np.where(varies, variance, 1.0))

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
        design = Design(matrix, comm, self.n_threads, matrix.n_rows, n, offset=offset, scale=scale)
        return WrittenOut.if_tiny(design)

    @property
    def _owns_constant(self) -> bool:
        comm = self.data.comm
        return self.constant is not None and (not self.has_all_rows or comm.rank == comm.size - 1)

    def to_solver(self, state: State) -> Array:
        """The coordinates of a point. A free intercept is not among them."""
        coef = np.asarray(state.coef[self.shard.features], dtype=np.float64)
        x = coef.copy() if self.scale is None else coef / self.scale
        if self.constant is None:
            return x
        level = state.intercept + self._mean_times(coef)
        return np.append(x, level / self.constant) if self._owns_constant else x

    def to_user(self, x: Array, intercept: float = 0.0) -> State:
        n = self.shard.matrix.n_columns
        coef = x[:n].copy() if self.scale is None else x[:n] * self.scale
        if self.constant is not None:
            level = self._over_features(x[n] * self.constant if self._owns_constant else 0.0)
            intercept = level - self._mean_times(coef)
        if self.has_all_rows:
            own, coef = coef, np.zeros(self.data.n_features)
            coef[self.shard.features] = own
            self.data.comm.sum(coef)
        return State(coef, self.data.comm.collect(float(intercept))[0])

    def _mean_times(self, coef: Array) -> float:
        return 0.0 if self.mean is None else self._over_features(float(self.mean @ coef))

    def _over_features(self, value: float) -> float:
        return sum(self.data.comm.collect(value)) if self.has_all_rows else value
