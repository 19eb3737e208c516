"""Preconditioned conjugate gradients, for a quadratic model whose penalty has no kink.

The directions follow Notay's flexible rule (SIAM J. Sci. Comput., 2000), so the preconditioner may
change on the way. An iteration costs one product with the Hessian. Columns that the Hessian does
not couple share that product, and each has its own step lengths.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...kernels.descent import columns
from ..meter import Meter
from ..spec import Array
from .goal import Goal

#: Iterations that read little of X would hardly spend their budget, so they end here.
MOST_ITERATIONS = 5000


def conjugate_gradients(
    residual: Array,
    product: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    inner: Callable[[Array, Array], Any],
    goal: Goal,
    meter: Meter,
    n_threads: int,
) -> Array:
    """Nearly solve `product(step) = residual`, overwriting `residual`.

    `product` counts its own work, and `precondition` returns a new array. `inner` gives a number,
    or one for each column, and must give all ranks the same.
    """
    step, start = np.zeros_like(residual), meter.passes - meter.waived
    gain, done = 0.0, np.False_
    enough = (
        goal.enough_residual * inner(residual, residual) if np.any(goal.enough_residual) else None
    )
    last: tuple[Array, Array, Any] | None = None
    for iteration in range(1, MOST_ITERATIONS):
        direction = precondition(residual)
        if last is not None:
            columns.add(direction, -inner(direction, last[1]) * last[2], last[0], n_threads)
        slope = inner(residual, direction)
        if not (slope > 0).any():
            break
        change = product(direction)
        curvature = inner(direction, change)
        meter.calls += 1
        meter.add_sum()
        if not np.isfinite(curvature).all():
            break
        inverse = 1 / np.where((curvature > 0) & (slope > 0), curvature, np.inf)
        length, last = slope * inverse, (direction, change, inverse)
        columns.add(step, length, direction, n_threads)
        columns.add(residual, -length, change, n_threads)
        gain = gain + length * slope
        # Nash's test (1990): the model's decrease, unlike the residual, is the same in any metric.
        settled = iteration * length * slope <= goal.final * gain
        if goal.residual < math.inf:
            settled &= (inner(residual, residual) <= goal.residual) | (length == 0)
        elif enough is not None:
            settled |= inner(residual, residual) <= enough
        done = done | settled
        if done.all() or meter.passes - meter.waived - start >= goal.budget:
            break
    return step
