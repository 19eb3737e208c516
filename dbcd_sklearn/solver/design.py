"""The matrix `A` of `f(A x) + Omega(x)`, with its centring and scaling left implicit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import SupportsFloat

import numpy as np
from scipy.linalg.blas import dgemm

from ..distributed.communicator import Communicator
from ..kernels import passes
from ..kernels.lines import Lines
from ..kernels.matrix import Matrix
from .rounding import is_flat, require_finite
from .spec import Array

#: A Python or NumPy scalar.
Number = SupportsFloat


def pick(values: Array | None, where: Array | slice) -> Array | None:
    """`values[where]`, for the arrays in which None stands for all ones or all zeros."""
    return None if values is None else values[where]


@dataclass
class Design:
    """`A = (matrix - shift + outer(direction, offset)) * scale`, as one rank sees it.

    Rows of `A` are the *entries* of the shared vector and columns are the *coordinates*. `A` may
    have one more of either than `matrix` stores, which is how a penalised intercept gets in.

    Ranks split either the entries, and all know every coordinate, or the coordinates. In the
    second case they all keep the first `n_shared` entries, and each keeps some of the others.
    """

    matrix: Matrix
    comm: Communicator
    n_threads: int
    n_entries: int
    n_coordinates: int
    splits_coordinates: bool = False
    n_shared: int = 0
    #: None is all ones.
    direction: Array | None = None
    offset: Array | None = None
    scale: Array | None = None
    #: Taken off the stored values as they are read, so that a large mean costs no digits.
    shift: Array | None = None

    def __post_init__(self) -> None:
        #: The entries that this rank answers for in a sum over all entries.
        self.counted = slice(None)
        if self.splits_coordinates and self.comm.rank:
            self.counted = slice(self.n_shared, self.matrix.n_rows)

    @property
    def lines(self) -> Lines:
        return self.matrix.lines

    def entry_sum(self, values: Array, weights: Array | None = None) -> float:
        """The weighted sum over all ranks' entries."""
        own = values[self.counted]
        return self.total(own.sum() if weights is None else own @ weights[self.counted])

    def total(self, value: Number) -> float:
        """The sum of one number from each rank."""
        return float(value if self.comm.size == 1 else self.comm.sum(np.array([value], float))[0])

    def coordinate_total(self, *values: Number) -> list[float]:
        """From sums over this rank's coordinates to sums over all, the same on every rank."""
        if self.comm.size == 1:
            return [*map(float, values)]
        array = np.array(values, float)
        share = self.comm.sum if self.splits_coordinates else self.comm.broadcast
        return share(array).tolist()

    def coordinate_max(self, value: Number) -> float:
        return float(value if self.comm.size == 1 else self.comm.max(np.array([value], float))[0])

    def mass(self, weights: Array | None) -> float:
        """`direction @ (weights * direction)` over all ranks."""
        if self.direction is not None:
            return self.entry_sum(self.direction**2, weights)
        if weights is not None:
            return self.entry_sum(weights)
        return self.total(len(range(self.n_entries)[self.counted]))

    def apply(self, x: Array, ids: Array | None = None) -> Array:
        """`A[:, ids] @ x`."""
        matrix, where = self.matrix, slice(None) if ids is None else ids
        if self.scale is not None:
            x = x * self.scale[where]
        if ids is None:
            image = matrix.times(x, self.n_threads, self.shift)
        elif matrix.by_rows and (self.comm.size > 1 or not matrix.worth_packing(ids)):
            whole = np.zeros(self.n_coordinates)
            whole[ids] = x
            image = matrix.times(whole, self.n_threads, self.shift)
        else:
            lines = matrix.columns(ids, self.n_threads)
            image = passes.combine(lines, x, self.n_threads, pick(self.shift, ids))
        if self.splits_coordinates:
            self.comm.sum(image[: self.n_shared])
        if len(image) < self.n_entries:
            image = np.append(image, 0.0)
        if self.offset is not None:
            along = float(self.offset[where] @ x)
            along = self.total(along) if self.splits_coordinates else along
            image += along if self.direction is None else along * self.direction
        return image

    def adjoint(self, vector: Array, ids: Array | None = None) -> Array:
        """`A[:, ids].T @ vector`."""
        where = slice(None) if ids is None else ids
        if ids is None:
            result = self.matrix.transposed_times(vector, self.n_threads, self.shift)
        else:
            lines = self.matrix.columns(ids, self.n_threads)
            result = passes.dots(lines, vector, self.n_threads, pick(self.shift, where))
        if not self.splits_coordinates:
            self.comm.sum(result)
        if ids is None and len(result) < self.n_coordinates:
            result = np.append(result, 0.0)
        if self.offset is not None:
            result += self.offset[where] * self.entry_sum(vector, self.direction)
        if self.scale is not None:
            result *= self.scale[where]
        return result

    def norms(self, weights: Array | None) -> Array:
        """The weighted norm of each column, less its shift but without its offset."""
        matrix, norms = self.matrix, np.zeros(self.n_coordinates)
        weights = np.ones(matrix.n_rows) if weights is None else weights
        shift = np.zeros(matrix.n_columns) if self.shift is None else self.shift
        norms[: matrix.n_columns] = matrix.column_moments(weights, shift, self.n_threads)[1]
        if not self.splits_coordinates:
            self.comm.sum(norms)
        return np.sqrt(norms) * (1.0 if self.scale is None else self.scale)

    def gram(
        self,
        ids: Array,
        weights: Array | None,
        centred: bool = False,
        n_known: int = 0,
        rough: bool = False,
    ) -> Array:
        """`(B.T * weights) @ B` less its first `n_known` rows, for `B = A[:, ids]`.

        `centred` takes the weighted mean off each column. `rough` asks for seven digits only, and
        may come out as NaN beyond the range of float32. Ranks must not split the coordinates.
        """
        matrix, n, shift = self.matrix, len(ids), pick(self.shift, ids)
        n_stored = n - bool(n and ids[-1] == matrix.n_columns)
        own_weights = pick(weights, slice(matrix.n_rows))
        panel = matrix.gram_panel(
            ids[:n_stored], n_known, shift, own_weights, self.direction, self.n_threads, rough
        )
        if self.comm.size > 1:
            panel = self.comm.sum(np.ascontiguousarray(panel))
        lift, mass = panel[-1].copy(), panel[-1, -1]
        if matrix.n_rows < self.n_entries:
            mass = self.mass(weights)
        if n_stored < n:
            lift[-1] = panel[-1] = panel[:, -1] = 0
        panel, lift = np.ascontiguousarray(panel[: n - n_known, :n]), lift[:n]
        if rough:
            # More than the rounding errors can take away, so the matrix stays semidefinite.
            panel.reshape(-1)[n_known :: n + 1] *= 1 + 2e-6
        else:
            require_finite(panel.trace(n_known))
        offset = lift / -(mass or 1.0) if centred else pick(self.offset, ids)
        if offset is not None:
            # (S + e o')' W (S + e o') = S' W S + v o' + o v', with v = S' W e + o e' W e / 2
            pair = np.array([lift + mass / 2 * offset, offset])
            uncentred = panel.diagonal(n_known).copy()
            if panel.size:
                dgemm(1.0, pair[::-1].T, pair[:, n_known:], 1.0, panel.T, overwrite_c=True)
            new_shift = pick(shift, slice(n_known, None))
            flat = is_flat(panel.diagonal(n_known), uncentred, new_shift, mass).nonzero()[0]
            panel[flat] = panel[:, n_known + flat] = 0
        if self.scale is not None:
            scale = self.scale[ids]
            panel *= scale[n_known:, None]
            panel *= scale
        return panel
