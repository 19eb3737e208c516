"""Half the deviance of the Poisson, Gamma and compound distributions, under the log link."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...kernels.losses import pointwise
from ..data.layouts import Layout
from ..spec import CERTAIN, Array
from .losses import ROUNDING, Loss


def _growth(rate: float, distance: Array) -> Array:
    """`(exp(rate * distance) - 1) / rate`."""
    return np.expm1(np.minimum(rate * distance, pointwise.LARGEST_EXPONENT)) / rate


def _exp(exponent: Array) -> Array:
    return np.exp(np.minimum(exponent, pointwise.LARGEST_EXPONENT))


class Tweedie(Loss):
    """The loss whose slope is `exp(a z) - y exp(-b z)`, with `a = 2 - power` and `b = power - 1`.

    The power, from 1 to 2, is the parameter. At 2 every `y` is positive.
    """

    name = "tweedie"
    averaged = of_ratios = True
    parameter: float

    @property
    def _rates(self) -> tuple[float, float]:
        return 2 - self.parameter, self.parameter - 1

    @cached_property
    def _log_y(self) -> Array:
        return np.log(np.where(self.y > 0, self.y, 1.0))

    @cached_property
    def _y_to_the_a(self) -> Array:
        return np.exp(self._rates[0] * self._log_y) * (self.y > 0)

    def values(self, z: Array) -> Array:
        targets = self._y_to_the_a, self._log_y
        return pointwise.tweedie_values(self._rates[1], *targets, z, self.n_threads)

    def derivatives(self, z: Array) -> tuple[Array, Array]:
        # The floor bounds the Newton step of a sample that is far out on a straight flank.
        return pointwise.tweedie_derivatives(self._rates[1], self.y, z, 1e-3, self.n_threads)

    def gaps(self, z: Array, theta: Array) -> Array:
        """The Bregman divergence from the prediction `u` at which the slope is `theta`."""
        (a, b), y = self._rates, self.y
        if not (a and b):
            # Poisson's and Gamma's losses have one exponential flank.
            flank = (z, y + theta) if a else (self._log_y - z, 1 - theta)
            return pointwise.poisson_divergences(y, *flank, ROUNDING, self.n_threads)
        up, down = self._flanks(z, theta)
        inside = np.minimum(up, down) >= -ROUNDING * (1 + y)
        up, down = np.maximum(up, 0), np.maximum(down, 0)
        # `up` is `exp(a u)` and `down` is `y exp(-b u)`. Where one is zero, `u` is infinite.
        rising, finite = a >= b, (up if a >= b else down) > 0
        logs = np.log(np.where(finite, up if rising else down, 1.0))
        if rising:
            distance, limit = z - logs / a, _exp(a * z) / a
        else:
            finite &= y > 0
            distance, limit = z - (self._log_y - logs) / b, y * _exp(-b * z) / b
        if not rising:  # A target of zero has only the rising flank.
            only = (y == 0) & (up > 0)
            distance = np.where(only, z - np.log(np.where(only, up, 1.0)) / a, distance)
            finite, limit = finite | only, limit + _exp(a * z) / a
        gaps = up * (_growth(a, distance) - distance) + down * (_growth(b, -distance) + distance)
        return np.where(inside, np.where(finite, gaps, limit), np.inf)

    def _flanks(self, z: Array, theta: Array) -> tuple[Array, Array]:
        """The slope's two terms where they differ by `theta`.

        In logarithms the equation is convex or concave with a bounded slope, so Newton's method
        converges from anywhere.
        """
        (a, b), positive = self._rates, self.y > 0
        log_y, size = self._log_y[positive], np.log(np.abs(theta[positive]) + 1e-300)
        rising = theta[positive] >= 0
        u = np.clip(z[positive], -pointwise.LARGEST_EXPONENT, pointwise.LARGEST_EXPONENT)
        for _ in range(100):
            up, down = a * u, log_y - b * u
            small = np.where(rising, down, up)
            total = np.logaddexp(small, size)
            share = np.exp(small - total)
            step = np.where(
                rising, (up - total) / (a + b * share), (total - down) / (b + a * share)
            )
            u -= step
            if not (np.abs(step) > 1e-11 * (1 + np.abs(u))).any():
                break
        up, down = theta.copy(), np.zeros(len(z))
        up[positive], down[positive] = _exp(a * u), _exp(log_y - b * u)
        return up, down

    def absorb(self, mean: float) -> float:
        """Targets `mean` times smaller have a loss that is smaller by a power of that."""
        factor = mean ** self._rates[0]
        self.y = self.y / mean
        self.weight = np.full(len(self.y), factor) if self.weight is None else self.weight * factor
        return float(np.log(mean))

    def first_intercept(self, layout: Layout) -> float:
        """The best intercept of a model without features."""
        if self.offset is None:
            return 0.0
        (a, b), start = self._rates, super().first_intercept(layout)
        z = self.offset + start
        up, down = (layout.entry_sum(v, self.weight) for v in (_exp(a * z), self.y * _exp(-b * z)))
        return float(start + np.log(down / up))

    def far_ends(self) -> Array:
        return np.where(self.y == 0, -CERTAIN / max(self._rates[0], 1e-3), 0.0)
