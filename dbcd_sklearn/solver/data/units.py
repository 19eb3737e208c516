"""The way between the user's units and the solver's, in which columns may be standardised."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ...distributed.placement import localize
from ...kernels.storage.matrix import Matrix
from ..spec import Array, Problem, State, pick
from .dataset import Dataset, Shard
from .design import Design
from .intercept import Intercept
from .layouts import Columns, Layout, Rows, Spread, Whole
from .statistics import Statistics


class Units:
    """One problem's view of a shard. Its methods are collective."""

    #: That of a row of coefficients or of predictions.
    shape: tuple[int, ...] = ()
    n_outputs = 1

    def __init__(
        self,
        data: Dataset,
        shard: Shard,
        problem: Problem,
        n_threads: int,
        ridge_as_scale: bool = False,
    ) -> None:
        """`ridge_as_scale` scales the columns so that a weighted ridge becomes a plain one."""
        self._data, self.shard, self._n_threads = data, shard, n_threads
        #: The targets of the shard's rows, as the loss takes them.
        self.y = problem.y[shard.samples]
        weight, mean = pick(problem.sample_weight, shard.samples), None
        typical = (
            weight if problem.typical_weight is None else problem.typical_weight[shard.samples]
        )
        self.statistics = Statistics(shard, data.n_samples, typical, n_threads)
        #: A coefficient is its coordinate times this.
        self.scale: Array | None = None
        if problem.standardize:
            mean, variance = self.statistics.moments(
                weight if problem.moment_weight is None else problem.moment_weight[shard.samples]
            )
            self.scale = 1 / np.sqrt(np.where(variance > 0, variance, 1.0))
        if problem.penalty_weights is not None and ridge_as_scale:
            roots = np.sqrt(problem.penalty_weights[shard.features])
            self.scale = (1.0 if self.scale is None else self.scale) / roots
        elif problem.penalty_weights is not None and np.isinf(problem.penalty_weights).any():
            # No coefficient is worth an infinite penalty, so the solver sees a column of zeros.
            kept = np.isfinite(problem.penalty_weights)
            kept = (kept if problem.groups is None else kept[problem.groups])[shard.features]
            self.scale = kept * (1.0 if self.scale is None else self.scale)
        self.intercept = Intercept(problem, self.statistics, mean, shard.column_comm)

    def layout(self, all_entries: bool = False, exact: bool = False) -> Layout:
        """The samples as entries and the features as coordinates, the constant feature last.

        `all_entries` keeps on every rank the samples that its columns do not touch. `exact`
        reads columns around their large means even where the model does not centre them.
        """
        matrix, comm, intercept, scale = (
            self.shard.matrix,
            self._data.comm,
            self.intercept,
            self.scale,
        )
        entries: Array | slice = slice(None)
        by_columns, n_shared = self.shard.column_comm.size > 1, matrix.n_rows
        if by_columns and matrix.sparse and not all_entries:
            lines, entries, n_shared, _ = localize(matrix.lines, comm, self._n_threads)
            matrix = Matrix(lines, False)
        if scale is not None and intercept.is_coordinate:
            scale = np.append(scale, 1.0)
        shape = matrix.n_rows, matrix.n_columns + intercept.is_coordinate
        design = Design(matrix, self._n_threads, *shape, None, None, scale, intercept.shift)
        design.offset, design.centred = intercept.offset(matrix.n_columns), intercept.free
        # Only the Gram method can keep the means apart.
        exact &= shape[1] <= self._data.size.widest_gram
        if exact and design.offset is not None and design.shift is None and not by_columns:
            design.restore_means(self.statistics.reference)
        if comm.size == 1:
            return Whole(design, comm)
        if by_columns:
            return Columns(design, comm, entries, n_shared)
        return Rows(
            design, comm, self._data.kept(Spread, partial(Spread, matrix, comm, self._n_threads))
        )

    def to_solver(self, state: State) -> tuple[Array, Any]:
        """The coordinates of a point, and its intercept if that is free."""
        x = coef = np.array(state.coef[self.shard.features], dtype=np.float64)
        if self.scale is not None:
            coef[self.scale == 0] = 0
            x = coef / np.where(self.scale > 0, self.scale, 1.0)
        intercept = self.intercept
        level = intercept.to_solver(coef, state.intercept)
        if intercept.constant is not None and intercept.is_coordinate:
            x = np.append(x, level / intercept.constant)
        return x, level * intercept.free

    def _coefficients(self, x: Array) -> Array:
        n = self.shard.matrix.n_columns
        return x[:n].copy() if self.scale is None else x[:n] * self.scale

    def to_user(self, x: Array, *free_parts: Any) -> State:
        """The model of these coordinates. `free_parts` add up to its free intercept."""
        coef, comm = self._coefficients(x), self.shard.column_comm
        intercept, _ = self.intercept.to_user(coef, self.intercept.levels(x, *free_parts))
        if comm.size > 1:
            own, coef = coef, np.zeros(self._data.n_features)
            coef[self.shard.features] = own
            comm.sum(coef)
        return State(coef, self._data.comm.agree(intercept))

    def intercept_error(self, x: Array, *free_parts: Any, negligible: float) -> Any:
        """What rounding adds to the intercept of `to_user`; or None, if that is `negligible`."""
        intercept = self.intercept
        coef = None if intercept.shift is None else self._coefficients(x)
        levels = intercept.levels(x, *free_parts)
        if intercept.error_bound(coef, levels) <= negligible:
            return None
        return intercept.to_user(self._coefficients(x), levels)[1] or None
