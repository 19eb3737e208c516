"""Losses that are sums of hinges, or of their squares. The interior-point method solves both."""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property

import numpy as np

from ..data.layouts import Layout
from ..spec import Array
from .losses import ROUNDING, Loss

#: A quantile's `tol` applies to at most this many times the typical loss.
TYPICAL_LOSSES = 10


class HingeSum(Loss):
    """`sum_k rate_k * max(0, target_k - sign_k * z)^power`, over one hinge or two opposite ones."""

    flattens = False

    @abstractmethod
    def hinges(self) -> list[tuple[Array | float, Array | float, float]]:
        """The sign, the target and the rate of each hinge. Two must not overlap."""

    @cached_property
    def table(self) -> Array:
        """Signs, targets and rates, each with a row for a hinge and a column for a sample."""
        hinges = self.hinges()
        table = np.empty((3, len(hinges), len(self.y)))
        for k, hinge in enumerate(hinges):
            table[0, k], table[1, k], table[2, k] = hinge
        return table


class PiecewiseLinear(HingeSum):
    """The power is one, so there is a kink, and no second derivative to take Newton steps by."""

    def values(self, z: Array) -> Array:
        signs, targets, rates = self.table
        return (rates * np.maximum(targets - signs * z, 0)).sum(axis=0)

    def gaps(self, z: Array, theta: Array) -> Array:
        signs, targets, rates = self.table
        shortfalls, multipliers = targets - signs * z, np.maximum(-signs * theta, 0)
        gaps = (rates * np.maximum(shortfalls, 0) - multipliers * shortfalls).sum(axis=0)
        explained = (signs * np.minimum(multipliers, rates)).sum(axis=0)
        return np.where(np.abs(theta + explained) <= ROUNDING, gaps, np.inf)


class HingeLoss(PiecewiseLinear):
    """`max(0, 1 - y z)`."""

    name = "hinge"

    def hinges(self) -> list[tuple[Array | float, Array | float, float]]:
        return [(self.y, 1.0, 1.0)]


class Tube(PiecewiseLinear):
    """`max(0, |z - y| - epsilon)`, where `epsilon` is the parameter."""

    name = "tube"
    parameter: float

    def hinges(self) -> list[tuple[Array | float, Array | float, float]]:
        return [(sign, sign * self.y - self.parameter, 1.0) for sign in (1.0, -1.0)]


class Pinball(PiecewiseLinear):
    """`max(q (y - z), (1 - q) (z - y))`, where the quantile `q` is the parameter."""

    name = "pinball"
    averaged = of_residuals = True
    parameter: float

    def hinges(self) -> list[tuple[Array | float, Array | float, float]]:
        return [(1.0, self.y, self.parameter), (-1.0, -self.y, 1 - self.parameter)]

    def tolerated(self, layout: Layout, z: Array) -> float:
        """An outlier adds to the loss without moving the optimum, so it must not loosen `tol`.

        It hardly enters the mean of the fourth roots.
        """
        mass = layout.mass(self.weight)
        roots = layout.entry_sum(np.sqrt(np.sqrt(self.values(self.shifted(z)))), self.weight)
        return TYPICAL_LOSSES * mass * (roots / mass) ** 4


class SquaredTube(HingeSum):
    """`max(0, |z - y| - epsilon)^2`, where `epsilon` is the parameter."""

    name = "squared_tube"
    smoothness = 2.0
    parameter: float

    def _excess(self, z: Array) -> Array:
        return z - self.y - np.clip(z - self.y, -self.parameter, self.parameter)

    def hinges(self) -> list[tuple[Array | float, Array | float, float]]:
        return [(sign, sign * self.y - self.parameter, 1.0) for sign in (1.0, -1.0)]

    def values(self, z: Array) -> Array:
        return self._excess(z) ** 2

    def derivatives(self, z: Array) -> tuple[Array, Array]:
        return 2 * self._excess(z), 2.0 * (np.abs(z - self.y) >= self.parameter)

    def gaps(self, z: Array, theta: Array) -> Array:
        inside = np.clip(z - self.y, -self.parameter, self.parameter)
        return (self._excess(z) - theta / 2) ** 2 + (
            self.parameter * np.abs(theta) - theta * inside
        )


class SquaredHinge(HingeSum):
    """`max(0, 1 - y z)^2`."""

    name = "squared_hinge"
    smoothness = 2.0

    def hinges(self) -> list[tuple[Array | float, Array | float, float]]:
        return [(self.y, 1.0, 1.0)]

    def values(self, z: Array) -> Array:
        return np.maximum(1 - self.y * z, 0) ** 2

    def derivatives(self, z: Array) -> tuple[Array, Array]:
        shortfall = np.maximum(1 - self.y * z, 0)
        return -2 * self.y * shortfall, 2.0 * (shortfall > 0)

    def gaps(self, z: Array, theta: Array) -> Array:
        multiplier, shortfall = -self.y * theta, 1 - self.y * z
        gaps = (np.maximum(shortfall, 0) - multiplier / 2) ** 2
        gaps -= multiplier * np.minimum(shortfall, 0)
        return np.where(multiplier >= -ROUNDING, gaps, np.inf)
