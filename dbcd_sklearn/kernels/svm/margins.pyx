"""Passes over the SVM's samples for Newton's method on its primal.

A sample's multiplier is `clip(centre + weight * steepness * shortfall, 0, weight * cap)`, where
its shortfall is `1 - y * (x @ w)`. With no centre, steepness 2 and no cap this is the derivative
of the squared hinge. With a cap of 1 it is a proximal step on the plain hinge's dual.

Regression has a tube of half-width `epsilon`. Its multiplier takes either sign, and is shrunk
towards zero by `weight * steepness * epsilon` before it is clipped.
"""

import numpy as np

cimport cython
from cython.parallel cimport prange
from libc.math cimport INFINITY, copysign, fabs
from libc.stdint cimport int64_t

from dbcd_sklearn.kernels.storage.lines cimport doubles, parts_for
from dbcd_sklearn.kernels.runtime cimport team


cdef enum:
    BATCH = 64
    STRIDE = 16  # doubles between two parts' sums


@cython.final
cdef class Margins:
    """The samples' shortfalls, multipliers and curvatures."""

    cdef readonly object shortfall, multiplier, centre, curvature, multiplier_change
    cdef readonly object curvature_change
    cdef public double steepness
    cdef object owners
    cdef const double* y
    cdef const double* weight
    cdef double* rows
    cdef double* sums
    cdef double cap, epsilon
    cdef bint tube
    cdef int64_t n
    cdef int n_parts

    def __init__(self, y, weight, bint squared, int n_threads, epsilon=None):
        self.n, self.n_parts = len(y), parts_for(8.0 * len(y), n_threads)
        rows, sums = np.zeros((6, self.n)), np.empty(self.n_parts * STRIDE)
        self.shortfall, self.multiplier, self.centre = rows[0], rows[1], rows[2]
        self.curvature, self.multiplier_change, self.curvature_change = rows[3], rows[4], rows[5]
        self.owners = (y, weight, sums)
        self.y, self.weight = doubles(y, self.n), doubles(weight, self.n)
        self.rows, self.sums = doubles(rows, 0), doubles(sums, 0)
        self.tube, self.epsilon = epsilon is not None, epsilon or 0
        self.steepness = 2 if squared else 1
        self.cap = INFINITY if squared else 1.0

    def advance(self, change, double step):
        """Add `step * change` to `X @ w`, and update the rest.

        `multiplier_change` gets its sign from `y`. Returns an array of the loss, the loss's
        share of the duality gap, and the numbers of changed multipliers, changed curvatures and
        non-zero curvatures.
        """
        cdef const double* delta = doubles(change, self.n)
        cdef int part
        for part in prange(
            self.n_parts, nogil=True, num_threads=team(self.n_parts), schedule="static"
        ):
            self._advance(part, delta, step)
        return self._total(5)

    cdef void _advance(self, int part, const double* change, double step) noexcept nogil:
        cdef int64_t n = self.n, i
        cdef double* rows = self.rows
        cdef double shortfall, weight, free, top, multiplier, curvature, hinge, size, excess
        cdef double epsilon = self.epsilon
        cdef bint tube = self.tube
        cdef double loss = 0, gap = 0, steepness = self.steepness, cap = self.cap
        cdef int64_t n_moved = 0, n_crossed = 0, n_curved = 0
        for i in range(n * part // self.n_parts, n * (part + 1) // self.n_parts):
            weight, shortfall = self.weight[i], rows[i]
            if change != NULL:
                shortfall -= step * self.y[i] * change[i]
            free = rows[2 * n + i] + weight * steepness * shortfall
            top = INFINITY if cap == INFINITY else weight
            size, excess = free, shortfall
            if tube:
                size, excess = fabs(free) - weight * steepness * epsilon, fabs(shortfall) - epsilon
            multiplier = copysign(clip(size, top), free) if tube else clip(size, top)
            curvature = weight * steepness * ((size > 0) & (size < top))
            hinge = weight * clip(excess, INFINITY)
            if cap == INFINITY:
                loss += hinge * excess
            else:
                loss += hinge
                gap += hinge - multiplier * shortfall + epsilon * fabs(multiplier)
            n_moved += multiplier != rows[n + i]
            n_crossed += curvature != rows[3 * n + i]
            n_curved += curvature != 0
            rows[4 * n + i] = self.y[i] * (multiplier - rows[n + i])
            rows[5 * n + i] = curvature - rows[3 * n + i]
            rows[i], rows[n + i], rows[3 * n + i] = shortfall, multiplier, curvature
        cdef double* out = self.sums + part * STRIDE
        out[0], out[1], out[2], out[3], out[4] = loss, gap, n_moved, n_crossed, n_curved

    def probe(self, change, double step):
        """An array of how much the loss's slope along `change` grows by `step`, and its rate."""
        cdef const double* delta = doubles(change, self.n)
        cdef int part
        for part in prange(
            self.n_parts, nogil=True, num_threads=team(self.n_parts), schedule="static"
        ):
            self._probe(part, delta, step)
        return self._total(2)

    cdef void _probe(self, int part, const double* change, double step) noexcept nogil:
        cdef int64_t n = self.n, i, k
        cdef int64_t start = n * part // self.n_parts, stop = n * (part + 1) // self.n_parts
        cdef const double* rows = self.rows
        cdef double along, rate, free, top, multiplier, steepness = self.steepness
        cdef const double* y = self.y
        cdef const double* weight = self.weight
        cdef double headroom = self.cap - 1, epsilon = self.epsilon, size
        cdef bint tube = self.tube
        cdef double growth[BATCH]
        cdef double curvature[BATCH]
        for k in range(BATCH):
            growth[k] = curvature[k] = 0
        while start < stop:
            for k in range(min(BATCH, stop - start)):
                i = start + k
                along, rate = y[i] * change[i], weight[i] * steepness
                free = rows[2 * n + i] + rate * (rows[i] - step * along)
                top = weight[i] + headroom
                size = fabs(free) - rate * epsilon if tube else free
                multiplier = clip(size, top)
                rate *= along * along
                curvature[k] += rate if multiplier == size else 0.0
                multiplier = copysign(multiplier, free) if tube else multiplier
                growth[k] += along * (rows[n + i] - multiplier)
            start += BATCH
        cdef double* out = self.sums + part * STRIDE
        out[0] = out[1] = 0
        for k in range(BATCH):
            out[0] += growth[k]
            out[1] += curvature[k]

    cdef _total(self, int size):
        result = np.zeros(size)
        cdef double* out = doubles(result, size)
        cdef int part, k
        for part in range(self.n_parts):
            for k in range(size):
                out[k] += self.sums[part * STRIDE + k]
        return result


cdef inline double clip(double value, double top) noexcept nogil:
    value = value if value > 0 else 0.0
    return value if value < top else top
