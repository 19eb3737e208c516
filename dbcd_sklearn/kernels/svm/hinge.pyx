"""The samples' share of an SVM's duality gap, in one pass on threads."""

import numpy as np

from cython.parallel cimport prange
from libc.math cimport fabs
from libc.stdint cimport int64_t

from dbcd_sklearn.kernels.storage.lines cimport doubles, parts_for
from dbcd_sklearn.kernels.runtime cimport team


cdef struct Samples:
    const double* shortfall
    const double* multiplier
    const double* cost
    # The loss is zero for the shortfalls between these two.
    double lowest, highest
    bint squared


def gap(shortfall, multipliers, cost, double lowest, double highest, bint squared, int n_threads):
    """For the loss `cost * distance` or its square, where the distance is that of a shortfall from
    `[lowest, highest]`. No term of the sum is negative.
    """
    cdef int64_t n = len(cost)
    cdef Samples samples = Samples(
        doubles(shortfall, n), doubles(multipliers, n), doubles(cost, n), lowest, highest, squared
    )
    cdef int part, n_parts = parts_for(4.0 * n, n_threads)
    sums = np.empty(n_parts)
    cdef double* out = doubles(sums, n_parts)
    for part in prange(n_parts, nogil=True, num_threads=team(n_parts), schedule="static"):
        out[part] = _gap_part(samples, n * part // n_parts, n * (part + 1) // n_parts)
    return float(sums.sum())


cdef double _gap_part(Samples of, int64_t start, int64_t stop) noexcept nogil:
    cdef double total = 0, inside, excess, multiplier, cost
    cdef int64_t i
    for i in range(start, stop):
        inside = min(max(of.shortfall[i], of.lowest), of.highest)
        excess, multiplier, cost = of.shortfall[i] - inside, of.multiplier[i], of.cost[i]
        total += of.highest * fabs(multiplier) - multiplier * inside
        if not of.squared:
            total += cost * fabs(excess) - multiplier * excess
        elif cost > 0:
            excess -= multiplier / (2 * cost)
            total += cost * (excess * excess)
    return total
