"""Read `lower_bounds` and `upper_bounds`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...solver.spec import Array


def read_bounds(
    arguments: Mapping[str, Any], n_features: int, weights: Array | None
) -> Array | None:
    """Return `Problem.bounds`, with `positive` taken in; or None if no bound is finite.

    `weights` are the penalty's.
    """
    if arguments.get("lower_bounds") is None and arguments.get("upper_bounds") is None:
        return None
    lower = _read_side(arguments, "lower_bounds", -np.inf, n_features)
    upper = _read_side(arguments, "upper_bounds", np.inf, n_features)
    if not (np.isfinite(lower).any() or np.isfinite(upper).any()):
        return None
    for j in np.flatnonzero(lower > upper)[:1]:
        raise ValueError(
            f"The bounds of feature {j} are crossed: lower_bounds has {lower[j]:g}, which is above "
            f"the {upper[j]:g} of upper_bounds."
        )
    if arguments.get("positive"):
        lower = np.maximum(lower, 0)
        for j in np.flatnonzero(upper < 0)[:1]:
            raise ValueError(f"positive=True contradicts the negative upper_bounds of feature {j}.")
    if weights is not None and len(weights) == n_features:
        for j in np.flatnonzero(np.isinf(weights) & ((lower > 0) | (upper < 0)))[:1]:
            raise ValueError(
                f"An infinite entry of penalty_weights keeps feature {j} at zero, which its bounds "
                "exclude."
            )
    return np.array([lower, upper])


def _read_side(arguments: Mapping[str, Any], name: str, none: float, n_features: int) -> Array:
    given = arguments.get(name)
    try:
        values = np.asarray(none if given is None else given).astype(float, casting="same_kind")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold real numbers, with {none} for no bound.") from error
    if values.shape not in ((), (n_features,)):
        raise ValueError(
            f"{name} must be a number or have one entry per feature, so shape ({n_features},), "
            f"not {values.shape}."
        )
    if np.isnan(values).any() or (values == -none).any():
        raise ValueError(f"{name} must not hold NaN or {-none}. Use {none} for no bound.")
    return np.broadcast_to(values, n_features)
