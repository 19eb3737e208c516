"""Many Newton steps in one go on a small dense problem, where a check costs more than a step.

They are the steps of the Gram method on all columns, or for a loss with a kink those of the
semismooth Newton method. The kernel only moves the point: the driver's next check certifies it.
"""

from __future__ import annotations

import numpy as np

from ...kernels.descent.small_newton import SmallNewton
from ..costs import cholesky_cost, hessian_cost
from ..data.design import Design
from ..data.size import Size
from ..data.tiny import written_out
from ..meter import Meter
from ..objectives.losses import Loss
from ..objectives.separable import NetPenalty
from ..spec import Array, Settings, may_use_gram

#: A problem is small if building and factorising its Hessian costs at most this many values.
SMALL_STEP = 1.5e6
#: It has at most this many features, beyond which a working set pays.
SMALL_FEATURES = 200
#: At most this many steps are taken in one go.
MOST_STEPS = 100
#: The steps end after one that gains less than this share of the gap's threshold.
LAST_GAIN = 0.01
#: The smoothing of a kink is sharpened by this factor, up to `STEEPEST` over the targets' size.
SHARPENING = 4
STEEPEST = 1e6
#: That happens when a step gains less than this share of what the smoothing adds to the gap.
SETTLED_GAIN = 0.3


def is_small(size: Size, settings: Settings) -> bool:
    if size.sparse or size.n_ranks > 1 or size.n_features > SMALL_FEATURES:
        return False
    allowed = may_use_gram(settings, False) and not isinstance(settings.precompute, np.ndarray)
    return allowed and hessian_cost(size) + cholesky_cost(size.n_features) <= SMALL_STEP


class SmallSteps:
    """Takes the steps of one go, and counts them."""

    def __init__(self, size: Size, meter: Meter) -> None:
        self._meter, self._n_steps = meter, 0
        self._cost = hessian_cost(size) + cholesky_cost(size.n_features)
        self._end = meter.passes - meter.waived + meter.left

    def take(self, kernel: SmallNewton) -> float | None:
        """The gain that one more step set out for, or None if `max_iter` leaves no step."""
        meter = self._meter
        spent = self._n_steps and meter.passes - meter.waived >= self._end
        if spent or self._n_steps == MOST_STEPS:
            return None
        self._n_steps += 1
        meter.passes += 2
        meter.add_factorisation(self._cost)
        return kernel.step()

    def descend(
        self,
        design: Design,
        loss: Loss,
        penalty: NetPenalty,
        start: tuple[Array, float, float],
        tol: float,
    ) -> tuple[Array, float, Array]:
        """From coordinates, an intercept and their loss to new ones and their predictions.

        A free intercept is one more coordinate here.
        """
        n, free = design.n_coordinates, int(design.centred)
        table, x = np.zeros((5, n + free)), np.full(n + free, start[1])
        table[3], table[4], x[:n] = -np.inf, np.inf, start[0]
        table[:, :n] = penalty.table
        weight = np.ones(design.n_entries) if loss.weight is None else loss.weight
        arguments = loss.name, loss.y, weight, loss.parameter or 0.0, table, x
        kernel = SmallNewton(written_out(design, free), *arguments)
        if loss.offset is not None:
            kernel.z[:] += loss.offset
        kernel.restart()
        constant = start[2] - kernel.value
        while (self.take(kernel) or 0.0) > LAST_GAIN * tol * max(kernel.value + constant, 0.0):
            pass
        self._meter.method, self._meter.tau, self._meter.beta = "gram", n, None
        z = kernel.z - (0.0 if loss.offset is None else loss.offset)
        return penalty.nearest(x[:n]), float(x[-1]) * free, z
