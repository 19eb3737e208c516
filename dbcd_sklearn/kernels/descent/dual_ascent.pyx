"""Coordinate ascent on the dual of a smooth loss under a ridge: one exact step for each sample.

The dual point `r` has a row for each sample, and gives the weights `w = w0 - inverse * (X.T @ r)`.
A step moves a sample's prediction from `z` to the `u` at which `u = z - q (slope(u) - r)`, where
`q` is its squared norm under `inverse`. The SVM's step has a closed form, and this one needs
Newton's method.
"""

import numpy as np

cimport cython
from cython.parallel cimport prange
from libc.math cimport INFINITY, exp, fabs, log1p
from libc.stdint cimport int64_t

from dbcd_sklearn.kernels.storage.lines cimport (
    CACHED_BYTES,
    Lines,
    doubles,
    index_at,
    integers,
    line_at,
    or_default,
)
from dbcd_sklearn.kernels.storage.outputs cimport Reading, interleaved
from dbcd_sklearn.kernels.storage.tiles cimport Reader, open_reader, peek_line, read_line
from dbcd_sklearn.kernels.runtime cimport Line, prefetch, team

cdef enum:
    LOGISTIC, TWEEDIE, MULTINOMIAL
cdef enum:
    # The start of a row, and its sample's numbers, are fetched this many rows before its turn.
    ROWS_AHEAD = 3
    # So many of the next row's weights are fetched, if they leave the cache.
    WEIGHTS_AHEAD = 32
    MOST_ITERATIONS = 30

# Newton's method ends with a step this short, over which a curvature changes by a third at most.
cdef double SHORT_STEP = 0.3
# Exponents are cut here, so that a sample far off cannot overflow.
cdef double LARGEST_EXPONENT = 300

LOSSES = {"logistic": LOGISTIC, "tweedie": TWEEDIE, "multinomial": MULTINOMIAL}


