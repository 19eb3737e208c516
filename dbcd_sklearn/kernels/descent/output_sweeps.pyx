"""Block coordinate descent with several outputs. A block is all outputs of some features.

The model is `gradient . d + (A d) . H (A d) / 2 + penalty(x + d)`. A view holds `H A d`, so one
read of a column gives the slope of all its outputs, and one more updates the view.
"""

import numpy as np

cimport cython
from cython.parallel cimport prange
from libc.math cimport fabs, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from dbcd_sklearn.kernels.storage.lines cimport (
    Lines,
    doubles,
    index_at,
    integers,
    line_at,
    or_default,
    value_at,
)
from dbcd_sklearn.kernels.storage.outputs cimport Reading, interleaved, reading, width_of
from dbcd_sklearn.kernels.runtime cimport Line, team


@cython.final
cdef class OutputSweeper:
    """Steps on the blocks of `terms`, which update `x` where it is."""

    cdef Lines lines
    cdef int64_t width, n_blocks, widest, n_classes
    cdef bint grouped, on_gram
    cdef const int64_t* starts
    cdef const double* l1
    cdef const double* l2
    cdef const double* gradient
    cdef const double* curvature
    cdef const double* shift
    cdef const double* scale
    cdef const double* weights
    cdef const double* probabilities
    cdef double* x
    cdef double* moves
    cdef double* gains
    cdef double* before
    cdef list owners
    #: How far each block moved at its last step: the square, weighted by the curvature.
    cdef readonly object moved
    #: What each block's last step added to `gradient . d + penalty`.
    cdef readonly object slope
    #: Where each block was before it, in a sweep that is not `alone`.
    cdef readonly object previous
    cdef bint alone

    def __init__(
        self, Lines lines, terms, x, gradient, curvature, shift=None, scale=None, weights=None,
        probabilities=None, bint on_gram=False,
    ):
        """Column `j` of `A` is `scale[j] * (lines[j] - shift[j])`.

        A row's `H` is its weight, times the softmax's Hessian if there are `probabilities`.
        `curvature` is a diagonal that stands in for each block's Hessian. With `on_gram` the
        lines are those of the Hessian itself, and a view holds `d`.
        """
        cdef int64_t n = lines.n_lines, width = width_of(x)
        self.lines, self.width, self.on_gram = lines, width, on_gram
        self.n_blocks, self.grouped, self.n_classes = len(terms.l1), terms.grouped, terms.n_classes
        self.moved, self.slope = np.zeros((2, self.n_blocks))
        self.previous = np.empty((n, width))
        self.gains, self.before = doubles(self.slope, 0), doubles(self.previous, 0)
        self.owners = [terms, x, gradient, curvature, shift, scale, weights, probabilities]
        self.starts = integers(terms.starts, self.n_blocks + 1)
        if self.starts[self.n_blocks] != n:
            raise ValueError("The columns do not match the penalty.")
        self.widest = np.diff(terms.starts).max(initial=1)
        self.l1, self.l2 = doubles(terms.l1, self.n_blocks), doubles(terms.l2, self.n_blocks)
        self.x, self.moves = doubles(x, n * width), doubles(self.moved, 0)
        self.gradient, self.curvature = doubles(gradient, n * width), doubles(curvature, n * width)
        self.shift, self.scale = doubles(shift, n), doubles(scale, n)
        self.weights = doubles(weights, lines.length)
        self.probabilities = doubles(probabilities, lines.length * width)

    def sweep(self, blocks, bounds, views, double boost=1, frozen=None, bint alone=True):
        """Worker `w` steps on `blocks[bounds[w]:bounds[w + 1]]` in turn, and updates `views[w]`.

        Curvatures and a worker's own changes count `boost` times. If a `frozen` view is given,
        all steps start from that. Returns the stored values that were visited.
        """
        cdef int w, n_workers = len(bounds) - 1
        cdef int64_t i, size = self.lines.length * self.width, work = 0
        cdef int64_t stride = (self.widest + 1) * self.width + 16
        scratch = np.empty(n_workers * stride)
        cdef const int64_t* ends = integers(bounds, n_workers + 1)
        cdef const int64_t* order = integers(blocks, ends[n_workers])
        cdef const double* seen = doubles(frozen, size)
        cdef double* own = doubles(views, n_workers * size)
        cdef double* room = doubles(scratch, 0)
        self.alone = alone
        for w in prange(n_workers, nogil=True, num_threads=team(n_workers), schedule="static"):
            for i in range(ends[w], ends[w + 1]):
                work += self._step(order[i], own + w * size, seen, boost, room + w * stride)
        return work

    cdef int64_t _step(
        self, int64_t block, double* view, const double* frozen, double boost, double* new
    ) noexcept nogil:
        cdef int64_t first = self.starts[block], n = self.starts[block + 1] - first
        cdef int64_t width = self.width, j, k, work = 0
        cdef const double* gradient = self.gradient + first * width
        cdef const double* curvature = self.curvature + first * width
        cdef double* x = self.x + first * width
        cdef double* change = new + n * width
        cdef double scale, moved = 0, row_moved, l1 = self.l1[block], l2 = self.l2[block]
        cdef const double* seen = frozen if frozen != NULL else <const double*> view
        cdef Reading line
        for j in range(n):
            line = reading(self.lines, first + j, or_default(self.shift, first + j, 0), False)
            interleaved().gather(&line, seen, width, change)
            scale = or_default(self.scale, first + j, 1)
            for k in range(width):
                new[j * width + k] = gradient[j * width + k] + scale * change[k]
            work += line.line.size
        if self.grouped and l1 > 0:
            _shrink_group(x, curvature, n * width, boost, l1, l2, new)
        else:
            _shrink_each(x, curvature, n * width, boost, l1, l2, new)
        if not self.alone:
            memcpy(self.before + first * width, x, n * width * sizeof(double))
            self.gains[block] = _slope(x, new, gradient, n * width, l1, l2, self.grouped)
        for j in range(n):
            scale = or_default(self.scale, first + j, 1) * (boost if frozen == NULL else 1)
            row_moved = 0
            for k in range(width):
                change[k] = new[k] - x[k]
                row_moved += (curvature[k] + l2) * change[k] * change[k]
                change[k] *= scale
                x[k] = new[k]
            if row_moved > 0:
                self._update(first + j, change, view)
                if self.n_classes:
                    _level(x, self.n_classes, 0 if self.grouped else l1, l2, change)
            moved += row_moved
            x, new, curvature = x + width, new + width, curvature + width
        self.moves[block] = moved
        return work

    cdef inline void _update(self, int64_t j, const double* change, double* view) noexcept nogil:
        cdef int64_t k
        cdef Reading line = reading(self.lines, j, or_default(self.shift, j, 0), False)
        if not self.on_gram:
            interleaved().scatter(&line, change, self.weights, self.probabilities, self.width, view)
            return
        for k in range(self.width):
            view[j * self.width + k] += change[k]


