"""Minimise a quadratic whose Hessian is a dense matrix, plus a penalty, for one output or many.

Sweeps find the support, and exact solves finish on it. A solve is made once the sweeps since the
last have cost as much, so neither can take far longer than the other would have.
"""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, fabs, hypot
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memmove, memset
from scipy.linalg.cython_blas cimport daxpy, drot, dsyrk, dtrsm, dtrsv
from scipy.linalg.cython_lapack cimport dpotrf, spotrf

from dbcd_sklearn.kernels.descent.prox cimport Prox, SeparableProx, Tally, block_start
from dbcd_sklearn.kernels.descent.sweeps cimport Sampler
from dbcd_sklearn.kernels.storage.lines cimport address, doubles, integers

#: After `k` sweeps that descend, the next starts `k / (k + INERTIA)` of the last step further on.
INERTIA = 5
cdef double inertia = INERTIA
#: A factorisation does this many multiplications in the time of one of a sweep.
FACTOR_SPEED = 3
# Multiplications between two looks for Ctrl-C; and those that a call to Python is worth.
cdef double PATIENCE = 1e8, PYTHON_CALL = 3e5
# The exact solves of one descent, and those in a row that may gain nothing.
cdef int MOST_SOLVES = 200, MOST_IDLE = 3
# Sweeps that an exact solve may cost beyond those already spent on finding its support.
cdef double SOLVE_SWEEPS = 8


