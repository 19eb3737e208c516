"""Wide data under a ridge, reduced once to a factor of its samples' Gram matrix.

A ridge keeps the coefficients in the span of the rows of `A`. If `A A' = L L'`, the model on `L`
has the same predictions and penalty, and no more features than samples. Every loss, method,
strength and fold can use it. Forming `A A'` loses digits, so the result is checked on `A` itself.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import get_lapack_funcs, solve_triangular

from ...distributed.communicator import Communicator
from ..costs import reduction_cost
from ..meter import Meter
from ..rounding import require_finite
from ..spec import Array, Problem, Settings, State, pick
from ..squares import factorise, summed_panel
from .dataset import Dataset
from .layouts import Layout, Rows, Spread
from .many_outputs import padded
from .units import Units

#: A sample depends on others if they explain all but this many roundings of its squared norm.
_ROUNDINGS = 30
#: Float32 will do if every other sample keeps this share of it.
_CLEAR_PIVOT = 1e-4


def kernel_of(layout: Layout, sizes: Array, single: bool) -> Array:
    """`A A'` for the rows of all ranks."""
    design, n, stored = layout.design, layout.height, layout.design.matrix.n_columns
    ids = np.arange(design.n_coordinates)
    if layout.comm.size > 1:
        # With a spread of their own, the moved columns are not kept.
        layout = Rows(design, layout.comm, Spread(design.matrix, layout.comm, design.n_threads))
        local = layout.local_columns(ids, np.arange(len(ids) + 1), sizes[ids], True)
        design, ids = local.layout.design, local.ids
    factors = np.ones(len(ids)) if design.scale is None else design.scale**2
    offset = np.zeros(len(ids)) if design.offset is None else design.offset
    shift = np.zeros(len(ids)) if design.shift is None else design.shift[: len(ids)]
    near, rows = factors * (shift == 0), np.arange(n)
    # The constant feature stores nothing, so its line is not read.
    arguments = rows, 0, None, near * (ids < stored), offset, design.n_threads, single
    panel = design.matrix.transposed().gram_panel(*arguments)
    panel[-1, -1], far = near @ offset**2, shift.nonzero()[0]
    # Columns with a large mean would round the others away, so they are shifted first.
    for start in range(0, len(far), n):
        some = far[start : start + n]
        cells = (design.matrix.cells(rows, some) - shift[some] + offset[some]) * factors[
            some
        ] ** 0.5
        panel[:n, :n] += cells @ cells.T
    kernel = summed_panel(panel, layout.comm, np.float32 if single else np.float64)[:n, :n]
    if panel[-1].any():
        kernel += panel[-1, :n]
        kernel += (panel[-1, :n] + panel[-1, -1])[:, None]
    return kernel


def _factor(
    kernel: Array, norms: Array, dtype: type, comm: Communicator
) -> tuple[Array, Array, int]:
    """The factor of the kernel at a unit diagonal, the order of its rows, and its rank."""

    def scaled() -> Array:
        result: Array = np.divide(kernel, norms, out=np.empty(kernel.shape, dtype))
        result /= norms.astype(dtype)[:, None]
        return result

    # Pivots take twice as long, and ranks cannot share them.
    factor, order, rank = scaled().T, np.arange(len(norms)), len(norms)
    if not comm.agree(factorise(factor.T, comm) and factor.diagonal().min() ** 2 > _CLEAR_PIVOT):
        del factor
        pstrf, least = get_lapack_funcs("pstrf", dtype=dtype), _ROUNDINGS * np.finfo(dtype).eps
        factor, order, rank, _ = pstrf(scaled().T, least, lower=True, overwrite_a=True)
        order, rank = comm.agree((order - 1, max(rank, 1)))
    return comm.agree(factor)[:, :rank], order, rank


class Reduction:
    """The factor for the columns of one problem. Its methods are collective."""

    def __init__(
        self, data: Dataset, problem: Problem, n_threads: int, single: bool, meter: Meter
    ) -> None:
        self._units = Units(data, data.by_samples(), problem, n_threads, ridge_as_scale=True)
        self._whole, self._layout, comm = data, self._units.layout(), data.comm
        for dtype in (np.float32, np.float64)[not single :]:
            kernel = kernel_of(self._layout, self._units.statistics.sizes, dtype == np.float32)
            meter.add_factorisation(reduction_cost(data.size, dtype == np.float32))
            meter.add_sum()
            squares = kernel.diagonal().copy()
            if dtype == np.float32 and not 1e-20 < squares.max() < 1e30:
                continue
            require_finite(squares.sum())
            self._norms = np.sqrt(np.where(squares > 0, squares, 1.0))
            factor, order, rank = _factor(kernel, self._norms, dtype, comm)
            del kernel
            if factor[rank - 1, rank - 1] ** 2 > _CLEAR_PIVOT:
                break
        factor = np.tril(factor)
        factor *= self._norms[order, None].astype(dtype)
        #: The samples whose rows span all others, and their rows of `L`.
        self._pivots, self._triangle = order[:rank], factor[:rank]
        if not factor[0, 0]:  # All of X is zero.
            self._triangle = np.ones((1, 1))
        first = sum(comm.collect(self._layout.design.n_entries)[: comm.rank])
        self._own = slice(first, first + self._layout.design.n_entries)
        self.data = Dataset(factor[np.argsort(order)[self._own]], comm, "samples", n_threads)
        self.data.size = self.data.size._replace(shard_bytes=data.size.shard_bytes)

    def problem(self, problem: Problem) -> Problem:
        """The same problem on `data`. A penalised intercept is part of the factor."""
        samples = self._units.shard.samples
        names = "y", "sample_weight", "holdout_weight", "typical_weight", "offset"
        by_row: dict[str, Any] = {name: pick(getattr(problem, name), samples) for name in names}
        return replace(
            problem,
            **by_row,
            fit_intercept=self._units.intercept.free,
            intercept_scaling=None,
            standardize=False,
            moment_weight=None,
            penalty_weights=None,
        )

    def reduce(self, state: State) -> State:
        """The point that predicts the same for the samples, with the least penalty."""
        pairs = zip(np.atleast_2d(state.coef), np.atleast_1d(state.intercept), strict=False)
        xs, levels = zip(*(self._units.to_solver(State(*pair)) for pair in pairs), strict=True)
        images = np.array([self._layout.comm.concatenate(self._layout.apply(x)) for x in xs])
        coef = self._solve(images[:, self._pivots].T, "N").T
        dual = pick(state.dual, self._units.shard.samples)
        return (
            State(coef, np.array(levels), dual)
            if state.coef.ndim == 2
            else State(coef[0], levels[0], dual)
        )

    def restore(self, state: State) -> State:
        """Undo `reduce`."""
        alphas = np.zeros((self._layout.height, *state.coef.shape[:-1]))
        alphas[self._pivots] = self._solve(state.coef.T, "T")
        dual = None if state.dual is None else self._whole.as_passed(state.dual)
        if state.coef.ndim == 1:
            x = self._layout.adjoint(alphas[self._own])
            return self._units.to_user(x, state.intercept)._replace(dual=dual)
        xs = self._layout.adjoint(padded(alphas[self._own])).T
        states = [self._units.to_user(*pair) for pair in zip(xs, state.intercept, strict=False)]
        return State(*(np.array([each[part] for each in states]) for part in (0, 1)))

    def _solve(self, values: Array, trans: str) -> Array:
        size = np.abs(values).max(initial=0) or 1.0
        scaled = (values / size).astype(self._triangle.dtype)
        solved = solve_triangular(self._triangle, scaled, trans, True, check_finite=False)
        return self._layout.comm.agree(np.ascontiguousarray(solved, np.float64) * size)


def reduction_of(
    data: Dataset, problem: Problem, settings: Settings, single: bool, meter: Meter
) -> Reduction:
    """Problems on the same columns share one. Those that standardize have columns of their own."""
    make = partial(Reduction, data, problem, settings.n_threads, single, meter)
    weights = None if problem.penalty_weights is None else problem.penalty_weights.tobytes()
    key = problem.fit_intercept, problem.intercept_scaling, weights, single
    return make() if problem.standardize else data.kept(key, make)