cdef inline double _slope(
    const double* x, const double* new, const double* gradient, int64_t n, double l1, double l2,
    bint grouped,
) noexcept nogil:
    cdef double linear = 0, sizes = 0, squares = 0, old_norm = 0, new_norm = 0
    cdef int64_t k
    for k in range(n):
        linear += gradient[k] * (new[k] - x[k])
        squares += (new[k] - x[k]) * (new[k] + x[k])
        sizes += fabs(new[k]) - fabs(x[k])
    if grouped and l1 > 0:
        for k in range(n):
            old_norm += x[k] * x[k]
            new_norm += new[k] * new[k]
        sizes = squares / max(1e-300, sqrt(old_norm) + sqrt(new_norm))
    return linear + l1 * sizes + l2 * squares / 2


cdef inline void _shrink_each(
    const double* x, const double* curvature, int64_t n, double boost, double l1, double l2,
    double* slope,
) noexcept nogil:
    """Replace each slope by the minimiser under `l1 |x| + l2 x^2 / 2`."""
    cdef int64_t k
    cdef double bend, pull, own, new
    for k in range(n):
        bend, own = boost * curvature[k] + l2, slope[k] + l2 * x[k]
        pull = bend * x[k] - own
        new = x[k] - (own + (l1 if pull > 0 else -l1)) / max(1e-300, bend)
        new = new if bend > 1e-300 else x[k]
        slope[k] = new if fabs(pull) >= l1 else 0