cdef class DenseModel:
    """The Hessian is the top left corner of `hessian`, and all outputs share it."""

    def __init__(self, hessian, Prox prox, x, gradient, seed=None, newton=None):
        """The descent starts at `x`, which has this `gradient`. With a `seed` it is shuffled.

        Unless the prox is separable, `newton(x, gradient)` improves both on the support, in place,
        and returns its multiplications.
        """
        cdef int64_t n = len(x), size = x.size
        self.n, self.width, self.stride = n, size // max(n, 1), max(hessian.shape[1], n)
        if prox.n_coordinates != size:
            raise ValueError("The point does not match the penalty.")
        self.prox, self.newton = prox, newton
        self.separable = prox if isinstance(prox, SeparableProx) else None
        points, gradients = np.array([x, x, x]), np.array([gradient.T] * 3, float, order="C")
        scratch, lists = np.empty(2 * size + 3 * prox.widest), np.zeros(3 * n, np.int64)
        factor = np.empty(0 if self.separable is None else n * n)
        lists[:n] = np.arange(n)
        self.owners = [points[0], gradients[0].T, hessian, scratch, lists, factor]
        self.hessian, self.factor = doubles(hessian, n * self.stride), doubles(factor, 0)
        self.x, self.gradient = doubles(points, 3 * size), doubles(gradients, 3 * size)
        self.scratch, self.order = doubles(scratch, 0), integers(lists, 0)
        self.ids, self.factored = self.order + n, self.order + 2 * n
        self.sampler, self.shuffles = Sampler(seed or 0, 0), seed is not None
        self.error, self.lift = INFINITY, 1e-12

    @property
    def point(self):
        """Where the descent has got to."""
        return self.owners[0]

    def descend(self, double progress, double most_work):
        """Go on until a sweep moves `progress` times as far as the first, or `work` is reached."""
        self.aim = progress * progress
        with nogil:
            self.run(most_work)
        return self.point

    def solve_on_support(self):
        """Make one exact solve."""
        with nogil:
            self.solve()
        return self.point

    cdef bint is_done(self) noexcept nogil:
        return not self.error > self.aim * self.first_error

    cdef int run(self, double most_work) except -1 nogil:
        cdef double best = INFINITY, least_error = INFINITY
        cdef int n_solves = 0, n_idle = 0
        cdef bint settled = False
        while not self.is_done() and self.work <= most_work:
            self.look_for_signals()
            if not self.due:
                self.sweep(settled)
                self.due, settled = self.solve_is_due(), False
                continue
            n_idle = 0 if self.value < best or self.error < 0.9 * least_error else n_idle + 1
            best = min(best, self.value - 1e-14 * fabs(self.value))
            least_error, n_solves = min(least_error, self.error), n_solves + 1
            if n_solves > MOST_SOLVES or n_idle > MOST_IDLE:
                break
            settled = self.solve() and self.trusts_solves
        return 0

    cdef int look_for_signals(self) except -1 nogil:
        if self.work > self.looked + PATIENCE:
            self.looked = self.work
            with gil:
                PyErr_CheckSignals()
        return 0

    cdef void add_row(self, int64_t j, const double* old, const double* new) noexcept nogil:
        """Follow the move of coordinate `j` from one point to another in the gradient."""
        cdef int unit = 1
        cdef int64_t t
        cdef double change
        for t in range(self.width):
            change = new[j * self.width + t] - old[j * self.width + t]
            if change != 0:
                daxpy(
                    &self.n, &change, <double*> self.hessian + j * self.stride, &unit,
                    self.gradient + t * self.n, &unit,
                )
                self.work += self.n

    cdef void refresh(self) noexcept nogil:
        """Compute the gradient anew, free of the errors of its updates."""
        cdef int64_t j, size = self.prox.n_coordinates
        memcpy(self.gradient, self.gradient + size, size * sizeof(double))
        for j in range(self.n):
            self.add_row(j, self.x + size, self.x)
        self.fresh = True

    cdef void sweep(self, bint only_resting) noexcept nogil:
        """Go on along the last step, and then step on each block. Take both back if that rose.

        A rise shows that the order of the blocks makes the sweeps circle, so they are shuffled
        from then on. With a factor common to all columns, that takes a ninth of the sweeps.
        """
        cdef int64_t size = self.prox.n_coordinates, i, j, t, block, first, last
        cdef double* x = self.x
        cdef double* gradient = self.gradient
        cdef double* slopes = self.scratch + size
        cdef double push = self.momentum / (self.momentum + inertia), before = self.work, step
        cdef Tally tally = Tally(0, 0, 0, 0, 0, 0)
        for i in range(size):
            step, x[2 * size + i] = x[i] - x[2 * size + i], x[i]
            x[i] += push * step
            step, gradient[2 * size + i] = gradient[i] - gradient[2 * size + i], gradient[i]
            gradient[i] += push * step
        if self.shuffles:
            self.sampler.shuffle(self.order, self.prox.n_blocks, self.prox.n_blocks)
        for i in range(self.prox.n_blocks):
            block = self.order[i]
            if only_resting and self.factored[block]:
                continue
            first, last = block_start(self.prox, block), block_start(self.prox, block + 1)
            if self.width > 1:
                first, last = first // self.width, last // self.width
            for j in range(first, last):
                for t in range(self.width):
                    slopes[(j - first) * self.width + t] = gradient[t * self.n + j]
            self.prox.step(block, x, slopes, 1, self.scratch, &tally)
            for j in range(first, last):
                self.add_row(j, x, self.scratch)
                for t in range(j * self.width, (j + 1) * self.width):
                    x[t] = self.scratch[t]
        for t in range(self.width):
            for j in range(self.n):
                step, i = x[j * self.width + t] - x[size + j * self.width + t], t * self.n + j
                tally.penalty += step * (gradient[i] + gradient[size + i]) / 2
        self.work += size
        # A step of the prox takes as long as forty multiplications.
        self.swept, self.fresh = self.swept + self.work - before + 40 * size, False
        if self.momentum and not tally.penalty <= self.value:
            memcpy(x, x + 2 * size, size * sizeof(double))
            memcpy(gradient, gradient + 2 * size, size * sizeof(double))
            self.momentum, self.shuffles = 0, True
            return
        self.momentum += not only_resting
        self.value, self.error = tally.penalty, tally.moved
        self.first_error = self.first_error or tally.moved

    cdef bint is_free(self, int64_t j, double x) noexcept nogil:
        """Whether this value of a coordinate rests on no kink or bound."""
        if self.separable is None:
            return x != 0
        return (
            self.separable.lower[j] < x < self.separable.upper[j]
            and (x != 0 or self.separable.l1[j] == 0)
            and self.separable.curvature[j] + self.separable.l2[j] > 0
        )

    cdef bint solve_is_due(self) noexcept nogil:
        cdef int64_t j, size = self.prox.n_coordinates
        cdef double k = 0, n_joining = 0, n_flips = 0, old, new
        cdef bint free
        for j in range(self.n):
            old, new = self.x[2 * size + j * self.width], self.x[j * self.width]
            free = self.is_free(j, new)
            k, n_joining = k + free, n_joining + (free and not self.factored[j])
            if self.separable is not None and new != old:
                n_flips += free != self.is_free(j, old) or new * old * self.separable.l1[j] < 0
        if self.separable is None:
            # A step of many outputs inverts two matrices, and tries several lengths.
            return (k**3 / 16 + PYTHON_CALL) * (1 if self.width == 1 else 16) <= self.swept
        # A coordinate that is about to leave costs the solve far more than one that joins.
        return (3 * n_flips + n_joining / 16) * k * k <= self.swept + SOLVE_SWEEPS * k * self.n

    cdef int solve(self) except -1 nogil:
        """Minimise over the free coordinates. Returns whether that was exact.

        One that reaches a kink or a bound on the way stays there, and leaves the factor.
        """
        cdef double* residual = self.scratch + self.n
        cdef double* step = self.scratch
        cdef double* x = self.x
        cdef int a, blocking = 0, unit = 1
        cdef int64_t j
        cdef double fraction, limit, stop = 0
        self.due, self.swept, self.momentum = False, 0, 0
        if self.separable is None:
            with gil:
                self.work += self.newton(self.owners[0], self.owners[1]) / FACTOR_SPEED
            self.fresh = False
            return False
        cdef const double* l1 = self.separable.l1
        cdef const double* lower = self.separable.lower
        cdef const double* upper = self.separable.upper
        for a in range(self.size - 1, -1, -1):
            if not self.is_free(self.ids[a], x[self.ids[a]]):
                self.drop(a)
        while not self.extend_factor():
            self.forget_factor()
            if self.lift > 1e-5:
                return False
            self.lift *= 1000
        for a in range(self.size):
            j = self.ids[a]
            residual[a] = -(self.gradient[j] + self.separable.linear[j])
            residual[a] -= self.separable.l2[j] * x[j] + (l1[j] if x[j] > 0 else -l1[j])
        while self.size and blocking >= 0:
            self.look_for_signals()
            memcpy(step, residual, self.size * sizeof(double))
            dtrsv("L", "N", "N", &self.size, self.factor, &self.n, step, &unit)
            dtrsv("L", "T", "N", &self.size, self.factor, &self.n, step, &unit)
            self.work += <double> self.size * self.size
            fraction, blocking = 1, -1
            for a in range(self.size):
                j = self.ids[a]
                limit = upper[j] if step[a] > 0 else lower[j]
                if l1[j] > 0 and x[j] * step[a] <= 0:
                    limit = min(max(0.0, lower[j]), upper[j])
                if fabs(limit - x[j]) < fraction * fabs(step[a]):
                    fraction, blocking, stop = fabs((limit - x[j]) / step[a]), a, limit
            for a in range(self.size):
                j = self.ids[a]
                limit = x[j] + fraction * step[a]
                if a == blocking or (l1[j] > 0 and limit * x[j] <= 0):
                    limit = stop if a == blocking else 0
                x[j] = min(max(limit, lower[j]), upper[j])
                residual[a] *= 1 - fraction
            if blocking >= 0:
                self.drop(blocking)
                memmove(residual + blocking, residual + blocking + 1, (self.size - blocking) * 8)
        self.refresh()
        return True

    cdef void forget_factor(self) noexcept nogil:
        memset(self.factored, 0, self.n * sizeof(int64_t))
        self.size = 0

    cdef void drop(self, int place) noexcept nogil:
        """Take a row and a column out of the factor, which is lower and in Fortran order."""
        cdef int64_t column, stride = self.n, n_below = self.size - place - 1
        cdef double* spare = self.scratch
        cdef double* source
        cdef double* target
        cdef double radius, cosine, sine
        cdef int n, unit = 1
        memcpy(spare, self.factor + place * stride + place + 1, n_below * sizeof(double))
        for column in range(place):
            target = self.factor + column * stride + place
            memmove(target, target + 1, n_below * sizeof(double))
        # The dropped column is folded into the rest by one rotation each.
        for column in range(place + 1, self.size):
            source, n = self.factor + column * (stride + 1), self.size - column
            target, radius = source - stride - 1, hypot(source[0], spare[0])
            cosine, sine = source[0] / radius, spare[0] / radius
            memcpy(target, source, n * sizeof(double))
            drot(&n, target, &unit, spare, &unit, &cosine, &sine)
            spare += 1
        self.factored[self.ids[place]], self.size = False, self.size - 1
        memmove(self.ids + place, self.ids + place + 1, n_below * sizeof(int64_t))
        self.work += 2.0 * self.size * n_below

    cdef bint extend_factor(self) noexcept nogil:
        """Add the free coordinates that it lacks. Returns whether they are definite enough."""
        cdef int n_old = self.size, n_new, failed
        cdef int64_t a, b, j, n = self.n
        cdef double one = 1, minus_one = -1
        cdef double* below = self.factor + n_old
        cdef double* corner = below + n_old * n
        for j in range(n):
            if not self.factored[j] and self.is_free(j, self.x[j]):
                self.ids[self.size], self.factored[j] = j, True
                self.size += 1
        n_new = self.size - n_old
        if n_new == 0:
            return True
        for b in range(n_old, self.size):
            for a in range(n_old):
                self.factor[a * n + b] = self.hessian[self.ids[b] * self.stride + self.ids[a]]
            for a in range(b, self.size):
                self.factor[b * n + a] = self.hessian[self.ids[b] * self.stride + self.ids[a]]
            self.factor[b * n + b] += self.separable.l2[self.ids[b]]
            self.factor[b * n + b] *= 1 + self.lift
        if n_old:
            dtrsm("R", "L", "T", "N", &n_new, &n_old, &one, self.factor, &self.n, below, &self.n)
            dsyrk("L", "N", &n_new, &n_old, &minus_one, below, &self.n, &one, corner, &self.n)
        dpotrf("L", &n_new, corner, &self.n, &failed)
        self.work += ((<double> self.size)**3 - (<double> n_old)**3) / 16
        return not failed


def cholesky(system):
    """Overwrite a symmetric matrix so that its transpose holds the lower factor; False if it can't.

    Unlike SciPy's wrapper, this lets other threads run.
    """
    cdef int n = len(system), failed
    cdef bint single = system.dtype == np.float32
    if system.shape != (n, n) or not system.flags.c_contiguous:
        raise ValueError("The matrix must be square and contiguous.")
    cdef void* cells = <void*> address(system) if single else <void*> doubles(system, 0)
    with nogil:
        if single:
            spotrf("L", &n, <float*> cells, &n, &failed)
        else:
            dpotrf("L", &n, <double*> cells, &n, &failed)
    return not failed
