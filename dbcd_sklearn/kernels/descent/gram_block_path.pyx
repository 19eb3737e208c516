"""The multi-task elastic net along falling strengths, from a Gram matrix alone.

A block is one feature's coefficients for all targets. The norm of a block has no exact solve on
the support, as `gram_path` has. So this is block coordinate descent (Tseng, 2001) on a packed
working set, and a sweep costs the square of that set's size for each target.
"""

import numpy as np

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport fabs, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport daxpy

from dbcd_sklearn.kernels.storage.lines cimport doubles


# Multiplications between two looks for Ctrl-C.
cdef double PATIENCE = 1e8
# A strength that needs more sweeps than this is left to methods that use the curvature.
cdef int MOST_SWEEPS = 1000
# The working set's gap is measured after this many sweeps.
cdef int SWEEPS_PER_GAP = 3
# A gap is brought within this many times `tol` of its objective, and to this share of its start's.
cdef double SLACK = 10, PROGRESS = 0.1


@cython.final
cdef class _Blocks:
    """The problem on some columns. `c`, `x` and `gradient` have a row for each target."""

    cdef double* gram
    cdef double* c
    cdef double* x
    cdef double* gradient
    cdef double* sizes
    cdef double* weights
    cdef double* target_sizes
    cdef double* step
    cdef int n, k, stride
    cdef double squares, error, l1, l2, objective, gap, work
    cdef tuple owners

    def __init__(self, gram, c, double squares, sizes, target_sizes, double error, weights, x):
        self.k, self.n = x.shape
        cdef int64_t size = <int64_t> self.k * self.n
        scratch = np.empty(size + self.k)
        self.owners = gram, c, sizes, target_sizes, weights, x, scratch
        self.stride, self.squares, self.error = max(gram.shape[1], self.n), squares, error
        self.gram = doubles(gram, <int64_t> self.n * self.stride)
        self.c, self.x, self.gradient = doubles(c, size), doubles(x, size), doubles(scratch, 0)
        self.sizes, self.weights = doubles(sizes, self.n), doubles(weights, self.n)
        self.target_sizes, self.step = doubles(target_sizes, self.k), self.gradient + size

    cdef inline double norm(self, const double* rows, int64_t j) noexcept nogil:
        cdef double total = 0
        cdef int64_t t
        for t in range(self.k):
            total += rows[t * self.n + j] * rows[t * self.n + j]
        return sqrt(total)

    cdef inline void add_row(self, int64_t j, int64_t t, double multiple) noexcept nogil:
        cdef int unit = 1
        if multiple != 0:
            daxpy(
                &self.n, &multiple, self.gram + j * self.stride, &unit,
                self.gradient + t * self.n, &unit,
            )
            self.work += self.n

    cdef void refresh(self) noexcept nogil:
        """Compute the gradient anew, free of the errors of its updates."""
        cdef int64_t j, t
        for j in range(<int64_t> self.k * self.n):
            self.gradient[j] = -self.c[j]
        for j in range(self.n):
            for t in range(self.k):
                self.add_row(j, t, self.x[t * self.n + j])

    cdef void measure(self) noexcept nogil:
        """The objective, and the largest gap that the errors of the products allow."""
        cdef double pairing = 0, squares = self.squares, slack = 0, penalty = 0, doubts = 0
        cdef double x, reach, doubt, score, bound, multiple = 1, conjugate = 0
        cdef int64_t j, t, at
        for t in range(self.k):
            reach = 0
            for j in range(self.n):
                at = t * self.n + j
                x = self.x[at]
                reach += fabs(x) * self.sizes[j]
                pairing += x * self.gradient[at]
                squares += x * (self.gradient[at] - self.c[at])
            # The product of this residual with a column is off by at most this times its size.
            doubt = self.error * (reach + self.target_sizes[t])
            pairing += doubt * reach
            slack += doubt * (reach + self.target_sizes[t])
            doubts += doubt * doubt
        doubt = sqrt(doubts)
        for j in range(self.n):
            x, bound = self.norm(self.x, j), self.l1 * self.weights[j]
            penalty += bound * x + self.weights[j] * self.l2 * x * x / 2
            score = self.norm(self.gradient, j) + doubt * self.sizes[j]
            if score > bound:
                multiple = min(multiple, bound / score)
                conjugate += (score - bound) * (score - bound) / self.weights[j]
        self.objective = max(squares, 0) / 2 + penalty
        self.gap = (1 - multiple) ** 2 * (squares + slack) / 2 + (penalty + multiple * pairing)
        if self.l2 > 0:
            self.gap = min(self.gap, penalty + pairing + conjugate / (2 * self.l2))

    cdef void sweep(self, const int64_t* order) noexcept nogil:
        """Minimise over each block in this order."""
        cdef int64_t place, j, t
        cdef double diagonal, curvature, length, factor, new
        for place in range(self.n):
            j, length, factor = order[place], 0, 0
            diagonal = self.gram[j * self.stride + j]
            curvature = diagonal + self.l2 * self.weights[j]
            for t in range(self.k):
                self.step[t] = diagonal * self.x[t * self.n + j] - self.gradient[t * self.n + j]
                length += self.step[t] * self.step[t]
            length = sqrt(length)
            # A column whose square is lost in the errors stays at zero.
            if length > self.l1 * self.weights[j] and curvature > self.error * self.sizes[j] ** 2:
                factor = (1 - self.l1 * self.weights[j] / length) / curvature
            for t in range(self.k):
                new = factor * self.step[t] if factor else 0
                self.add_row(j, t, new - self.x[t * self.n + j])
                self.x[t * self.n + j] = new

    cdef void take(self, _Blocks whole, int64_t* ids) noexcept nogil:
        """Become the blocks of `whole` that are not zero or want to leave it, and list them."""
        cdef int64_t a, b, j, t, n = 0
        cdef double bound
        for j in range(whole.n):
            bound = whole.l1 * whole.weights[j]
            if whole.norm(whole.x, j) or whole.norm(whole.gradient, j) > bound:
                ids[n] = j
                n += 1
        self.n, self.stride, self.l1, self.l2 = n, n, whole.l1, whole.l2
        for a in range(n):
            j = ids[a]
            self.sizes[a], self.weights[a] = whole.sizes[j], whole.weights[j]
            for b in range(n):
                self.gram[a * n + b] = whole.gram[j * whole.stride + ids[b]]
            for t in range(self.k):
                self.c[t * n + a] = whole.c[t * whole.n + j]
                self.x[t * n + a] = whole.x[t * whole.n + j]
                self.gradient[t * n + a] = whole.gradient[t * whole.n + j]


