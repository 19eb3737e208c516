"""Penalties over the whole model: which blocks they have, and how a gradient scores them."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from .spec import Array
from .terms import GroupTerms, SeparableTerms, Terms, ranges


class Penalty(ABC):
    """`strength * sum_b weight_b * (l1_ratio * ||x_b|| + (1 - l1_ratio) * ||x_b||^2 / 2)`."""

    l1_ratio = 1.0
    positive = False

    def __init__(self, n_blocks: int, weights: Array | None) -> None:
        if weights is not None:
            # `Features` has emptied the columns of infinite weight, so any other will do.
            weights = np.where(weights < np.inf, weights, 1.0)
        self.n_blocks, self.weights = n_blocks, weights
        self._unweighted = np.empty(0, dtype=np.int64)
        if weights is not None:
            self._unweighted = np.flatnonzero(weights == 0)
            self._inverse_weights = 1 / np.where(weights > 0, weights, np.inf)

    @abstractmethod
    def coordinates(self, blocks: Array) -> Array:
        """The coordinates of these blocks, block by block."""

    @abstractmethod
    def per_coordinate(self, values: Array) -> Array:
        """From a value for each block to one for each coordinate."""

    @abstractmethod
    def dual_norms(self, gradient: Array) -> Array:
        """For each block, the weighted strength that it takes to keep the block at zero."""

    @abstractmethod
    def terms(self, blocks: Array, strength: float) -> Terms: ...

    def scores(self, gradient: Array) -> Array:
        """A block stays at zero if `strength * l1_ratio` reaches its score. Free ones score 0."""
        norms = self.dual_norms(gradient)
        if self.weights is not None:
            norms *= self._inverse_weights
        return norms

    def free_blocks(self, strength: float) -> Array:
        """The blocks that are not penalised."""
        return self._unweighted if strength else np.arange(self.n_blocks)

    def weights_of(self, blocks: Array) -> Array:
        return np.ones(len(blocks)) if self.weights is None else self.weights[blocks]

    def support(self, x: Array) -> Array:
        """The blocks that are not zero."""
        return np.flatnonzero(self.dual_norms(-np.abs(x)))


class ElasticNetPenalty(Penalty):
    """Each coordinate is a block."""

    def __init__(self, n: int, weights: Array | None, l1_ratio: float, positive: bool) -> None:
        super().__init__(n, weights)
        self.l1_ratio, self.positive = l1_ratio, positive

    def coordinates(self, blocks: Array) -> Array:
        return blocks

    def per_coordinate(self, values: Array) -> Array:
        return values

    def dual_norms(self, gradient: Array) -> Array:
        return np.maximum(-gradient, 0) if self.positive else np.abs(gradient)

    def terms(self, blocks: Array, strength: float) -> Terms:
        table = np.empty((5, len(blocks)))
        l1, l2 = strength * self.l1_ratio, strength * (1 - self.l1_ratio)
        table.T[:] = l1, l2, 0.0, 0.0 if self.positive else -np.inf, np.inf
        if self.weights is not None:
            table[:2] *= self.weights[blocks]
        return SeparableTerms(table)


class GroupPenalty(Penalty):
    """A block is the coordinates that have one label. Labels count from 0."""

    def __init__(self, labels: Array, weights: Array | None) -> None:
        self._labels, self._sizes = labels, np.bincount(labels)
        self._members = np.argsort(labels, kind="stable")
        self._starts = np.cumsum(self._sizes) - self._sizes
        super().__init__(len(self._sizes), weights)

    def coordinates(self, blocks: Array) -> Array:
        return self._members[ranges(self._starts[blocks], self._sizes[blocks])]

    def per_coordinate(self, values: Array) -> Array:
        return values[self._labels]

    def dual_norms(self, gradient: Array) -> Array:
        return np.sqrt(np.bincount(self._labels, gradient * gradient, self.n_blocks))

    def terms(self, blocks: Array, strength: float) -> Terms:
        return GroupTerms(self._sizes[blocks], strength * self.weights_of(blocks))
