"""Many Newton steps in one go on a small problem, where a check costs as much as a step.

They are the steps of the Gram method, or for a loss with a kink those of the semismooth Newton
method. The kernel only moves the point: the driver's next check certifies it.
"""

from __future__ import annotations

import numpy as np

from ...kernels.descent.small_design import SmallDesign
from ...kernels.descent.small_newton import SmallNewton
from ...kernels.storage import packing
from ..costs import NEGLIGIBLE_WORK, cholesky_cost, small_step_cost
from ..data.dataset import Dataset
from ..data.design import Design
from ..meter import Meter
from ..newton.working_sets import CANDIDATE
from ..objectives.losses import Loss
from ..objectives.separable import NetPenalty
from ..routes import FEW_COORDINATES, OTHER_SWEEPS, SMALL_STEP
from ..spec import Array
from .goal import LONGEST_EFFORT

#: At most this many steps are taken in one go.
MOST_STEPS = 100
#: The steps end after one that gains less than this share of the gap's threshold.
LAST_GAIN = 0.01
#: A row's curvature in a dear Hessian is brought up to date once it is off by this share.
HESSIAN_SLACK = 0.1
#: The first working set has this many coordinates, and a later one this many times the support.
FIRST_SMALL_SET, SMALL_SET_GROWTH = 48, 2.5


class SmallSteps:
    """Takes the steps of one go, and counts them."""

    def __init__(
        self, data: Dataset, design: Design, meter: Meter, allowance: float = LONGEST_EFFORT
    ) -> None:
        """The go ends once it has taken the effort `allowance`.

        A free intercept is one more coordinate here.
        """
        self._meter, self._n_steps = meter, 0
        self._end = meter.passes - meter.waived + meter.left
        self._last_effort = meter.effort + allowance
        lines = data.small_lines(design.shift)
        self.rows = rows = lines[0]
        self._size = data.size._replace(nnz=rows.nnz, sparse=rows.index_bytes > 0)
        offset, scale = design.offset, design.scale
        if design.centred:
            offset = np.zeros(rows.length + 1)
            offset[-1], scale = 1, None if scale is None else np.append(scale, 1.0)
        #: What a step on the present working set costs, if it reads all rows.
        self.cost = small_step_cost(self._size, rows.length)
        slack = HESSIAN_SLACK * (self.cost > NEGLIGIBLE_WORK / 10)
        self.design = SmallDesign(lines, design.shift, offset, scale, slack, design.n_threads)
        self._ids = np.arange(self.design.n_coordinates)

    def take(self, kernel: SmallNewton) -> float | None:
        """The gain that one more step set out for, or None if the go may take no more."""
        meter = self._meter
        spent = meter.passes - meter.waived >= self._end or meter.effort > self._last_effort
        if (spent and self._n_steps) or self._n_steps == MOST_STEPS:
            return None
        self._n_steps += 1
        gain, factor = kernel.step(self._ids), cholesky_cost(len(self._ids))
        meter.passes += 2
        meter.add_factorisation(
            factor + max(self.cost - factor, 0) * self.design.n_read / self.design.n_rows
        )
        return gain

    def _choose(self, x: Array, gradient: Array, l1: Array) -> bool:
        """Make the working set hold the support and the violators. False if it holds too few."""
        scores = np.abs(gradient) / l1
        scores[(x != 0) | (l1 == 0)] = np.inf
        n_wanted = int(np.count_nonzero(scores > 1))
        whole = np.count_nonzero(scores[self._ids] > 1) == n_wanted
        if whole and self._n_steps and len(self._ids) <= max(2 * n_wanted, FIRST_SMALL_SET):
            return True
        room = max(int(SMALL_SET_GROWTH * np.count_nonzero(scores == np.inf)), FIRST_SMALL_SET)
        ids = (scores > CANDIDATE).nonzero()[0]
        if len(ids) > room:
            ids = np.sort(ids[np.argpartition(scores[ids], -room)[-room:]])
        share = len(ids) / len(x)
        if self._size.sparse:
            share = self._sizes[ids[ids < self.rows.length]].sum() / max(self._size.nnz, 1)
        self._ids, self.cost = ids, small_step_cost(self._size, len(ids), share)
        return n_wanted <= room

    def descend(
        self, loss: Loss, penalty: NetPenalty, start: tuple[Array, float, float], tol: float
    ) -> tuple[Array, float, Array] | None:
        """From coordinates, an intercept and their loss to new ones and their predictions.

        The steps go on while they are cheaper than iterations. None says that not even one is.
        """
        n, size = len(start[0]), self.design.n_coordinates
        sifts = bool(penalty.level) and n > FEW_COORDINATES
        dearest = SMALL_STEP + OTHER_SWEEPS * self._size.pass_size
        if self.cost > dearest and not sifts:
            return None
        if sifts and self._size.sparse:
            self._sizes = packing.count_indices(self.rows, 1).sum(axis=0)
        table, x = np.zeros((5, size)), np.full(size, start[1])
        table[3], table[4], x[:n] = -np.inf, np.inf, start[0]
        table[:, :n] = penalty.table
        weight = np.ones(self.design.n_rows) if loss.weight is None else loss.weight
        arguments = loss.name, loss.y, weight, loss.parameter or 0.0, table, x
        kernel = SmallNewton(self.design, *arguments)
        if loss.offset is not None:
            kernel.z[:] += loss.offset
        kernel.restart()
        constant, last_shortfall, settled = start[2] - kernel.value, np.inf, False
        while not settled or penalty.level:
            threshold = tol * max(kernel.value + constant, 0.0)
            if settled:
                # The gap of an L1 term falls only as the gradient does, and so lags the objective.
                shortfall = kernel.shortfall()
                if not threshold / 2 < shortfall < last_shortfall:
                    break
                last_shortfall = shortfall
            whole = not sifts or self._choose(x, kernel.gradient(), table[0])
            if self.cost > dearest or not (gain := self.take(kernel)):
                break
            settled = whole and gain <= LAST_GAIN * tol * max(kernel.value + constant, 0.0)
        if not self._n_steps:
            return None
        self._meter.method, self._meter.tau, self._meter.beta = "gram", n, None
        z = kernel.z - (0.0 if loss.offset is None else loss.offset)
        return penalty.nearest(x[:n]), float(x[-1]) * (size > n), z
