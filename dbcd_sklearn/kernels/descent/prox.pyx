"""Block steps: each minimises a quadratic model of the loss plus one block's penalty."""

from libc.math cimport INFINITY, fabs, sqrt
from libc.stdint cimport int64_t

from dbcd_sklearn.kernels.storage.lines cimport doubles, integers
from dbcd_sklearn.kernels.runtime cimport prefetch


cdef class Prox:
    """A penalty together with the loss's curvature on each block."""

    cdef double step(
        self, int64_t block, const double* x, double* gradient, double stiffness, double* proposal,
        Tally* tally,
    ) noexcept nogil:
        """Propose new values for a block, with the loss's curvature taken `stiffness` times.

        `x` and `proposal` cover all coordinates. `gradient` covers the block, is followed by as
        much scratch space twice over, and may be overwritten. The result is the block's slack:
        if the step rests on a kink or a bound, the squared change of gradient that would free
        it, over the curvature; otherwise zero.
        """
        return 0

    cdef void announce(self, int64_t block) noexcept nogil:
        """Fetch what a step in this block will read."""


cdef inline void record(Tally* tally, double decrease, double moved) noexcept nogil:
    tally.decrease += decrease
    tally.moved += moved
    tally.largest = max(tally.largest, moved)


cdef class SeparableProx(Prox):
    """`l1 |x| + l2 x^2 / 2 + linear x` on `lower <= x <= upper`.

    That is the Lasso, the elastic net, either with positive coefficients, and the SVM's dual.
    """

    def __init__(self, curvature, table):
        """`table` has the rows `l1`, `l2`, `linear`, `lower` and `upper`."""
        cdef int64_t n = len(curvature)
        self.n_blocks = self.n_coordinates = n
        self.widest = 1
        self.owners = (curvature, table)
        self.curvature = doubles(curvature, n)
        self.l1 = doubles(table, 5 * n)
        self.l2, self.linear = self.l1 + n, self.l1 + 2 * n
        self.lower, self.upper = self.l1 + 3 * n, self.l1 + 4 * n

    cdef void announce(self, int64_t block) noexcept nogil:
        cdef int row
        prefetch(self.curvature + block)
        for row in range(5):
            prefetch(self.l1 + row * self.n_blocks + block)

    cdef double step(
        self, int64_t block, const double* x, double* gradient, double stiffness, double* proposal,
        Tally* tally,
    ) noexcept nogil:
        cdef double old = x[block], l1 = self.l1[block], l2 = self.l2[block]
        cdef double curvature = stiffness * self.curvature[block] + l2
        cdef double slope = gradient[0] + self.linear[block] + l2 * old
        # Minus the model's slope at zero.
        cdef double downhill = curvature * old - slope, new = 0, slack, change
        if fabs(downhill) <= l1:
            slack = l1 - fabs(downhill)
            if l1 == 0 and curvature == 0:
                new = old
            new = min(max(new, self.lower[block]), self.upper[block])
        else:
            # Written as a change of `old`, which keeps small steps exact.
            change = -(slope + l1) if downhill > 0 else -(slope - l1)
            new = old + change / curvature
            new = min(max(new, self.lower[block]), self.upper[block])
            if fabs(new) == INFINITY:
                new = old
            slack = 0
            if new == self.lower[block] or new == self.upper[block]:
                slack = change - curvature * (new - old)
        proposal[block] = new
        change = new - old
        tally.penalty += l1 * fabs(new) + new * (self.linear[block] + l2 * new / 2)
        if change != 0:
            record(
                tally,
                -(slope * change + l1 * (fabs(new) - fabs(old))) - curvature * change * change / 2,
                curvature * change * change,
            )
            tally.ridge += l2 * change * change
        return slack * slack / curvature if curvature > 0 else INFINITY


