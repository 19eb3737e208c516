"""Speed up sweeps by minimising the model over the span of their last few steps.

Without this, some large fits under an L1 term take 1.6 times as long.
"""

from __future__ import annotations

import numpy as np

from ...costs import SWEEP_OVERHEAD
from ...spec import Array
from .workers import Swept, Workers

#: The search covers the span of this many steps.
EXTRAPOLATED_STEPS = 5
#: A point is noted after sweeping this many values for each entry that noting copies.
NOTING_COST = 8


class Extrapolation:
    """Like Anderson's method, but it weighs the steps by the objective and not by their lengths.

    So it also works when blocks are visited at random, and it takes no step that fails to descend.
    """

    def __init__(self, workers: Workers, enabled: bool) -> None:
        self._workers, self._enabled = workers, enabled
        if not enabled:
            return
        x, r = workers.iterate[:2]
        self._xs, self._rs = (
            np.empty((EXTRAPOLATED_STEPS, len(x))),
            np.empty((EXTRAPOLATED_STEPS, len(r))),
        )
        # Noting a point copies the shared vector, so it waits for several times as much work.
        self._spacing = NOTING_COST * workers.layout.total(len(r))
        self._count = 0
        self._note()

    def _note(self) -> None:
        self._xs[self._count], self._rs[self._count] = self._workers.iterate[:2]
        self._count, self._work = self._count + 1, 0.0

    def follow(self, swept: Swept) -> None:
        """Note the point that a sweep has reached. With enough points noted, jump first."""
        if not self._enabled:
            return
        self._work += swept.work + SWEEP_OVERHEAD
        if self._work < self._spacing:
            return
        if self._count == EXTRAPOLATED_STEPS:
            self._workers.meter.add(self._jump())
            self._workers.project()
            self._count = 0
        self._note()

    def _jump(self) -> float:
        """Move `x` and `r` if that lowers the objective. Returns the work, over all ranks."""
        workers, (x, r) = self._workers, self._workers.iterate[:2]
        layout, curvature, penalty = workers.layout, workers.curvature, workers.penalty
        counted = layout.counted
        moving = penalty.moving(x)
        ids = moving.nonzero()[0]
        gradient = np.zeros(len(x))
        gradient[ids] = layout.adjoint(r, ids)
        steps, changes = np.subtract(x, self._xs, self._xs), np.subtract(r, self._rs, self._rs)
        allowed, own = steps * moving, changes[:, counted]
        system = np.empty((EXTRAPOLATED_STEPS + 1, EXTRAPOLATED_STEPS))
        system[:-1] = (
            own @ (own if curvature.inverse is None else own * curvature.inverse[counted]).T
        )
        system[:-1] += allowed @ penalty.hessian_times(x, allowed).T
        system[-1] = allowed @ (gradient + penalty.gradient(x))
        mix = layout.comm.broadcast(_minimiser(layout.comm.sum(system)))

        target = penalty.clip(x, x + mix @ allowed)
        step = target - x
        # `r` follows from the noted points, but for the coordinates that were held back.
        held = np.where(moving & (target == x + mix @ allowed), 0.0, step - mix @ steps)
        if np.abs(mix).sum() > 1000:
            # That would magnify their rounding errors, and `r` would drift from `x`.
            held, mix = step, 0 * mix
        image = layout.apply(held)
        change = mix @ changes + (image if curvature.weights is None else image * curvature.weights)
        own = change[counted]
        slope, second_order, work = layout.coordinate_total(
            step @ gradient + penalty.change(x, step),
            own @ (own if curvature.inverse is None else own * curvature.inverse[counted]),
            layout.design.lines.sizes() @ (moving | (held != 0)),
        )
        if -slope >= 0.6 * second_order > 0:
            x[:] = target
            r += change
        elif -slope > 0 < second_order:
            x -= slope / second_order * step
            r -= slope / second_order * change
        return work


def _minimiser(system: Array) -> Array:
    """Minimise the quadratic with Hessian `system[:-1]` and gradient `system[-1]`."""
    norms = np.sqrt(np.abs(system.diagonal()))
    if not (np.isfinite(system).all() and norms.all()):
        return np.zeros(EXTRAPOLATED_STEPS)
    scaled = system[:-1] / norms / norms[:, None] + 1e-10 * np.eye(EXTRAPOLATED_STEPS)
    return -np.linalg.solve(scaled, system[-1] / norms) / norms
