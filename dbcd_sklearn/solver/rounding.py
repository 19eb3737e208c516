"""What float64 can and cannot tell apart."""

from __future__ import annotations

import math

import numpy as np

from .spec import Array

EPSILON = float(np.finfo(np.float64).eps)
#: The rounding error of a long sum, such as an objective, over the size of its terms.
SUM_ERROR = 1e-13


def is_flat(centred: Array, uncentred: Array, shift: Array | None, mass: float | Array) -> Array:
    """Which columns are constant but for rounding.

    `centred` and `uncentred` are their weighted sums of squares, around the mean and around
    `shift`. `mass` is the sum of the weights.
    """
    floor = SUM_ERROR * uncentred
    if shift is not None:
        floor += mass * (16 * EPSILON * shift) ** 2
    return centred <= floor


def exact_sum(terms: list[float]) -> tuple[float, float]:
    """The float nearest to the sum, and what it falls short by."""
    total = math.fsum(terms)
    return total, math.fsum([*terms, -total])


def exact_dot(a: Array, b: Array) -> tuple[float, float]:
    """`a @ b` as `exact_sum` gives it. Halves of 26 bits have exact products (Dekker, 1971)."""
    halves = np.array([[a, a], [b, b]])
    spread = halves[:, 0] * (2.0**27 + 1)
    halves[:, 0] = spread - (spread - halves[:, 0])
    halves[:, 1] -= halves[:, 0]
    products = halves[0, :, None] * halves[1]
    require_finite(np.abs(products).sum())
    return exact_sum(products.ravel().tolist())


def require_finite(value: float) -> None:
    if not -np.inf < value < np.inf:
        raise ValueError(
            "The fit overflowed float64: X, y, the weights or the strength are too large. "
            "Scale them down."
        )
