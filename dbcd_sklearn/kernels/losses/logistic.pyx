"""The loss `log(1 + exp(-y z))` of each sample, for labels `y` of +1 and -1."""

import numpy as np

from cython.parallel cimport prange
from libc.stdint cimport int64_t

from dbcd_sklearn.kernels.losses.pieces cimport PIECE, team_for
from dbcd_sklearn.kernels.storage.lines cimport doubles

from dbcd_sklearn.kernels.runtime import vector_level


cdef extern from "logistic.h" nogil:
    ctypedef struct Logistic:
        void (*values)(int64_t, const double*, const double*, double*) noexcept nogil
        void (*derivatives)(
            int64_t, const double*, const double*, double, double*, double*
        ) noexcept nogil
        void (*gaps)(
            int64_t, const double*, const double*, const double*, double, double*
        ) noexcept nogil

    const Logistic portable_logistic, avx2_logistic


cdef const Logistic* loops = &portable_logistic
if vector_level() == "avx2":
    loops = &avx2_logistic


def values(y, z, int n_threads=1):
    cdef int64_t k, n = len(y)
    result = np.empty(n)
    cdef const double* labels = doubles(y, n)
    cdef const double* scores = doubles(z, n)
    cdef double* out = doubles(result, n)
    for k in prange(0, n, PIECE, nogil=True, num_threads=team_for(n, n_threads), schedule="static"):
        loops.values(min(PIECE, n - k), labels + k, scores + k, out + k)
    return result


def derivatives(y, z, double floor, int n_threads=1):
    """The first and the second, in which the right label's probability is at least `floor`."""
    cdef int64_t k, n = len(y)
    result = np.empty(n), np.empty(n)
    cdef const double* labels = doubles(y, n)
    cdef const double* scores = doubles(z, n)
    cdef double* first = doubles(result[0], n)
    cdef double* second = doubles(result[1], n)
    for k in prange(0, n, PIECE, nogil=True, num_threads=team_for(n, n_threads), schedule="static"):
        loops.derivatives(min(PIECE, n - k), labels + k, scores + k, floor, first + k, second + k)
    return result


def gaps(y, z, theta, double slack, int n_threads=1):
    """`loss(z) + conjugate(theta) - theta z`; infinite more than `slack` outside its domain."""
    cdef int64_t k, n = len(y)
    result = np.empty(n)
    cdef const double* labels = doubles(y, n)
    cdef const double* scores = doubles(z, n)
    cdef const double* duals = doubles(theta, n)
    cdef double* out = doubles(result, n)
    for k in prange(0, n, PIECE, nogil=True, num_threads=team_for(n, n_threads), schedule="static"):
        loops.gaps(min(PIECE, n - k), labels + k, scores + k, duals + k, slack, out + k)
    return result
