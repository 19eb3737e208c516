"""Block steps: each minimises a quadratic model of the loss plus one block's penalty."""

from libc.math cimport INFINITY, fabs
from libc.stdint cimport int64_t

from dbcd_sklearn.kernels.storage.lines cimport doubles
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
        cdef double downhill = curvature * old - slope, new = 0, slack, change, moved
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
            moved = curvature * change * change
            tally.decrease -= slope * change + l1 * (fabs(new) - fabs(old)) + moved / 2
            tally.moved, tally.largest = tally.moved + moved, max(tally.largest, moved)
            tally.ridge += l2 * change * change
        return slack * slack / curvature if curvature > 0 else INFINITY
