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
    inner: Callable[..., Array],
    goal: Goal,
    meter: Meter,
    n_threads: int,
) -> Array:
    """Nearly solve `product(step) = residual`, overwriting `residual`.

    `product` counts its own work, and `precondition` returns a new array. `inner` takes one vector
    times several, with a number or a row for each, and must give all ranks the same.
    """
    step, start = np.zeros_like(residual), meter.passes - meter.waived
    gain, done = 0.0, np.False_
    enough = (
        goal.enough_residual * inner(residual, residual)[0]
        if np.any(goal.enough_residual)
        else None
    )
    last: tuple[Array, Array, Any] | None = None
    for iteration in range(1, MOST_ITERATIONS):
        direction = precondition(residual)
        if last is not None:
            columns.add(direction, -inner(direction, last[1])[0] * last[2], last[0], n_threads)
        change = product(direction)
        slope, curvature = inner(direction, residual, change)
        meter.calls += 1
        meter.add_sum()
        if not (np.isfinite(curvature).all() and (slope > 0).any()):
            break
        inverse = 1 / np.where((curvature > 0) & (slope > 0), curvature, np.inf)
        length, last = slope * inverse, (direction, change, inverse)
        columns.add(step, length, direction, n_threads)
        columns.add(residual, -length, change, n_threads)
        gain = gain + length * slope
        # Nash's test (1990): the model's decrease, unlike the residual, is the same in any metric.
        settled = iteration * length * slope <= goal.final * gain
        if goal.residual < math.inf:
            settled &= (inner(residual, residual)[0] <= goal.residual) | (length == 0)
        elif enough is not None:
            settled |= inner(residual, residual)[0] <= enough
        done = done | settled
        if done.all() or meter.passes - meter.waived - start >= goal.budget:
            break
    return step
