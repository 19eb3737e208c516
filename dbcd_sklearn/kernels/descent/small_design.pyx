"""The products of a small design, with none of Python's overhead around them."""

import numpy as np

cimport cython
from libc.math cimport fabs
from libc.stdint cimport int64_t

from dbcd_sklearn.kernels.storage.lines cimport Lines, doubles, integers, or_default

from dbcd_sklearn.kernels.descent.vectors import dot
from dbcd_sklearn.kernels.storage.gram import gram_panel
from dbcd_sklearn.kernels.storage.passes import combine, combine_powers, dots, dots_less

# A Gram matrix is built afresh once a column has lost this many times the curvature that it has.
cdef double MOST_CANCELLED = 1e8
# Rows shorter than this fill no vector, so a Gram matrix gathers them from the columns.
cdef int SHORT_ROW = 8


@cython.final
cdef class SmallDesign:
    """`A = (rows - shift + offset) * scale`, as in `Design`, with a Gram matrix that is kept.

    `offset` may have one more entry than the rows store, for a constant column.
    """

    cdef readonly int n_rows, n_coordinates
    #: The rows that the last Gram matrix read.
    cdef readonly int64_t n_read
    cdef Lines rows, columns
    cdef object shift, scale, offset, ids, stored, stored_shift, panel, lost, work, lists, ones
    cdef int n_threads
    cdef double slack

    def __init__(self, lines, shift, offset, scale, double slack, int n_threads):
        """`lines` are the rows, and the columns or None. Products take the columns if they can.

        A row's weight in a Gram matrix may be off by the share `slack`.
        """
        self.rows, self.columns = lines
        self.shift, self.offset, self.scale = shift, offset, scale
        self.n_rows = self.rows.n_lines
        self.n_coordinates = self.rows.length if offset is None else len(offset)
        self.slack, self.n_threads = slack, n_threads
        self.work, self.lists = np.zeros((2, self.n_rows)), np.empty(self.n_rows, np.int64)
        self.ones = np.ones(self.n_rows)

    def apply(self, x):
        """`A @ x`."""
        cdef int i
        if self.scale is not None:
            x = x * self.scale
        if self.columns is None:
            image = dots_less(self.rows, x, self.n_threads, self.shift)
        else:
            image = combine(self.columns, x, self.n_threads, self.shift)
        cdef double* out = doubles(image, self.n_rows)
        cdef double along = 0 if self.offset is None else dot(self.offset, x, 1)
        for i in range(self.n_rows if along else 0):
            out[i] += along
        return image

    def adjoint(self, vector, out):
        """Write `A.T @ vector` to `out`."""
        cdef int j, p = self.n_coordinates
        if self.columns is None:
            sums = combine_powers(self.rows, vector, 1, self.n_threads, self.shift)
        else:
            sums = dots(self.columns, vector, self.n_threads, self.shift)
        cdef const double* stored = doubles(sums, self.rows.length)
        cdef const double* offset = doubles(self.offset, p)
        cdef const double* scale = doubles(self.scale, p)
        cdef double* result = doubles(out, p)
        cdef double total = 0 if offset == NULL else dot(vector, self.ones, 1)
        for j in range(p):
            result[j] = stored[j] if j < self.rows.length else 0
            result[j] = (result[j] + or_default(offset, j, 0) * total) * or_default(scale, j, 1)

    def gram(self, ids, weights, ridge):
        """`(B.T * weights) @ B` for `B = A[:, ids]`, where `ids` increase.

        If `ids` is the last call's array, only rows whose weight has changed are read. `ridge` is
        what the caller will add to each coordinate's diagonal, beside which rounding is judged.
        """
        if ids is not self.ids or not self._update(weights, ridge):
            self._build(ids, weights)
        cdef int64_t a, b, n = len(ids), last = len(self.stored)
        cdef int64_t stride = self.panel.strides[0] // 8
        gram = np.empty((n, n))
        cdef double* out = doubles(gram, n * n)
        cdef const double* panel = doubles(self.panel.base, 0)
        cdef const double* sums = panel + last * stride
        cdef const int64_t* chosen = integers(ids, n)
        cdef const double* offset = doubles(self.offset, self.n_coordinates)
        cdef const double* scale = doubles(self.scale, self.n_coordinates)
        cdef double own, other, cell
        for a in range(n):
            own = or_default(offset, chosen[a], 0)
            for b in range(a + 1):
                other = or_default(offset, chosen[b], 0)
                cell = own * (other * sums[last] + (sums[b] if b < last else 0))
                if a < last:
                    cell += panel[a * stride + b] + other * sums[a]
                if scale != NULL:
                    cell *= scale[chosen[a]] * scale[chosen[b]]
                out[a * n + b] = out[b * n + a] = cell
        return gram

    cdef _panel(self, weights, rows):
        arguments = self.stored, 0, self.stored_shift, weights, None, rows, self.n_threads
        if self.columns is not None and self.rows.length < SHORT_ROW:
            return gram_panel(self.columns, False, *arguments)
        return gram_panel(self.rows, True, *arguments)

    cdef _build(self, ids, weights):
        cdef const double* new = doubles(weights, self.n_rows)
        cdef double* kept = doubles(self.work, self.n_rows)
        cdef int64_t* rows = integers(self.lists, self.n_rows)
        cdef int64_t i, count = 0
        for i in range(self.n_rows):
            kept[i], rows[count] = new[i], i
            count += new[i] > 0
        if ids is not self.ids:
            self.ids, self.stored = ids, ids[: ids.searchsorted(self.rows.length)]
            self.stored_shift = None if self.shift is None else self.shift[self.stored]
        self.panel, self.lost = self._panel(weights, self.lists[:count]), None
        self.n_read = count

    cdef bint _update(self, weights, ridge) except -1:
        """Add and take away the terms of the rows that have changed, if that is the better way."""
        cdef int64_t i, n = self.n_rows, n_up = 0, n_down = 0, n_curved = 0
        cdef const double* new = doubles(weights, n)
        cdef double* kept = doubles(self.work, 2 * n)
        cdef int64_t* rows = integers(self.lists, n)
        cdef double slack = self.slack
        for i in range(n):
            n_up += fabs(new[i] - kept[i]) > slack * new[i]
            n_curved += new[i] > 0
        if not 4 * n_up < 3 * n_curved:
            return False
        n_up = 0
        for i in range(n):
            kept[n + i] = fabs(new[i] - kept[i])
            if kept[n + i] > slack * new[i]:
                if new[i] > kept[i]:
                    rows[n_up], n_up = i, n_up + 1
                else:
                    rows[n - 1 - n_down], n_down = i, n_down + 1
                kept[i] = new[i]
        self.n_read = n_up + n_down
        if n_up:
            self.panel += self._panel(self.work[1], self.lists[:n_up])
        if not n_down:
            return True
        gone = self._panel(self.work[1], self.lists[n - n_down :])
        self.panel -= gone
        self.lost = gone.diagonal() + (0.0 if self.lost is None else self.lost)
        cdef int64_t last = len(self.stored), stride = self.panel.strides[0] // 8
        cdef const double* panel = doubles(self.panel.base, 0)
        cdef const double* lost = doubles(self.lost, last + 1)
        cdef const double* floor = doubles(ridge, self.n_coordinates)
        cdef const double* scale = doubles(self.scale, self.n_coordinates)
        cdef const int64_t* chosen = integers(self.stored, last)
        cdef double unit
        for i in range(last):
            unit = or_default(scale, chosen[i], 1) ** 2
            if lost[i] * unit > MOST_CANCELLED * (panel[i * stride + i] * unit + floor[chosen[i]]):
                return False
        return lost[last] <= MOST_CANCELLED * panel[last * stride + last]
