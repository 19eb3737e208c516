"""Columns of X, shifted and scaled, against several vectors at once. Ranks hold rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...distributed.communicator import Communicator
from ...kernels.storage import outputs
from ...kernels.storage.lines import Lines
from ...kernels.storage.matrix import Matrix
from ..costs import BLAS_SPEED
from ..meter import Meter
from ..spec import Array, pick


def padded(values: Array) -> Array:
    """A copy whose width is a multiple of four, as the kernels need."""
    result = np.zeros((len(values), -(-values.shape[1] // 4) * 4))
    result[:, : values.shape[1]] = values
    return result


def total(comm: Communicator, *values: Any) -> list[float]:
    """The sums of these numbers over the ranks."""
    return comm.sum(np.array(values, dtype=float)).tolist()


def agreed(comm: Communicator, *values: Any) -> list[float]:
    """Rank 0's values of numbers that all have computed, perhaps on different processors."""
    return comm.broadcast(np.array(values, dtype=float)).tolist()


@dataclass(frozen=True)
class Columns:
    """`A = (X[:, ids] - shift) * scale`, where only a column that stores every row has a shift."""

    matrix: Matrix
    comm: Communicator
    meter: Meter
    n_threads: int
    #: Over all ranks, as are `sizes`.
    n_samples: int
    ids: Array
    #: The values that each column stores.
    sizes: Array
    shift: Array | None
    scale: Array | None

    def take(self, places: Array) -> Columns:
        shift, scale = pick(self.shift, places), pick(self.scale, places)
        return replace(
            self, ids=self.ids[places], sizes=self.sizes[places], shift=shift, scale=scale
        )

    @cached_property
    def nnz(self) -> float:
        return float(self.sizes.sum())

    @cached_property
    def lines(self) -> Lines:
        """This rank's part of each column."""
        return self.matrix.columns(self.ids, self.n_threads)

    @cached_property
    def _by_rows(self) -> bool:
        """Whether products read the stored rows, and not packed columns."""
        matrix = self.matrix
        if not matrix.by_rows or not matrix.sparse:
            return matrix.by_rows and not matrix.worth_packing(self.ids)
        # A sparse line jumps about in the other side's vectors, which should be the shorter.
        wide = matrix.n_columns > matrix.n_rows
        return not (wide or self.shift is not None or matrix.worth_packing(self.ids))

    def _spread(self, values: Array) -> Array:
        whole = np.zeros((self.matrix.n_columns, *values.shape[1:]))
        whole[self.ids] = values
        return whole

    @cached_property
    def _row_shift(self) -> Array | None:
        return None if self.shift is None else self._spread(self.shift)

    def apply(self, x: Array, squared: bool = False) -> Array:
        """`A @ x`, or `A**2 @ x`, for this rank's rows."""
        self.meter.add(self.nnz)
        x = x if self.scale is None else x * self.scale[:, None] ** (1 + squared)
        if not self._by_rows:
            return outputs.combine(self.lines, x, self.n_threads, self.shift, None, squared)
        lines = self.matrix.lines
        return outputs.dots(lines, self._spread(x), self.n_threads, None, self._row_shift, squared)

    def adjoint(self, vectors: Array, squared: bool = False) -> Array:
        """`A.T @ vectors`, or `(A**2).T @ vectors`, summed over the ranks."""
        self.meter.add(self.nnz)
        if self._by_rows:
            arguments = self.n_threads, None, self._row_shift, squared
            result = outputs.combine(self.matrix.lines, vectors, *arguments)[self.ids]
        else:
            result = outputs.dots(self.lines, vectors, self.n_threads, self.shift, None, squared)
        if self.scale is not None:
            result *= self.scale[:, None] ** (1 + squared)
        return self.comm.sum(result)

    @cached_property
    def leverage(self) -> Array:
        """For each of this rank's rows, the sum of its shares of the columns' squared norms."""
        unscaled = replace(self, scale=None)
        squares = unscaled.adjoint(np.ones((self.matrix.n_rows, 4)), squared=True)
        shares = 1 / np.where(squares > 0, squares, np.inf)
        return unscaled.apply(shares, squared=True)[:, 0] + 1 / self.n_samples

    def own_gram(self, weights: Array | None, places: Array | slice, rough: bool = False) -> Array:
        """`B.T @ (weights * B)` over this rank's rows, for `B = [A[:, places], 1]`."""
        ids, shift = self.ids[places], pick(self.shift, places)
        panel = self.matrix.gram_panel(ids, 0, shift, weights, None, self.n_threads, rough)
        if self.scale is None:
            return panel
        scale = np.append(self.scale[places], 1.0)
        return panel * scale * scale[:, None]

    def gram_cost(self, places: Array | slice, n_rows: float) -> float:
        """The work of `own_gram` on so many of all ranks' rows, in values of a one-output sweep."""
        per_row = float(self.sizes[places].sum()) / self.n_samples
        if self.matrix.sparse:
            return n_rows * (self.meter.pass_size / self.n_samples + 2 * per_row**2)
        return n_rows * per_row * (1 + per_row / 2 / BLAS_SPEED)
