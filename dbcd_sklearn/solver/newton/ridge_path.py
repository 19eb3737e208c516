"""Start a ridge's next strength at the best point in the span of the path's last steps.

The steps' predictions are known, so that reads no X. On a coarse grid it halves the passes of the
weak strengths, and on a fine grid many strengths need no step at all.
"""

from __future__ import annotations

from collections import deque
from typing import Any, NamedTuple

import numpy as np

from ..data.layouts import Layout
from ..objectives.certificate import Slope
from ..objectives.losses import Loss
from ..objectives.penalty import Penalty
from ..spec import Array, by_row
from .line_search import Line

#: The span is that of this many steps.
SPANNED_STEPS = 3


class Point(NamedTuple):
    x: Array
    z: Array
    intercept: Any


class RidgePath:
    """Collective."""

    def __init__(self, layout: Layout, loss: Loss) -> None:
        self._layout, self._loss, self._past = layout, loss, deque[Point](maxlen=SPANNED_STEPS)

    def predict(self, here: Point, slope: Slope, penalty: Penalty) -> Point | None:
        """From the last solution and its slope, take Newton's step in the span at the new penalty.

        None says that there is no better point. `here` is kept, and must not be written to again.
        """
        layout, hessian, past, steps = self._layout, slope.hessian, [*self._past], []
        self._past.append(here)
        for earlier in past:
            x, z, intercept = (now - then for now, then in zip(here, earlier, strict=True))
            level = hessian.intercept_for(z)
            steps.append(Point(x, z + level, intercept + level))
        if not steps:
            return None
        ridge = by_row(penalty.per_coordinate(penalty.strengths), here.x)
        of_loss, of_ridge = np.zeros((2, len(steps), len(steps) + 1))
        for k, step in enumerate(steps):
            bent, pulled = hessian.times(step.z.copy()), ridge * step.x
            of_loss[k, :-1] = [layout.entry_sum(bent, other.z) for other in steps]
            of_loss[k, -1] = layout.entry_sum(slope.r, step.z)
            of_ridge[k] = layout.coordinate_total(*(np.vdot(pulled, p.x) for p in (*steps, here)))
        system = of_loss + of_ridge
        if not np.isfinite(system).all():
            return None
        # The steps are nearly parallel, and large shares of them would magnify their rounding.
        shares = layout.comm.broadcast(np.linalg.lstsq(system[:, :-1], -system[:, -1], 1e-10)[0])
        x, z, intercept = (
            sum(share * part for share, part in zip(shares, parts, strict=True))
            for parts in zip(*steps, strict=True)
        )
        start = layout, self._loss, penalty, here.x, x, here.z, z, slope.value
        line = Line(*start, float(of_loss[:, -1] @ shares))
        length, value = line.backtrack(any_descent=False)
        length = line.extend(value)[0] if length == 1 else length
        moved = (now + length * step for now, step in zip(here, (x, z, intercept), strict=True))
        return Point(*moved) if length else None
