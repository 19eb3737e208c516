"""Each sample's loss, derivatives and share of the gap, on threads.

The logistic loss is `log(1 + exp(-y z))`, for labels `y` of +1 and -1. A Tweedie loss has the slope
`exp(a z) - y exp(-b z)`, with `a + b = 1`.
"""

import numpy as np

from cython.parallel cimport prange

from dbcd_sklearn.kernels.runtime cimport team
from dbcd_sklearn.kernels.storage.lines cimport doubles, parts_for

from dbcd_sklearn.kernels.runtime import vector_level

# Threads take pieces of this many samples, so no result depends on their number.
cdef enum:
    PIECE = 4096

LARGEST_EXPONENT = _LARGEST_EXPONENT
level = vector_level() == "avx2"


cdef _run(const Loop* copies, y, z, other, double b, double small, int n_threads, second=None):
    """The loop's first result. Derivatives also fill `second`."""
    cdef int64_t k, n = len(z)
    result = np.empty(n)
    cdef const double* targets = doubles(y, n)
    cdef const double* scores = doubles(z, n)
    cdef const double* others = doubles(other, n)
    cdef double* out = doubles(result, n)
    cdef double* seconds = doubles(second, n)
    cdef int n_team = team(parts_for(4.0 * n, n_threads))
    for k in prange(0, n, PIECE, nogil=True, num_threads=n_team, schedule="static"):
        copies[level](
            min(PIECE, n - k), targets + k, scores + k, others + k if others else NULL, b, small,
            out + k, seconds + k if seconds else NULL,
        )
    return result


def logistic_values(y, z, int n_threads=1):
    return _run(logistic_value_loop, y, z, None, 0, 0, n_threads)


def logistic_derivatives(y, z, double floor, int n_threads=1):
    """The first and the second, in which the right label's probability is at least `floor`."""
    second = np.empty(len(z))
    return _run(logistic_slope_loop, y, z, None, 0, floor, n_threads, second), second


def logistic_gaps(y, z, theta, double slack, int n_threads=1):
    """`loss(z) + conjugate(theta) - theta z`; infinite more than `slack` outside its domain."""
    return _run(logistic_gap_loop, y, z, theta, 0, slack, n_threads)


def tweedie_values(double b, y_to_the_a, log_y, z, int n_threads=1):
    """`log_y` is zero for a target of zero."""
    return _run(tweedie_value_loop, y_to_the_a, z, log_y, b, 0, n_threads)


def tweedie_derivatives(double b, y, z, double floor, int n_threads=1):
    """The first and the second, which is at least `floor` times the slope's two terms."""
    second = np.empty(len(z))
    return _run(tweedie_slope_loop, y, z, None, b, floor, n_threads, second), second


def poisson_divergences(y, log_means, means, double slack, int n_threads=1):
    """Those of `exp(log_means)` from `means`; infinite where one is below `-slack * (1 + y)`."""
    return _run(divergence_loop, y, log_means, means, 0, slack, n_threads)
