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

ctypedef fused sent_t:
    int16_t
    float
    double

cdef enum:
    MOST_PARTS = 256
    MOST_VECTORS = 16
    # A part is taken in pieces of this length, which stay in the first cache between two loops.
    # BLAS starts no threads of its own for so few.
    PIECE = 512


# Some vectors of one length.
cdef struct Vectors:
    const double* each[MOST_VECTORS]
    int count


cdef inline int _parts(int64_t n, int n_threads) noexcept nogil:
    return min(parts_for(1.0 * n, n_threads), MOST_PARTS)


cdef Vectors _vectors(arrays, int64_t n) except *:
    cdef Vectors result
    if len(arrays) > MOST_VECTORS:
        raise ValueError("There are too many vectors.")
    result.count = len(arrays)
    for k in range(result.count):
        result.each[k] = doubles(arrays[k], n)
    return result


def products(us, vs, int n_threads, mask=None):
    """The matrix of `(us[i] * mask) @ vs[j]` for `i <= j`, with zeros below its diagonal."""
    cdef int64_t n = us[0].size, size = len(us) * len(vs) + 8
    cdef Vectors left = _vectors(us, n), right = _vectors(vs, n)
    cdef const double* kept = doubles(mask, n)
    cdef int part, n_parts = _parts(n * len(vs), n_threads)
    result = np.zeros((n_parts, size))
    cdef double* sums = doubles(result, 0)
    for part in prange(n_parts, nogil=True, num_threads=team(n_parts), schedule="static"):
        _products_part(
            &left, &right, kept, n * part // n_parts, n * (part + 1) // n_parts, sums + part * size
        )
    total = result[0] if n_parts == 1 else result.sum(axis=0)
    return total[: size - 8].reshape(left.count, right.count)


cdef void _products_part(
    const Vectors* us, const Vectors* vs, const double* mask, int64_t start, int64_t stop,
    double* sums,
) noexcept nogil:
    cdef double masked[PIECE]
    cdef double* piece
    cdef int i, j, k, n, one = 1
    while start < stop:
        n = min(PIECE, stop - start)
        for i in range(us.count):
            piece = <double*> us.each[i] + start
            if mask != NULL:
                for k in range(n):
                    masked[k] = piece[k] * mask[start + k]
                piece = masked
            for j in range(i, vs.count):
                sums[i * vs.count + j] += ddot(&n, piece, &one, <double*> vs.each[j] + start, &one)
        start += n


def dot(u, v, int n_threads):
    return products((u,), (v,), n_threads).item()


def add(out, double factor, vector, int n_threads):
    """Add `factor * vector` to `out`."""
    combine(out, 1, (factor,), (vector,), n_threads)


def combine(out, double own, factors, vs, int n_threads, mask=None):
    """Set `out` to `(own * out + factors @ vs) * mask`."""
    cdef int64_t n = out.size
    cdef Vectors terms = _vectors(vs, n)
    cdef double shares[MOST_VECTORS]
    cdef double* to = doubles(out, n)
    cdef const double* kept = doubles(mask, n)
    cdef int part, n_parts = _parts(n * terms.count, n_threads)
    for part in range(terms.count):
        shares[part] = factors[part]
    for part in prange(n_parts, nogil=True, num_threads=team(n_parts), schedule="static"):
        _combine_part(to, own, shares, &terms, kept, n * part // n_parts, n * (part + 1) // n_parts)


cdef void _combine_part(
    double* out, double own, const double* factors, const Vectors* vs, const double* mask,
    int64_t start, int64_t stop,
) noexcept nogil:
    cdef int j, k, n
    cdef double factor
    cdef const double* vector
    cdef double* piece
    while start < stop:
        n, piece = min(PIECE, stop - start), out + start
        for k in range(n * (own != 1)):
            piece[k] *= own
        for j in range(vs.count):
            factor, vector = factors[j], vs.each[j] + start
            for k in range(n):
                piece[k] += factor * vector[k]
        for k in range(n * (mask != NULL)):
            piece[k] *= mask[start + k]
        start += n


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


def add_rows(values, places, out):
    """`out[places] += values`, where a place may come more than once."""
    if values.shape[1:] != out.shape[1:] or not out.flags.c_contiguous:
        raise ValueError("The rows must be alike and contiguous.")
    if len(places):
        _add_rows(values.reshape(len(places), -1), places, out.reshape(len(out), -1))


def _add_rows(const sent_t[:, ::1] values, const int64_t[::1] places, sent_t[:, ::1] out):
    cdef int64_t k, j
    with nogil:
        for k in range(places.shape[0]):
            for j in range(out.shape[1]):
                out[places[k], j] += values[k, j]
