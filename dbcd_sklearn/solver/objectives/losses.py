"""Smooth losses of the predictions `z`, each a weighted sum over one rank's samples."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np

from ...kernels.losses import pointwise
from ..data.layouts import Layout
from ..spec import CERTAIN, Array, by_row
from .hessian import Hessian

#: How far a dual point on the edge of its domain may come out beyond it.
ROUNDING = 1e-13
LOSSES: dict[str, type[Loss]] = {}


class Loss(ABC):
    """`sum_i weight_i * loss(y_i, z_i)`. Subclasses describe one sample of weight one.

    A loss is convex, and its infimum is zero: add a constant for each sample to make it so.
    One that is `of_residuals` also serves many outputs, for which `y` and `z` have two axes.
    """

    #: The value of `Problem.loss` that asks for it.
    name: ClassVar[str]
    #: The objective is `mean loss + alpha * penalty` if so, and else `C * summed loss + penalty`.
    averaged = False
    #: `tol` multiplies the objective, or the deviance of the zero model: twice its loss.
    tol_scale: Literal["objective", "deviance"] = "objective"
    #: A bound on the second derivative, if there is one.
    smoothness = math.inf
    #: Whether the second derivative always equals `smoothness`.
    quadratic = False
    #: Whether it depends on `z - y` alone, so that a free intercept can take the targets' mean.
    of_residuals = False
    #: Whether a free intercept can take it in another way, which `absorb` knows.
    of_ratios = False
    #: Whether a constant added to all predictions changes nothing.
    ignores_level = False
    #: Whether each sample has a curvature that fades as it is fitted, so that steps end slowly.
    flattens = True
    #: The threads that a compiled loss may use.
    n_threads = 1

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            LOSSES[cls.name] = cls

    def __init__(
        self,
        y: Array,
        weight: Array | None,
        parameter: float | None = None,
        offset: Array | None = None,
    ) -> None:
        self.y, self.weight, self.parameter, self.offset = y, weight, parameter, offset

    def shifted(self, z: Array) -> Array:
        """The predictions with their offset, as the methods that describe one sample take them."""
        return z if self.offset is None else z + self.offset

    @abstractmethod
    def values(self, z: Array) -> Array:
        """Each sample's loss."""

    def derivatives(self, z: Array) -> tuple[Array, Array | None]:
        """First and second derivatives. The second must be positive where the first is not zero."""
        raise NotImplementedError(f"{self.name} must define derivatives, or expand.")

    def gaps(self, z: Array, theta: Array) -> Array:
        """`loss(z) + conjugate(theta) - theta * z`, infinite outside the conjugate's domain."""
        raise NotImplementedError(f"{self.name} must define gaps or gap.")

    def errors(self, z: Array) -> Array:
        """What cross-validation averages over held-out samples."""
        return self.values(z)

    def absorb(self, mean: Any) -> Any:
        """Restate the loss so that a prediction of zero is `mean`. Returns the level."""
        self.y = self.y - mean
        return mean

    def far_ends(self) -> Array | None:
        """If a sample's loss can fall for ever: a prediction where it has vanished; else 0."""
        return None

    def scale(self, strength: float, total_weight: float) -> tuple[float, float]:
        """`(price, unit)`: the user's objective is `unit * (summed loss + price * penalty)`."""
        if self.averaged:
            return strength * total_weight, 1 / total_weight
        return 1 / strength, strength if strength < math.inf else 1.0

    def weighted(self, values: Array) -> Array:
        return values if self.weight is None else values * by_row(self.weight, values)

    def weighted_derivatives(self, z: Array) -> tuple[Array, Array | None]:
        """The gradient in `z` and the diagonal of its Hessian, where None is all ones."""
        first, second = self.derivatives(self.shifted(z))
        if second is not None and second.ndim == 2:
            # The outputs of a sample share the largest of their curvatures.
            second = second.max(axis=1)
        return self.weighted(first), self.weight if second is None else self.weighted(second)

    def curvature_bound(self) -> Array:
        return self.weighted(np.full(len(self.y), self.smoothness))

    def unweighted(self, gradient: Array) -> Array:
        """Undo `weighted`, with zero for samples of no weight."""
        if self.weight is None:
            return gradient
        return gradient / by_row(self._divisors, gradient)

    @cached_property
    def _divisors(self) -> Array:
        assert self.weight is not None
        return self.weight if self.weight.all() else np.where(self.weight, self.weight, np.inf)

    def on(self, select: Callable[[Array], Array]) -> Loss:
        """The same loss on the samples that `select` takes from a vector."""
        weight = None if self.weight is None else select(self.weight)
        offset = None if self.offset is None else select(self.offset)
        return type(self)(select(self.y), weight, self.parameter, offset)

    # The outer loop calls only the methods below, which are collective. A loss that is no sum over
    # single predictions overrides them.

    def first_intercept(self, layout: Layout) -> Any:
        """Where a free intercept starts."""
        if self.offset is None:
            return 0.0
        return -layout.entry_sum(self.offset, self.weight) / layout.mass(self.weight)

    def total(
        self, layout: Layout, z: Array, change: Array | None = None, length: float = 1
    ) -> float:
        """The loss of all ranks' samples at `z + length * change`."""
        if change is not None:
            z = z + (change if length == 1 else length * change)
        return layout.entry_sum(self.values(self.shifted(z)), self.weight)

    def tolerated(self, layout: Layout, z: Array) -> float:
        """The most of the loss that `tol` may be a share of."""
        return math.inf

    def expand(self, layout: Layout, z: Array) -> tuple[Array, Hessian]:
        """The gradient in `z`, as a new array, and the Hessian."""
        r, weights = self.weighted_derivatives(z)
        return r, Hessian(layout, weights)

    def gap(self, layout: Layout, z: Array, r: Array, multiple: float) -> float:
        """The sum of `gaps` at the dual point `multiple * r`, where `r` is a weighted gradient."""
        theta = self.unweighted(r)
        return layout.entry_sum(
            self.gaps(self.shifted(z), theta if multiple == 1 else multiple * theta), self.weight
        )


