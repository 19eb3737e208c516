"""Proximal Newton steps on a small problem, with no Python between them.

The objective is `sum_i weight_i loss(z_i) + l1 |x| + l2 x^2 / 2` within bounds, for `z = A x`.
Nothing here is a certificate: the caller measures the duality gap of the result.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, copysign, fabs
from libc.stdint cimport int64_t
from libc.string cimport memcpy
from scipy.linalg.cython_blas cimport ddot

from dbcd_sklearn.kernels.descent.prox cimport SeparableProx
from dbcd_sklearn.kernels.losses.pointwise cimport (
    level,
    logistic_slope_loop,
    logistic_value_loop,
    tweedie_slope_loop,
)
from dbcd_sklearn.kernels.storage.lines cimport doubles, integers

from dbcd_sklearn.kernels.descent.dense_model import DenseModel

cdef enum:
    LOGISTIC, TWEEDIE, HINGE, TUBE

# A whole step of a smooth model is doubled while this share of its first slope is left. Where a
# loss falls exponentially, as on separable samples, each Newton step leaves 0.37 of it.
cdef double STILL_STEEP = 0.25
# A hinge keeps the curvature that it showed along a step that was too long; see
# `damping.py`. That saves a tenth of a plain hinge's steps, and a third on hard problems.
# The curvature fades by this factor at each step, and is dropped below this share of the full one.
cdef double FADING = 0.3, FADED = 0.03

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
    cdef object owners, design, table, x, curvatures, ridge, sums
    cdef bint measured, keeps
    cdef int n, p, kind
    cdef double cap, parameter
    cdef const double* y
    cdef const double* weight
    cdef const double* change
    #: Rows of samples: `z`, a trial, losses, slopes, curvatures, centres, kept curvatures and
    #: a spare.
    cdef double* rows

    def __init__(self, design, str loss, y, weight, double parameter, table, x):
        """`design` is a `SmallDesign`, and `table` that of a `SeparableProx`. Steps write `x`."""
        self.design, self.n, self.p = design, design.n_rows, design.n_coordinates
        self.kind, self.cap = LOSSES[loss]
        rows = np.zeros((8, self.n))
        self.owners = y, weight
        self.y, self.weight = doubles(y, self.n), doubles(weight, self.n)
        self.rows = self.change = doubles(rows, 0)
        self.z, self.slopes, self.curvatures, self.centre = rows[0], rows[3], rows[4], rows[5]
        self.table, self.x, self.parameter, self.steepness = table, x, parameter, 2
        self.ridge, self.sums = table[1], np.empty(self.p)
        if x.any():
            rows[0] = design.apply(x)

    cdef double _evaluate(self, double length) noexcept nogil:
        """Fill the trial at `z + length * change`, and its weighted derivatives."""
        cdef int i, n = self.n
        cdef double* z = self.rows + n
        cdef double* values = z + n
        cdef double* first = z + 2 * n
        cdef double* second = z + 3 * n
        cdef const double* change = self.change
        self.measured = False
        for i in range(n):
            z[i] = z[i - n] + length * change[i]
        if self.kind == LOGISTIC:
            logistic_value_loop[level](n, self.y, z, NULL, 0, 0, values, NULL)
            logistic_slope_loop[level](n, self.y, z, NULL, 0, 1e-6, first, second)
        elif self.kind == TWEEDIE:
            _tweedie(n, self.y, z, self.parameter, values, first, second)
        elif self.kind == HINGE:
            _hinge(n, self.y, z, z + 4 * n, self.steepness, self.cap, values, first, second)
        else:
            _tube(
                n, self.y, z, z + 4 * n, self.steepness, self.cap, self.parameter, values, first,
                second,
            )
        for i in range(n):
            first[i] *= self.weight[i]
            second[i] *= self.weight[i]
        return dot(n, values, self.weight)

    def restart(self):
        """Evaluate the loss at `z`, as is needed at first and after the smoothing has changed."""
        self.change = self.rows
        self.value = self._evaluate(0)

    def gradient(self):
        """That of the loss in the coordinates. It takes a pass once after each change."""
        if not self.measured:
            self.design.adjoint(self.slopes, self.sums)
        self.measured = True
        return self.sums

    def shortfall(self):
        """About what the L1 term adds to the duality gap, for want of a stationary point."""
        cdef int j, p = self.p
        cdef const double* l1 = doubles(self.table, 5 * p)
        cdef const double* x = doubles(self.x, p)
        cdef const double* gradient = doubles(self.gradient(), p)
        cdef double excess = 0, penalty = 0, pairing = 0, slope
        for j in range(p):
            if l1[j] > 0 and l1[p + j] == 0 and l1[3 * p + j] < x[j] < l1[4 * p + j]:
                slope = gradient[j]
                excess = max(excess, fabs(slope) / l1[j] - 1)
                penalty += l1[j] * fabs(x[j])
                pairing += slope * x[j]
        cdef double shrinkage = excess / (1 + excess)
        return penalty + pairing * (1 - shrinkage) + shrinkage * shrinkage * fabs(self.value)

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
            dual += z[3 * n + i] * (z[i] - self.y[i]) - self.parameter * fabs(z[3 * n + i])
        return loss, loss - dual

    def step(self, ids):
        """Take a step in these coordinates. Returns the decrease that it set out for."""
        cdef int j, p = len(ids)
        table, start, slope = self.table, self.x, self.gradient()
        if p < self.p:
            table, start, slope = table.take(ids, axis=1), start[ids], slope[ids]
        cdef const double* l1 = doubles(table, 5 * p)
        cdef bint smooth = True
        for j in range(p):
            smooth &= l1[j] == 0 and l1[3 * p + j] == -INFINITY and l1[4 * p + j] == INFINITY
        self._raise_curvatures()
        hessian = self.design.gram(ids, self.curvatures, self.ridge)
        found = _minimise(hessian, table, start, slope, smooth)
        whole = np.zeros(self.p)
        cdef const int64_t* chosen = integers(ids, p)
        cdef const double* target = doubles(found, p)
        cdef const double* gradient = doubles(slope, p)
        cdef double* x = doubles(self.x, self.p)
        cdef double* direction = doubles(whole, self.p)
        # Along the step the penalty grows by at most `rise * length + ridge * length^2 / 2`.
        cdef double first = 0, rise = 0, ridge = 0, length, old, move
        for j in range(p):
            old = x[chosen[j]]
            move = direction[chosen[j]] = target[j] - old
            first += gradient[j] * move
            rise += l1[j] * (fabs(target[j]) - fabs(old)) + l1[p + j] * old * move
            ridge += l1[p + j] * move * move
        first += rise
        if not first < 0:
            return 0.0
        change = self.design.apply(whole)
        self.change = doubles(change, self.n)
        with nogil:
            length = self._search(first, rise, ridge, smooth)
            memcpy(self.rows, self.rows + self.n, self.n * sizeof(double))
        for j in range(p if length else 0):
            old = x[chosen[j]]
            x[chosen[j]] = target[j] if length == 1 else old + length * direction[chosen[j]]
        return -first if length else 0.0

    cdef void _raise_curvatures(self) noexcept nogil:
        cdef int i, n = self.n
        cdef double* second = self.rows + 4 * n
        cdef double* kept = self.rows + 6 * n
        cdef double least = FADED * self.steepness
        for i in range(n if self.keeps else 0):
            second[i] = max(second[i], kept[i])
            kept[i] = FADING * kept[i] if kept[i] > least * self.weight[i] else 0.0

    cdef void _keep_curvatures(self) noexcept nogil:
        """Note the mean curvatures along the whole step. It leaves a trial of no length."""
        cdef int i, n = self.n
        cdef double* first = self.rows + 3 * n
        cdef double* kept = self.rows + 6 * n
        cdef double* at_end = self.rows + 7 * n
        cdef double secant
        memcpy(at_end, first, n * sizeof(double))
        self._evaluate(0)
        self.keeps = True
        for i in range(n):
            secant = (at_end[i] - first[i]) / self.change[i]
            kept[i] = secant if secant > kept[i] else kept[i]

    cdef double _search(self, double start, double rise, double ridge, bint smooth) noexcept nogil:
        """A whole step if it meets Armijo's condition, and else nearly the best length."""
        cdef int i, n = self.n
        cdef const double* change = self.change
        cdef double* scratch = self.rows + 2 * n
        cdef double length = 1, low = 0, high = 1, value, slope, curvature
        cdef bint may_grow = smooth and self.kind <= TWEEDIE
        for _ in range(40):
            value = self._evaluate(length)
            slope = dot(n, self.rows + 3 * n, change) + rise + length * ridge
            if may_grow and slope * length < STILL_STEEP * start:
                low, high, length = length, 2 * length, 2 * length
                continue
            may_grow = False
            if value - self.value + length * (rise + length * ridge / 2) <= 0.1 * length * start:
                if length == high or slope >= 0.3 * start:
                    break
            low, high = (length, high) if slope < 0 else (low, length)
            if low == high:
                break
            for i in range(n):
                scratch[i] = change[i] * change[i]
            curvature = dot(n, scratch, self.rows + 4 * n) + ridge
            if length == 1 and self.kind >= HINGE and slope > -start:
                self._keep_curvatures()
            length -= slope / curvature
            if not low < length < high or self.kind == TWEEDIE:
                length = (low + high) / 2 if low else high / 4
        else:
            length = low
            value = self._evaluate(length)
        self.value = value
        return length


cdef _minimise(hessian, table, x, gradient, bint smooth):
    """The minimum of the quadratic model plus the penalty, found from `x`."""
    model = DenseModel(hessian, SeparableProx(hessian.diagonal().copy(), table), x, gradient)
    return model.solve_on_support() if smooth else model.descend(1e-7, 1e9)


cdef void _tweedie(
    int n, const double* y, const double* z, double power, double* values, double* first,
    double* second,
) noexcept nogil:
    """The derivatives give the slope's terms `exp(a z)` and `y exp(-b z)`, and those the loss."""
    cdef double a = 2 - power, b = power - 1, rising, falling
    cdef double over_a = 1 / a if a else 0, over_b = 1 / b if b else 0
    cdef int i
    tweedie_slope_loop[level](n, y, z, NULL, b, 0, first, second)
    for i in range(n):
        rising, falling = second[i] + b * first[i], second[i] - a * first[i]
        values[i] = rising * over_a + falling * over_b + z[i] * ((a == 0) - (b == 0) * y[i])
        second[i] = max(1e-3 * (rising + falling), second[i])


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
