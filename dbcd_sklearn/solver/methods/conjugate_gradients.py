"""Preconditioned conjugate gradients, for a quadratic model whose penalty has no kink.

The directions follow Notay's flexible rule (SIAM J. Sci. Comput., 2000), so the preconditioner may
change on the way. An iteration costs one product with the Hessian.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ...distributed.communicator import Communicator
from ...kernels.descent import vectors
from ..meter import Meter
from ..spec import Array, by_row
from .goal import Goal
from .subproblem import Subproblem

#: Iterations that read little of X would hardly spend their budget, so they end here.
MOST_ITERATIONS = 5000


def conjugate_gradients(
    residual: Array,
    product: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    inner: Callable[[Array, Array], float],
    goal: Goal,
    meter: Meter,
    n_threads: int = 1,
) -> Array:
    """Nearly solve `product(step) = residual`, overwriting `residual`.

    `product` counts its own work, and `precondition` returns a new array. `inner` must give all
    ranks the same number.
    """
    step, start, gain = np.zeros(residual.shape), meter.passes - meter.waived, 0.0
    residual = np.ascontiguousarray(residual, np.float64)
    last: tuple[Array, Array, float] | None = None
    for iteration in range(1, MOST_ITERATIONS):
        direction = np.ascontiguousarray(precondition(residual), np.float64)
        if last is not None:
            vectors.add(direction, -inner(direction, last[1]) / last[2], last[0], n_threads)
        slope = inner(residual, direction)
        if not slope > 0:
            break
        change = np.ascontiguousarray(product(direction), np.float64)
        curvature = inner(direction, change)
        meter.calls += 1
        meter.add_sum()
        if not 0 < curvature < math.inf:
            break
        length, last = slope / curvature, (direction, change, curvature)
        vectors.add(step, length, direction, n_threads)
        gain += length * slope
        vectors.add(residual, -length, change, n_threads)
        # Nash's test (1990): the model's decrease, unlike the residual, is the same in any metric.
        settled = iteration * length * slope <= goal.final * gain
        if settled and (goal.residual == math.inf or inner(residual, residual) <= goal.residual):
            break
        if meter.passes - meter.waived - start >= goal.budget:
            break
    return step


def loss_product(subproblem: Subproblem, meter: Meter, step: Array) -> Array:
    """The Hessian of a model's loss times `step`, in two reads of the working set."""
    meter.add(2 * subproblem.sizes.sum())
    hessian = subproblem.hessian
    change = hessian.centred(hessian.times(subproblem.image(step)))
    return subproblem.layout.adjoint(change, subproblem.ids)


def ridge_product(subproblem: Subproblem, meter: Meter) -> tuple[Array, Callable[[Array], Array]]:
    """Minus the gradient of a model under a ridge, and the product with its Hessian."""
    penalty = subproblem.penalty
    ridge = by_row(penalty.per_coordinate(penalty.strengths), subproblem.x)

    def product(step: Array) -> Array:
        result = loss_product(subproblem, meter, step)
        result += ridge * step
        return result

    return -subproblem.gradient - ridge * subproblem.x, product


def agreed_inner(comm: Communicator) -> Callable[[Array, Array], float]:
    """The inner product of vectors that all ranks hold, on processors that may round otherwise."""
    return lambda u, v: float(comm.broadcast(np.array([np.vdot(u, v)]))[0])
