"""The multinomial loss and its Hessian, which couples the classes of each sample."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from ...kernels.losses import softmax
from ..data.layouts import Layout
from ..data.many_outputs import padded
from ..spec import Array
from .hessian import Hessian
from .losses import Loss
from .softmax_gram import softmax_gram


class Multinomial(Loss):
    """`log(sum_k exp(z_k)) - z_y`. Adding one number to a whole row changes nothing.

    The parameter is the number of classes, and `y` numbers them from 0.
    """

    name = "multinomial"
    parameter: int

    def values(self, z: Array) -> Array:
        return softmax.evaluate(z, self.y, self.parameter, 1)

    def evaluate(self, layout: Layout, z: Array, *arguments: Any) -> Array:
        """See `softmax.evaluate`."""
        return softmax.evaluate(z, self.y, self.parameter, layout.design.n_threads, *arguments)

    def _sum(self, layout: Layout, values: Array) -> float:
        if self.weight is not None:
            values = np.where(self.weight > 0, values, 0.0)
        return layout.entry_sum(values, self.weight)

    def first_intercept(self, layout: Layout) -> Array:
        totals = layout.comm.sum(np.bincount(self.y, self.weight, self.parameter).astype(float))
        return padded(np.log(totals / totals.sum()))

    def total(
        self, layout: Layout, z: Array, change: Array | None = None, length: float = 1
    ) -> float:
        return self._sum(layout, self.evaluate(layout, z, change, length))

    def expand(self, layout: Layout, z: Array) -> tuple[Array, Hessian]:
        probabilities = np.empty(z.shape)
        values = self.evaluate(layout, z, None, 0, probabilities)
        r = probabilities.copy()
        r[np.arange(len(r)), self.y] = np.expm1(-values)
        if self.weight is not None:
            r *= self.weight[:, None]
        return r, SoftmaxHessian(layout, self.weight, probabilities, self.parameter)

    def gap(self, layout: Layout, z: Array, r: Array, multiple: float) -> float:
        factors = self.unweighted(np.full(len(z), multiple))
        gaps = softmax.divergences(z, self.y, self.parameter, layout.design.n_threads, r, factors)
        return self._sum(layout, gaps + self.evaluate(layout, z))


class SoftmaxHessian(Hessian):
    """`weight * (diag(p) - p p')` for each sample, with the probabilities `p`."""

    probabilities: Array

    def __init__(
        self, layout: Layout, weights: Array | None, probabilities: Array, n_classes: int
    ) -> None:
        super().__init__(layout, weights)
        self.probabilities, self.n_coupled = probabilities, n_classes

    def of_rows(self, layout: Layout, weights: Array | None, probabilities: Any) -> Hessian:
        return SoftmaxHessian(layout, weights, probabilities, self.n_coupled)

    def times(self, change: Array) -> Array:
        self.add_times(change, change)
        return change

    def add_times(self, step: Any, r: Array) -> None:
        n_threads = self.layout.design.n_threads
        softmax.hessian_product(self.probabilities, self.weights, step, r, n_threads)

    def diagonal(self) -> Array:
        # Rounding makes `1 - p` zero while the other classes still have a slope.
        diagonal = 1 + 1e-15 - self.probabilities
        diagonal *= self.probabilities
        return super().times(diagonal)

    def _pieces(self) -> list[slice]:
        """Runs of rows whose copies stay in the cache."""
        n, width = self.probabilities.shape
        step = max(2**17 // width, 256)
        return [slice(first, first + step) for first in range(0, n, step)]

    @cached_property
    def pair_masses(self) -> Array:
        """The sum of `weight * p_k * p_l` for each pair of different classes."""
        masses = np.zeros((self.probabilities.shape[1],) * 2)
        for rows in [slice(None)] if self.weights is None else self._pieces():
            part = self.probabilities[rows]
            part = part if self.weights is None else part * np.sqrt(self.weights[rows, None])
            masses += part.T @ part
        masses.flat[:: len(masses) + 1] = 0
        return self.layout.comm.sum(masses)

    @cached_property
    def _mass_factor(self) -> tuple[Array, Array]:
        """The Cholesky factor of the intercepts' Hessian, scaled to a unit diagonal; the scale."""
        sums = self.pair_masses.sum(axis=1)
        unit = 1 / np.sqrt(np.where(sums > 1e-200, sums, np.inf))
        # A common step of all classes is flat and has no slope, so any curvature will do for it.
        common = sums * unit / np.sqrt(sums.sum() or 1.0)
        scaled = common * common[:, None] - self.pair_masses * unit * unit[:, None]
        scaled.flat[:: len(unit) + 1] += 1 + 1e-15 * len(unit)
        factor, failed = dpotrf(scaled)
        return (np.eye(len(unit)) if failed else factor), unit

    def intercept_step(self, sums: Any) -> Array:
        factor, unit = self._mass_factor
        step = (dpotrs(factor, (sums.T * unit).T)[0].T * -unit).T
        return self.layout.comm.agree(np.ascontiguousarray(step))

    def intercept_for(self, change: Array) -> Any:
        if not self.layout.design.centred:
            return 0.0
        sums = np.zeros(change.shape[1])
        for rows in self._pieces():
            weights = None if self.weights is None else self.weights[rows]
            part = np.empty(change[rows].shape)
            softmax.hessian_product(self.probabilities[rows], weights, change[rows], part, 1)
            sums += np.ones(len(part)) @ part
        return self.intercept_step(self.layout.comm.sum(sums))

    def gram(self, ids: Array) -> Array:
        matrix = softmax_gram(self, ids, np.ones((len(ids), self.n_coupled), dtype=bool))
        # As for the intercepts, a common step of a feature's classes gets some curvature.
        blocks = np.einsum("jkjl->jkl", matrix.reshape(len(ids), self.n_coupled, len(ids), -1))
        diagonals = np.einsum("jkk->jk", blocks).copy()
        sums = np.maximum(diagonals.sum(axis=1), 1e-300)[:, None, None]
        blocks += diagonals[:, :, None] * (diagonals[:, None] / sums)
        return matrix

    def stacked(self, gradient: Array) -> Array:
        return gradient[:, : self.n_coupled].ravel()

    def unstacked(self, solution: Array) -> Array:
        return padded(solution.reshape(-1, self.n_coupled))