cdef class GroupProx(Prox):
    """`strength ||x||` on each block, minimised exactly in the eigenbasis of its curvature."""

    cdef const double* strength
    cdef const double* eigenvalues
    cdef const double* bases
    cdef const int64_t* basis_starts

    def __init__(self, starts, strength, eigenvalues, bases, basis_starts):
        """`bases[basis_starts[b]:]` has block b's eigenvectors as rows; -1 means the identity."""
        cdef int64_t block
        self.n_blocks = len(starts) - 1
        self.owners = (starts, strength, eigenvalues, bases, basis_starts)
        self.starts = integers(starts, self.n_blocks + 1)
        self.n_coordinates = self.starts[self.n_blocks]
        self.strength = doubles(strength, self.n_blocks)
        self.eigenvalues = doubles(eigenvalues, self.n_coordinates)
        self.bases = doubles(bases, 0)
        self.basis_starts = integers(basis_starts, self.n_blocks)
        for block in range(self.n_blocks):
            self.widest = max(self.widest, self.starts[block + 1] - self.starts[block])

    cdef double step(
        self, int64_t block, const double* x, double* gradient, double stiffness, double* proposal,
        Tally* tally,
    ) noexcept nogil:
        cdef int64_t first = self.starts[block], n = self.starts[block + 1] - first, a, b
        cdef const double* basis = NULL
        cdef const double* eigenvalues = self.eigenvalues + first
        cdef double* old = gradient + n
        cdef double* downhill = gradient + 2 * n
        cdef double strength = self.strength[block], top = 0, steepness = 0, ridge = 0
        cdef double curvature, slope, change, slope_sum = 0, moved = 0
        cdef double old_norm = 0, new_norm = 0, growth = 0
        if self.basis_starts[block] >= 0:
            basis = self.bases + self.basis_starts[block]
        x += first
        proposal += first
        _rotate(basis, x, n, old)
        _rotate(basis, gradient, n, downhill)
        for a in range(n):
            # Along a flat direction the gradient is only rounding error.
            gradient[a] = downhill[a] if eigenvalues[a] > 0 else 0
            downhill[a] = stiffness * eigenvalues[a] * old[a] - gradient[a]
            steepness += downhill[a] * downhill[a]
            top = max(top, stiffness * eigenvalues[a])
        steepness = sqrt(steepness)
        if steepness > strength > 0:
            ridge = strength / _solve_norm(downhill, eigenvalues, n, stiffness, strength)
        for a in range(n):
            curvature, slope = stiffness * eigenvalues[a], gradient[a]
            change = -old[a]
            if steepness > strength and curvature + ridge > 0:
                change = -(slope + ridge * old[a]) / (curvature + ridge)
            gradient[a] = change
            slope_sum += slope * change
            moved += curvature * change * change
            old_norm += old[a] * old[a]
            new_norm += (old[a] + change) * (old[a] + change)
            growth += change * (2 * old[a] + change)
        if old_norm + new_norm > 0:
            growth /= sqrt(old_norm) + sqrt(new_norm)
        tally.penalty += strength * sqrt(new_norm)
        record(tally, -(slope_sum + strength * growth) - moved / 2, moved)
        if steepness <= strength:
            for a in range(n):
                proposal[a] = 0
            return (strength - steepness) ** 2 / top if top > 0 else INFINITY
        for a in range(n):
            proposal[a] = x[a] + (gradient[a] if basis == NULL else 0)
        for b in range(0 if basis == NULL else n):
            for a in range(n):
                proposal[a] += gradient[b] * basis[b * n + a]
        return 0


cdef void _rotate(const double* basis, const double* v, int64_t n, double* out) noexcept nogil:
    cdef int64_t a, b
    cdef double total
    for a in range(n):
        total = v[a] if basis == NULL else 0
        for b in range(0 if basis == NULL else n):
            total += basis[a * n + b] * v[b]
        out[a] = total


cdef double _solve_norm(
    const double* downhill, const double* eigenvalues, int64_t n, double stiffness, double strength
) noexcept nogil:
    """The new block's norm: the root of `sum((downhill / (eigenvalues * norm + strength))**2) = 1`.

    The sum's inverse square root is concave and nearly linear, so Newton's method rises to the
    root from zero in a few steps.
    """
    cdef double norm = 0, total, slope, term, scale, step
    cdef int64_t a
    for _ in range(100):
        total = slope = 0
        for a in range(n):
            scale = 1 / (stiffness * eigenvalues[a] * norm + strength)
            term = downhill[a] * scale * downhill[a] * scale
            total += term
            slope += term * stiffness * eigenvalues[a] * scale
        step = total * (sqrt(total) - 1) / slope
        if not step > 1e-16 * norm:
            break
        norm += step
    return max(norm, 1e-300)
