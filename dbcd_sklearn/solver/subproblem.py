"""What a formulation hands to a method at each step, and what it gets back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from .design import Design
from .losses import Loss
from .spec import Array
from .terms import Terms

#: Multiplications by BLAS that take as long as one stored value takes in a sweep.
BLAS_SPEED = 10.0


@dataclass
class Meter:
    """The work of one fit, over all ranks, counted in stored values and never by a clock."""

    pass_size: float
    passes: float = 0.0
    exchanges: int = 0
    #: What the last step ran.
    method: str = "search"
    tau: int = 0
    beta: float | None = None

    def add(self, work: float) -> None:
        self.passes += work / self.pass_size


@dataclass
class Subproblem:
    """Minimise `r @ (B d) + (B d) @ (weights * (B d)) / 2 + terms(x + d)` over `d`.

    `B` is `design[:, ids]`. If `centred`, a free intercept has been minimised out: the columns
    of `B` have lost their weighted means, and `r` sums to zero.
    """

    design: Design
    blocks: Array
    ids: Array
    terms: Terms
    x: Array
    r: Array
    #: `B.T @ r`.
    gradient: Array
    weights: Array | None
    #: Whether `weights` is the same at every step, so that curvatures can be kept.
    constant: bool
    #: The values that each column stores, on all ranks together.
    sizes: Array
    centred: bool = False
    #: Whether sweeps must visit the blocks in a new order each time.
    shuffle: bool = False
    #: Whether a few entries are touched by most columns, as frequent words are by documents.
    crowded: bool = False
    #: If given, a loss and its predictions: `weights` is then a bound on the loss's curvature,
    #: and `r` is to follow the loss's true gradient.
    exact: tuple[Loss, Array] | None = None


class Goal(NamedTuple):
    """When to stop a step. Progress is how far a sweep moves, over how far the first one did."""

    #: The progress at which the fit is expected to have converged.
    final: float
    #: The progress that will do otherwise, once `effort` passes have been spent.
    enough: float
    effort: float
    #: The most passes to spend.
    budget: float

    def progress(self, spent: float) -> float:
        """The progress that ends the step now."""
        return max(self.final, self.enough) if spent >= self.effort else self.final


class Step(NamedTuple):
    x: Array
    #: `d -> design[:, ids] @ d`, by the cheapest way that the method knows.
    image: Callable[[Array], Array]
    #: The new `r`, if the method kept it.
    r: Array | None = None
    #: What an `exact` subproblem added to the intercept, besides centring the columns.
    intercept: float = 0.0


class Method(Protocol):
    def solve(self, subproblem: Subproblem, goal: Goal) -> Step: ...