@cython.final
cdef class DualSweeps:
    """Arrays have a column for each output, or one axis if there is one output."""

    cdef Lines rows
    cdef int kind, n_outputs, width
    cdef double power, constant
    cdef const double* y
    cdef const double* weight
    cdef const double* offset
    cdef const double* inverse
    cdef double* r
    cdef double* z
    #: For each sample, its `q` if that is known, and its gap before its last step.
    cdef double* notes
    cdef tuple owners
    cdef object metric

    def __init__(self, Lines rows, loss, double constant, r, z):
        """Steps write the dual point `r`, and each sample's prediction `z` after its step."""
        cdef int64_t n = rows.n_lines
        self.rows, self.kind, self.constant = rows, LOSSES[loss.name], constant
        self.power, self.width = loss.parameter or 0, z.shape[1] if z.ndim == 2 else 1
        self.n_outputs = loss.parameter if self.kind == MULTINOMIAL else 1
        self.owners = np.empty((n, 2)), np.asarray(loss.y, float), loss.weight, loss.offset, r, z
        self.notes, self.y = doubles(self.owners[0], 0), doubles(self.owners[1], n)
        self.weight, self.offset = doubles(loss.weight, n), doubles(loss.offset, n)
        self.r, self.z = doubles(r, n * self.width), doubles(z, n * self.width)

    def set_inverse(self, inverse):
        """It ends with the entry of a feature whose values are `constant`."""
        self.metric, self.inverse = inverse, doubles(inverse, self.rows.length + 1)
        self.owners[0][:, 0] = -1

    def sweep(self, order, weights, int n_repeats):
        """Each thread steps a part of the samples `order` on its own copy in `weights`.

        Those with more than the mean gap are then stepped again, so many times. Returns the gaps
        as the samples were first met, and the steps taken. `order` is overwritten.
        """
        cdef int64_t n = len(order), size = (self.rows.length + 1) * self.width, n_steps = 0
        cdef int part, n_parts = len(weights), stride = 5 * self.width + 16
        cdef int64_t* ids = integers(order, n)
        cdef double* w = doubles(weights, n_parts * size)
        rooms = np.zeros((n_parts, stride))
        cdef double* room = doubles(rooms, 0)
        cdef int64_t start, count
        for part in prange(n_parts, nogil=True, num_threads=team(n_parts), schedule="static"):
            start = n * part // n_parts
            count = n * (part + 1) // n_parts - start
            n_steps += self._sweep(
                ids + start, count, n_repeats, w + part * size, room + part * stride
            )
        return rooms[:, 5 * self.width].sum(), n_steps

    cdef int64_t _sweep(
        self, int64_t* ids, int64_t n, int n_repeats, double* w, double* room
    ) noexcept nogil:
        cdef double gap = self._visit(ids, n, w, room)
        cdef int64_t k, n_hot = 0
        room[5 * self.width] = gap
        for k in range(n * (n_repeats > 0)):
            ids[n_hot] = ids[k]
            n_hot += self.notes[2 * ids[k] + 1] * n > gap
        for _ in range(n_repeats):
            self._visit(ids, n_hot, w, room)
        return n + n_repeats * n_hot

    cdef double _visit(self, const int64_t* ids, int64_t n, double* w, double* z) noexcept nogil:
        cdef int64_t i, k, j, width = self.width, length = self.rows.length
        cdef double gap = 0, lever = self.constant * self.inverse[length]
        cdef double* levels = w + length * width
        cdef bint cached = length * width * 8 <= CACHED_BYTES or not self.rows.index_bytes
        cdef Reading row
        cdef Line later
        cdef Reader reader
        open_reader(&reader)
        row.shift, row.squared = 0, False
        for k in range(n):
            i = ids[min(k + ROWS_AHEAD, n - 1)]
            later = line_at(self.rows, i)
            prefetch(later.indices)
            prefetch(later.values)
            prefetch(self.r + i * width)
            prefetch(self.z + i * width)
            prefetch(self.y + i)
            prefetch(self.notes + 2 * i)
            i, row.line = ids[k], read_line(&reader, self.rows, ids, k, n)
            later = peek_line(&reader, self.rows, ids, min(k + 1, n - 1))
            for j in range(0 if cached else min(later.size, WEIGHTS_AHEAD)):
                prefetch(w + index_at(&later, j) * width)
                prefetch(self.inverse + index_at(&later, j))
            if width == 1:
                z[0] = self.rows.ops.dot(&row.line, 0, w) + self.constant * levels[0]
            else:
                interleaved().gather(&row, w, width, z)
                for j in range(width):
                    z[j] += self.constant * levels[j]
            if self.notes[2 * i] < 0:
                self.notes[2 * i] = self.rows.ops.square(&row.line, 0, self.inverse)
                self.notes[2 * i] += self.constant * lever
            if width == 1:
                gap += self._step(i, z, 1)
                self.rows.ops.add_weighted(&row.line, 0, z[0], self.inverse, w)
            else:
                gap += self._step(i, z, self.n_outputs)
                interleaved().scatter(&row, z, self.inverse, NULL, width, w)
            for j in range(width):
                levels[j] += lever * z[j]
        return gap

    cdef inline double _step(self, int64_t i, double* z, int n) noexcept nogil:
        """Replace a sample's `n` predictions `z` by what its `r` loses.

        Returns its gap, to second order in the drift of `z` since its last step.
        """
        cdef int k
        cdef double* r = self.r + i * self.width
        cdef double* u = self.z + i * self.width
        cdef double* step = z + self.width
        cdef double* slope = step + self.width
        cdef double* curvature = slope + self.width
        cdef double* drift = curvature + self.width
        cdef double q = self.notes[2 * i], weight = or_default(self.weight, i, 1)
        cdef double offset = or_default(self.offset, i, 0), size, share, mean, total
        for k in range(n):
            drift[k], u[k] = z[k] - u[k], z[k]
        for _ in range(MOST_ITERATIONS):
            self._derivatives(self.y[i], u, offset, slope, curvature)
            mean = total = size = 0
            for k in range(n):
                share = 1 / (1 + q * weight * curvature[k])
                step[k] = (z[k] - u[k] - q * (weight * slope[k] - r[k])) * share
                mean += curvature[k] * step[k]
                total += curvature[k] * share
            # A softmax's Hessian has a term of rank one, which Sherman and Morrison invert.
            mean = mean / total if n > 1 else 0
            for k in range(n if mean else 0):
                step[k] += mean - mean / (1 + q * weight * curvature[k])
            for k in range(n):
                size = max(size, fabs(step[k] - mean))
            # A curvature grows at most exponentially along a step, so this share of it descends.
            share = log1p(size) / size if size > SHORT_STEP else 1
            for k in range(n):
                u[k] += share * step[k]
            if share == 1:
                break
        total = size = 0
        for k in range(n):
            if share == 1:
                z[k] = r[k] - weight * (slope[k] + curvature[k] * (step[k] - mean))
            else:
                z[k] = (u[k] - z[k]) / q
            r[k] -= z[k]
            total += curvature[k] * drift[k]
            size += curvature[k] * drift[k] * drift[k]
        self.notes[2 * i + 1] = weight * (size - total * total if n > 1 else size) / 2
        return self.notes[2 * i + 1]

    cdef inline void _derivatives(
        self, double y, const double* u, double offset, double* slope, double* curvature
    ) noexcept nogil:
        """A softmax's curvatures are its probabilities."""
        cdef double up, down, b = self.power - 1
        cdef int k, n = self.n_outputs
        if self.kind == LOGISTIC:
            up = 1 / (1 + exp(min(y * (u[0] + offset), LARGEST_EXPONENT)))
            slope[0], curvature[0] = -y * up, up * (1 - up)
        elif self.kind == TWEEDIE:
            up = exp(min((1 - b) * (u[0] + offset), LARGEST_EXPONENT)) if b < 1 else 1
            down = y * exp(min(-b * (u[0] + offset), LARGEST_EXPONENT)) if b else y
            slope[0], curvature[0] = up - down, (1 - b) * up + b * down
        else:
            up, down = -INFINITY, 0
            for k in range(n):
                up = max(up, u[k])
            for k in range(n):
                curvature[k] = exp(u[k] - up)
                down += curvature[k]
            for k in range(n):
                slope[k] = curvature[k] = curvature[k] * (1 / down)
            slope[<int> y] -= 1
