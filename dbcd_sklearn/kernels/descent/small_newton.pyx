"""Proximal Newton steps on a small dense problem, with no Python between them.

The objective is `sum_i weight_i loss(z_i) + l1 |x| + l2 x^2 / 2` within bounds, for `z = A x`.
Nothing here is a certificate: the caller measures the duality gap of the result.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, copysign, fabs, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy
from scipy.linalg.cython_blas cimport ddot, dgemv, dsyrk

from dbcd_sklearn.kernels.descent.prox cimport SeparableProx
from dbcd_sklearn.kernels.storage.lines cimport doubles

from dbcd_sklearn.kernels.descent.dense_model import solve_on_support, sweep_dense
from dbcd_sklearn.kernels.runtime import vector_level


cdef extern from "logistic.h" nogil:
    ctypedef struct Logistic:
        void (*values)(int64_t, const double*, const double*, double*) noexcept nogil
        void (*derivatives)(
            int64_t, const double*, const double*, double, double*, double*
        ) noexcept nogil
        void (*exps)(int64_t, double*) noexcept nogil

    const Logistic portable_logistic, avx2_logistic


cdef const Logistic* loops = &portable_logistic
if vector_level() == "avx2":
    loops = &avx2_logistic

cdef enum:
    LOGISTIC, TWEEDIE, HINGE, TUBE
    # The Hessian is summed over this many rows at a time, which stay in the cache.
    TILE = 256

#: For each loss that the kernel knows, its kind and the bound of a sample's multiplier.
LOSSES = {
    "logistic": (LOGISTIC, INFINITY),
    "tweedie": (TWEEDIE, INFINITY),
    "squared_hinge": (HINGE, INFINITY),
    "squared_tube": (TUBE, INFINITY),
    "hinge": (HINGE, 1.0),
    "tube": (TUBE, 1.0),
}


cdef inline double dot(int n, const double* u, const double* v) noexcept nogil:
    cdef int one = 1
    return ddot(&n, <double*> u, &one, <double*> v, &one)


@cython.final
cdef class SmallNewton:
    """A loss with a kink is smoothed as in `margins.pyx`, around `centre` and by `steepness`."""

    cdef readonly object z, centre, slopes
    cdef public double steepness
    #: The smoothed loss at `z`, less a constant that depends on the targets alone.
    cdef readonly double value
    cdef object owners, table, x, hessian, gradient
    cdef int n, p, kind
    cdef double cap, parameter
    cdef const double* columns
    cdef const double* y
    cdef const double* weight
    #: Rows of samples: `z`, a trial, the change, losses, slopes, curvatures and centres.
    cdef double* rows
    cdef double* tile

    def __init__(self, columns, str loss, y, weight, double parameter, table, x):
        """`columns` is `A.T`, and `table` that of a `SeparableProx`. Steps write to `x`."""
        self.p, self.n = columns.shape
        self.kind, self.cap = LOSSES[loss]
        rows, tile = np.zeros((7, self.n)), np.empty(TILE * self.p)
        self.owners = columns, y, weight, tile
        self.columns = doubles(columns, <int64_t> self.n * self.p)
        self.y, self.weight = doubles(y, self.n), doubles(weight, self.n)
        self.rows, self.tile = doubles(rows, 0), doubles(tile, 0)
        self.z, self.slopes, self.centre = rows[0], rows[4], rows[6]
        self.table, self.x, self.parameter, self.steepness = table, x, parameter, 2
        self.hessian, self.gradient = np.empty((self.p, self.p)), np.empty(self.p)
        self._product(b"N", doubles(x, self.p), self.rows)

    cdef void _product(self, char* how, const double* vector, double* out) noexcept nogil:
        cdef int one = 1
        cdef double unit = 1, zero = 0
        dgemv(
            how, &self.n, &self.p, &unit, <double*> self.columns, &self.n, <double*> vector, &one,
            &zero, out, &one,
        )

    cdef double _evaluate(self, double length) noexcept nogil:
        """Fill the trial at `z + length * change`, and its weighted derivatives."""
        cdef int i, n = self.n
        cdef double* z = self.rows + n
        cdef double* values = z + 2 * n
        cdef double* first = z + 3 * n
        cdef double* second = z + 4 * n
        for i in range(n):
            z[i] = z[i - n] + length * z[i + n]
        if self.kind == LOGISTIC:
            loops.values(n, self.y, z, values)
            loops.derivatives(n, self.y, z, 1e-3, first, second)
        elif self.kind == TWEEDIE:
            _tweedie(n, self.y, z, self.parameter, values, first, second)
        elif self.kind == HINGE:
            _hinge(n, self.y, z, z + 5 * n, self.steepness, self.cap, values, first, second)
        else:
            _tube(
                n, self.y, z, z + 5 * n, self.steepness, self.cap, self.parameter, values, first,
                second,
            )
        for i in range(n):
            first[i] *= self.weight[i]
            second[i] *= self.weight[i]
        return dot(n, values, self.weight)

    def restart(self):
        """Evaluate the loss at `z`, as is needed at first and after the smoothing has changed."""
        self.value = self._evaluate(0)

    def kink_terms(self):
        """The loss with its kink, and its share of the gap at the smoothed loss's slopes."""
        cdef int i, n = self.n
        cdef double* z = self.rows
        cdef double loss = 0, dual = 0, excess
        for i in range(n):
            excess = 1 - self.y[i] * z[i]
            if self.kind == TUBE:
                excess = fabs(self.y[i] - z[i]) - self.parameter
            loss += self.weight[i] * (excess if excess > 0 else 0)
            dual += z[4 * n + i] * (z[i] - self.y[i]) - self.parameter * fabs(z[4 * n + i])
        return loss, loss - dual

    cdef void _fill_hessian(self, double* hessian) noexcept nogil:
        cdef int i = 0, j, k, count, n = self.n, p = self.p, stride = TILE
        cdef const double* second = self.rows + 5 * n
        cdef const double* column
        cdef double unit = 1
        cdef double roots[TILE]
        cdef int chosen[TILE]
        for k in range(p * p):
            hessian[k] = 0
        while i < n:
            count = 0
            while i < n and count < TILE:
                chosen[count], roots[count] = i, second[i]
                count += second[i] > 0
                i += 1
            for k in range(count):
                roots[k] = sqrt(roots[k])
            for j in range(p if count else 0):
                column = self.columns + <int64_t> j * n
                if chosen[count - 1] - chosen[0] < count:
                    column += chosen[0]
                    for k in range(count):
                        self.tile[j * TILE + k] = roots[k] * column[k]
                else:
                    for k in range(count):
                        self.tile[j * TILE + k] = roots[k] * column[chosen[k]]
            dsyrk(b"L", b"T", &p, &count, &unit, self.tile, &stride, &unit, hessian, &p)
        for j in range(p):
            for k in range(j):
                hessian[j * p + k] = hessian[k * p + j]

    cdef _minimise_model(self, bint smooth):
        """The minimiser of the quadratic model plus the penalty."""
        prox = SeparableProx(self.hessian.diagonal().copy(), self.table)
        target, gradient, order = self.x.copy(), self.gradient.copy(), np.arange(self.p)
        cdef double enough = 0
        if not smooth:
            enough = 1e-14 * sweep_dense(self.hessian, prox, target, gradient, order, 1, 0)[0]
        for _ in range(0 if smooth else 20):
            moved = sweep_dense(self.hessian, prox, target, gradient, order, 6, enough)[0]
            if not moved > enough:
                return target
            solve_on_support(self.hessian, prox, target, gradient)
        solve_on_support(self.hessian, prox, target, gradient)
        return target

    def step(self):
        """Take one step that lowers the objective. Returns the decrease that it set out for."""
        cdef int j, n = self.n, p = self.p
        cdef const double* l1 = doubles(self.table, 5 * p)
        cdef double* x = doubles(self.x, p)
        cdef double* gradient = doubles(self.gradient, p)
        cdef double* hessian = doubles(self.hessian, p * p)
        cdef bint smooth = True
        with nogil:
            self._product(b"T", self.rows + 4 * n, gradient)
            self._fill_hessian(hessian)
        for j in range(p):
            smooth &= l1[j] == 0 and l1[3 * p + j] == -INFINITY and l1[4 * p + j] == INFINITY
        found = self._minimise_model(smooth)
        cdef double* target = doubles(found, p)
        cdef double* direction = self.tile
        # Along the step the penalty grows by at most `rise * length + ridge * length^2 / 2`.
        cdef double rise = 0, ridge = 0, length
        for j in range(p):
            direction[j] = target[j] - x[j]
            rise += l1[j] * (fabs(target[j]) - fabs(x[j])) + l1[p + j] * x[j] * direction[j]
            ridge += l1[p + j] * direction[j] * direction[j]
        cdef double start = dot(p, gradient, direction) + rise
        if not start < 0:
            return 0.0
        with nogil:
            self._product(b"N", direction, self.rows + 2 * n)
            length = self._search(start, rise, ridge)
            memcpy(self.rows, self.rows + n, n * sizeof(double))
        for j in range(p if length else 0):
            x[j] = target[j] if length == 1 else x[j] + length * direction[j]
        return -start if length else 0.0

    cdef double _search(self, double start, double rise, double ridge) noexcept nogil:
        """A whole step if it meets Armijo's condition, and else nearly the best length."""
        cdef int i, n = self.n
        cdef const double* change = self.rows + 2 * n
        cdef double* scratch = self.rows + 3 * n
        cdef double length = 1, low = 0, high = 1, value, slope
        for _ in range(40):
            value = self._evaluate(length)
            slope = dot(n, self.rows + 4 * n, change) + rise + length * ridge
            if value - self.value + length * (rise + length * ridge / 2) <= 0.1 * length * start:
                if length == 1 or slope >= 0.3 * start:
                    break
            low, high = (length, high) if slope < 0 else (low, length)
            if low == high:
                break
            for i in range(n):
                scratch[i] = change[i] * change[i]
            length -= slope / (dot(n, scratch, self.rows + 5 * n) + ridge)
            if not low < length < high or self.kind == TWEEDIE:
                length = (low + high) / 2 if low else high / 4
        else:
            length = low
            value = self._evaluate(length)
        self.value = value
        return length


