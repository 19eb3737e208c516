"""Stochastic dual coordinate ascent for a smooth loss under a ridge (Shalev-Shwartz and Zhang).

A sweep reads X once, and on most data gains as much as several Newton iterations. It is slow only
where a column is heavy, which is to say that its curvature is far above its ridge. So such columns,
and a free intercept, are also pulled towards where the last sweep left them. That is the proximal
point method, and the pull is what the dual point lacks to balance the ridge.

Threads and ranks sweep their rows apart and then take the mean (Ma and others, ICML 2015).
Without this method, a GLM on text or on one-hot fields takes two to ten times as long.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...kernels.descent.dual_ascent import LOSSES, DualSweeps
from ...kernels.storage.lines import parts_for
from ...kernels.storage.passes import combine_powers
from ..costs import LONGEST_ROUND
from ..data.layouts import Layout
from ..data.size import Size
from ..meter import Meter
from ..objectives.certificate import Slope
from ..objectives.hessian import Hessian
from ..objectives.losses import Loss
from ..objectives.penalty import Penalty
from ..routes import MOST_ASCENT_WORKERS, ascent_budget
from ..spec import Array, by_row, ranges

#: A column's pull is at first its curvature over this ratio, and never over less than the second.
FIRST_RATIO, LEAST_RATIO = 24.0, 6.0
#: The ratio is doubled or halved when the pulls' share of the gap is off the samples' by this.
IMBALANCE = 4
#: An intercept's pull is this many times weaker, since its error shows in every column.
WEAKER_INTERCEPT = 8
#: One row in so many gives the columns' means.
SAMPLED_ROWS = 16
#: Rows are shuffled in runs of this many values, which memory delivers at its full rate.
RUN_VALUES = 1024
#: From the third sweep on, samples with more than the mean gap get this many more steps. Where the
#: classes are nearly separable that halves the time.
REPEATS = 2
#: The sweeps aim at this share of the threshold, since they only estimate the gap.
ASCENT_AIM = 0.6
#: They have stalled if the latter half of them, being at least the second number, gains less.
LEAST_GAIN, LEAST_JUDGED = 1.7, 8


class DualAscent:
    """Its weights are those of X as it is stored, and then the constant feature's. Collective."""

    def __init__(self, layout: Layout, size: Size, loss: Loss, meter: Meter, seed: int) -> None:
        self._layout, self._size, self._loss, self._meter = layout, size, loss, meter
        design, self._rng = layout.design, np.random.default_rng([seed, layout.comm.rank])
        n, nnz = design.matrix.n_columns, design.lines.nnz
        self._constant = float(design.centred if design.offset is None else design.offset[-1])
        self._scale = np.ones(n + 1)
        self._scale[: design.n_coordinates] = 1.0 if design.scale is None else design.scale
        # A thread's copy of the weights must cost less than its part of a sweep.
        most = min(MOST_ASCENT_WORKERS // size.n_ranks, design.n_threads)
        n_parts = max(min(parts_for(nnz, most), nnz // (2 * n)), 1)
        self._shares = np.full(n_parts, design.n_entries / size.n_samples / n_parts)
        self._x: Array | None = None
        #: The passes that are left at this strength.
        self.left = 0.0

    @staticmethod
    def applies(layout: Layout, loss: Loss, penalty: Penalty) -> bool:
        design = layout.design
        plain = design.offset is None or not design.offset[:-1].any()
        plain = plain and (design.scale is None or bool(design.scale.all()))
        able = plain and loss.name in LOSSES and layout.sums_gram and not len(penalty.unpenalised())
        return able and not layout.maximum(not design.matrix.by_rows)

    def begin(self, x: Array, level: Any, z: Array, slope: Slope | None, penalty: Penalty) -> None:
        """Turn to the penalty's strength, at these coordinates and free intercept."""
        layout, kept = self._layout, self._x is not None and np.array_equal(x, self._x)
        if kept:
            gradient = self._w * by_row(-self._ridge, x)
            gradient[self._where] += self._residual
        self._ridge = np.zeros(len(self._scale))
        self._ridge[: len(x)] = penalty.strength * penalty.weights_of(np.arange(len(x)))
        self._ridge /= self._scale**2
        self._survey(self._loss.expand(layout, z)[1] if slope is None else slope.hessian)
        load = (self._curvatures[:-1] / self._ridge[:-1]).sum() / layout.height
        self.left = ascent_budget(self._size, layout.coordinate_total(load)[0])
        if not self.left:
            return
        if not kept:
            scale = by_row(self._scale[: len(x)], x)
            self._w, gradient = np.zeros((2, len(self._scale), *x.shape[1:]))
            self._w[: len(x)], self._r, self._z = x * scale, np.zeros(z.shape), z.copy()
            self._w[-1] += level - self._shifted()
            if slope is not None and slope.is_own:
                self._r[:], gradient[: len(x)] = slope.r, slope.gradient / scale
            arguments = layout.design.lines, self._loss, self._constant, self._r, self._z
            self._sweeps = DualSweeps(*arguments)
        self._set_ratio(FIRST_RATIO)
        #: The gradient that the dual point and the ridge leave, where it may not be zero.
        self._where: Array | slice = slice(None)
        self._residual, self._gaps, self._seen = self._w * by_row(self._ridge, x), [], math.inf
        if kept or slope is not None:
            # Along a path, this multiple of the last dual point leaves the weights as they are.
            steps = gradient * by_row(self._inverse, x)
            sums = layout.coordinate_total(np.vdot(steps, self._residual), np.vdot(steps, gradient))
            multiple = max(-sums[0] / (sums[1] or math.inf), 0.0)
            self._r *= multiple
            self._residual += multiple * gradient

    def _shifted(self) -> Any:
        """What the design's shifts take off every prediction."""
        shift = self._layout.design.shift
        return 0.0 if shift is None else shift @ self._w

    def _shuffled(self) -> Array:
        n, weight = self._layout.design.n_entries, self._loss.weight
        run = max(RUN_VALUES * self._size.n_samples // self._size.nnz, 1)
        starts = self._rng.permutation(np.arange(0, n, run))
        rows = ranges(starts, np.minimum(run, n - starts))
        return rows if weight is None else rows[weight[rows] > 0]

    def _survey(self, hessian: Hessian) -> None:
        """Estimate each column's curvature, and what an error of the intercept's slope costs."""
        layout, design, own = self._layout, self._layout.design, hessian.diagonal()
        assert own is not None
        weights = own if own.ndim == 1 else np.ascontiguousarray(own[:, : hessian.n_coupled].max(1))
        squares = combine_powers(design.lines, weights, 2, design.n_threads)
        total = layout.entry_sum(weights) * (self._constant**2 or 1) / WEAKER_INTERCEPT
        self._curvatures = np.append(layout.comm.sum(squares), total or 1.0)
        few = weights * (np.arange(len(weights)) % SAMPLED_ROWS == 0)
        sums = layout.comm.sum(combine_powers(design.lines, few, 1, design.n_threads))
        self._mean_norm = math.sqrt(sums**2 @ (1 / self._ridge[:-1])) / (layout.entry_sum(few) or 1)
        self._meter.passes += 1

    def _set_ratio(self, ratio: float) -> None:
        pulls = np.maximum(self._curvatures / ratio - self._ridge, 0)
        self._ratio, self._inverse = ratio, 1 / (self._ridge + pulls)
        self._heavy, self._pulls = pulls.nonzero()[0], by_row(pulls[pulls != 0], self._w)
        self._sweeps.set_inverse(self._inverse / (self._shares[0] or 1.0))

    def _sweep(self) -> tuple[float, float]:
        """The samples' share of the gap as they were met, and the pulls' share after the sweep."""
        layout, meter, w, heavy = self._layout, self._meter, self._w, self._heavy
        centre, sums, n_parts = w[heavy], np.zeros(2), len(self._shares)
        w[self._where] -= self._residual * by_row(self._inverse[self._where], w)
        work = (1 + REPEATS) * self._size.nnz * meter.breadth / layout.comm.size
        for rows in np.array_split(self._shuffled(), math.ceil(work / LONGEST_ROUND)):
            copies = w[None] if n_parts == 1 else np.array([w] * n_parts)
            sums += self._sweeps.sweep(rows, copies, REPEATS * (len(self._gaps) > 1))
            if self._shares[0] < 1:
                w[:] = layout.comm.sum(np.tensordot(self._shares, copies, 1))
            meter.add_rounds(1, n_parts * layout.comm.size)
        gap, n_steps = layout.comm.sum(sums)
        meter.passes += n_steps / layout.height
        meter.calls += 2
        self.left -= n_steps / layout.height
        self._where, self._residual = heavy, self._pulls * (centre - w[heavy])
        squares, ridge = (
            np.square(self._residual).reshape(len(heavy), w[0].size),
            self._ridge[heavy],
        )
        size = math.sqrt((1 / np.where(ridge, ridge, np.inf) @ squares).sum())
        size += self._mean_norm * math.sqrt(squares[ridge == 0].sum())
        return gap, layout.coordinate_total(size * size / 2)[0]

    def descend(self, objective: float, tol: float, budget: float) -> tuple[Array, Any]:
        """Sweep until the gap seems within `tol`. Returns the coordinates and a free intercept."""
        layout, meter, gaps, w = self._layout, self._meter, self._gaps, self._w
        end, met = meter.passes + max(budget, 0.5), False
        while not met and self.left > 0 and meter.passes < end:
            seen, of_pulls = self._sweep()
            # The first sweep has no earlier predictions to compare with.
            last, self._seen = self._seen, seen if gaps else math.inf
            of_samples = self._seen * (seen / last if seen < last < math.inf else 1)
            gaps.append(of_samples + of_pulls)
            if gaps[-1] <= ASCENT_AIM * tol * objective:
                penalty = layout.coordinate_total(np.vdot(w, w * by_row(self._ridge, w)) / 2)[0]
                objective = self._loss.total(layout, self._z) + penalty
                met = gaps[-1] <= ASCENT_AIM * tol * objective
            half = len(gaps) // 2
            if half >= LEAST_JUDGED and not LEAST_GAIN * min(gaps[half:]) < min(gaps[:half]):
                self.left = 0
            if half and len(gaps) % 2 and of_pulls > IMBALANCE * of_samples:
                self._set_ratio(2 * self._ratio)
            elif half and len(gaps) % 2 and of_samples > IMBALANCE * of_pulls:
                self._set_ratio(max(self._ratio / 2, LEAST_RATIO))
        n, level = layout.design.n_coordinates, layout.comm.make_same(w)[-1] + self._shifted()
        self._x = w[:n] / by_row(self._scale[:n], w)
        meter.method, meter.tau, meter.beta = "sdca", layout.height, None
        return self._x.copy(), level * layout.design.centred

    def dual_point(self) -> Array:
        """It meets the constraint of a free intercept."""
        return self._loss.expand(self._layout, self._z)[1].centred(self._r.copy())
