"""The elastic net along falling strengths, for one target or many, from a Gram matrix alone.

The Cholesky factor is kept from one strength to the next, so a strength of one target costs a few
products with the support's rows of the matrix. `Certifier` takes its gap from a residual. This one
has only sums of products, and so must allow for their rounding.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, fabs, hypot, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from dbcd_sklearn.kernels.descent.dense_model cimport DenseModel
from dbcd_sklearn.kernels.descent.prox cimport SeparableProx
from dbcd_sklearn.kernels.storage.lines cimport doubles

from dbcd_sklearn.kernels.descent.mixed_prox import MixedProx

# A start is left as it is at this share of the gap that would do. Any other gap is brought to
# `PROGRESS` of itself, or a path would stand still wherever `tol` allows much.
cdef double SOLVED = 1e-2, PROGRESS = 0.1


@cython.final
cdef class GramPath(DenseModel):
    """Minimises `(x'G x - 2 c'x + squares) / 2` plus the penalty, from `x`.

    `G`, `c` and `squares` hold the products of some columns and targets. Each is off by at most
    `rounding` times the `sizes` of its two factors; the targets' are last. `weights` are positive.
    With many targets, `x` and `c` have a column for each, and the norm is that of a row.
    """

    cdef const double* sizes
    cdef const double* weights
    cdef double* table
    cdef bint positive
    cdef double squares, rounding, l1_ratio, factored_price, objective, share, threshold, budget
    #: That of the penalty, at present.
    cdef readonly double price

    def __init__(
        self, gram, c, double squares, sizes, double rounding, weights, double l1_ratio,
        bint positive, x, seed, newton,
    ):
        n, diagonal = len(x), gram.diagonal()[: len(x)]
        # A column whose square is lost in the errors stays at zero.
        kept = diagonal > rounding * sizes[:n] ** 2
        table = np.zeros((5, n))
        if x.ndim == 1:
            table[3:, kept] = [0 if positive else -INFINITY], [INFINITY]
            prox = SeparableProx(diagonal * kept, table)
        else:
            starts = np.arange(n + 1) * x.shape[1]
            prox = MixedProx(starts, table, np.repeat(diagonal * kept, x.shape[1]))
        super().__init__(gram, prox, np.zeros(x.shape), -c, seed, newton)
        self.point[kept] = x[kept]
        self.owners += [sizes, weights]
        self.sizes, self.weights = doubles(sizes, n + self.width), doubles(weights, n)
        self.table, self.positive, self.trusts_solves = doubles(table, 0), positive, True
        self.squares, self.rounding, self.l1_ratio = squares, rounding, l1_ratio

    def follow(self, prices, double share, double threshold, double budget):
        """Solve at each price of the penalty, until one's gap cannot be brought to `threshold`.

        A gap is also brought to this `share` of its objective, if it can be.
        Returns the solutions; and for each the objective and the gap at its start, the same at
        its end, and the multiplications done, of which each may take about `budget`.
        """
        cdef int64_t n_prices = len(prices), size = self.prox.n_coordinates, done = 0
        points, reports = np.empty((n_prices, *self.point.shape)), np.empty((n_prices, 5))
        cdef const double* price = doubles(prices, n_prices)
        cdef double* point = doubles(points, 0)
        cdef double* report = doubles(reports, 0)
        self.share, self.threshold, self.budget = share, threshold, budget
        with nogil:
            self.refresh()
            while done < n_prices:
                if not self.solve_at(price[done], point + done * size, report + 5 * done):
                    break
                done += 1
        return points[:done], reports[:done]

    cdef int solve_at(self, double price, double* point, double* report) except -1 nogil:
        """Returns whether the gap meets the threshold."""
        cdef double before = self.work
        cdef bint first = self.price == 0
        self.set_price(price)
        if first and not self.objective <= self.squares / 2:
            memset(self.x, 0, self.prox.n_coordinates * sizeof(double))
            self.refresh()
            self.measure()
        report[0], report[1] = self.objective, self.error
        self.aim = min(self.threshold, self.share * self.objective)
        # Under a strong penalty zero is within `tol`, though it is not the answer.
        if self.error > SOLVED * self.aim or self.value == 0:
            self.aim = min(self.threshold, PROGRESS * self.error)
            # A single fit ends on an exact solve, which costs little beside the matrix.
            self.aim *= SOLVED**2 if first and self.separable is not None else 1
        # The last strength's support is the best guess.
        self.due = self.separable is not None and self.value != 0
        self.run(before + self.budget)
        if not self.fresh:
            self.refresh()
            self.measure()
        report[2], report[3], report[4] = self.objective, self.error, self.work - before
        memcpy(point, self.x, self.prox.n_coordinates * sizeof(double))
        return 0 <= self.error <= self.threshold and report[2] <= report[0] + 1e-13 * self.squares

    cdef void set_price(self, double price) noexcept nogil:
        cdef int64_t j
        cdef bint rows = self.separable is None
        for j in range(self.n):
            self.table[3 * j if rows else j] = price * self.l1_ratio * self.weights[j]
            self.table[3 * j + 2 if rows else self.n + j] = (
                price * (1 - self.l1_ratio) * self.weights[j]
            )
        # The factor may lag behind a falling ridge, since it still bounds the curvature.
        if self.l1_ratio < 1 and not self.price >= price >= self.factored_price / 1.5:
            self.forget_factor()
            self.factored_price = price
        self.price, self.momentum = price, 0
        self.measure()

    cdef bint is_done(self) noexcept nogil:
        cdef double floor = min(self.threshold, self.rounding * self.squares)
        for _ in range(2):
            self.measure()
            if self.error > max(min(self.aim, self.share * self.objective), floor):
                return False
            if self.fresh:
                break
            self.refresh()
        return True

    cdef inline double norm(self, const double* values, int64_t step) noexcept nogil:
        cdef double total = 0
        cdef int64_t t
        if self.width == 1:
            return fabs(values[0])
        for t in range(self.width):
            total += values[t * step] * values[t * step]
        return sqrt(total)

    cdef void measure(self) noexcept nogil:
        """The objective, and as `error` the largest gap that the rounding of the sums allows."""
        cdef double l1 = self.price * self.l1_ratio, l2 = self.price * (1 - self.l1_ratio)
        cdef double pairing = 0, fall = 0, slack = 0, penalty = 0, doubts = 0, conjugate = 0
        cdef double x, reach, doubt, score, bound, multiple = 1
        cdef int64_t j, t, at, size = self.prox.n_coordinates
        for t in range(self.width):
            reach = 0
            for j in range(self.n):
                x, at = self.x[j * self.width + t], t * self.n + j
                reach += fabs(x) * self.sizes[j]
                pairing += x * self.gradient[at]
                fall -= x * (self.gradient[at] + self.gradient[size + at])
            # The product of this residual with a column is off by at most this times its size.
            doubt = self.rounding * (reach + self.sizes[self.n + t])
            pairing += doubt * reach
            slack += doubt * (reach + self.sizes[self.n + t])
            doubts = hypot(doubts, doubt)
        for j in range(self.n):
            x, bound = self.norm(self.x + j * self.width, 1), l1 * self.weights[j]
            penalty += bound * x + self.weights[j] * l2 * x * x / 2
            score = -self.gradient[j] if self.positive else self.norm(self.gradient + j, self.n)
            score += doubts * self.sizes[j]
            if score > bound:
                multiple = min(multiple, bound / score)
                conjugate += (score - bound) * (score - bound) / self.weights[j]
        self.value, self.objective = penalty - fall / 2, max(self.squares - fall, 0) / 2 + penalty
        self.error = (1 - multiple) ** 2 * (self.squares - fall + slack) / 2
        self.error += penalty + multiple * pairing
        if l2 > 0:
            self.error = min(self.error, penalty + pairing + conjugate / (2 * l2))
