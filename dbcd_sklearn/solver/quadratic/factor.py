"""A block of the preconditioner: a matrix with a unit diagonal, and its Cholesky factor."""

from __future__ import annotations

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from ...distributed.communicator import Communicator
from ...kernels.descent.dense_model import DenseModel
from ...kernels.descent.prox import SeparableProx
from ..spec import Array
from ..squares import factorise

#: Up to this many right-hand sides are solved one by one, which needs no copy of the factor.
FEW_SOLVES = 3


class Factor:
    def __init__(self, gram: Array, diagonal: Array, extra: Array, dtype: type) -> None:
        """The matrix is `gram` with `extra` on its diagonal.

        Only a column whose true `diagonal` is off by over a factor of two is corrected. Rescaling
        all would move the directions in which the columns are dependent.
        """
        sampled = gram.diagonal()
        own = np.minimum(sampled, 2 * diagonal)
        total = own + np.maximum(diagonal - 2 * sampled, 0) + extra
        self._roots = np.sqrt(np.where(total > 1e-300, total, np.inf))
        unit = np.sqrt(own / np.where(sampled > 1e-300, sampled, np.inf)) / self._roots
        self._matrix = np.multiply(gram, unit[:, None], out=np.empty(gram.shape, dtype))
        self._matrix *= unit.astype(dtype)
        np.fill_diagonal(self._matrix, 1)
        self._potrs = get_lapack_funcs("potrs", dtype=dtype)
        self._trsv = get_blas_funcs("trsv", dtype=dtype)
        self._free = np.full(1, -1)

    def restrict(self, free: Array, comm: Communicator) -> None:
        """Factorise these columns, with as little added to the diagonal as rounding needs."""
        if np.array_equal(free, self._free):
            return
        self._free, extra, whole = free, 0.0, len(free) == len(self._matrix)
        while len(free) >= extra and len(free):
            part = self._matrix.copy() if whole else self._matrix[free].take(free, axis=1)
            np.fill_diagonal(part, 1 + extra)
            self._factor, failed = part.T, not factorise(part, comm)
            extra = 100 * (extra or float(np.finfo(part.dtype).eps)) if failed else np.inf

    def solve(self, rows: Array, out: Array) -> None:
        """Write the free columns of each row, times the inverse, to those of `out`."""
        if not (len(self._free) and len(rows)):
            return
        roots = self._roots[self._free]
        scaled = rows[:, self._free] / roots
        sizes = np.abs(scaled).max(axis=1, keepdims=True)
        scaled = (scaled / np.where(sizes > 0, sizes, 1)).astype(self._factor.dtype, copy=False)
        if len(rows) > FEW_SOLVES:
            scaled = self._potrs(self._factor, scaled.T, lower=1)[0].T
        else:
            for row in scaled:
                row[:] = self._trsv(
                    self._factor, self._trsv(self._factor, row, lower=1), lower=1, trans=1
                )
        out[:, self._free] = scaled * sizes / roots

    def project(self, point: Array, start: Array, lower: Array, upper: Array) -> Array:
        """Nearly the box's nearest point by this matrix, and no farther than `start` in the box."""
        clipped = np.minimum(np.maximum(point, lower), upper)
        if (clipped == point).all():
            return point
        roots, table = np.where(self._roots < np.inf, self._roots, 1.0), np.zeros((5, len(point)))
        table[3], table[4] = lower * roots, upper * roots
        # Among nearly dependent columns, clipping one can take the others far off.
        candidates = np.array([clipped, start]) * roots
        gradients = (candidates - point * roots) @ self._matrix
        best = np.einsum("kj,kj->k", gradients, candidates - point * roots).argmin()
        prox = SeparableProx(np.ones(len(point)), table)
        model = DenseModel(self._matrix, prox, candidates[best], gradients[best])
        model.descend(0.0, len(point) ** 2)
        return model.solve_on_support() / roots
