"""Arithmetic on the columns of an array, each with numbers of its own, in either precision.

A vector is one column. Each thread sums a fixed part, so a thread count fixes the bits.
"""

import numpy as np

from cython.parallel cimport prange
from libc.stdint cimport int64_t

from dbcd_sklearn.kernels.storage.lines cimport address, doubles, parts_for
from dbcd_sklearn.kernels.runtime cimport team

ctypedef fused real_t:
    float
    double

cdef enum:
    # Rows are joined into runs of about this many numbers, which a compiler vectorises.
    RUN = 128
    # So many runs are summed in the array's own precision.
    RUNS_PER_SUM = 64


cdef int64_t _width(array, other) except -1:
    if (array.shape, array.dtype) != (other.shape, other.dtype) or array.dtype.char not in "fd":
        raise ValueError("The arrays must be floats of one shape and type.")
    return array.shape[1] if array.ndim == 2 else 1


def dots(u, v, int n_threads):
    """The inner product of each column of `u` with that of `v`, in float64."""
    cdef int64_t width = _width(u, v), run = width * max(RUN // width, 1), n = u.size
    cdef int part, n_parts = parts_for(1.0 * n, n_threads)
    sums, rooms = np.zeros((n_parts, run)), np.empty((n_parts, run + 8))
    cdef double* out = doubles(sums, 0)
    cdef double* room = doubles(rooms, 0)
    cdef char* a = address(u)
    cdef char* b = address(v)
    cdef bint single = u.itemsize == 4
    cdef int64_t start, stop
    for part in prange(n_parts, nogil=True, num_threads=team(n_parts), schedule="static"):
        start = n // width * part // n_parts * width
        stop = n // width * (part + 1) // n_parts * width
        if single:
            _dots(<float*> a, <float*> b, start, stop, run,
                  <float*> (room + part * (run + 8)), out + part * run)
        else:
            _dots(<double*> a, <double*> b, start, stop, run,
                  room + part * (run + 8), out + part * run)
    return np.add.reduce(sums.reshape(-1, width)).reshape(u.shape[1:])


cdef void _dots(
    const real_t* u, const real_t* v, int64_t start, int64_t stop, int64_t run, real_t* sums,
    double* out,
) noexcept nogil:
    cdef int64_t k, end
    while start < stop:
        end = min(start + RUNS_PER_SUM * run, stop)
        for k in range(run):
            sums[k] = 0
        while start < end:
            for k in range(min(run, end - start)):
                sums[k] += u[start + k] * v[start + k]
            start += run
        for k in range(run):
            out[k] += sums[k]


def add(out, factors, v, int n_threads):
    """Add `factors * v` to `out`. There is a factor for each column, or for each entry."""
    cdef int64_t width = _width(out, v), run = width * max(RUN // width, 1), n = out.size, start
    cdef bint each = np.shape(factors) == out.shape, single = out.itemsize == 4
    if not each:
        factors, by_column = np.empty((run // width, width), out.dtype), factors
        factors[:] = by_column
    _width(factors if each else out, out)
    cdef char* result = address(out)
    cdef char* a = address(factors)
    cdef char* b = address(v)
    cdef int n_team = team(parts_for(1.0 * n, n_threads))
    cdef int64_t k
    for k in prange((n + run - 1) // run, nogil=True, num_threads=n_team, schedule="static"):
        start = k * run
        if single:
            _add(<float*> result + start, <float*> a + start * each, <float*> b + start,
                 min(run, n - start))
        else:
            _add(<double*> result + start, <double*> a + start * each, <double*> b + start,
                 min(run, n - start))


cdef inline void _add(real_t* out, const real_t* a, const real_t* b, int64_t n) noexcept nogil:
    cdef int64_t k
    for k in range(n):
        out[k] += a[k] * b[k]


def centre_rows(real_t[:, ::1] rows, int n_columns, int n_threads):
    """Make the first `n_columns` of each row sum to zero."""
    cdef int64_t i, k, n = rows.shape[0], width = rows.shape[1]
    cdef int n_team = team(parts_for(1.0 * n * width, n_threads))
    cdef real_t a, b, c, d, mean
    for i in prange(n, nogil=True, num_threads=n_team, schedule="static"):
        a = b = c = d = 0
        for k in range(0, width, 4):
            a, b, c, d = a + rows[i, k], b + rows[i, k + 1], c + rows[i, k + 2], d + rows[i, k + 3]
        mean = ((a + b) + (c + d)) / n_columns
        for k in range(n_columns):
            rows[i, k] -= mean
