"""Arithmetic on long vectors, fused into single passes on threads.

Each thread sums a fixed part, and the parts are added in order, so a thread count fixes the bits.
"""

import numpy as np

from cython.parallel cimport prange
from libc.math cimport rint
from libc.stdint cimport int16_t, int64_t
from scipy.linalg.cython_blas cimport ddot

from dbcd_sklearn.kernels.storage.lines cimport doubles, integers, or_default, parts_for
from dbcd_sklearn.kernels.runtime cimport team

ctypedef fused real_t:
    float
    double

cdef enum:
    MOST_PARTS = 256
    # A part is taken in pieces of this length, which stay in the first cache between two loops.
    # BLAS starts no threads of its own for so few.
    PIECE = 512


cdef struct Update:
    double* out
    const double* vector
    const double* mask
    const double* other
    double factor


cdef inline int _parts(int64_t n, int n_threads) noexcept nogil:
    return min(parts_for(1.0 * n, n_threads), MOST_PARTS)


cdef double _update_part(Update task, int64_t start, int64_t stop) noexcept nogil:
    cdef double masked[PIECE]
    cdef double total = 0
    cdef double* piece
    cdef int k, n, one = 1
    while start < stop:
        n, piece = min(PIECE, stop - start), task.out + start
        if task.vector != NULL and task.mask != NULL:
            for k in range(n):
                piece[k] = (piece[k] + task.factor * task.vector[start + k]) * task.mask[start + k]
        elif task.vector != NULL:
            for k in range(n):
                piece[k] += task.factor * task.vector[start + k]
        elif task.mask != NULL:
            for k in range(n):
                masked[k] = piece[k] * task.mask[start + k]
            piece = masked
        if task.other != NULL:
            total += ddot(&n, piece, &one, <double*> task.other + start, &one)
        start += n
    return total


cdef double _update(out, double factor, vector, int n_threads, mask, other) except? -1:
    cdef int64_t n = out.size
    cdef Update task = Update(
        doubles(out, n), doubles(vector, n), doubles(mask, n), doubles(other, n), factor
    )
    cdef double sums[MOST_PARTS]
    cdef double total = 0
    cdef int part, n_parts = _parts(n, n_threads)
    with nogil:
        if n_parts == 1:
            return _update_part(task, 0, n)
        for part in prange(n_parts, num_threads=team(n_parts), schedule="static"):
            sums[part] = _update_part(task, n * part // n_parts, n * (part + 1) // n_parts)
    for part in range(n_parts):
        total += sums[part]
    return total


def dot(u, v, int n_threads, mask=None):
    """`(u * mask) @ v`."""
    return _update(u, 0, None, n_threads, mask, v)


def add(out, double factor, vector, int n_threads, mask=None, other=None):
    """Set `out` to `(out + factor * vector) * mask`. Returns `out @ other`, or 0 without one."""
    return _update(out, factor, vector, n_threads, mask, other)


def gathered(const real_t[::1] vector, places, factors, int n_threads):
    """`vector[places] * factors` as float64, with zero for a place of -1. No factors are ones."""
    cdef int64_t k, n = len(places)
    cdef const int64_t* place = integers(places, n)
    cdef const double* factor = doubles(factors, n)
    result = np.empty(n)
    cdef double* out = doubles(result, n)
    for k in prange(n, nogil=True, num_threads=team(_parts(n, n_threads)), schedule="static"):
        out[k] = vector[place[k]] * or_default(factor, k, 1) if place[k] >= 0 else 0
    return result


def scatter(values, places, factors, real_t[::1] out, int n_threads):
    """Set `out[places]` to `values * factors`, but for places of -1. The others are distinct."""
    cdef int64_t k, n = len(places)
    cdef const int64_t* place = integers(places, n)
    cdef const double* factor = doubles(factors, n)
    cdef const double* value = doubles(values, n)
    for k in prange(n, nogil=True, num_threads=team(_parts(n, n_threads)), schedule="static"):
        if place[k] >= 0:
            out[place[k]] = <real_t> (value[k] * or_default(factor, k, 1))


def quantised(values, factors, double factor, int16_t most):
    """`values * factors * factor`, rounded to int16 within `most`; 4 times as quick as NumPy."""
    cdef int64_t k, n = len(values)
    cdef const double* value = doubles(values, n)
    cdef const double* size = doubles(factors, n)
    cdef double count, limit = most
    result = np.empty(n, np.int16)
    cdef int16_t[::1] out = result
    with nogil:
        for k in range(n):
            count = value[k] * size[k] * factor
            count = count if count < limit else limit
            out[k] = <int16_t> rint(count if count > -limit else -limit)
    return result


def orthant(point, slopes, terms, bint pins, rows, int n_threads):
    """Write the orthant of `point` to the four `rows`; see `owl_qn.Orthant`.

    `slopes` lack the L1 term, and `terms` is the table of a separable penalty. With `pins`, the
    box of a coordinate that is not free is a point.
    """
    cdef int64_t k, n = len(point)
    cdef const double* x = doubles(point, n)
    cdef const double* gradient = doubles(slopes, n)
    cdef const double* table = doubles(terms, 5 * n)
    cdef double* out = doubles(rows, 4 * n)
    cdef double l1, lower, upper, above, below
    cdef int positive, negative, up, down, free
    for k in prange(n, nogil=True, num_threads=team(_parts(8 * n, n_threads)), schedule="static"):
        l1, lower, upper = table[k], table[3 * n + k], table[4 * n + k]
        positive, negative = x[k] > 0, x[k] < 0
        # The slopes just above and just below `x`.
        above, below = gradient[k] + l1 * (1 - 2 * negative), gradient[k] - l1 * (1 - 2 * positive)
        up, down = (above < 0) & (x[k] < upper), (below > 0) & (x[k] > lower)
        free = up | down | ((positive | negative) & (lower < x[k]) & (x[k] < upper))
        out[k], out[n + k] = above * up + below * down, free
        lower = max(lower, 0.0) if (l1 > 0) & (positive | (1 - (negative | down))) else lower
        upper = min(upper, 0.0) if (l1 > 0) & (negative | (1 - (positive | up))) else upper
        out[2 * n + k] = x[k] if pins & (1 - free) else lower
        out[3 * n + k] = x[k] if pins & (1 - free) else upper
