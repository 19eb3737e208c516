"""Descent on a quadratic model whose Hessian is held as a dense matrix."""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport fabs
from libc.stdint cimport int64_t
from libc.string cimport memmove, memset
from scipy.linalg.cython_blas cimport dtrsv
from scipy.linalg.cython_lapack cimport dpotrf

from dbcd_sklearn.kernels.descent.cholesky cimport drop_from_factor
from dbcd_sklearn.kernels.storage.lines cimport doubles, integers
from dbcd_sklearn.kernels.descent.prox cimport Prox, SeparableProx, Tally, block_start
from dbcd_sklearn.kernels.runtime cimport ABSENT, FLOAT64, Line, Primitives, primitives_for

# Coordinates from which a loop over a matrix looks out for Ctrl-C.
cdef int SLOW_SIZE = 1000


cdef inline void _add_row(
    const double* hessian, int64_t n, int64_t j, double factor, double* gradient
) noexcept nogil:
    cdef const Primitives* ops = primitives_for(FLOAT64, ABSENT)
    cdef Line row = Line(<const char*> (hessian + j * n), NULL, n, 0, FLOAT64, ABSENT)
    ops.add(&row, 0, factor, gradient)


def sweep_dense(hessian, Prox prox, x, gradient, order, int max_sweeps, double enough):
    """Sweep the blocks in `order`, updating `x` and `gradient`, until one moves at most `enough`.

    Returns how far the last sweep moved, and the number of rows read.
    """
    cdef int64_t n = prox.n_coordinates, i, j, block, first, last, n_rows = 0
    cdef const double* matrix = doubles(hessian, n * n)
    cdef const int64_t* blocks = integers(order, prox.n_blocks)
    cdef double* point = doubles(x, n)
    cdef double* slope = doubles(gradient, n)
    scratch = np.empty(n + 3 * prox.widest)
    cdef double* proposal = doubles(scratch, n)
    cdef double* local = proposal + n
    cdef int n_sweeps = 0
    cdef Tally tally
    with nogil:
        while True:
            memset(&tally, 0, sizeof(Tally))
            for i in range(prox.n_blocks):
                block = blocks[i]
                first, last = block_start(prox, block), block_start(prox, block + 1)
                for j in range(first, last):
                    local[j - first] = slope[j]
                prox.step(block, point, local, 1, proposal, &tally)
                for j in range(first, last):
                    if proposal[j] != point[j]:
                        _add_row(matrix, n, j, proposal[j] - point[j], slope)
                        point[j] = proposal[j]
                        n_rows += 1
            n_sweeps += 1
            if n >= SLOW_SIZE:
                with gil:
                    PyErr_CheckSignals()
            if n_sweeps >= max_sweeps or not tally.moved > enough:
                break
    return tally.moved, n_rows


def cholesky(system):
    """Overwrite a symmetric matrix so that its transpose holds the lower factor; False if it can't.

    Unlike SciPy's wrapper, this lets other threads run.
    """
    cdef int n = len(system), failed
    cdef double* cells = doubles(system, <int64_t> n * n)
    with nogil:
        dpotrf("L", &n, cells, &n, &failed)
    return not failed


def solve_on_support(hessian, SeparableProx prox, x, gradient):
    """Minimise exactly over the coordinates that rest on no kink or bound.

    A coordinate that reaches one on the way stays there, and leaves the Cholesky factor in
    O(n^2), so the model never rises. Updates `x` and `gradient`; returns the multiplications done.
    """
    cdef int64_t n = prox.n_coordinates, j
    cdef const double* matrix = doubles(hessian, n * n)
    cdef double* point = doubles(x, n)
    cdef double* slope = doubles(gradient, n)
    support = np.empty(n, dtype=np.int64)
    cdef int64_t* ids = integers(support, n)
    cdef int size = 0, stride, a, blocking, unit = 1
    for j in range(n):
        if (
            prox.lower[j] < point[j] < prox.upper[j]
            and (point[j] != 0 or prox.l1[j] == 0)
            and prox.curvature[j] + prox.l2[j] > 0
        ):
            ids[size] = j
            size += 1
    if size == 0:
        return 0.0
    stride = size
    scratch, before = np.empty(<int64_t> size * (size + 2)), x.copy()
    cdef double* factor = doubles(scratch, 0)
    cdef double* residual = factor + <int64_t> size * size
    cdef double* step = residual + size
    cdef const double* start = doubles(before, n)
    cdef double fraction, limit, stop = 0, work = (<double> size)**3 / 6
    with nogil:
        if not _factor(matrix, prox, ids, size, factor):
            size = 0
        for a in range(size):
            j = ids[a]
            residual[a] = -(slope[j] + prox.linear[j] + prox.l2[j] * point[j])
            residual[a] -= prox.l1[j] if point[j] > 0 else -prox.l1[j]
        while size:
            memmove(step, residual, size * sizeof(double))
            # step = inv(factor @ factor.T) @ residual
            dtrsv("L", "N", "N", &size, factor, &stride, step, &unit)
            dtrsv("L", "T", "N", &size, factor, &stride, step, &unit)
            fraction, blocking = 1, -1
            for a in range(size):
                j = ids[a]
                limit = prox.upper[j] if step[a] > 0 else prox.lower[j]
                if prox.l1[j] > 0 and point[j] * step[a] < 0:
                    limit = min(max(0.0, prox.lower[j]), prox.upper[j])
                if fabs(limit - point[j]) < fraction * fabs(step[a]):
                    fraction, blocking, stop = (limit - point[j]) / step[a], a, limit
            for a in range(size):
                j = ids[a]
                limit = point[j] + fraction * step[a]
                if prox.l1[j] > 0 and limit * start[j] < 0:
                    limit = 0
                point[j] = min(max(limit, prox.lower[j]), prox.upper[j])
                residual[a] *= 1 - fraction
            work += 8.0 * size * size
            if blocking < 0:
                break
            point[ids[blocking]] = stop
            if size >= SLOW_SIZE:
                with gil:
                    PyErr_CheckSignals()
            drop_from_factor(factor, size, stride, blocking, step)
            size -= 1
            memmove(ids + blocking, ids + blocking + 1, (size - blocking) * sizeof(int64_t))
            memmove(residual + blocking, residual + blocking + 1, (size - blocking) * 8)
        for j in range(n):
            if point[j] != start[j]:
                _add_row(matrix, n, j, point[j] - start[j], slope)
    return work


cdef bint _factor(
    const double* matrix, SeparableProx prox, const int64_t* ids, int size, double* factor
) noexcept nogil:
    """Cholesky factor of the Hessian on `ids`, with the least ridge that makes it definite."""
    cdef int64_t n = prox.n_coordinates, a, b
    cdef int failed
    cdef double ridge = 1e-13
    while ridge < 1e-3:
        for a in range(size):
            for b in range(a, size):
                factor[a * size + b] = matrix[ids[a] * n + ids[b]]
            factor[a * size + a] = (factor[a * size + a] + prox.l2[ids[a]]) * (1 + ridge)
        dpotrf("L", &size, factor, &size, &failed)
        if not failed:
            return True
        ridge *= 1000
    return False
