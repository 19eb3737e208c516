"""The units of a model with many outputs. Ranks hold rows.

Coefficients have a row for each feature, predictions a row for each sample, and both a column for
each output. So one read of X serves all outputs. Zero columns pad the width to a multiple of four.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..rounding import EPSILON, exact_dot, exact_sum
from ..spec import CERTAIN, Array, Problem, State, pick
from .dataset import Dataset, Shard
from .units import Units


def padded(values: Array, dtype: type = np.float64) -> Array:
    """A copy whose rows have a multiple of 32 bytes, as the kernels need."""
    lanes = 32 // np.dtype(dtype).itemsize
    result = np.zeros((*values.shape[:-1], -(-values.shape[-1] // lanes) * lanes), dtype)
    result[..., : values.shape[-1]] = values
    return result


class ManyOutputsUnits(Units):
    """The intercepts are free, or there are none."""

    _negligible = 0.0

    def __init__(self, data: Dataset, shard: Shard, problem: Problem, n_threads: int) -> None:
        super().__init__(data, shard, problem, n_threads)
        self._classes, self._comm = problem.n_classes is not None, data.comm
        weight, intercept = pick(problem.sample_weight, shard.samples), self.intercept
        weight = np.ones(len(self.y)) if weight is None else weight
        if problem.n_classes is None:
            #: The outputs that the solver sees.
            self._present = np.ones(self.y.shape[1], dtype=bool)
            self.y = padded(self.y)
        else:
            labels = self.y.astype(np.int64)
            totals = data.comm.sum(np.bincount(labels, weight, problem.n_classes).astype(float))
            # With a free intercept a class of no weight has no optimum, and is left out.
            self._present = (totals > 0) | (not intercept.free)
            self.y = np.maximum(self._present.cumsum() - 1, 0)[labels]
        self.n_outputs = int(self._present.sum())
        self.shape = (-(-self.n_outputs // 4) * 4,)
        if intercept.free and not data.sparse:
            # Sweeps move the intercepts only between them, so they need centred columns.
            sums = shard.matrix.transposed_times(weight, n_threads, intercept.shift)
            sums = data.comm.sum(np.append(sums, weight.sum()))
            means = np.append(sums[:-1] / sums[-1], 0.0)
            intercept.shift = means if intercept.shift is None else intercept.shift + means

    def to_solver(self, state: State) -> tuple[Array, Any]:
        x = coef = padded(state.coef[self._present].T)
        if self.scale is not None:
            coef[self.scale == 0] = 0
            x = coef / np.where(self.scale > 0, self.scale, 1.0)[:, None]
        if not self.intercept.free:
            return x, 0.0
        level = padded(np.broadcast_to(state.intercept, self._present.shape)[self._present])
        shift = self.intercept.shift
        return x, level if shift is None else level + shift[:-1] @ coef

    def _coefficients(self, x: Array) -> Array:
        x = x[:, : self.n_outputs]
        return x if self.scale is None else x * self.scale[:, None]

    def _intercepts(self, x: Array, parts: tuple[Any, ...], negligible: float) -> Array:
        """Two rows: the user's intercepts, and what rounding adds to each."""
        terms = np.zeros((len(parts) + 1, *self.shape))
        for row, part in zip(terms, parts, strict=False):
            row += part
        terms, shift = terms[:, : self.n_outputs], self.intercept.shift
        used = np.arange(0) if shift is None else shift.nonzero()[0]
        shift = np.zeros(0) if shift is None else shift[used]
        coef = x[used, : self.n_outputs] * (1.0 if self.scale is None else self.scale[used, None])
        sums = terms.sum(axis=0) - shift @ coef
        # The softmax does not see a common term, so the classes' intercepts sum to zero.
        terms[-1] = -sums.mean() * self._classes
        if EPSILON * (np.abs(shift) @ np.abs(coef) + np.abs(terms).sum(axis=0)).max() < negligible:
            return self._comm.agree(np.array([sums + terms[-1], 0 * sums]))
        pairs = zip(terms.T.tolist(), coef.T, strict=True)
        exact = [exact_sum([*own, *exact_dot(shift, -column)]) for own, column in pairs]
        return self._comm.agree(np.array(exact).T.copy() * [[1], [-1]])

    def to_user(self, x: Array, *free_parts: Any) -> State:
        own = self._intercepts(x, free_parts, self._negligible)[0]
        coef = np.zeros((len(x), len(self._present)))
        coef[:, slice(None) if self._present.all() else self._present] = self._coefficients(x)
        intercepts = np.full(len(self._present), own.min() - CERTAIN)
        intercepts[self._present] = own
        return State(coef.T, intercepts)

    def intercept_error(self, x: Array, *free_parts: Any, negligible: float) -> Any:
        # `to_user` must round as this does. Sums that are not exact get a margin.
        self._negligible = max(negligible * 1e-5, 1e-12 * self._classes)
        errors = self._intercepts(x, free_parts, self._negligible)[1]
        return padded(errors) if errors.any() else None
