"""When a step ends. Progress is how far a sweep moves, over how far the first one did."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

#: At most this many sweeps lie between two checks, since callbacks wait for them.
MOST_SWEEPS = 1000
#: A step may cost this many values beyond its budget in passes, for the same reason.
LONGEST_EFFORT = 1e9
#: No step aims at more accuracy than this progress.
LEAST_PROGRESS = 1e-7
#: Every step aims at this progress or better.
MOST_PROGRESS = 0.5
#: A step aims at this share of the gap's threshold.
AIM = 0.5


class Goal(NamedTuple):
    """When to stop a step. In a batch, `final` and `enough_residual` are those of each problem."""

    #: The progress at which the fit is expected to have converged.
    final: Any
    #: The progress that will do otherwise, once `effort` passes have been spent.
    enough: float
    effort: float
    #: The most passes to spend.
    budget: float
    #: Conjugate gradients also go on until the squared norm of the model's gradient is below this.
    residual: float = math.inf
    #: Otherwise they end once it has fallen by this factor, as a ridge's gap is to.
    enough_residual: Any = 0.0
    #: Under an L1 term, a step that gains less than `last_gain` is the fit's last. It goes on
    #: until no slope is off by more than `violation` times its penalty.
    last_gain: float = -math.inf
    violation: float = 0.0

    def progress(self, spent: float) -> float:
        """The progress that ends the step now."""
        return max(self.final, self.enough) if spent >= self.effort else self.final


def final_progress(threshold: float, gap: float, smooth: bool, floor: float = 0.0) -> float:
    """A smooth problem's gap falls as the square of the progress."""
    final = AIM * threshold / (gap or math.inf)
    return min(max(math.sqrt(final) if smooth else final, floor, LEAST_PROGRESS), MOST_PROGRESS)
