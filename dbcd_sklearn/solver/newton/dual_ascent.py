"""Stochastic dual coordinate ascent for a smooth loss under a ridge (Shalev-Shwartz and Zhang).

A sweep reads X once, and on most data gains as much as several Newton iterations. It is slow only
where a column is heavy, which is to say that its curvature is far above its ridge. So such columns,
and a free intercept, are also pulled towards where the last sweep left them. That is the proximal
point method, and the pull is what the dual point lacks to balance the ridge.

Threads sweep their rows apart and then take the mean (Ma and others, ICML 2015). Without this
method, a GLM on text takes two to seven times as long.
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
from ..quadratic.goal import AIM
from ..routes import ascent_budget
from ..spec import Array, by_row, ranges

#: A column's pull is at first its curvature over this ratio, and never over less than the second.
FIRST_RATIO, LEAST_RATIO = 24.0, 6.0
#: The ratio is doubled or halved when the pulls' share of the gap is off the samples' by this.
IMBALANCE = 4
#: An intercept's pull is this many times weaker, since its error shows in every column.
WEAKER_INTERCEPT = 8
#: Rows are shuffled in runs of this many values, which memory delivers at its full rate.
RUN_VALUES = 1024
#: From the third sweep on, samples with more than the mean gap get this many more steps. Where the
#: classes are nearly separable that halves the time.
REPEATS = 2
#: Eight threads take up to four times the sweeps of one, so more than this many do not pay.
MOST_THREADS = 4
#: The sweeps have stalled if their latter half, of at least the second number, gains less.
LEAST_GAIN, LEAST_JUDGED = 1.7, 8


class DualAscent:
    """For one process. The weights are those of X as stored, and then the constant feature's."""

    def __init__(self, layout: Layout, size: Size, loss: Loss, meter: Meter) -> None:
        self._layout, self._size, self._loss, self._meter = layout, size, loss, meter
        self._design = design = layout.design
        self._constant = float(design.centred if design.offset is None else design.offset[-1])
        # People expect a GLM to repeat without a seed, as scikit-learn's does.
        self._scale, self._rng = np.ones(size.n_features + 1), np.random.default_rng(0)
        self._scale[: design.n_coordinates] = 1.0 if design.scale is None else design.scale
        # A thread's copy of the weights must cost less than its part of a sweep.
        most = min(MOST_THREADS, design.n_threads, size.nnz // size.n_features // 2)
        self._n_parts = parts_for(size.nnz, max(most, 1))
        #: The passes that are left.
        self.left = 0.0

    @staticmethod
    def applies(layout: Layout, loss: Loss, penalty: Penalty) -> bool:
        design = layout.design
        plain = design.matrix.by_rows and (design.offset is None or not design.offset[:-1].any())
        plain = plain and (design.scale is None or bool(design.scale.all()))
        return plain and loss.name in LOSSES and not len(penalty.unpenalised())

    def begin(self, x: Array, level: Any, z: Array, slope: Slope | None, penalty: Penalty) -> None:
        """Start at these coordinates and free intercept. Without a `slope`, they must be zero."""
        self._ridge: Array = np.zeros(len(self._scale))
        self._ridge[: len(x)] = penalty.strength * penalty.weights_of(np.arange(len(x)))
        self._ridge /= self._scale**2
        self._survey(self._loss.expand(self._layout, z)[1] if slope is None else slope.hessian)
        self.left = ascent_budget(self._size, (self._curvatures / self._ridge)[:-1].sum() / len(z))
        if not self.left:
            return
        scale, self._w = (
            by_row(self._scale[: len(x)], x),
            np.zeros((len(self._scale), *x.shape[1:])),
        )
        self._w[: len(x)], self._r, self._z = x * scale, np.zeros(z.shape), z.copy()
        self._w[-1] += level - self._shifted()
        self._sweeps = DualSweeps(self._design.lines, self._loss, self._constant, self._r, self._z)
        self._set_ratio(FIRST_RATIO)
        #: The gradient that the dual point and the ridge leave, at the places where it is not zero.
        self._residual: Array = self._w * by_row(self._ridge, x)
        self._where: Array | slice = slice(None)
        self._gaps, self._seen = list[float](), math.inf
        if slope is not None and slope.is_own:
            # From another strength's solution, this multiple of its slopes moves no weight.
            gradient, residual = slope.gradient / scale, self._residual[: len(x)]
            steps = gradient * by_row(self._inverse[: len(x)], x)
            multiple = max(float(-np.vdot(steps, residual) / (np.vdot(steps, gradient) or 1)), 0)
            self._r += multiple * slope.r
            residual += multiple * gradient

    def _shifted(self) -> Any:
        """What the design's shifts take off every prediction."""
        return 0.0 if self._design.shift is None else self._design.shift @ self._w

    def _survey(self, hessian: Hessian) -> None:
        """Find each column's curvature, and what an error of the intercept's slope costs."""
        design, own = self._design, hessian.diagonal()
        assert own is not None
        weights = own if own.ndim == 1 else own.max(axis=1)
        of_intercept = weights.sum() * (self._constant**2 or 1) / WEAKER_INTERCEPT
        squares = combine_powers(design.lines, weights, 2, design.n_threads)
        self._curvatures = np.append(squares, of_intercept or 1.0)
        # A sixteenth of the rows gives the means well enough.
        few = weights * (np.arange(len(weights)) % 16 == 0)
        means = combine_powers(design.lines, few, 1, design.n_threads) / (few.sum() or 1.0)
        self._mean_norm = math.sqrt(means**2 @ (1 / self._ridge[:-1]))
        self._meter.passes += 1

    def _set_ratio(self, ratio: float) -> None:
        pulls = np.maximum(self._curvatures / ratio - self._ridge, 0)
        self._ratio, self._inverse = ratio, 1 / (self._ridge + pulls)
        self._heavy, self._pulls = pulls.nonzero()[0], by_row(pulls[pulls != 0], self._w)
        self._sweeps.set_inverse(self._inverse * self._n_parts)

    def _sweep(self) -> tuple[float, float]:
        """The samples' share of the gap as they were met, and the pulls' share after the sweep."""
        meter, w, heavy, (n, _, nnz) = self._meter, self._w, self._heavy, self._size[:3]
        centre, sums, run = w[heavy], np.zeros(2), max(RUN_VALUES * n // nnz, 1)
        w[self._where] -= self._residual * by_row(self._inverse[self._where], w)
        starts = self._rng.permutation(np.arange(0, n, run))
        order, weight = ranges(starts, np.minimum(run, n - starts)), self._loss.weight
        order = order if weight is None else order[weight[order] > 0]
        for rows in np.array_split(order, math.ceil(REPEATS * nnz * meter.breadth / LONGEST_ROUND)):
            copies = w[None] if self._n_parts == 1 else np.array([w] * self._n_parts)
            sums += self._sweeps.sweep(rows, copies, REPEATS * (len(self._gaps) > 1))
            if self._n_parts > 1:
                copies.mean(axis=0, out=w)
            meter.add_rounds(1, self._n_parts)
        meter.passes, self.left = meter.passes + sums[1] / n, self.left - sums[1] / n
        meter.calls += 2
        self._where, self._residual = heavy, self._pulls * (centre - w[heavy])
        squares, ridge = np.square(self._residual), self._ridge[heavy]
        size = np.sqrt((1 / np.where(ridge, ridge, np.inf) @ squares).sum())
        size += self._mean_norm * np.sqrt(squares[ridge == 0].sum())
        return sums[0], size * size / 2

    def descend(self, objective: float, tol: float, budget: float) -> tuple[Array, Any]:
        """Sweep until the gap seems within `tol`. Returns the coordinates and a free intercept."""
        meter, gaps, w = self._meter, self._gaps, self._w
        end, met = meter.passes + budget, False
        while not met and self.left > 0:
            seen, of_pulls = self._sweep()
            # The first sweep has no earlier predictions to compare with.
            last, self._seen = self._seen, seen if gaps else math.inf
            of_samples = self._seen * (seen / last if seen < last < math.inf else 1)
            gaps.append(of_samples + of_pulls)
            if gaps[-1] <= AIM * tol * objective:
                penalty = np.vdot(w, w * by_row(self._ridge, w)) / 2
                objective = self._loss.total(self._layout, self._z) + penalty
            met, half = gaps[-1] <= AIM * tol * objective or meter.passes >= end, len(gaps) // 2
            if half >= LEAST_JUDGED and not LEAST_GAIN * min(gaps[half:]) < min(gaps[:half]):
                self.left = 0
            if half and len(gaps) % 2 and of_pulls > IMBALANCE * of_samples:
                self._set_ratio(2 * self._ratio)
            elif half and len(gaps) % 2 and of_samples > IMBALANCE * of_pulls:
                self._set_ratio(max(self._ratio / 2, LEAST_RATIO))
        x = (w / by_row(self._scale, w))[: self._design.n_coordinates]
        meter.method, meter.tau, meter.beta = "sdca", self._size.n_samples, None
        return x, (w[-1] + self._shifted()) * self._design.centred

    def dual_point(self) -> Array:
        """It meets the constraint of a free intercept."""
        return self._loss.expand(self._layout, self._z)[1].centred(self._r.copy())
