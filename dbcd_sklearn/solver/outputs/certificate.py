"""The duality gap of a model with several outputs."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from ..data.size import LARGEST_GRAM
from ..rounding import SUM_ERROR
from ..spec import Array
from .columns import Columns, agreed, padded, total
from .losses import Multinomial, RowLoss
from .model import joint_hessian, shared_hessian
from .penalty import RowTerms


class DualPoint(NamedTuple):
    """A gradient in the predictions that sums to zero if there are free intercepts."""

    slopes: Array
    #: `A.T @ slopes`, but zero on the columns that `slopes` is meant to be orthogonal to.
    gradient: Array
    #: Whether it is indeed, so that its gap is a bound.
    feasible: bool = True


def project(columns: Columns, loss: RowLoss, point: DualPoint, free: Array) -> DualPoint | None:
    """Make a point orthogonal to the columns `free` by a Newton step; None if they are too many."""
    if not len(free):
        return point
    n_outputs, part = loss.targets.n_outputs, columns.take(free)
    gradient = point.gradient[free, :n_outputs]
    if (len(free) if loss.quadratic else gradient.size) > LARGEST_GRAM:
        return None
    if isinstance(loss, Multinomial):
        hessian = joint_hessian(part, loss, np.ones(gradient.shape, dtype=bool))
        # A shift of all classes is flat and has no slope, so any curvature will do for it.
        blocks = np.einsum("jkjl->jkl", hessian.reshape(*gradient.shape, *gradient.shape))
        diagonals = np.einsum("jkk->jk", blocks).copy()
        sums = np.maximum(diagonals.sum(axis=1), 1e-300)[:, None, None]
        blocks += diagonals[:, :, None] * (diagonals[:, None] / sums)
    else:
        hessian = shared_hessian(part, loss)
    columns.meter.add(part.gram_cost(slice(None), columns.n_samples) / loss.z.shape[1])
    step, unexplained = _solve(hessian, gradient.reshape(len(hessian), -1))
    step = columns.comm.broadcast(padded(step.reshape(gradient.shape)))
    slopes = point.slopes - loss.centred(loss.curve(part.apply(step)))
    gradient = columns.adjoint(slopes)
    gradient[free] = 0
    # Along an exact dependence, such as a repeated column, the gradient is only rounding.
    feasible = agreed(columns.comm, unexplained)[0] <= 1e-12 * (2 * loss.value) ** 0.5
    return DualPoint(slopes, gradient, feasible)


def _solve(hessian: Array, gradient: Array) -> tuple[Array, float]:
    """`hessian^-1 @ gradient`, and the largest slope along directions too flat to solve for."""
    unit = 1 / np.sqrt(np.where(hessian.diagonal() > 0, hessian.diagonal(), np.inf))[:, None]
    hessian, gradient = hessian * unit * unit.T, gradient * unit
    np.fill_diagonal(hessian, 1.0)
    factor, step, failed = dposv(hessian, gradient)
    if not failed and factor.diagonal().min() > 1e-4:
        return step * unit, 0.0
    values, vectors = np.linalg.eigh(hessian)
    kept, along = values > 1e-15 * len(values), vectors.T @ gradient
    step = vectors[:, kept] @ (along[kept] / values[kept, None])
    return step * unit, float(np.abs(along[~kept]).max(initial=0))


def duality_gap(
    loss: RowLoss,
    terms: RowTerms,
    point: DualPoint,
    pull: tuple[Array, Array],
    penalty: float,
    pairing: float,
) -> float:
    """The gap as a sum of Fenchel-Young terms, at the better of two multiples of the point.

    `pull` is `terms.pull` of its gradient, and `pairing` is that gradient times the coefficients.
    """
    comm, (norms, excess) = loss.targets.comm, pull
    over = np.flatnonzero(norms > terms.l1)
    multiple, conjugate = agreed(
        comm,
        (terms.l1[over] / norms[over]).min(initial=1.0),
        (excess[over] / terms.l2[over]).sum() / 2,
    )
    gap = loss.gap(point.slopes, multiple) + penalty + multiple * pairing
    if multiple < 1 and conjugate < np.inf:
        gap = min(gap, loss.gap(point.slopes, 1.0) + penalty + pairing + conjugate)
    if not point.feasible:
        return gap
    # This is the pairing too, but for the rounding errors that both factors hold.
    doubt = abs(total(comm, np.vdot(point.slopes, loss.z))[0] - pairing)
    return gap + max(doubt - SUM_ERROR * (loss.value + penalty), 0.0)
