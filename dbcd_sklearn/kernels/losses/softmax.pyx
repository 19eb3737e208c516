"""The multinomial loss, on arrays with a row for each sample and a column for each class.

Columns from `n_classes` on are padding, and hold zeros. Rows go through the vectorised `exp` and
`log` a tile at a time, so nothing as large as the scores is stored unless it is asked for.
"""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, log1p
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from dbcd_sklearn.kernels.losses.pointwise cimport exps, level, logs
from dbcd_sklearn.kernels.runtime cimport team
from dbcd_sklearn.kernels.storage.lines cimport doubles, integers, or_default, parts_for

cdef enum:
    # A tile has this many rows.
    TILE = 32
    # `exp` of minus this is zero.
    FAR = 1000


cdef struct Scores:
    const double* z
    const int64_t* y
    int64_t n, width, n_classes


cdef Scores _scores(z, labels, int n_classes) except *:
    cdef int64_t n = z.shape[0]
    return Scores(doubles(z, n * n_classes), integers(labels, n), n, z.shape[1], n_classes)


def evaluate(
    z, labels, int n_classes, int n_threads, change=None, double length=0, probabilities=None,
    double kept=0,
):
    """Each row's loss at `z + length * change`.

    `probabilities` keep the share `kept` of their values, and get the rest from that point.
    """
    cdef Scores s = _scores(z, labels, n_classes)
    cdef int n_team = team(parts_for(2.0 * s.n * s.width, n_threads))
    result = np.empty(s.n)
    tiles = np.empty((n_team, TILE * s.width))
    cdef const double* d = doubles(change, s.n * s.width)
    cdef double* p = doubles(probabilities, s.n * s.width)
    cdef double* out = doubles(result, 0)
    cdef double* room = doubles(tiles, 0)
    cdef int64_t first
    for first in prange(0, s.n, TILE, nogil=True, num_threads=n_team, schedule="static"):
        _evaluate(
            &s, first, min(TILE, s.n - first), d, length, p, kept,
            room + threadid() * TILE * s.width, out,
        )
    return result


cdef void _evaluate(
    const Scores* s, int64_t first, int64_t n_rows, const double* change, double length,
    double* probabilities, double kept, double* tile, double* out,
) noexcept nogil:
    cdef int64_t i, k, at, width = s.width, n = s.n_classes
    cdef int64_t best[TILE]
    cdef double top, rest, share
    cdef double* row
    for i in range(n_rows):
        row, at = tile + i * width, (first + i) * width
        memcpy(row, s.z + at, n * sizeof(double))
        for k in range(0 if change == NULL else n):
            row[k] += length * change[at + k]
        for k in range(n, width):
            row[k] = -INFINITY
        top, best[i] = _largest(row, width), 0
        while best[i] < n - 1 and row[best[i]] != top:
            best[i] += 1
        out[first + i] = top - row[s.y[first + i]]
        for k in range(width):
            row[k] -= top
        # The likeliest class is left out of the sum, so that a tiny loss keeps its digits.
        row[best[i]] = FAR
    exps[level](n_rows * width, tile)
    for i in range(n_rows):
        row, at = tile + i * width, (first + i) * width
        rest = _sum(row, width)
        out[first + i] += log1p(rest)
        row[best[i]], share = 1, 1 / (1 + rest)
        if probabilities != NULL and kept:
            for k in range(width):
                probabilities[at + k] = kept * probabilities[at + k] + (1 - kept) * share * row[k]
        elif probabilities != NULL:
            for k in range(width):
                probabilities[at + k] = share * row[k]


cdef inline double _largest(const double* row, int64_t width) noexcept nogil:
    cdef double a = row[0], b = row[1], c = row[2], d = row[3]
    cdef int64_t k
    for k in range(4, width, 4):
        a, b, c, d = max(a, row[k]), max(b, row[k + 1]), max(c, row[k + 2]), max(d, row[k + 3])
    return max(max(a, b), max(c, d))


