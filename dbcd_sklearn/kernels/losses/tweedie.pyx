"""Each sample's loss whose slope is `exp(a z) - y exp(-b z)`, with `a + b = 1`."""

import numpy as np

from cython.parallel cimport prange
from libc.stdint cimport int64_t

from dbcd_sklearn.kernels.losses.pieces cimport PIECE, team_for
from dbcd_sklearn.kernels.storage.lines cimport doubles

from dbcd_sklearn.kernels.runtime import vector_level


cdef extern from "tweedie.h" nogil:
    ctypedef struct Tweedie:
        void (*values)(
            int64_t, double, const double*, const double*, const double*, double*
        ) noexcept nogil
        void (*derivatives)(
            int64_t, double, const double*, const double*, double, double*, double*
        ) noexcept nogil
        void (*divergences)(
            int64_t, const double*, const double*, const double*, double, double*
        ) noexcept nogil

    const Tweedie portable_tweedie, avx2_tweedie
    const double _LARGEST_EXPONENT "LARGEST_EXPONENT"


LARGEST_EXPONENT = _LARGEST_EXPONENT

cdef const Tweedie* loops = &portable_tweedie
if vector_level() == "avx2":
    loops = &avx2_tweedie


def values(double b, y_to_the_a, log_y, z, int n_threads=1):
    """`log_y` is zero for a target of zero."""
    cdef int64_t k, n = len(z)
    result = np.empty(n)
    cdef const double* powers = doubles(y_to_the_a, n)
    cdef const double* logs = doubles(log_y, n)
    cdef const double* scores = doubles(z, n)
    cdef double* out = doubles(result, n)
    for k in prange(0, n, PIECE, nogil=True, num_threads=team_for(n, n_threads), schedule="static"):
        loops.values(min(PIECE, n - k), b, powers + k, logs + k, scores + k, out + k)
    return result


def derivatives(double b, y, z, double floor, int n_threads=1):
    """The first and the second, which is at least `floor` times the slope's two terms."""
    cdef int64_t k, n = len(z)
    result = np.empty(n), np.empty(n)
    cdef const double* targets = doubles(y, n)
    cdef const double* scores = doubles(z, n)
    cdef double* first = doubles(result[0], n)
    cdef double* second = doubles(result[1], n)
    for k in prange(0, n, PIECE, nogil=True, num_threads=team_for(n, n_threads), schedule="static"):
        loops.derivatives(
            min(PIECE, n - k), b, targets + k, scores + k, floor, first + k, second + k
        )
    return result


def divergences(y, logs, means, double slack, int n_threads=1):
    """Poisson's, of `exp(logs)` from `means`; infinite where one is below `-slack * (1 + y)`."""
    cdef int64_t k, n = len(logs)
    result = np.empty(n)
    cdef const double* targets = doubles(y, n)
    cdef const double* model = doubles(logs, n)
    cdef const double* dual = doubles(means, n)
    cdef double* out = doubles(result, n)
    for k in prange(0, n, PIECE, nogil=True, num_threads=team_for(n, n_threads), schedule="static"):
        loops.divergences(min(PIECE, n - k), targets + k, model + k, dual + k, slack, out + k)
    return result
