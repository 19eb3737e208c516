"""The penalty on a matrix of coefficients. A block is all outputs of a feature, or of a group."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...kernels.losses import output_rows
from ..spec import Array, ranges


@dataclass(frozen=True)
class RowTerms:
    """`l1 * norm(x_b) + l2 * ||x_b||^2 / 2` on the rows `starts[b]` up to `starts[b + 1]`."""

    starts: Array
    l1: Array
    l2: Array
    #: Whether the norm is the Euclidean one, which zeroes whole blocks, and not the L1 norm.
    grouped: bool
    #: How many outputs there are, if the loss does not see a shift of them all; else zero.
    n_classes: int
    n_threads: int

    @property
    def sizes(self) -> Array:
        return np.diff(self.starts)

    def rows(self, blocks: Array) -> Array:
        if self.starts[-1] == len(self.l1):
            return blocks
        return ranges(self.starts[blocks], self.sizes[blocks])

    def take(self, blocks: Array) -> RowTerms:
        starts = np.concatenate([[0], np.cumsum(self.sizes[blocks])])
        return replace(self, starts=starts, l1=self.l1[blocks], l2=self.l2[blocks])

    def per_row(self, values: Array) -> Array:
        return values if self.starts[-1] == len(self.l1) else np.repeat(values, self.sizes)

    def per_block(self, values: Array) -> Array:
        """Sums over each block's rows, along the last axis."""
        if self.starts[-1] == len(self.l1):
            return values
        return np.add.reduceat(values, self.starts[:-1], axis=-1)

    def norms(self, x: Array) -> Array:
        """Each block's Euclidean norm."""
        return np.sqrt(self.per_block(np.einsum("jk,jk->j", x, x)))

    def value(self, x: Array) -> float:
        sizes, squares, _, _ = self.per_block(output_rows.row_growth(x, None, 0, self.n_threads))
        return float(
            self.l1 @ (np.sqrt(squares) if self.grouped else sizes) + self.l2 @ squares / 2
        )

    def change(self, x: Array, step: Array, length: float = 1.0) -> float:
        """`value(x + length * step) - value(x)`, computed so that a tiny step keeps its digits."""
        sums = self.per_block(output_rows.row_growth(x, step, length, self.n_threads))
        _, squares, growth, more_squares = sums
        if self.grouped:
            norms = np.sqrt(squares) + np.sqrt(np.maximum(squares + more_squares, 0))
            growth = more_squares / np.where(norms > 0, norms, 1.0)
        return float(self.l1 @ growth + self.l2 @ more_squares / 2)

    def pull(self, gradient: Array) -> tuple[Array, Array]:
        """For each block, the `l1` that holds it at zero, and the squared excess over its own."""
        if self.grouped:
            norms = self.norms(gradient)
            return norms, np.maximum(norms - self.l1, 0) ** 2
        largest, excess = output_rows.row_excess(gradient, self.l1, self.n_threads)
        return largest, excess