cdef inline double _sum(const double* row, int64_t width) noexcept nogil:
    cdef double a = 0, b = 0, c = 0, d = 0
    cdef int64_t k
    for k in range(0, width, 4):
        a, b, c, d = a + row[k], b + row[k + 1], c + row[k + 2], d + row[k + 3]
    return (a + b) + (c + d)


cdef inline double _dot(const double* u, const double* v, int64_t width) noexcept nogil:
    cdef double a = 0, b = 0, c = 0, d = 0
    cdef int64_t k
    for k in range(0, width, 4):
        a, b = a + u[k] * v[k], b + u[k + 1] * v[k + 1]
        c, d = c + u[k + 2] * v[k + 2], d + u[k + 3] * v[k + 3]
    return (a + b) + (c + d)


def divergences(z, labels, int n_classes, int n_threads, slopes, factors):
    """For each row, `q @ (log(q) - z + z[label])`, where `q` is its label plus `factor * slopes`.

    With the row's loss that is the divergence of `q` from its probabilities. It is infinite
    unless `q` is a distribution. The label's share is what the others leave.
    """
    cdef Scores s = _scores(z, labels, n_classes)
    cdef int n_team = team(parts_for(2.0 * s.n * s.width, n_threads))
    result, tiles = np.empty(s.n), np.empty((n_team, 2 * TILE * s.width))
    cdef const double* theta = doubles(slopes, s.n * s.width)
    cdef const double* factor = doubles(factors, s.n)
    cdef double* out = doubles(result, 0)
    cdef double* room = doubles(tiles, 0)
    cdef int64_t first
    for first in prange(0, s.n, TILE, nogil=True, num_threads=n_team, schedule="static"):
        _divergences(
            &s, first, min(TILE, s.n - first), theta, factor,
            room + threadid() * 2 * TILE * s.width, out,
        )
    return result


cdef void _divergences(
    const Scores* s, int64_t first, int64_t n_rows, const double* theta, const double* factor,
    double* shares, double* out,
) noexcept nogil:
    cdef int64_t i, k, at, width = s.width
    cdef double* terms = shares + TILE * width
    cdef double q, rest, own
    cdef int outside
    for i in range(n_rows):
        at, outside = (first + i) * width, 0
        for k in range(width):
            q = factor[first + i] * theta[at + k] if k != s.y[first + i] else 0
            outside |= not q >= -1e-13
            shares[i * width + k] = terms[i * width + k] = q if q > 0 else 0
        out[first + i] = INFINITY if outside else 0
    logs[level](n_rows * width, terms)
    for i in range(n_rows):
        at = (first + i) * width
        own = s.z[at + s.y[first + i]]
        for k in range(width):
            terms[i * width + k] += own - s.z[at + k]
        rest = _sum(shares + i * width, width)
        out[first + i] += _dot(shares + i * width, terms + i * width, width)
        if rest < 1:
            out[first + i] += (1 - rest) * log1p(-rest)
        elif rest > 1 + 1e-13:
            out[first + i] = INFINITY


def hessian_product(probabilities, weights, change, result, int n_threads):
    """Put `weight * (diag(p) - p p') @ change` in each row of `result`, which may be `change`.

    If `change` is one row for all samples, the product is added to `result`.
    """
    cdef int64_t i, k, n = result.shape[0], width = result.shape[1]
    cdef int64_t stride = width * (change.ndim == 2)
    cdef const double* p = doubles(probabilities, n * width)
    cdef const double* u = doubles(change, n * stride if stride else width)
    cdef const double* w = doubles(weights, n)
    cdef double* out = doubles(result, 0)
    cdef double mean, weight
    cdef int n_team = team(parts_for(1.0 * n * width, n_threads))
    for i in prange(n, nogil=True, num_threads=n_team, schedule="static"):
        mean, weight = _dot(p + i * width, u + i * stride, width), or_default(w, i, 1)
        if stride:
            for k in range(i * width, (i + 1) * width):
                out[k] = weight * p[k] * (u[k] - mean)
        else:
            for k in range(width):
                out[i * width + k] += weight * p[i * width + k] * (u[k] - mean)
    return result
