"""Dual points for models with unpenalised coordinates."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from enum import IntEnum

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from ...distributed.communicator import Communicator
from ..costs import BLAS_SPEED
from ..data.layouts import Layout
from ..data.size import LARGEST_GRAM
from ..meter import Meter
from ..rounding import EPSILON
from ..spec import Array, by_row
from .hessian import Hessian

#: Where each column of a Gram matrix takes an exchange, it has at most this side.
LARGEST_SPLIT_GRAM = 200
#: A projection is refined at most this often by its own matrix, and this often by a rough one.
_MOST_FITS, _MOST_ROUGH_FITS = 5, 60
#: A Cholesky factor whose scaled pivots are all above this needs no eigenvalues.
_WELL_CONDITIONED = 1e-3


class Dependence(IntEnum):
    """How nearly dependent some columns are."""

    NONE = 0
    #: As a repeated column is. The dual point is feasible all the same.
    EXACT = 1
    #: In their last digits only. The fit takes that for exact, and its gap proves nothing.
    ROUNDED = 2
    #: Too nearly for float64 to find the optimum or to bound it.
    NEAR = 3


class _Inverse:
    """The pseudo-inverse of a Gram matrix, scaled to a unit diagonal. Collective."""

    def __init__(self, gram: Array, comm: Communicator) -> None:
        self.unit = unit = 1 / np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
        gram = gram * unit * unit[:, None] + np.diag(unit == 0)
        self._factor, failed = dpotrf(gram)
        #: The directions that can be solved for, and those that cannot; None is all, and none.
        self._kept = self._lost = None
        if comm.agree(failed or not self._factor.diagonal().min() > _WELL_CONDITIONED):
            values, vectors = np.linalg.eigh(gram)
            values, vectors = comm.agree(values), comm.agree(vectors)
            kept = values > 1e-15 * len(unit)
            self._values, self._kept, self._lost = values[kept], vectors[:, kept], vectors[:, ~kept]
        self.singular = self._lost is not None and self._lost.size > 0

    def solve(self, gradient: Array) -> Array:
        unit = by_row(self.unit, gradient)
        if self._kept is None:
            return np.ascontiguousarray(dpotrs(self._factor, gradient * unit)[0] * unit)
        along = self._kept.T @ (gradient * unit) / by_row(self._values, gradient)
        return self._kept @ along * unit

    def largest_slopes(self, gradient: Array) -> tuple[float, float]:
        """Along the directions that can be solved for, and along the others."""
        scaled = gradient * by_row(self.unit, gradient)
        if self._kept is None or self._lost is None:
            return np.abs(scaled).max(), 0.0
        kept, lost = (np.abs(part.T @ scaled).max(initial=0) for part in (self._kept, self._lost))
        return kept, lost


class Projection:
    """Makes a dual point orthogonal to unpenalised columns, as duality requires."""

    def __init__(
        self,
        layout: Layout,
        meter: Meter,
        constant_curvature: bool,
        adjoint: Callable[[Array], Array],
    ) -> None:
        """`adjoint` gives `A.T @ r`, and counts its work."""
        self._adjoint = adjoint
        self._layout, self._meter, self._constant = layout, meter, constant_curvature
        self._kept: tuple[Array, _Inverse] | None = None
        self.largest_side = LARGEST_GRAM if layout.sums_gram else LARGEST_SPLIT_GRAM

    def _inverses(self, ids: Array, hessian: Hessian) -> Iterator[tuple[_Inverse, int]]:
        """Ever dearer inverses that may serve, and the most fits that each is worth."""
        layout, key = self._layout, self._layout.join(ids)
        kept = self._kept[1] if self._kept and np.array_equal(self._kept[0], key) else None
        work = len(key) ** 2 * layout.total(layout.design.n_entries) / 2 / BLAS_SPEED
        # Where `H` is not diagonal, its bound's matrix is far cheaper. A fit costs twenty passes.
        dear = hessian.gram_work(len(key)) > _MOST_ROUGH_FITS * self._meter.pass_size * 20
        if kept and (self._constant or dear):
            yield kept, _MOST_ROUGH_FITS if dear else _MOST_FITS
        for each in [Hessian(layout, hessian.weights)] * dear + [hessian]:
            if not (kept and self._constant):
                self._kept = key, _Inverse(each.gram(ids), layout.comm)
                self._meter.add_factorisation(work)
                yield self._kept[1], _MOST_FITS if each is hessian else _MOST_ROUGH_FITS

    def __call__(
        self, r: Array, gradient: Array, ids: Array, hessian: Hessian, pull: Array | float = 0.0
    ) -> tuple[Array, Array, Dependence]:
        """`r`, less its weighted least-squares fit by columns `ids`, and the new `A.T @ r`.

        `gradient` is `A.T @ r` to begin with. On those columns it ends as `-pull`.
        """
        layout = self._layout
        if not layout.coordinate_total(len(ids))[0]:
            return r, gradient, Dependence.NONE
        size, start = hessian.inverse_norm(r), (r, gradient)
        rounding = EPSILON * (8 + layout.coordinate_max(layout.height) ** 0.5 / 4) * size
        for inverse, n_fits in self._inverses(ids, hessian):
            (r, gradient), unfitted = start, math.inf
            left = hessian.stacked(layout.join(gradient[ids] + pull))
            # Each fit leaves a share of the gradient that grows with the matrix's condition.
            for k in range(n_fits):
                step = layout.comm.agree(hessian.unstacked(inverse.solve(left)))
                image = layout.apply(step[layout.own_part(len(ids))], ids)
                image += hessian.intercept_for(image)
                r = r - hessian.times(image)
                gradient, last = self._adjoint(r), unfitted
                left = hessian.stacked(layout.join(gradient[ids] + pull))
                unfitted, lost = map(layout.coordinate_max, inverse.largest_slopes(left))
                if unfitted <= rounding or (k >= _MOST_FITS and not unfitted < last):
                    break
            if unfitted <= rounding:
                break
        unfitted = max(unfitted / 16, lost)
        if not unfitted <= 1e-12 * size:
            return r, gradient, Dependence.NEAR
        if unfitted > rounding or left[inverse.unit == 0].any():
            return r, gradient, Dependence.ROUNDED
        return r, gradient, Dependence.EXACT if inverse.singular else Dependence.NONE
