"""Losses of a row of predictions. An instance is the loss to second order at one point."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...distributed.communicator import Communicator
from ...kernels.losses import output_rows
from ..spec import Array
from .columns import total


class Targets(NamedTuple):
    """What a loss knows of this rank's samples."""

    #: A padded row of targets, or the number of a class.
    y: Array
    weight: Array | None
    n_outputs: int
    free_intercept: bool
    comm: Communicator
    n_threads: int


class RowLoss(ABC):
    """`sum_i weight_i * loss(y_i, z_i)` at the predictions `z`. `H` is its Hessian in them."""

    quadratic = False
    #: Each row's softmax, if `H` is that of one.
    probabilities: Array | None = None

    def __init__(self, targets: Targets, z: Array, values: Array) -> None:
        self.targets, self.z, self.values = targets, z, values
        self.value = self.total(values)

    def total(self, values: Array) -> float:
        """The weighted sum of one number for each sample, over all ranks."""
        weight = self.targets.weight
        own = values.sum() if weight is None else np.where(weight > 0, values, 0.0) @ weight
        return total(self.targets.comm, own)[0]

    def weighted(self, rows: Array) -> Array:
        return rows if self.targets.weight is None else rows * self.targets.weight[:, None]

    def unweighted(self, rows: Array) -> Array:
        weight = self.targets.weight
        return rows if weight is None else rows / np.where(weight > 0, weight, np.inf)[:, None]

    @abstractmethod
    def slopes(self) -> Array:
        """The gradient in `z`."""

    @abstractmethod
    def curve(self, change: Array) -> Array:
        """`H @ change`, which may be `change` itself."""

    @abstractmethod
    def diagonal(self) -> Array:
        """The diagonal of `H`."""

    @abstractmethod
    def gap(self, slopes: Array, multiple: float) -> float:
        """`loss(z) + conjugate(theta) - theta . z`, for `theta = multiple * slopes`."""

    @cached_property
    @abstractmethod
    def inverse_mass(self) -> Array:
        """The inverse of the intercepts' Hessian, on the steps that change the loss."""

    def blended(self, other: RowLoss, share: float) -> RowLoss:
        """This loss with a curvature that lies `share` of the way to that of `other`."""
        return self

    def intercept_step(self, slopes: Array) -> Array:
        """The step of the intercepts that would make `slopes` sum to zero."""
        if not self.targets.free_intercept:
            return np.zeros(slopes.shape[1])
        sums = self.targets.comm.sum(np.ones(len(slopes)) @ slopes)
        return self.targets.comm.broadcast(-(self.inverse_mass @ sums))

    def centred(self, slopes: Array) -> Array:
        """`slopes` after that step."""
        if not self.targets.free_intercept:
            return slopes
        return slopes + self.curve(np.tile(self.intercept_step(slopes), (len(slopes), 1)))


class Squares(RowLoss):
    """`||y - z||^2 / 2`."""

    quadratic = True

    def __init__(self, targets: Targets, z: Array) -> None:
        self._residual = residual = z - targets.y
        super().__init__(targets, z, np.einsum("ik,ik->i", residual, residual) / 2)

    def slopes(self) -> Array:
        return self.weighted(self._residual)

    def curve(self, change: Array) -> Array:
        return self.weighted(change)

    def diagonal(self) -> Array:
        return self.weighted(np.ones(self.z.shape))

    def gap(self, slopes: Array, multiple: float) -> float:
        rest = self._residual - multiple * self.unweighted(slopes)
        return self.total(np.einsum("ik,ik->i", rest, rest)) / 2

    @cached_property
    def inverse_mass(self) -> Array:
        return np.eye(self.z.shape[1]) / self.total(np.ones(len(self.z)))


class Multinomial(RowLoss):
    """`log(sum_k exp(z_k)) - z_y`. Adding one number to a whole row changes nothing."""

    probabilities: Array

    def __init__(self, targets: Targets, z: Array) -> None:
        arguments = targets.y, targets.n_outputs, targets.n_threads
        self.probabilities, values = output_rows.softmax(z, *arguments)
        super().__init__(targets, z, values)

    def blended(self, other: RowLoss, share: float) -> RowLoss:
        assert other.probabilities is not None
        blend = copy(self)
        for cached in ("pair_masses", "inverse_mass"):
            vars(blend).pop(cached, None)
        blend.probabilities = other.probabilities - self.probabilities
        blend.probabilities *= share
        blend.probabilities += self.probabilities
        return blend

    def slopes(self) -> Array:
        slopes = self.probabilities.copy()
        slopes[np.arange(len(slopes)), self.targets.y] = np.expm1(-self.values)
        return self.weighted(slopes)

    def curve(self, change: Array) -> Array:
        targets = self.targets
        return output_rows.softmax_curve(
            self.probabilities, targets.weight, change, targets.n_threads
        )

    def diagonal(self) -> Array:
        # Rounding makes `1 - p` zero while the other classes still have a slope.
        return self.weighted(self.probabilities * (1 + 1e-15 - self.probabilities))

    def gap(self, slopes: Array, multiple: float) -> float:
        targets, theta = self.targets, self.unweighted(slopes)
        return self.total(
            output_rows.softmax_gaps(
                self.z,
                targets.y,
                self.values,
                theta,
                multiple,
                targets.n_outputs,
                targets.n_threads,
            )
        )

    @cached_property
    def pair_masses(self) -> Array:
        """The sum of `weight * p_k * p_l` for each pair of different classes."""
        masses = self.targets.comm.sum(self.probabilities.T @ self.weighted(self.probabilities))
        np.fill_diagonal(masses, 0)
        return masses

    def pairs(self, rows: Array | slice) -> Iterator[tuple[int, int, Array]]:
        """Each pair of classes with these rows' weights: `H` sums `weights * (e_k - e_l)^2`."""
        shares, weight = self.probabilities[rows].T.copy(), self.targets.weight
        for first in range(1, self.targets.n_outputs):
            own = shares[first] * (1.0 if weight is None else weight[rows])
            for second in range(first):
                yield first, second, own * shares[second]

    @cached_property
    def inverse_mass(self) -> Array:
        sums = self.pair_masses.sum(axis=1)
        unit = 1 / np.sqrt(np.where(sums > 1e-200, sums, np.inf))
        scaled = (np.diag(sums) - self.pair_masses) * unit * unit[:, None]
        return np.linalg.pinv(scaled, 1e-14, hermitian=True) * unit * unit[:, None]
