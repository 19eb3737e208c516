"""The elastic net along falling strengths, from a Gram matrix alone.

Sweeps find the support, and exact solves finish on it. Their Cholesky factor is kept from one
strength to the next, so a strength costs a few products with the support's rows of the matrix.
"""

import numpy as np

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, fabs
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy, memmove, memset
from scipy.linalg.cython_blas cimport dsyrk, dtrsm, dtrsv
from scipy.linalg.cython_lapack cimport dpotrf

from dbcd_sklearn.kernels.descent.cholesky cimport drop_from_factor
from dbcd_sklearn.kernels.storage.lines cimport doubles, integers
from dbcd_sklearn.kernels.runtime cimport ABSENT, FLOAT64, Line, Primitives, primitives_for


# Multiplications between two looks for Ctrl-C.
cdef double PATIENCE = 1e8
# Exact solves at one strength, and those in a row that may gain nothing.
cdef int MOST_SOLVES = 200, MOST_IDLE = 3
# Sweeps that an exact solve may cost beyond those already spent on finding its support.
cdef double SOLVE_SWEEPS = 8
# The gap, over the threshold, up to which a warm start is left as it is.
cdef double SOLVED = 1e-2
# A gap of up to this many times `tol` of the objective is not worth further solves.
cdef double SLACK = 10


