"""What a formulation hands to a method at each step, and what it gets back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

from ..data.layouts import Layout
from ..objectives.hessian import Hessian
from ..objectives.losses import Loss
from ..objectives.penalty import Penalty
from ..spec import Array

P = TypeVar("P", bound=Penalty)


@dataclass
class Subproblem(Generic[P]):
    """Minimise `r @ (B d) + (B d) @ H @ (B d) / 2 + penalty(x + d)` over `d`.

    `B` is `A[:, ids]`. If the design is `centred`, the columns of `B` have lost their weighted
    means, and `r` sums to zero.
    """

    layout: Layout
    blocks: Array
    ids: Array
    penalty: P
    x: Array
    r: Array
    #: `B.T @ r`.
    gradient: Array
    hessian: Hessian
    #: Whether `hessian` is the same at every step, so that curvatures can be kept.
    constant_curvature: bool
    #: The values that each column stores, on all ranks together.
    sizes: Array
    #: Whether sweeps must visit the blocks in a new order each time.
    shuffle: bool = False
    #: Whether a few entries are touched by most columns, as frequent words are by documents.
    crowded: bool = False
    #: The loss that the quadratic stands for, and its predictions, which are not to be written to.
    true_loss: tuple[Loss, Array] | None = None
    #: Whether `hessian` bounds that loss's curvature, and `r` is to follow its true gradient.
    follows_loss: bool = False
    #: The columns of `x` that are not padding.
    n_outputs: int = 1
    #: Whether a Hessian to seven digits will do, since later steps correct this one.
    steers: bool = False

    @property
    def weights(self) -> Array | None:
        """The diagonal of `H`, for one output."""
        return self.hessian.weights

    @property
    def smooth(self) -> bool:
        """Whether the penalty of a primal problem has no kink and no bound."""
        return self.true_loss is not None and not (self.penalty.level or self.penalty.constrained)

    @cached_property
    def ridge(self) -> Array:
        """The curvature of a primal problem's penalty in each coordinate, apart from its norm."""
        penalty = self.penalty
        return penalty.per_coordinate(penalty.strengths * (1 - penalty.norm_share))

    def image(self, step: Array) -> Array:
        """`A[:, ids] @ step`."""
        return self.layout.apply(step, self.ids)


class Step(NamedTuple):
    x: Array
    #: `d -> A[:, ids] @ d`, by the cheapest way that the method knows.
    image: Callable[[Array], Array]
    #: The new `r`, if the method kept it.
    r: Array | None = None
    #: From a method that followed the true loss: what it added to a free intercept, besides
    #: `Layout.intercept_for` the image under the subproblem's weights.
    intercept: float | None = None
