"""Sweeps of the SVM's dual, by one thread on a small problem.

Nothing here is a certificate: the caller measures the duality gap of the result.
"""

import numpy as np

cimport cython
from libc.math cimport copysign, fabs
from libc.stdint cimport int64_t

from dbcd_sklearn.kernels.storage.lines cimport Lines, doubles, integers, line_at
from dbcd_sklearn.kernels.runtime cimport Line, prefetch


cdef enum:
    # A row's terms lie side by side, so that a step in a random row waits for memory only once.
    MULTIPLIER, INVERSE, CURVATURE, RIDGE, LINEAR, LOWER, UPPER, N_TERMS


cdef enum:
    # Rows are fetched this many steps before their turn.
    AHEAD = 8


@cython.final
cdef class SmallDual:
    """Minimises `|x @ rows|^2 / 2` plus the separable terms of `Hinge.table`, from zero.

    Each row ends with `constant`.
    """

    #: `x @ rows`, with the constant feature last.
    cdef readonly object weights
    cdef Lines rows
    cdef object terms
    cdef double constant, epsilon

    def __init__(self, Lines rows, double constant, norms, table):
        """`norms` are the rows' squared norms, with the constant."""
        cdef int64_t i, n = rows.n_lines
        self.weights, self.terms = np.zeros(rows.length + 1), np.empty((n, N_TERMS))
        cdef double* terms = doubles(self.terms, n * N_TERMS)
        cdef const double* norm = doubles(norms, n)
        cdef const double* given = doubles(table, 5 * n)
        self.rows, self.constant, self.epsilon = rows, constant, given[0] if n else 0
        for i in range(n):
            terms[MULTIPLIER], terms[CURVATURE] = 0, max(norm[i] + given[n + i], 1e-150)
            terms[INVERSE] = 1 / terms[CURVATURE]
            terms[RIDGE], terms[LINEAR] = given[n + i], given[2 * n + i]
            terms[LOWER], terms[UPPER] = given[3 * n + i], given[4 * n + i]
            terms += N_TERMS

    @property
    def x(self):
        return self.terms[:, MULTIPLIER]

    def sweep(self, order, double firm):
        """Take the exact step in each of these rows, and move those still active to the front.

        A row rests if it stays where it is against a slope steeper than `firm`. Returns the number
        of active rows, their gaps as they were met, the dual's rise and the steepest violation.
        """
        cdef int64_t k, i, n = len(order), n_active = 0, last = self.rows.length
        cdef int64_t* ids = integers(order, n)
        cdef double* weights = doubles(self.weights, last + 1)
        cdef double* table = doubles(self.terms, 0)
        cdef double* terms
        cdef double residual, pull, old, new, change, excess, constant = self.constant
        cdef double epsilon = self.epsilon, level = weights[last], gap = 0, rise = 0, steepest = 0
        cdef Line line
        with nogil:
            for k in range(n):
                i = ids[min(k + AHEAD, n - 1)]
                line = line_at(self.rows, i)
                prefetch(line.values)
                prefetch(line.values + 64)
                prefetch(line.indices)
                prefetch(table + i * N_TERMS)
                prefetch(table + i * N_TERMS + UPPER)
                i = ids[k]
                line, terms = line_at(self.rows, i), table + i * N_TERMS
                residual = -terms[LINEAR] - self.rows.ops.dot(&line, 0, weights) - constant * level
                old = terms[MULTIPLIER]
                pull = residual - terms[RIDGE] * old
                new = old + pull * terms[INVERSE]
                new = copysign(max(fabs(new) - epsilon * terms[INVERSE], 0.0), new)
                new = min(max(new, terms[LOWER]), terms[UPPER])
                change, excess = new - old, fabs(pull) - epsilon
                gap += _gap(terms, residual, epsilon)
                ids[n_active] = i
                n_active += (change != 0) | (fabs(excess) <= firm)
                if change != 0:
                    rise += change * (pull - change * terms[CURVATURE] / 2)
                    rise -= epsilon * (fabs(new) - fabs(old))
                    steepest = max(steepest, fabs(excess))
                    terms[MULTIPLIER], level = new, level + change * constant
                    self.rows.ops.add(&line, 0, change, weights)
            weights[last] = level
        return n_active, gap, rise, steepest


cdef inline double _gap(const double* terms, double residual, double epsilon) noexcept nogil:
    """How much a row's terms would fall if its multiplier were the best for this residual."""
    cdef double old = terms[MULTIPLIER], excess = max(fabs(residual) - epsilon, 0.0)
    cdef double size = terms[UPPER] if residual > 0 else -terms[LOWER]
    if terms[RIDGE]:
        size = min(size, excess / terms[RIDGE])
    cdef double best = size * (excess - terms[RIDGE] * size / 2)
    return best - old * (residual - terms[RIDGE] * old / 2) + epsilon * fabs(old)
