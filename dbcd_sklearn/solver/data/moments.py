"""The sums of products that hold all that the squared loss knows of some rows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...kernels.storage.matrix import Matrix
from ..rounding import EPSILON
from ..spec import Array
from ..squares import summed_panel
from .dataset import Shard
from .design import Design
from .many_outputs import padded

#: Added to a sum of squares, this covers the products that underflow.
_UNDERFLOW = 1e-290


class Moments(NamedTuple):
    """Weighted sums over the rows of all ranks. The columns are X's, shifted, and then ones."""

    #: Of each column times each column; of each target times each column; of each target squared.
    gram: Array
    cross: Array
    squares: Array
    #: The norms of the columns and of the targets, over all rows that went into the sums.
    column_sizes: Array
    target_sizes: Array
    #: A sum is off by at most this times the sizes of its two factors.
    error: float

    @classmethod
    def of(
        cls, shard: Shard, shift: Array | None, targets: Array, weight: Array | None, n_threads: int
    ) -> Moments:
        """`targets` has a column for each. Collective."""
        matrix, comm = shard.matrix, shard.row_comm
        gram = matrix.gram_panel(np.arange(matrix.n_columns), 0, shift, weight, None, n_threads)
        weighted = targets if weight is None else targets * weight[:, None]
        rest = np.empty((targets.shape[1], matrix.n_columns + 2))
        rest[:, :-2] = _products(matrix, weighted, shift, n_threads)
        rest[:, -2], rest[:, -1] = weighted.sum(axis=0), np.einsum("ij,ij->j", weighted, targets)
        gram, rest = np.ascontiguousarray(summed_panel(gram, comm)), comm.sum(rest)
        n_terms = sum(comm.collect(len(targets) if weight is None else np.count_nonzero(weight)))
        sizes = np.sqrt(gram.diagonal() + _UNDERFLOW), np.sqrt(rest[:, -1] + _UNDERFLOW)
        # The worst case of a sum over the rows, followed by one over the columns.
        error = EPSILON / 2 * (n_terms + len(gram) + 16)
        return cls(gram, rest[:, :-1], rest[:, -1], *sizes, error)

    def plus(self, other: Moments) -> Moments:
        """With other rows added."""
        return Moments(
            self.gram + other.gram,
            self.cross + other.cross,
            self.squares + other.squares,
            np.hypot(self.column_sizes, other.column_sizes),
            np.hypot(self.target_sizes, other.target_sizes),
            max(self.error, other.error) + EPSILON,
        )

    def less(self, part: Moments) -> Moments:
        """With some of its rows taken away. Their rounding errors stay."""
        return self._replace(
            gram=self.gram - part.gram,
            cross=self.cross - part.cross,
            squares=self.squares - part.squares,
            error=self.error + part.error,
        )

    def squared_errors(self, coefs: Array, intercepts: Array) -> tuple[Array, Array]:
        """The first target's mean squared error under each model, and how far that may be off."""
        used = np.append(np.flatnonzero(coefs.any(axis=0)), len(self.gram) - 1)
        models = np.column_stack([coefs[:, used[:-1]], intercepts])
        images = models @ self.gram[used].take(used, axis=1) - 2 * self.cross[0, used]
        errors = np.einsum("ij,ij->i", images, models) + self.squares[0]
        reach = np.abs(models) @ self.column_sizes[used] + self.target_sizes[0]
        return errors / self.gram[-1, -1], self.error * reach**2 / self.gram[-1, -1]


def _products(matrix: Matrix, vectors: Array, shift: Array | None, n_threads: int) -> Array:
    """`vectors.T @ (X - shift)`, in one read of X."""
    design = Design(matrix, n_threads, matrix.n_rows, matrix.n_columns, shift=shift)
    if vectors.shape[1] == 1:
        return design.adjoint(np.ascontiguousarray(vectors[:, 0]))
    return design.adjoint(padded(vectors))[:, : vectors.shape[1]].T