cdef void _tweedie(
    int n, const double* y, const double* z, double power, double* values, double* up, double* down
) noexcept nogil:
    """The slope is `exp(a z) - y exp(-b z)`. It is left in `up`, and the curvature in `down`."""
    cdef double a = 2 - power, b = power - 1, rising, falling, floor
    cdef double over_a = 1 / a if a else 0, over_b = 1 / b if b else 0
    cdef int i
    for i in range(n):
        up[i], down[i] = (a * z[i] if a else 1), (b * z[i] if b else 1)
    if a:
        loops.exps(n, up)
    if b:
        loops.exps(n, down)
    for i in range(n):
        rising = 1 / up[i] if z[i] > 0 else up[i]
        falling = y[i] * (1 / down[i] if z[i] < 0 else down[i])
        values[i] = rising * over_a + falling * over_b + z[i] * ((a == 0) - (b == 0) * y[i])
        floor = 1e-3 * (rising + falling)
        up[i], down[i] = rising - falling, a * rising + b * falling
        down[i] = down[i] if down[i] > floor else floor


cdef void _hinge(
    int n, const double* y, const double* z, const double* centre, double steepness, double cap,
    double* values, double* first, double* second,
) noexcept nogil:
    cdef double shortfall, free, share, softness = 0.5 / steepness
    cdef int i
    for i in range(n):
        shortfall = 1 - y[i] * z[i]
        free = centre[i] + steepness * shortfall
        share = free if free > 0 else 0.0
        share = share if share < cap else cap
        values[i] = share * shortfall - softness * (share - centre[i]) * (share - centre[i])
        first[i], second[i] = -y[i] * share, steepness if share == free else 0.0


cdef void _tube(
    int n, const double* y, const double* z, const double* centre, double steepness, double cap,
    double epsilon, double* values, double* first, double* second,
) noexcept nogil:
    cdef double free, size, share, softness = 0.5 / steepness
    cdef int i
    for i in range(n):
        free = centre[i] + steepness * (y[i] - z[i])
        size = fabs(free) - steepness * epsilon
        share = size if size > 0 else 0.0
        share = share if share < cap else cap
        second[i], first[i] = steepness if share == size else 0.0, -copysign(share, free)
        values[i] = first[i] * (z[i] - y[i]) - epsilon * share
        values[i] -= softness * (first[i] + centre[i]) * (first[i] + centre[i])
