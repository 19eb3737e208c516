"""The block steps of penalties that mix a group's norm, the L1 norm and a ridge."""

import numpy as np

from libc.math cimport INFINITY, fabs, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from dbcd_sklearn.kernels.storage.lines cimport doubles, integers
from dbcd_sklearn.kernels.descent.prox cimport Prox, Tally


cdef enum:
    MOST_STEPS = 12


cdef class MixedProx(Prox):
    """`group ||x|| + l1 ||x||_1 + l2 ||x||^2 / 2` on each block, by proximal gradient steps."""

    cdef const double* strengths
    cdef const double* bounds
    cdef const double* hessians
    cdef const int64_t* hessian_starts
    cdef int n_classes

    def __init__(
        self, starts, strengths, bounds, hessians=None, hessian_starts=None, int n_classes=0
    ):
        """`strengths` has a row `(group, l1, l2)` for each block.

        The diagonal `bounds` lies above each block's Hessian, which starts at its entry of
        `hessian_starts`. Where that is -1, or there are none, the diagonal stands in for it.
        With `n_classes`, each feature has that many coordinates and their padding, and is levelled.
        """
        cdef int64_t block
        self.n_blocks, self.n_classes = len(starts) - 1, n_classes
        self.owners = (starts, strengths, bounds, hessians, hessian_starts)
        self.starts = integers(starts, self.n_blocks + 1)
        self.n_coordinates = self.starts[self.n_blocks]
        self.strengths = doubles(strengths, 3 * self.n_blocks)
        self.bounds, self.hessians = doubles(bounds, self.n_coordinates), doubles(hessians, 0)
        self.hessian_starts = integers(hessian_starts, self.n_blocks)
        for block in range(self.n_blocks):
            self.widest = max(self.widest, self.starts[block + 1] - self.starts[block])

    cdef double step(
        self, int64_t block, const double* x, double* gradient, double boost, double* proposal,
        Tally* tally,
    ) noexcept nogil:
        cdef int64_t first = self.starts[block], n = self.starts[block + 1] - first, a, b
        cdef const double* strengths = self.strengths + 3 * block
        cdef const double* bounds = self.bounds + first
        cdef bint exact = self.hessians != NULL and self.hessian_starts[block] >= 0
        cdef const double* hessian = self.hessians + (self.hessian_starts[block] if exact else 0)
        cdef double* bent = gradient + n  # The Hessian times the change so far.
        cdef double* new = gradient + 2 * n
        cdef double slack = 0, change, moved, first_moved = 0, top = 0
        x += first
        proposal += first
        for a in range(n):
            proposal[a], bent[a] = x[a], 0
            top = max(top, boost * bounds[a])
        for _ in range(MOST_STEPS if exact else 1):
            for a in range(n):
                # Along a flat coordinate the gradient is only rounding error.
                new[a] = gradient[a] + bent[a] if bounds[a] > 0 else 0
            slack, moved = _shrink(proposal, bounds, n, boost, strengths, new), 0
            for a in range(n):
                change, proposal[a] = boost * (new[a] - proposal[a]), new[a]
                moved += bounds[a] * change * change
                if not exact:
                    bent[a] = bounds[a] * change
                for b in range(n if exact and change != 0 else 0):
                    bent[b] += hessian[a * n + b] * change
            first_moved = first_moved or moved
            if moved <= 1e-3 * first_moved:
                break
        if self.n_classes and moved:
            _level_block(proposal, n, self.n_classes, strengths, new)
        _record(x, proposal, gradient, bent, n, strengths, tally)
        return slack * slack / top if top > 0 else INFINITY


cdef class GroupProx(MixedProx):
    """Without an L1 term the step is exact, in the eigenbasis of the block's Hessian.

    `bounds` are its eigenvalues, and `hessians` holds its eigenvectors as rows.
    """

    cdef double step(
        self, int64_t block, const double* x, double* gradient, double boost, double* proposal,
        Tally* tally,
    ) noexcept nogil:
        if self.hessian_starts[block] < 0:
            return MixedProx.step(self, block, x, gradient, boost, proposal, tally)
        cdef int64_t first = self.starts[block], n = self.starts[block + 1] - first, a, b
        cdef const double* basis = self.hessians + self.hessian_starts[block]
        cdef const double* bounds = self.bounds + first
        cdef double* old = gradient + n
        cdef double* new = gradient + 2 * n
        cdef double slack, value, slope, top = 0, size = 0
        x, proposal = x + first, proposal + first
        for a in range(n):
            value = slope = 0
            for b in range(n):
                value += basis[a * n + b] * x[b]
                slope += basis[a * n + b] * gradient[b]
            old[a], new[a], top = value, slope if bounds[a] > 0 else 0, max(top, boost * bounds[a])
        memcpy(gradient, new, n * sizeof(double))
        slack = _shrink(old, bounds, n, boost, self.strengths + 3 * block, new)
        for a in range(n):
            proposal[a], size = boost * bounds[a] * (new[a] - old[a]), size + fabs(new[a])
        _record(old, new, gradient, proposal, n, self.strengths + 3 * block, tally)
        for a in range(n):
            proposal[a] = x[a] if size else 0
        for b in range(n if size else 0):
            for a in range(n):
                proposal[a] += (new[b] - old[b]) * basis[b * n + a]
        return slack * slack / top if top > 0 else INFINITY


