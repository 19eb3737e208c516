"""The loss `log(1 + exp(-y z))` of each sample, for labels `y` of +1 and -1."""

import numpy as np

from libc.stdint cimport int64_t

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


def values(y, z):
    cdef int64_t n = len(y)
    result = np.empty(n)
    cdef const double* labels = doubles(y, n)
    cdef const double* scores = doubles(z, n)
    cdef double* out = doubles(result, n)
    with nogil:
        loops.values(n, labels, scores, out)
    return result


def derivatives(y, z, double floor):
    """The first and the second, in which the right label's probability is at least `floor`."""
    cdef int64_t n = len(y)
    result = np.empty(n), np.empty(n)
    cdef const double* labels = doubles(y, n)
    cdef const double* scores = doubles(z, n)
    cdef double* first = doubles(result[0], n)
    cdef double* second = doubles(result[1], n)
    with nogil:
        loops.derivatives(n, labels, scores, floor, first, second)
    return result


def gaps(y, z, theta, double slack):
    """`loss(z) + conjugate(theta) - theta z`; infinite more than `slack` outside its domain."""
    cdef int64_t n = len(y)
    result = np.empty(n)
    cdef const double* labels = doubles(y, n)
    cdef const double* scores = doubles(z, n)
    cdef const double* duals = doubles(theta, n)
    cdef double* out = doubles(result, n)
    with nogil:
        loops.gaps(n, labels, scores, duals, slack, out)
    return result
