"""Start each sweep further along the last one's step, and go back where that did not descend.

This is Nesterov's method with the restarts of O'Donoghue and Candès (2015). Without it, an elastic
net on wide, correlated columns takes 1.7 times as long, and an L1 multinomial on text twice.
`DenseModel` does the same in compiled code, where a whole sweep follows and nothing is held back.
"""

from __future__ import annotations

import math

import numpy as np

from ....kernels.descent.dense_model import INERTIA
from ...costs import SWEEP_OVERHEAD
from ...spec import Array
from .workers import Swept, Workers

#: Momentum starts once a sweep moves this share of the one before.
CREEPING = 0.4
#: It waits for sweeps of this many values for each entry of the shared vector, which it copies.
NOTING_COST = 8


class Momentum:
    def __init__(self, workers: Workers) -> None:
        self._workers = workers
        self._spacing = NOTING_COST * workers.layout.total(len(workers.iterate.r))
        self._work, self._last_move, self._count = 0.0, math.inf, 0
        self._last: tuple[float, Array, Array] | None = None

    def follow(self, swept: Swept) -> bool:
        """Note the point that a sweep has reached, and move. Returns whether that was backwards."""
        workers, (x, r) = self._workers, self._workers.iterate[:2]
        creeps, self._last_move = swept.moved > CREEPING * self._last_move, swept.moved
        self._work += swept.work + SWEEP_OVERHEAD
        if self._work < self._spacing or not (creeps or self._last):
            return False
        self._work, value, last = 0.0, workers.objective()[0], self._last
        rose = bool(last and self._count and workers.layout.maximum(not value <= last[0]))
        if last and rose:
            x[:], r[:], self._count = last[1], last[2], 0
        else:
            self._last = value, x.copy(), r.copy()
            if last:
                self._push(x - last[1], r - last[2])
        workers.project()
        return rose

    def _push(self, step: Array, change: Array) -> None:
        workers, (x, r) = self._workers, self._workers.iterate[:2]
        self._count += 1
        share = self._count / (self._count + INERTIA)
        aim = x + share * step
        x[:] = workers.penalty.clip(x, np.where(workers.penalty.moving(x), aim, x))
        r += share * change
        # `r` has followed the whole step, of which some coordinates were held back.
        held = (x != aim).reshape(len(x), x[:1].size).any(axis=1).nonzero()[0]
        (work,) = workers.layout.coordinate_total(workers.layout.design.lines.sizes()[held].sum())
        if work or workers.layout.design.offset is not None:
            r += workers.curvature.times(workers.layout.apply(x[held] - aim[held], held))
            workers.meter.add(work)