@cython.final
cdef class GramPath:
    """Minimises `(x'G x - 2 c'x + squares) / 2` plus the penalty, where `x` is updated in place.

    `G` is the top left corner of `gram`. With `c` and `squares` it holds the products of some
    columns and a target, and each product is off by at most `error` times the `sizes` of its two
    factors; the target's is last. The gaps allow for that. `weights` are positive.
    Each sweep takes the coordinates in turn, or with a `seed` in a new random order.
    """

    cdef const Primitives* ops
    cdef const double* gram
    cdef const double* c
    cdef const double* sizes
    cdef const double* weights
    cdef double* x
    cdef double* gradient
    cdef double* residual
    cdef double* step
    cdef int n, stride
    cdef bint positive
    cdef double squares, error, l1_ratio, l1, l2, objective, gap, work, looked
    # The factor is that of `G + factored_l2 * weights` on `ids`, with its diagonal raised by the
    # fraction `lift`. It may lag behind a falling ridge, since it still bounds the curvature.
    cdef double* factor
    cdef int64_t* ids
    cdef int64_t* factored
    cdef int size
    cdef double factored_l2, lift
    cdef int64_t* order
    # The state of the random numbers, or zero for sweeps in turn.
    cdef uint64_t random
    cdef tuple owners

    def __init__(
        self, gram, c, double squares, sizes, double error, weights, double l1_ratio,
        bint positive, x, seed,
    ):
        cdef int64_t n = len(x)
        vectors, factor, lists = np.empty(3 * n), np.empty(n * n), np.zeros(3 * n, np.int64)
        lists[2 * n :] = np.arange(n)
        self.owners = gram, c, sizes, weights, x, vectors, factor, lists
        self.ops, self.n, self.stride = primitives_for(FLOAT64, ABSENT), n, max(gram.shape[1], n)
        self.gram, self.c = doubles(gram, n * self.stride), doubles(c, n)
        self.sizes, self.weights = doubles(sizes, n + 1), doubles(weights, n)
        self.x, self.gradient, self.factor = doubles(x, n), doubles(vectors, 0), doubles(factor, 0)
        self.residual, self.step = self.gradient + n, self.gradient + 2 * n
        self.ids = integers(lists, 0)
        self.factored, self.order = self.ids + n, self.ids + 2 * n
        self.random = 0 if seed is None else 2 * seed + 1
        self.squares, self.error, self.l1_ratio, self.positive = squares, error, l1_ratio, positive
        self.lift = 1e-12

    def follow(self, prices, double tol, double threshold, double budget):
        """Solve at each price of the penalty, until one's gap cannot be brought to `threshold`.

        Under a weak penalty `threshold` can exceed the whole objective, and a path would stand
        still. So a gap far above `tol` times its objective is brought down to that, if it can be.
        Returns the solutions as rows; and for each the objective and the gap at its start, the
        same at its end, and the multiplications done, of which each may take about `budget`.
        """
        cdef int64_t n_prices = len(prices), k = 0
        points, reports = np.empty((n_prices, self.n)), np.empty((n_prices, 5))
        cdef const double* price = doubles(prices, n_prices)
        cdef double* point = doubles(points, 0)
        cdef double* report = doubles(reports, 0)
        cdef double before
        with nogil:
            self.refresh()
            while k < n_prices:
                self.l1, self.l2 = price[k] * self.l1_ratio, price[k] * (1 - self.l1_ratio)
                self.measure()
                if k == 0 and not self.objective <= self.squares / 2:
                    memset(self.x, 0, self.n * sizeof(double))
                    self.refresh()
                    self.measure()
                report[0], report[1], before = self.objective, self.gap, self.work
                if not self.solve(threshold, before + budget):
                    break
                if self.gap > max(SLACK * tol * self.objective, self.error * self.squares):
                    self.solve(tol * self.objective, before + budget)
                    self.refresh()
                    self.measure()
                if not (0 <= self.gap and self.objective <= report[0] + 1e-13 * self.squares):
                    break
                report[2], report[3], report[4] = self.objective, self.gap, self.work - before
                memcpy(point + k * self.n, self.x, self.n * sizeof(double))
                report += 5
                k += 1
        return points[:k], reports[:k]

    cdef int solve(self, double threshold, double most_work) except -1 nogil:
        """From a measured point to one within the threshold. Returns whether it got there."""
        cdef double swept = 0, before, best = INFINITY, least_gap = INFINITY, k
        cdef int n_solves = 0, n_idle = 0, n_flips, n_unfactored, j
        # The last strength's support is the best guess, and is worth a solve even within `tol`.
        cdef bint due = self.size > 0, settled = False
        for j in range(0 if self.gap <= SOLVED * threshold else self.n):
            due |= self.x[j] != 0
        # Under a strong penalty zero is within `tol`, though it is not the answer.
        cdef bint idle = not due and self.gap > max(self.error * self.squares, 0)
        idle &= self.objective == self.squares / 2
        while idle or due or not self.gap <= threshold:
            if self.work > most_work or n_solves > MOST_SOLVES or n_idle > MOST_IDLE:
                return False
            if self.work > self.looked + PATIENCE:
                self.looked = self.work
                with gil:
                    PyErr_CheckSignals()
            if due:
                if not self.update_factor():
                    return False
                self.solve_on_support()
                self.refresh()
                self.measure()
                n_idle = 0 if self.objective < best or self.gap < 0.9 * least_gap else n_idle + 1
                best = min(best, self.objective - 1e-14 * self.squares)
                least_gap = min(least_gap, self.gap)
                n_solves += 1
                due, settled, swept = False, True, 0
                continue
            before = self.work
            n_flips = self.sweep(settled)
            swept += self.work - before
            k, n_unfactored = 0, 0
            for j in range(self.n):
                k += self.x[j] != 0
                n_unfactored += self.x[j] != 0 and not self.factored[j]
            # A coordinate that is about to leave costs the solve far more than one that joins.
            due = (3 * n_flips + n_unfactored / 16.0) * k * k <= swept + SOLVE_SWEEPS * k * self.n
            settled = idle = False
            if not due:
                self.measure()
                if self.gap <= threshold:
                    self.refresh()
                    self.measure()
        return True

    cdef inline void add_row(self, int64_t j, double multiple) noexcept nogil:
        cdef Line row = Line(
            <const char*> (self.gram + j * self.stride), NULL, self.n, 0, FLOAT64, ABSENT
        )
        self.ops.add(&row, 0, multiple, self.gradient)
        self.work += self.n

    cdef void refresh(self) noexcept nogil:
        """Compute the gradient anew, free of the errors of its updates."""
        cdef int j
        for j in range(self.n):
            self.gradient[j] = -self.c[j]
        for j in range(self.n):
            if self.x[j] != 0:
                self.add_row(j, self.x[j])

    cdef void measure(self) noexcept nogil:
        """The objective, and the largest gap that the errors of the products allow."""
        cdef double reach = 0, pairing = 0, squares = self.squares, penalty = 0
        cdef double x, score, doubt, multiple = 1, conjugate = 0, bound
        cdef int j
        for j in range(self.n):
            x = self.x[j]
            if x != 0:
                reach += fabs(x) * self.sizes[j]
                pairing += x * self.gradient[j]
                squares += x * (self.gradient[j] - self.c[j])
                penalty += self.weights[j] * (self.l1 * fabs(x) + self.l2 * x * x / 2)
        # The product of the residual with a column is off by at most this times its size.
        doubt = self.error * (reach + self.sizes[self.n])
        for j in range(self.n):
            score = -self.gradient[j] if self.positive else fabs(self.gradient[j])
            score += doubt * self.sizes[j]
            bound = self.l1 * self.weights[j]
            if score > bound:
                multiple = min(multiple, bound / score)
                conjugate += (score - bound) * (score - bound) / self.weights[j]
        self.objective = max(squares, 0) / 2 + penalty
        pairing += doubt * reach
        squares += doubt * (reach + self.sizes[self.n])
        self.gap = (1 - multiple) * (1 - multiple) * squares / 2 + (penalty + multiple * pairing)
        if self.l2 > 0:
            self.gap = min(self.gap, penalty + pairing + conjugate / (2 * self.l2))

    cdef void shuffle(self) noexcept nogil:
        """Fisher and Yates's shuffle, from the high bits of a multiplicative generator."""
        cdef int64_t place, other
        for place in range(1, self.n):
            self.random *= 6364136223846793005ULL
            other = ((self.random >> 32) * <uint64_t> (place + 1)) >> 32
            self.order[place], self.order[other] = self.order[other], self.order[place]

    cdef int sweep(self, bint only_zeros) noexcept nogil:
        """Step along each coordinate. Returns how many joined or left the support."""
        cdef int n_flips = 0
        cdef int64_t j, place
        cdef double old, new, diagonal, curvature, downhill, bound
        if self.random:
            self.shuffle()
        for place in range(self.n):
            j = self.order[place]
            old, bound = self.x[j], self.l1 * self.weights[j]
            if (fabs(self.gradient[j]) <= bound) if old == 0 else only_zeros:
                continue
            diagonal = self.gram[j * self.stride + j]
            curvature = diagonal + self.l2 * self.weights[j]
            downhill, new = diagonal * old - self.gradient[j], 0
            # A column whose square is lost in the errors stays at zero.
            if curvature > self.error * self.sizes[j] * self.sizes[j]:
                if downhill > bound:
                    new = (downhill - bound) / curvature
                elif downhill < -bound and not self.positive:
                    new = (downhill + bound) / curvature
            if new != old:
                self.add_row(j, new - old)
                self.x[j] = new
                n_flips += new * old <= 0 and self.l1 > 0
        self.work += self.n
        return n_flips

    cdef void drop(self, int place) noexcept nogil:
        drop_from_factor(self.factor, self.size, self.n, place, self.step)
        self.factored[self.ids[place]] = False
        self.size -= 1
        memmove(self.ids + place, self.ids + place + 1, (self.size - place) * sizeof(int64_t))
        self.work += <double> self.size * (self.size - place)

    cdef bint update_factor(self) noexcept nogil:
        """Make the factor that of the support. Returns whether that is definite enough."""
        cdef int place
        cdef bint anew = not self.l2 <= self.factored_l2 <= 1.5 * self.l2
        while self.lift < 1e-3:
            if anew:
                memset(self.factored, 0, self.n * sizeof(int64_t))
                self.size, self.factored_l2 = 0, self.l2
            for place in range(self.size - 1, -1, -1):
                if self.x[self.ids[place]] == 0:
                    self.drop(place)
            if self.extend_factor():
                return True
            anew, self.lift = True, 1000 * self.lift
        return False

    cdef bint extend_factor(self) noexcept nogil:
        cdef int n_old = self.size, n_new, failed
        cdef int64_t a, b, j, n = self.n
        cdef double one = 1, minus_one = -1
        cdef double* below = self.factor + n_old
        cdef double* corner = below + n_old * n
        for j in range(n):
            if self.x[j] != 0 and not self.factored[j]:
                self.ids[self.size], self.factored[j] = j, True
                self.size += 1
        n_new = self.size - n_old
        if n_new == 0:
            return True
        for a in range(self.size):
            j = self.ids[a]
            for b in range(max(a, n_old), self.size):
                self.factor[a * n + b] = self.gram[j * self.stride + self.ids[b]]
            if a >= n_old:
                self.factor[a * n + a] += self.factored_l2 * self.weights[j]
                self.factor[a * n + a] *= 1 + self.lift
        if n_old:
            dtrsm("R", "L", "T", "N", &n_new, &n_old, &one, self.factor, &self.n, below, &self.n)
            dsyrk("L", "N", &n_new, &n_old, &minus_one, below, &self.n, &one, corner, &self.n)
        dpotrf("L", &n_new, corner, &self.n, &failed)
        self.work += ((<double> self.size)**3 - (<double> n_old)**3) / 6
        return not failed

    cdef void solve_on_support(self) noexcept nogil:
        """Minimise with the signs held. A coordinate that reaches zero leaves the support."""
        cdef int a, blocking, unit = 1
        cdef int64_t j
        cdef double fraction, x
        cdef bint kinked = self.l1 > 0 or self.positive
        for a in range(self.size):
            j, x = self.ids[a], self.x[self.ids[a]]
            self.residual[a] = -self.gradient[j] - self.weights[j] * (
                self.l2 * x + (self.l1 if x > 0 else -self.l1)
            )
        while self.size:
            memcpy(self.step, self.residual, self.size * sizeof(double))
            dtrsv("L", "N", "N", &self.size, self.factor, &self.n, self.step, &unit)
            dtrsv("L", "T", "N", &self.size, self.factor, &self.n, self.step, &unit)
            self.work += <double> self.size * self.size
            fraction, blocking = 1, -1
            for a in range(self.size if kinked else 0):
                x = self.x[self.ids[a]]
                if x * self.step[a] <= 0 and fabs(x) < fraction * fabs(self.step[a]):
                    fraction, blocking = fabs(x / self.step[a]), a
            for a in range(self.size):
                j = self.ids[a]
                x = self.x[j] + fraction * self.step[a]
                self.x[j] = 0 if a == blocking or (kinked and x * self.x[j] <= 0) else x
                self.residual[a] *= 1 - fraction
            if blocking < 0:
                return
            self.drop(blocking)
            memmove(
                self.residual + blocking, self.residual + blocking + 1,
                (self.size - blocking) * sizeof(double),
            )
