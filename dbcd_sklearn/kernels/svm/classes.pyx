"""Sweeps of the SVM's dual in which one read of a sparse row serves many classes.

Each thread has a batch of classes to itself, so threads share nothing but X.
"""

import numpy as np

cimport cython
from cython.parallel cimport prange
from libc.stdint cimport int64_t, uint8_t

from dbcd_sklearn.kernels.storage.lines cimport Lines, address, doubles, integers, line_at
from dbcd_sklearn.kernels.storage.outputs cimport Reading
from dbcd_sklearn.kernels.storage.tiles cimport Reader, open_reader, peek_line, read_line
from dbcd_sklearn.kernels.runtime cimport Line, prefetch, team

from dbcd_sklearn.kernels.runtime import vector_level


cdef extern from "classes.h" nogil:
    enum:
        MOST_CLASSES

    ctypedef struct Classes:
        float* weights
        float* intercepts
        int width, squared
        float constant, stretch
        float firm[MOST_CLASSES]
        float longest[MOST_CLASSES]
        double gap[MOST_CLASSES]
        double rise[MOST_CLASSES]

    ctypedef int (*ClassStep)(
        Classes*, const Reading*, const Reading*, float, const float*, float*
    ) noexcept nogil

    int portable_class_step(Classes*, const Reading*, const Reading*, float, const float*, float*)
    int avx2_class_step(Classes*, const Reading*, const Reading*, float, const float*, float*)


cdef ClassStep class_step = portable_class_step
if vector_level() == "avx2":
    class_step = avx2_class_step


@cython.final
cdef class Batches:
    """Multipliers and weights that start at zero. Arrays have a first axis of batches."""

    cdef Lines rows
    cdef int n_batches, width
    cdef bint squared
    cdef float constant
    cdef const double* norms
    cdef const float* costs
    cdef float* weights
    cdef float* x
    cdef uint8_t* rests
    cdef tuple owners
    #: By batch, sample and class.
    cdef readonly object multipliers

    def __init__(self, Lines rows, norms, double constant, costs, bint squared):
        """`norms` are squared. `costs` are shaped as `multipliers`, and have the labels' signs."""
        self.n_batches, n_rows, self.width = costs.shape
        if self.width not in (8, 16) or n_rows != rows.n_lines or costs.dtype != np.float32:
            raise ValueError("Each row needs 8 or 16 costs in float32.")
        if not rows.index_bytes:
            raise ValueError("The rows must be sparse.")
        self.rows, self.constant, self.squared = rows, constant, squared
        self.multipliers = np.zeros_like(costs)
        rests = np.zeros((self.n_batches, n_rows), np.uint8)
        weights = np.zeros(self.n_batches * self._stride() + 16, np.float32)
        self.owners = norms, costs, weights, rests
        self.norms, self.costs = doubles(norms, n_rows), <float*> address(costs)
        self.weights = <float*> ((<size_t> address(weights) + 63) // 64 * 64)
        self.x, self.rests = <float*> address(self.multipliers), <uint8_t*> address(rests)

    cdef int64_t _stride(self) noexcept nogil:
        """The weights of a batch, and room that keeps it off the next one's cache lines."""
        return (self.rows.length + 16) // 2 * 2 * self.width

    def sweep(self, order, firm, double stretch):
        """Take `stretch` times the exact step in each of these rows that is not resting.

        A row comes to rest if freeing it would take more than a step that moves `firm`, in every
        class. Returns, for each class, the rows' gaps, the dual's rise and the longest step; and
        the values that were read.
        """
        cdef int64_t n = len(order), work = 0
        cdef int batch, size = self.n_batches * self.width
        lists, report = np.empty((self.n_batches, n), np.int64), np.empty((3, *firm.shape))
        cdef const int64_t* ids = integers(order, n)
        cdef const double* limits = doubles(firm, size)
        cdef int64_t* awake = integers(lists, 0)
        cdef double* out = doubles(report, 3 * size)
        for batch in prange(
            self.n_batches, nogil=True, num_threads=team(self.n_batches), schedule="static"
        ):
            work += self._sweep(batch, ids, n, awake + batch * n, limits, stretch, out)
        return report, work

    cdef int64_t _sweep(
        self, int batch, const int64_t* order, int64_t n_rows, int64_t* ids, const double* firm,
        double stretch, double* report,
    ) noexcept nogil:
        cdef int64_t first = batch * self.rows.n_lines, n = 0, work = 0, i, k, cell
        cdef int width = self.width, size = self.n_batches * width
        cdef Reading row, following
        cdef Line later
        cdef Classes of
        cdef Reader reader
        open_reader(&reader)
        row.squared, row.shift, following.squared, following.shift = False, 0, False, 0
        of.weights = self.weights + batch * self._stride()
        of.intercepts = of.weights + self.rows.length * width
        of.width, of.squared, of.constant, of.stretch = width, self.squared, self.constant, stretch
        for k in range(width):
            of.firm[k], of.longest[k], of.gap[k], of.rise[k] = firm[batch * width + k], 0, 0, 0
        for k in range(n_rows):
            ids[n] = order[k]
            n += not self.rests[first + order[k]]
        for k in range(n):
            i = ids[min(k + 3, n - 1)]
            later = line_at(self.rows, i)
            prefetch(later.indices)
            prefetch(later.values)
            prefetch(self.norms + i)
            prefetch(self.costs + (first + i) * width)
            prefetch(self.x + (first + i) * width)
            i, cell = ids[k], (first + ids[k]) * width
            row.line = read_line(&reader, self.rows, ids, k, n)
            following.line = peek_line(&reader, self.rows, ids, min(k + 1, n - 1))
            if following.line.value_type != row.line.value_type:
                following = row
            self.rests[first + i] = class_step(
                &of, &row, &following, self.norms[i] + self.constant * self.constant,
                self.costs + cell, self.x + cell,
            )
            work += row.line.size + 1
        for k in range(width):
            report[batch * width + k] = of.gap[k]
            report[size + batch * width + k] = of.rise[k]
            report[2 * size + batch * width + k] = of.longest[k]
        return work
