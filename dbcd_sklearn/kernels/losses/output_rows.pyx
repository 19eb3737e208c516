"""Passes over arrays that have a row for each sample or feature, and a column for each output.

Columns from `n_classes` on are padding, and hold zeros.
"""

import numpy as np

from cython.parallel cimport prange
from libc.math cimport INFINITY, exp, fabs, log, log1p
from libc.stdint cimport int64_t

from dbcd_sklearn.kernels.storage.lines cimport doubles, integers, or_default, parts_for
from dbcd_sklearn.kernels.runtime cimport team


def softmax(scores, labels, int n_classes, int n_threads):
    """Each row's probabilities, and its loss: minus the logarithm of its label's."""
    cdef int64_t i, n = scores.shape[0], width = scores.shape[1]
    probabilities, losses = np.zeros((n, width)), np.empty(n)
    cdef const double* z = doubles(scores, n * n_classes)
    cdef const int64_t* y = integers(labels, n)
    cdef double* p = doubles(probabilities, 0)
    cdef double* out = doubles(losses, 0)
    cdef int n_team = team(parts_for(4.0 * n * width, n_threads))
    for i in prange(n, nogil=True, num_threads=n_team, schedule="static"):
        out[i] = _softmax(z + i * width, y[i], n_classes, p + i * width)
    return probabilities, losses


cdef inline double _softmax(const double* z, int64_t y, int n, double* p) noexcept nogil:
    cdef int k, best = 0
    cdef double rest = 0, share
    for k in range(n):
        best = k if z[k] > z[best] else best
    for k in range(n):
        p[k] = exp(z[k] - z[best]) if k != best else 0
        rest += p[k]
    p[best], share = 1, 1 / (1 + rest)
    for k in range(n):
        p[k] *= share
    return z[best] - z[y] + log1p(rest)


def softmax_gaps(scores, labels, losses, slopes, double multiple, int n_classes, int n_threads):
    """Each row's divergence from its probabilities of `q`, its label plus `multiple * slopes`.

    It is infinite unless `q` is a distribution. The label's share is what the others leave.
    """
    cdef int64_t i, n = scores.shape[0], width = scores.shape[1]
    result = np.empty(n)
    cdef const double* z = doubles(scores, n * n_classes)
    cdef const double* theta = doubles(slopes, n * width)
    cdef const double* loss = doubles(losses, n)
    cdef const int64_t* y = integers(labels, n)
    cdef double* out = doubles(result, 0)
    cdef int n_team = team(parts_for(4.0 * n * width, n_threads))
    for i in prange(n, nogil=True, num_threads=n_team, schedule="static"):
        out[i] = loss[i] + _entropy(z + i * width, y[i], theta + i * width, multiple, n_classes)
    return result


cdef inline double _entropy(
    const double* z, int64_t y, const double* theta, double multiple, int n
) noexcept nogil:
    cdef double q, rest = 0, total = 0
    cdef int k
    for k in range(n):
        q = multiple * theta[k] if k != y else 0
        if not q >= -1e-13:
            return INFINITY
        if q > 0:
            rest += q
            total += q * (log(q) + z[y] - z[k])
    if rest >= 1:
        return total if rest <= 1 + 1e-13 else INFINITY
    return total + (1 - rest) * log1p(-rest)


def softmax_curve(probabilities, weights, change, int n_threads):
    """`weight * (diag(p) - p p') @ change` for each row."""
    cdef int64_t i, k, n = change.shape[0], width = change.shape[1]
    result = np.empty((n, width))
    cdef const double* p = doubles(probabilities, n * width)
    cdef const double* u = doubles(change, n * width)
    cdef const double* w = doubles(weights, n)
    cdef double* out = doubles(result, 0)
    cdef double mean
    cdef int n_team = team(parts_for(1.0 * n * width, n_threads))
    for i in prange(n, nogil=True, num_threads=n_team, schedule="static"):
        mean = 0
        for k in range(i * width, (i + 1) * width):
            mean = mean + p[k] * u[k]
        for k in range(i * width, (i + 1) * width):
            out[k] = or_default(w, i, 1) * p[k] * (u[k] - mean)
    return result


def row_excess(values, floors, int n_threads):
    """For each row: its largest size, and the sum of squares of its sizes' excess over a floor."""
    cdef int64_t i, k, n = values.shape[0], width = values.shape[1]
    result = np.empty((2, n))
    cdef const double* a = doubles(values, 0)
    cdef const double* floor = doubles(floors, n)
    cdef double* out = doubles(result, 0)
    cdef double top, total, excess
    cdef int n_team = team(parts_for(1.0 * n * width, n_threads))
    for i in prange(n, nogil=True, num_threads=n_team, schedule="static"):
        top, total = 0, 0
        for k in range(i * width, (i + 1) * width):
            top = max(fabs(a[k]), top)
            excess = max(0.0, fabs(a[k]) - or_default(floor, i, 0))
            total = total + excess * excess
        out[i], out[n + i] = top, total
    return result


def row_growth(values, step, double length, int n_threads):
    """For each row: the L1 norm and the sum of squares, and how `length * step` changes them.

    A tiny step keeps its digits. None is no step.
    """
    cdef int64_t i, k, n = values.shape[0], width = values.shape[1]
    result = np.empty((4, n))
    cdef const double* a = doubles(values, 0)
    cdef const double* d = doubles(step, n * width)
    cdef double* out = doubles(result, 0)
    cdef double size, square, more_size, more_square, change
    cdef int n_team = team(parts_for(1.0 * n * width, n_threads))
    for i in prange(n, nogil=True, num_threads=n_team, schedule="static"):
        size, square, more_size, more_square = 0, 0, 0, 0
        for k in range(i * width, (i + 1) * width):
            change = length * or_default(d, k, 0)
            size = size + fabs(a[k])
            square = square + a[k] * a[k]
            more_size = more_size + (fabs(a[k] + change) - fabs(a[k]))
            more_square = more_square + change * (2 * a[k] + change)
        out[i], out[n + i], out[2 * n + i], out[3 * n + i] = size, square, more_size, more_square
    return result
