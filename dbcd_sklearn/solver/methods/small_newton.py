"""Many Newton steps in one go on a small dense problem, where a check costs more than a step.

They are the steps of the Gram method on all columns, or for a loss with a kink those of the
semismooth Newton method. The kernel only moves the point: the driver's next check certifies it.
"""

from __future__ import annotations

import numpy as np

from ...kernels.descent.small_newton import SmallNewton
from ..costs import cholesky_cost, hessian_cost
from ..data.size import Size
from ..meter import Meter
from ..spec import Settings, may_use_gram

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
    """Counts the steps of a `SmallNewton`, and tells when `max_iter` allows no more."""

    def __init__(self, kernel: SmallNewton, size: Size, meter: Meter) -> None:
        self._kernel, self._meter, self._n_steps = kernel, meter, 0
        self._cost = hessian_cost(size) + cholesky_cost(size.n_features)
        self._end = meter.passes - meter.waived + meter.left
        kernel.restart()

    def take(self) -> float | None:
        """The gain that one more step set out for, or None if no step is left."""
        meter = self._meter
        if self._n_steps == MOST_STEPS or (
            self._n_steps and meter.passes - meter.waived >= self._end
        ):
            return None
        self._n_steps += 1
        meter.passes += 2
        meter.add_factorisation(self._cost)
        return self._kernel.step()