@cython.final
cdef class GramBlockPath:
    """As `GramPath`, with a row of `c` and of `x` for each target, and their sizes last."""

    cdef _Blocks whole, part
    cdef int64_t[::1] ids, order
    cdef object random
    cdef double l1_ratio, looked

    def __init__(
        self, gram, c, double squares, sizes, double error, weights, double l1_ratio, x, seed
    ):
        k, n = x.shape
        own = np.ascontiguousarray(c[:, :n]), squares, sizes[:n], sizes[n:], error, weights, x
        self.whole = _Blocks(gram, *own)
        room = np.empty((k, n)), squares, np.empty(n), sizes[n:], error, np.empty(n), x.copy()
        self.part = _Blocks(np.empty((n, n)), *room)
        self.ids, self.order = np.zeros((2, n), np.int64)
        self.l1_ratio = l1_ratio
        self.random = None if seed is None else np.random.default_rng(seed)

    def follow(self, prices, double tol, double threshold, double budget):
        """See `GramPath.follow`."""
        cdef _Blocks whole = self.whole
        cdef int64_t size = <int64_t> whole.k * whole.n, n_prices = len(prices), done = 0
        points, reports = np.empty((n_prices, whole.k, whole.n)), np.empty((n_prices, 5))
        cdef const double* price = doubles(prices, n_prices)
        cdef double* point = doubles(points, 0)
        cdef double* report = doubles(reports, 0)
        cdef double before, aim
        cdef bint shuffles = self.random is not None
        with nogil:
            whole.refresh()
            while done < n_prices:
                whole.l1, whole.l2 = price[done] * self.l1_ratio, price[done] * (1 - self.l1_ratio)
                whole.measure()
                if done == 0 and not whole.objective <= whole.squares / 2:
                    memset(whole.x, 0, size * sizeof(double))
                    whole.refresh()
                    whole.measure()
                report[0], report[1], before = whole.objective, whole.gap, self.work()
                # Without these a path could stand still, where `threshold` allows much.
                aim = min(SLACK * tol * whole.objective, PROGRESS * whole.gap)
                aim = min(threshold / 2, max(aim, 100 * whole.error * whole.squares))
                self.solve(aim, before + budget, shuffles)
                if not 0 <= whole.gap <= threshold:
                    break
                report[2], report[3], report[4] = whole.objective, whole.gap, self.work() - before
                memcpy(point + done * size, whole.x, size * sizeof(double))
                report += 5
                done += 1
        return points[:done], reports[:done]

    cdef inline double work(self) noexcept nogil:
        return self.whole.work + self.part.work

    cdef int solve(self, double aim, double most_work, bint shuffles) except -1 nogil:
        """From a measured point to another, whose gap is within `aim` unless the work runs out."""
        cdef int64_t a, t
        cdef int n_sweeps = 0
        # Under a strong penalty zero is within the aim, though it is not the answer.
        cdef bint idle = self.whole.gap > 0
        for a in range(self.whole.k * self.whole.n):
            idle &= self.whole.x[a] == 0
        while (idle or self.whole.gap > aim) and n_sweeps < MOST_SWEEPS:
            if self.work() > most_work:
                break
            idle = False
            self.part.take(self.whole, &self.ids[0])
            for a in range(self.part.n):
                self.order[a] = a
            while n_sweeps < MOST_SWEEPS and self.work() <= most_work:
                if shuffles or self.work() > self.looked + PATIENCE:
                    self.looked = self.work()
                    with gil:
                        PyErr_CheckSignals()
                        if shuffles:
                            self.random.shuffle(np.asarray(self.order)[: self.part.n])
                for _ in range(SWEEPS_PER_GAP):
                    self.part.sweep(&self.order[0])
                n_sweeps += SWEEPS_PER_GAP
                self.part.measure()
                if not self.part.gap > aim:
                    break
            for t in range(self.part.k):
                for a in range(self.part.n):
                    self.whole.x[t * self.whole.n + self.ids[a]] = self.part.x[t * self.part.n + a]
            self.whole.refresh()
            self.whole.measure()
        return 0
