"""Symmetric matrices that every rank holds: their sum over the ranks, and their Cholesky factor."""

from __future__ import annotations

import numpy as np
from scipy.linalg import get_blas_funcs

from ..distributed.communicator import Communicator
from ..kernels.descent.dense_model import cholesky
from ..kernels.storage import gram
from .spec import Array

#: Ranks share a factorisation from this side. Below it the panels' messages cost what they save.
LEAST_SHARED = 1000
#: They take this many columns at a time.
PANEL = 128


def summed_panel(panel: Array, comm: Communicator, dtype: type = np.float64) -> Array:
    """Sum the last rows of a symmetric matrix in place. Only a triangle travels, as `dtype`."""
    if comm.size > 1:
        # A value beyond the range of float32 becomes infinite, which callers look for.
        gram.from_triangle(comm.sum(gram.triangle(panel, dtype)), panel)
    return panel


def shares_factor(comm: Communicator, side: int) -> bool:
    """Ranks that are not `alike` need not even have the same matrix."""
    return comm.size > 1 and comm.alike and side >= LEAST_SHARED


def factorise(system: Array, comm: Communicator) -> bool:
    """Overwrite a symmetric matrix so that its transpose holds the lower factor; False if it can't.

    Collective, if the ranks share the work.
    """
    if not shares_factor(comm, len(system)):
        return cholesky(system)
    trsm, matrix = get_blas_funcs("trsm", dtype=system.dtype), system.T
    for start in range(0, len(matrix), PANEL):
        # Each rank brings its share of a panel's rows up to date with the panels before.
        columns, rows = slice(start, start + PANEL), matrix[start:]
        own, known = comm.own_slice(len(rows)), matrix[columns, :start]
        corner = np.ascontiguousarray(matrix[columns, columns] - known @ known.T)
        if not cholesky(corner):
            return False
        panel = np.empty(rows[:, columns].shape, matrix.dtype)
        np.subtract(rows[own, columns], rows[own, :start] @ known.T, out=panel[own])
        if own.start < own.stop:
            trsm(1.0, corner.T, panel[own].T, lower=1, overwrite_b=True)
        rows[:, columns] = comm.join_slices(panel)
        matrix[columns, columns] = corner.T
    return True


def ridge_factor(hessian: Array, ridge: Array | float, comm: Communicator) -> Array:
    """The lower Cholesky factor of `hessian` plus a ridge, and as little more as rounding needs."""
    for extra in (0.0, 1e-14, 1e-11, 1e-8, 1e-4, 1.0):
        system = hessian.copy()
        diagonal = system.reshape(-1)[:: len(system) + 1]
        diagonal += ridge + extra * diagonal
        if factorise(system, comm):
            break
    return system.T
