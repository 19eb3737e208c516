"""What the solver asks of a penalty: the paper's `Omega`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Protocol, TypeVar

import numpy as np

from ...kernels.descent.prox import Prox
from ..spec import Array, Problem, pick, ranges

PENALTIES: dict[str, type[Penalty]] = {}
Self = TypeVar("Self", bound="Penalty")


class Curvature(Protocol):
    """The loss's Hessian, as far as block steps need it."""

    def diagonal(self) -> Array: ...

    def blocks(self, starts: Array, offsets: Array) -> Array:
        """The diagonal blocks, flattened, with block `b` from `offsets[b]` if it has room."""

    def largest_eigenvalue(self, start: int, stop: int) -> float:
        """An upper bound for the diagonal block of these coordinates."""


@dataclass(eq=False)
class Penalty(ABC):
    """`strength * sum_b weights[b] * (norm_share * norm(x_b) + (1 - norm_share) * |x_b|^2 / 2)`.

    A subclass says what `norm` is, and its `name` is the value of `Problem.penalty` that asks for
    it. One instance covers this rank's blocks of the model, and `take` makes one for a working set.
    """

    name: ClassVar[str]

    n_blocks: int
    weights: Array | None = None
    #: The coordinates of each block, if not one each.
    sizes: Array | None = None
    #: Each coordinate's block, if the blocks do not lie one after another.
    labels: Array | None = None
    strength: float = 1.0
    l1_ratio: float = 1.0
    positive: bool = False

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            PENALTIES[cls.name] = cls

    # What a subclass provides. All but the first two are called on working sets only.

    @property
    def norm_share(self) -> float:
        return 1.0

    @abstractmethod
    def dual_norms(self, gradient: Array) -> Array:
        """For each block, the least multiple of `norm` that holds it at zero. A new array."""

    @abstractmethod
    def change(self, x: Array, step: Array) -> float:
        """`penalty(x + step) - penalty(x)`, computed so that a tiny step keeps its digits."""

    @abstractmethod
    def gradient(self, x: Array) -> Array:
        """Valid on the coordinates that rest on no kink or bound."""

    # What follows from that.

    def value(self, x: Array) -> float:
        return self.change(np.zeros(x.shape), x)

    @property
    def level(self) -> float:
        """The score up to which a block stays at zero."""
        return self.strength * self.norm_share

    def scores(self, gradient: Array) -> Array:
        """The dual norms over the weights. Unpenalised blocks score 0."""
        norms = self.dual_norms(gradient)
        if self.weights is not None:
            norms *= self._inverse_weights
        return norms

    @property
    def constrained(self) -> bool:
        return self.positive

    def nearest(self, x: Array) -> Array:
        """The feasible point that is nearest to `x`, which it may be."""
        return np.maximum(x, 0) if self.positive else x

    def on_bounds(self, x: Array, ids: Array) -> tuple[Array, Array]:
        """If `constrained`: which coordinates `ids` rest on a lower bound, and on an upper one."""
        return x[ids] <= 0, np.zeros(len(ids), dtype=bool)

    def conjugate(self, gradient: Array, scores: Array) -> float:
        """At a gradient with these scores. Without a ridge it is infinite above `level`."""
        excess = np.maximum(scores - self.level, 0) if self.level else scores
        total = excess @ (excess if self.weights is None else self.weights * excess)
        return float(total) / (2 * (self.strength * (1 - self.norm_share)))

    # The blocks.

    def take(self: Self, blocks: Array) -> Self:
        """The penalty on these blocks, whose coordinates then lie one block after another."""
        parts = len(blocks), pick(self.weights, blocks), pick(self.sizes, blocks), None
        return type(self)(*parts, self.strength, self.l1_ratio, self.positive)

    @cached_property
    def starts(self) -> Array:
        """Where each block starts, when they lie one after another, and where the last ends."""
        if self.sizes is None:
            return np.arange(self.n_blocks + 1)
        return np.concatenate([[0], np.cumsum(self.sizes)])

    def coordinates(self, blocks: Array) -> Array:
        if self.sizes is None:
            return blocks
        places = ranges(self.starts[blocks], self.sizes[blocks])
        return places if self._members is None else self._members[places]

    def block_sums(self, values: Array) -> Array:
        if self.labels is not None:
            return np.bincount(self.labels, values, self.n_blocks)
        return values if self.sizes is None else np.add.reduceat(values, self.starts[:-1], axis=-1)

    def per_coordinate(self, values: Array) -> Array:
        if self.labels is not None:
            return values[self.labels]
        return values if self.sizes is None else np.repeat(values, self.sizes, axis=-1)

    def support(self, x: Array) -> Array:
        """The blocks that are not zero."""
        return self.block_sums(x != 0).nonzero()[0]

    def unpenalised(self) -> Array:
        return self._weightless if self.strength else np.arange(self.n_blocks)

    def weights_of(self, blocks: Array) -> Array:
        return np.ones(len(blocks)) if self.weights is None else self.weights[blocks]

    @cached_property
    def strengths(self) -> Array:
        """`strength * weights`, for a penalty whose strength no longer changes."""
        return self.strength * (np.ones(self.n_blocks) if self.weights is None else self.weights)

    @cached_property
    def _members(self) -> Array | None:
        return None if self.labels is None else np.argsort(self.labels, kind="stable")

    @cached_property
    def _weightless(self) -> Array:
        return np.arange(0) if self.weights is None else np.flatnonzero(self.weights == 0)

    @cached_property
    def _inverse_weights(self) -> Array:
        assert self.weights is not None
        return 1 / np.where(self.weights > 0, self.weights, np.inf)


class VectorPenalty(Penalty):
    """A penalty on one output, with the steps that the methods take on a working set."""

    @abstractmethod
    def prox(self, curvature: Curvature, isotropic: bool = False) -> Prox:
        """The block step. `isotropic` asks for one curvature for each block, the paper's `L_i`."""

    @abstractmethod
    def moving(self, x: Array) -> Array:
        """Which coordinates rest on no kink or bound, so that the penalty is smooth in them."""

    @abstractmethod
    def clip(self, x: Array, candidate: Array) -> Array:
        """Hold back whatever would cross a kink or a bound on the way from `x`."""

    def solve_on_support(self, hessian: Array, x: Array, gradient: Array) -> float:
        """Take a Newton step in the moving coordinates, in place. Returns the multiplications.

        `DenseModel` does this itself for a separable penalty. Without it, sweeps do all the work.
        """
        return 0.0


def penalty_of(
    problem: Problem, features: Array | slice, n_coordinates: int, kind: type[Any] | None = None
) -> Any:
    """The problem's penalty on these features, and on a constant feature if one follows them."""
    kind = (
        kind or PENALTIES[problem.penalty or ("elastic_net" if problem.groups is None else "group")]
    )
    blocks, n_blocks, sizes, labels = features, n_coordinates, None, None
    if problem.groups is not None:
        blocks, labels = np.unique(problem.groups[features], return_inverse=True)
        n_blocks, sizes = len(blocks), np.bincount(labels)
    weights = pick(problem.penalty_weights, blocks)
    if weights is not None:
        # `Units` has emptied the columns of infinite weight, so any other will do.
        weights = np.append(np.where(weights < np.inf, weights, 1.0), 1.0)[:n_blocks]
    return kind(n_blocks, weights, sizes, labels, 1.0, problem.l1_ratio, problem.positive)