cdef void _shrink_group(
    const double* x, const double* curvature, int64_t n, double boost, double l1, double l2,
    double* slope,
) noexcept nogil:
    """Replace the slopes by the minimiser under `l1 ||x|| + l2 ||x||^2 / 2`.

    Its norm is found as in `prox._solve_norm`, in one step if the curvatures are equal.
    """
    cdef int64_t k
    cdef double norm = 0, total, rate, term, unit, bend, step
    for _ in range(100):
        total = rate = 0
        for k in range(n):
            bend = boost * curvature[k] + l2
            unit = 1 / (bend * norm + l1)
            term = (boost * curvature[k] * x[k] - slope[k]) * unit
            total += term * term
            rate += term * term * bend * unit
        step = total * (sqrt(total) - 1) / rate
        if not (step > 1e-15 * norm and rate > 0):
            break
        norm += step
    if norm > 0:
        _shrink_each(x, curvature, n, boost, 0, l2 + l1 / norm, slope)
        return
    for k in range(n):
        slope[k] = 0


cdef void _level(double* x, int64_t n, double l1, double l2, double* ordered) noexcept nogil:
    """Add to all classes the number that minimises the penalty. The softmax does not see it."""
    cdef int64_t k, j, n_zero = 0
    cdef double total = 0, signs = 0, level
    for k in range(n):
        total += x[k]
    level = total / n
    if l1 > 0:
        for k in range(n):
            signs += (x[k] > 0) - (x[k] < 0)
            n_zero += x[k] == 0
        if fabs(l2 * total + l1 * signs) <= l1 * n_zero:
            return
        for k in range(n):
            j = k
            while j and ordered[j - 1] > x[k]:
                ordered[j] = ordered[j - 1]
                j -= 1
            ordered[j] = x[k]
        # The first value beyond which the penalty rises. The minimum is there, or just before.
        k = 0
        while k < n - 1 and l2 * (n * ordered[k] - total) + l1 * (2 * k + 2 - n) < 0:
            k += 1
        level = ordered[k]
        if l2 > 0:
            level = min(level, (total - l1 * (2 * k - n) / l2) / n)
    for k in range(n):
        x[k] -= level


def level_rows(x, terms):
    """Apply `_level` to each row of `x`, in place."""
    cdef int64_t block, j, width = width_of(x), n_blocks = len(terms.l1), n = terms.n_classes
    scratch = np.empty(width)
    cdef const int64_t* starts = integers(terms.starts, n_blocks + 1)
    cdef const double* l1 = doubles(terms.l1, n_blocks)
    cdef const double* l2 = doubles(terms.l2, n_blocks)
    cdef double* rows = doubles(x, starts[n_blocks] * width)
    cdef double* room = doubles(scratch, n)
    cdef bint grouped = terms.grouped
    for block in range(n_blocks if n else 0):
        for j in range(starts[block], starts[block + 1]):
            _level(rows + j * width, n, 0 if grouped else l1[block], l2[block], room)


def crowded_squares(Lines lines, starts, shift, diagonal):
    """`(lines - shift)**2 @ diagonal`, each value counted once for each of its block's in its row.

    That bounds a block's Hessian, and is exact if its columns share no row, as one-hot ones do.
    """
    cdef int64_t n_blocks = len(starts) - 1, width = width_of(diagonal), block, i, j, k, m
    result, counts = np.zeros((lines.n_lines, width)), np.zeros(lines.length)
    cdef const int64_t* first = integers(starts, n_blocks + 1)
    cdef const double* shifts = doubles(shift, lines.n_lines)
    cdef const double* bends = doubles(diagonal, lines.length * width)
    cdef double* out = doubles(result, 0)
    cdef double* crowd = doubles(counts, 0)
    cdef double value
    cdef int stage
    cdef Line line
    with nogil:
        for block in range(n_blocks):
            for stage in range(3):  # Count, sum, and clear the counts.
                for j in range(first[block], first[block + 1]):
                    line = line_at(lines, j)
                    for m in range(line.size):
                        i = index_at(&line, m)
                        value = value_at(&line, m) - or_default(shifts, j, 0)
                        if stage != 1:
                            crowd[i] = crowd[i] + (value != 0) if stage == 0 else 0
                            continue
                        for k in range(width):
                            out[j * width + k] += crowd[i] * value * value * bends[i * width + k]
    return result
