"""Take the unpenalised columns out of a least-squares problem.

Their best coefficients are linear in the others. What remains is the same kind of problem on the
residuals of the other columns and of the targets (the Frisch-Waugh-Lovell theorem), whose Gram
matrix is a Schur complement.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ..data.moments import Moments
from ..rounding import EPSILON
from ..spec import Array, Problem

#: Columns of unit size count as dependent if a unit combination of them has a smaller square.
_DEPENDENT = 1e-8


def free_columns(problem: Problem) -> Array:
    """The columns whose penalty has no weight."""
    weights = problem.penalty_weights
    return np.arange(0) if weights is None else np.flatnonzero(weights == 0)


class Elimination(NamedTuple):
    """The regressions of all columns, and of the targets, on the unpenalised columns `ids`."""

    ids: Array
    of_columns: Array
    of_targets: Array

    def complete(self, coefs: Array, target: int | slice) -> None:
        """Fill in the unpenalised coefficients of each model, which are zero until now."""
        coefs[..., self.ids] = self.of_targets.T[target] - coefs @ self.of_columns[:, :-1].T


def eliminate(moments: Moments, free: Array) -> tuple[Moments, Elimination] | None:
    """The moments of what the columns `free` leave, or None if they are dependent.

    Those columns become zero, and the Gram matrix is overwritten.
    """
    gram, cross, squares, sizes, target_sizes, error = moments
    # A constant column is exactly zero once it is centred, and explains nothing.
    ids = free[gram[free].any(axis=1) | cross[:, free].any(axis=0)]
    unit = 1 / sizes[ids, None]
    rows = np.hstack([gram[ids], cross[:, ids].T]) * unit
    block = rows[:, ids] * unit.T
    error += 4 * (len(ids) + 2) * EPSILON
    fits = rows
    if len(ids):
        # Above this eigenvalue the errors of the block move the complement by less than `error`.
        least = max(_DEPENDENT, 16 * len(ids) * error)
        if not (np.isfinite(rows).all() and np.linalg.eigvalsh(block)[0] > least):
            return None
        fits = cho_solve(cho_factor(block), rows)
    n, growth = len(gram), np.abs(fits).sum(axis=0)
    gram -= rows[:, :n].T @ fits[:, :n]
    cross = cross - fits[:, n:].T @ rows[:, :n]
    squares = squares - np.einsum("ij,ij->j", fits[:, n:], rows[:, n:])
    # A residual carries the errors of all the columns that went into it.
    sizes, target_sizes = sizes + growth[:n], target_sizes + growth[n:]
    gram[free] = gram[:, free] = cross[:, free] = sizes[free] = 0
    fits *= unit
    reduced = Moments(gram, cross, squares, sizes, target_sizes, 2 * error)
    return reduced, Elimination(ids, fits[:, :n], fits[:, n:])


def orthonormal_basis(rows: Array, sizes: Array) -> Array | None:
    """Rows that span these, which had the norms `sizes` before centring; None if dependent."""
    used = rows.any(axis=1)
    rows = rows[used] / sizes[used, None]
    if not len(rows):
        return rows
    if len(rows) > rows.shape[1] or not np.isfinite(rows).all():
        return None
    _, values, basis = np.linalg.svd(rows, full_matrices=False)
    return basis if values[-1] ** 2 > _DEPENDENT else None