class Squared(Loss):
    """`(y - z)^2 / 2`."""

    name = "squared"
    averaged = quadratic = of_residuals = True
    tol_scale = "deviance"
    smoothness = 1.0

    def values(self, z: Array) -> Array:
        return self.errors(z) / 2

    def total(
        self, layout: Layout, z: Array, change: Array | None = None, length: float = 1
    ) -> float:
        z = z if change is None else z + length * change
        return layout.entry_sum(self.errors(self.shifted(z)), self.weight) / 2

    def derivatives(self, z: Array) -> tuple[Array, None]:
        return z - self.y, None

    def gaps(self, z: Array, theta: Array) -> Array:
        return 0.5 * (z - self.y - theta) ** 2

    def errors(self, z: Array) -> Array:
        errors = z - self.y
        return np.square(errors, out=errors)


class SumOfSquares(Squared):
    """The same loss in the objective of a ridge model: `sum (y - z)^2 + 2 alpha * penalty`."""

    name = "sum_of_squares"
    averaged = False

    def scale(self, strength: float, total_weight: float) -> tuple[float, float]:
        return strength, 2.0


class Logistic(Loss):
    """`log(1 + exp(-y z))`."""

    name = "logistic"
    smoothness = 0.25

    def values(self, z: Array) -> Array:
        return pointwise.logistic_values(self.y, z, self.n_threads)

    def derivatives(self, z: Array) -> tuple[Array, Array]:
        # The floor bounds the Newton step of a sample that is far on the wrong side. A higher one
        # would overstate an outlier's curvature, and Newton's method would converge only linearly.
        return pointwise.logistic_derivatives(self.y, z, floor=1e-6, n_threads=self.n_threads)

    def gaps(self, z: Array, theta: Array) -> Array:
        return pointwise.logistic_gaps(self.y, z, theta, ROUNDING, self.n_threads)

    def far_ends(self) -> Array:
        return CERTAIN * self.y
