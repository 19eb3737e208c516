"""The matrix `A` of `f(A x) + Omega(x)`, with its centring and scaling left implicit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dgemm

from ...kernels.storage import outputs, passes
from ...kernels.storage.lines import Lines
from ...kernels.storage.matrix import Matrix
from ..rounding import exact_dot, is_flat, require_finite
from ..spec import Array, pick


@dataclass
class Design:
    """One rank's part of `A = (matrix - shift + outer(direction, offset)) * scale`.

    Rows of `A` are the *entries* of the shared vector and columns are the *coordinates*. `A` may
    have one more of either than `matrix` stores, which is how a penalised intercept gets in.
    Nothing here communicates: a `Layout` joins the ranks' parts.
    """

    matrix: Matrix
    n_threads: int
    n_entries: int
    n_coordinates: int
    #: None is all ones.
    direction: Array | None = None
    offset: Array | None = None
    scale: Array | None = None
    #: Taken off the stored values as they are read, so that a large mean costs no digits.
    shift: Array | None = None
    #: Whether a free intercept is minimised out, so that curvatures are those of centred columns.
    centred: bool = False
    #: Whether `offset` gives back what `shift` takes off. The last coordinate is then a constant.
    restored: bool = False

    @property
    def lines(self) -> Lines:
        return self.matrix.lines

    def equals(self, other: Design) -> bool:
        """Whether the two are the same `A`, in the same parts."""
        parts = zip(*((each.offset, each.scale, each.shift) for each in (self, other)), strict=True)
        same = self.matrix is other.matrix and self.centred == other.centred
        return same and all(a is b or np.array_equal(a, b) for a, b in parts)  # type: ignore[arg-type]

    def restore_means(self, means: Array | None) -> None:
        """Leave `A` as it is, but keep these means out of its sums until the last addition."""
        if means is not None and self.offset is not None:
            self.shift, self.offset, self.restored = means, self.offset + means, True

    def of_columns(self, lines: Lines, ids: Array, n_entries: int) -> Design:
        """The design of the coordinates `ids`, whose columns are these lines."""
        offset, scale, shift = (pick(part, ids) for part in (self.offset, self.scale, self.shift))
        parts = self.direction, offset, scale, shift, self.centred
        return Design(Matrix(lines, False), self.n_threads, n_entries, len(ids), *parts)

    def split_product(self, x: Array, ids: Array | None, pack: bool = True) -> tuple[Array, float]:
        """`A[:, ids] @ x` as the stored rows' part and a multiple of `direction`."""
        matrix, where = self.matrix, slice(None) if ids is None else ids
        if self.scale is not None:
            x = x * self.scale[where]
        along = 0.0 if self.offset is None else float(self.offset[where] @ x)
        if self.restored and self.offset is not None:
            along = exact_dot(self.offset[where], x)[0]
        if ids is None:
            return matrix.times(x, self.n_threads, self.shift), along
        if matrix.by_rows and not (pack and matrix.worth_packing(ids)):
            whole = np.zeros(self.n_coordinates)
            whole[ids] = x
            return matrix.times(whole, self.n_threads, self.shift), along
        lines = matrix.columns(ids, self.n_threads)
        return passes.combine(lines, x, self.n_threads, pick(self.shift, ids)), along

    def join_product(self, image: Array, along: float) -> Array:
        if len(image) < self.n_entries:
            image = np.append(image, 0.0)
        if along:
            image += along if self.direction is None else along * self.direction
        return image

    def apply(self, x: Array, ids: Array | None = None) -> Array:
        """`A[:, ids] @ x`."""
        if x.ndim == 2:
            return self._apply_to_many(x, ids)
        return self.join_product(*self.split_product(x, ids))

    def adjoint(self, vector: Array, ids: Array | None = None, along: float | None = None) -> Array:
        """`A[:, ids].T @ vector`. `along` is `direction @ vector`, if other ranks have a part."""
        if vector.ndim == 2:
            return self._adjoint_of_many(vector, ids)
        if ids is not None and self.matrix.by_rows and not self.matrix.worth_packing(ids):
            return self.adjoint(vector, None, along)[ids]
        where = slice(None) if ids is None else ids
        if ids is None:
            result = self.matrix.transposed_times(vector, self.n_threads, self.shift)
        else:
            lines = self.matrix.columns(ids, self.n_threads)
            result = passes.dots(lines, vector, self.n_threads, pick(self.shift, ids))
        if ids is None and len(result) < self.n_coordinates:
            result = np.append(result, 0.0)
        if self.offset is not None:
            if along is None:
                along = float(vector.sum() if self.direction is None else vector @ self.direction)
            result += self.offset[where] * along
        if self.scale is not None:
            result *= self.scale[where]
        return result

    def _reads_rows(self, ids: Array | None) -> bool:
        """Whether products with many outputs read the stored rows, and not packed columns."""
        matrix = self.matrix
        few = ids is not None and matrix.worth_packing(ids)
        return matrix.by_rows and not few and not (matrix.sparse and self.shift is not None)

    def _apply_to_many(self, x: Array, ids: Array | None) -> Array:
        matrix, where = self.matrix, slice(None) if ids is None else ids
        x = x if self.scale is None else x * self.scale[where, None]
        if not self._reads_rows(ids):
            ids = np.arange(self.n_coordinates) if ids is None else ids
            stored = ids[: len(ids) - self._ends_unstored(ids)]
            lines = matrix.columns(stored, self.n_threads)
            image = outputs.combine(lines, x, self.n_threads, pick(self.shift, stored))
        else:
            whole = x
            if ids is not None and not (
                len(ids) == self.n_coordinates and (np.diff(ids) > 0).all()
            ):
                whole = np.zeros((self.n_coordinates, x.shape[1]))
                whole[ids] = x
            image = outputs.dots(matrix.lines, whole, self.n_threads, None, self.shift)
        if self.offset is not None:
            image += self.offset[where] @ x
        return image

    def _adjoint_of_many(self, vectors: Array, ids: Array | None, squared: bool = False) -> Array:
        matrix, where = self.matrix, slice(self.n_coordinates) if ids is None else ids
        if self._reads_rows(ids):
            sums = outputs.combine(matrix.lines, vectors, self.n_threads, None, self.shift, squared)
        else:
            ids = np.arange(self.n_coordinates) if ids is None else ids
            stored, where = ids[: len(ids) - self._ends_unstored(ids)], slice(len(ids))
            lines = matrix.columns(stored, self.n_threads)
            sums = outputs.dots(
                lines, vectors, self.n_threads, pick(self.shift, stored), None, squared
            )
        sums = np.vstack([sums, np.zeros(sums.shape[1])]) if self.offset is not None else sums
        sums, where = sums[where], slice(None) if ids is None else ids
        if self.offset is not None and not squared:
            places = self.offset[where].nonzero()[0]
            sums[places] += self.offset[where][places, None] * (np.ones(len(vectors)) @ vectors)
        if self.scale is not None:
            sums *= self.scale[where, None] ** (1 + squared)
        return sums

    def squares(self, weights: Array | None) -> Array:
        """The weighted sum of squares of each column, without its offset."""
        if weights is not None and weights.ndim == 2:
            return self._adjoint_of_many(weights, None, squared=True)
        matrix, squares = self.matrix, np.zeros(self.n_coordinates)
        weights = np.ones(matrix.n_rows) if weights is None else weights
        shift = np.zeros(matrix.n_columns) if self.shift is None else self.shift
        squares[: matrix.n_columns] = matrix.column_moments(weights, shift, self.n_threads)[1]
        return squares if self.scale is None else squares * self.scale * self.scale

    def gram(self, ids: Array, weights: Array | None, n_known: int = 0) -> Array:
        """`(B.T * weights) @ B` less its first `n_known` rows, for `B = A[:, ids]`."""
        return self.finish_gram(self.gram_sums(ids, weights, n_known), ids, n_known)

    def gram_sums(
        self, ids: Array, weights: Array | None, n_known: int, single: bool = False
    ) -> Array:
        """The same for the shifted, stored columns and then `direction`. Sums over rows add up."""
        matrix = self.matrix
        stored, rows = ids[: len(ids) - self._ends_unstored(ids)], slice(matrix.n_rows)
        arguments = n_known, pick(self.shift, ids), pick(weights, rows), self.direction
        sums = matrix.gram_panel(stored, *arguments, self.n_threads, single)
        if matrix.n_rows < self.n_entries:
            assert self.direction is not None
            sums[-1, -1] += self.direction[-1] ** 2 * (1.0 if weights is None else weights[-1])
        if single:
            # More than the rounding errors can take away, so the matrix stays semidefinite.
            np.einsum("ii->i", sums)[:-1] *= 1 + 2e-6
        return sums

    def _ends_unstored(self, ids: Array) -> bool:
        return bool(len(ids) and ids[-1] == self.matrix.n_columns)

    def finish_gram(self, panel: Array, ids: Array, n_known: int, finds_flat: bool = True) -> Array:
        """From `gram_sums` to `gram`. `finds_flat` empties columns that are only rounding."""
        n, column_sums, mass = len(ids), panel[-1].copy(), panel[-1, -1]
        if self._ends_unstored(ids):
            column_sums[-1] = panel[-1] = panel[:, -1] = 0
        panel, column_sums = np.ascontiguousarray(panel[: n - n_known, :n]), column_sums[:n]
        require_finite(panel.trace(n_known))
        offset = centring(column_sums, mass) if self.centred else pick(self.offset, ids)
        if offset is not None:
            # (S + e o')' W (S + e o') = S' W S + v o' + o v', with v = S' W e + o e' W e / 2
            pair = np.array([column_sums + mass / 2 * offset, offset])
            uncentred = panel.diagonal(n_known).copy()
            if panel.size:
                dgemm(1.0, pair[::-1].T, pair[:, n_known:], 1.0, panel.T, overwrite_c=True)
            shift = pick(self.shift, ids[n_known:])
            flat = (
                is_flat(panel.diagonal(n_known), uncentred, shift, mass) & finds_flat
            ).nonzero()[0]
            panel[flat] = panel[:, n_known + flat] = 0
        if self.scale is not None:
            scale = self.scale[ids]
            panel *= scale[n_known:, None]
            panel *= scale
        return panel

    def scaled_shift(self, ids: Array) -> Array | None:
        shift = pick(self.shift, ids)
        return shift if shift is None or self.scale is None else shift * self.scale[ids]


def centring(column_sums: Array, mass: float) -> Array:
    """The offset that takes the weighted mean off each column, as a free intercept does."""
    return column_sums / -(mass or 1.0)