cdef double _shrink(
    const double* x, const double* bounds, int64_t n, double boost, const double* strengths,
    double* slope,
) noexcept nogil:
    """Replace the slopes by the minimiser. Returns by how much zero wins, if it does."""
    cdef double group = strengths[0], l1 = strengths[1], l2 = strengths[2]
    cdef double norm = 0, total = 0, rate, bend, unit, term, step, pull, top = 0
    cdef int64_t a
    cdef bint even = True
    for a in range(n):
        even &= bounds[a] == bounds[0]
        pull = fabs(boost * bounds[a] * x[a] - slope[a])
        top = max(top, pull)
        total += max(0.0, pull - l1) ** 2
    if sqrt(total) <= group:
        for a in range(n):
            slope[a] = 0
        return group - sqrt(total) + max(0.0, l1 - top)
    # The new norm makes the sum of the squared terms one. That sum's inverse square root is
    # concave and nearly linear, so Newton's method rises to the root from zero in a few steps.
    if even:
        norm = (sqrt(total) - group) / (boost * bounds[0] + l2)
    for _ in range(100 if group > 0 and not even else 0):
        total = rate = 0
        for a in range(n):
            bend = boost * bounds[a] + l2
            unit = 1 / (bend * norm + group)
            term = max(0.0, fabs(boost * bounds[a] * x[a] - slope[a]) - l1) * unit
            total += term * term
            rate += term * term * bend * unit
        step = total * (sqrt(total) - 1) / rate
        if not step > 1e-15 * norm:
            break
        norm += step
    l2 += group / max(1e-300, norm)
    for a in range(n):
        pull = boost * bounds[a] * x[a] - slope[a]
        term = slope[a] + l2 * x[a] + (l1 if pull > 0 else -l1)
        slope[a] = x[a] - term / (boost * bounds[a] + l2) if fabs(pull) > l1 else 0
    return 0


cdef void _record(
    const double* x, const double* new, const double* gradient, const double* bent, int64_t n,
    const double* strengths, Tally* tally,
) noexcept nogil:
    cdef double change, growth = 0, squares = 0, old_norm = 0, new_norm = 0, bend = 0, length = 0
    cdef int64_t a
    for a in range(n):
        change = new[a] - x[a]
        growth += gradient[a] * change + strengths[1] * (fabs(new[a]) - fabs(x[a]))
        tally.penalty += strengths[1] * fabs(new[a])
        squares += change * (new[a] + x[a])
        old_norm += x[a] * x[a]
        new_norm += new[a] * new[a]
        bend += change * bent[a]
        length += change * change
    tally.penalty += strengths[0] * sqrt(new_norm) + strengths[2] * new_norm / 2
    if length > 0:
        growth += squares * (strengths[0] / (sqrt(old_norm) + sqrt(new_norm)) + strengths[2] / 2)
        tally.decrease -= growth + bend / 2
        tally.ridge += strengths[2] * length
        tally.moved += bend + strengths[2] * length
        tally.largest = max(tally.largest, bend + strengths[2] * length)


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


cdef void _level_block(
    double* x, int64_t size, int n_classes, const double* strengths, double* room
) noexcept nogil:
    cdef int64_t j, width = (n_classes + 3) // 4 * 4
    for j in range(size // width):
        _level(x + j * width, n_classes, strengths[1], strengths[2], room)


def level_rows(x, terms):
    """Apply `_level` to each row of `x`, in place."""
    cdef int64_t block, width = x.shape[1], n_blocks = terms.n_blocks, n = terms.n_classes
    scratch = np.empty(width)
    cdef const int64_t* starts = integers(terms.starts, n_blocks + 1)
    cdef const double* strengths = doubles(terms.table, 3 * n_blocks)
    cdef double* rows = doubles(x, starts[n_blocks] * width)
    cdef double* room = doubles(scratch, n)
    for block in range(n_blocks if n else 0):
        _level_block(
            rows + starts[block] * width, (starts[block + 1] - starts[block]) * width, n,
            strengths + 3 * block, room,
        )
