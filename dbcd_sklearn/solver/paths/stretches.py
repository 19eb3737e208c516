"""A least-squares path over many features, solved in stretches on the few that each may need.

A solution on some columns, with its gap, is one of the whole problem if no other column wants to
leave zero. A read of X shows that for a stretch's last solution. The residuals before it lie
nearly in the plane of the two ends, which bounds their gradients without a read. So unlike a
working set, which a check may correct after each step, a stretch ranks the columns by that bound.

Without stretches, a Lasso's path on 181 x 12,533 gene expressions takes 2.6 times as long.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...kernels.storage import passes
from .. import driver
from ..blas import one_blas_thread
from ..data.dataset import Dataset
from ..data.size import Size
from ..data.units import Units
from ..objectives.penalty import penalty_of
from ..routes import stretches_pay
from ..spec import Array, Observer, Problem, Progress, Settings, Solution, State, pick
from .shared_gram import is_plain, share_gram
from .unpenalised import free_columns, orthonormal_basis

#: One stretch covers at most this many.
LONGEST_STRETCH = 32
#: A stretch has this many dense columns, beside its multiple of the support.
DENSE_STRETCH = 100
#: It has this many sparse ones.
SPARSE_STRETCH = 10_000
#: That multiple of the support is this.
STRETCH_SUPPORTS = 2
#: A stretch holds at most this share of all columns, and this share of their values.
STRETCH_SHARE, STRETCH_VALUES = 0.2, 0.7
#: Its last strength is at least this share of the top score among the columns left out.
STRETCH_REACH = 0.8
#: Its residuals are expected to leave their plane by this share of what the last ones did.
STRAY = 0.5
#: What rounding may add to a residual, over the norms of the predictions and the targets.
_DOUBT = 1e-10
#: Added to a sum of squares, this covers the products that underflow.
_UNDERFLOW = 1e-290


def stretch_columns(size: Size, n_support: int, n_failures: int) -> int:
    """None if too many. The count doubles with each stretch in a row that solved nothing."""
    least = SPARSE_STRETCH if size.sparse else DENSE_STRETCH
    count = int(least + STRETCH_SUPPORTS * n_support) << n_failures
    return count if count <= STRETCH_SHARE * size.n_features else 0


def longest_stretch(size: Size) -> int:
    """Its residuals take at most a quarter of the room of X."""
    return min(LONGEST_STRETCH, size.nnz // (4 * size.n_samples))


class _Point(NamedTuple):
    """A model whose gradient has been read from X."""

    #: Its strength's place in the path, and the score up to which a column stays at zero there.
    place: int
    level: float
    coef: Array
    residual: Array
    scores: Array


def takes_stretches(data: Dataset, problem: Problem, settings: Settings, n_strengths: int) -> bool:
    sparse = problem.l1_ratio > 0
    if not (sparse and is_plain(problem) and stretches_pay(data, settings, n_strengths)):
        return False
    # A basis of the unpenalised columns is dense, and one process spares it a quarter of X.
    n_free = len(free_columns(problem))
    room = data.size.nnz / 4 * (data.comm.size == 1)
    return n_free * data.n_samples <= room and stretch_columns(data.size, n_free, 0) > 0


def solve_path(
    fallback: Callable[..., Iterator[Solution]],
    data: Dataset,
    problem: Problem,
    strengths: Sequence[float],
    settings: Settings,
    start: State | None = None,
    observer: Observer | None = None,
) -> Iterator[Solution]:
    """Do as `fallback`, which takes over once stretches need many columns.

    Until then the observer sees only the last check of each strength, and cannot stop it.
    """
    with one_blas_thread, np.errstate(all="ignore"):
        path = _Path(data, problem, np.array(strengths), settings, start)
    while not path.over:
        with one_blas_thread, np.errstate(all="ignore"):
            ids, solutions = path.next_stretch()
        for solution in solutions:
            start = State(np.zeros(data.n_features), solution.state.intercept)
            start.coef[ids] = solution.state.coef
            if observer is not None:
                observer(Progress(solution.history[-1], solution.threshold, partial(State, *start)))
            yield replace(solution, state=start)
    yield from fallback(data, problem, strengths[path.n_done :], settings, start, observer)


class _Path:
    """Residuals are multiplied by the roots of the sample weights, so their metric is plain.

    They cover this rank's rows. Methods are collective.
    """

    def __init__(
        self,
        data: Dataset,
        problem: Problem,
        alphas: Array,
        settings: Settings,
        start: State | None,
    ) -> None:
        self._data, self._problem, self._alphas, self._settings = data, problem, alphas, settings
        units = Units(data, data.by_samples(), problem, settings.n_threads)
        self._layout = layout = units.layout()
        self._design, self._shift, self._sum = layout.design, units.intercept.shift, data.comm.sum
        self._sizes, self._agree = units.statistics.sizes, data.comm.agree
        weight = problem.sample_weight
        self._weight = weight = np.ones(len(problem.y)) if weight is None else weight
        self._roots, self._mass = np.sqrt(weight), layout.entry_sum(weight)
        self._y = problem.y - (units.statistics.typical(problem.y) if problem.fit_intercept else 0)
        self._levels = alphas * (self._mass * problem.l1_ratio)
        self._levels = self._levels[self._levels > 0]
        self._penalty = penalty_of(problem, slice(None), data.n_features)
        squares = layout.squares(weight)
        if problem.fit_intercept:
            squares -= (1 - _DOUBT) * layout.adjoint(weight) ** 2 / self._mass
        #: The most that each column's score changes when the residual moves by one.
        self._norms = self._penalty.scores(-np.sqrt(squares + _UNDERFLOW))
        #: The passes that no solution has answered for yet.
        self._passes = 1.0 + problem.fit_intercept
        self.n_done, self._n_failures, self._stray = 0, 0, 0.0
        self._free = free_columns(problem)
        self._basis = self._free_basis()
        coef = np.zeros(data.n_features) if start is None else start.coef
        ids = np.flatnonzero(coef)
        self._here = self._read(-1, ids, coef[ids], self._residuals(ids, [coef[ids]])[0][0])
        self.over = not (len(self._levels) and np.isfinite(self._norms.sum() + self._here.level))
        self.over |= self._basis is None

    def _free_basis(self) -> Array | None:
        """Orthonormal rows that span the unpenalised columns, or None if those are dependent."""
        if not len(self._free):
            return np.empty((0, len(self._y)))
        n_threads, shift = self._settings.n_threads, pick(self._shift, self._free)
        columns = self._design.matrix.columns(self._free, n_threads)
        units = np.eye(len(self._free))
        rows = np.array([passes.combine(columns, unit, n_threads, shift) for unit in units])
        sizes = np.sqrt(rows**2 @ self._weight)
        if self._problem.fit_intercept:
            rows -= (rows @ self._weight / self._mass)[:, None]
        return orthonormal_basis(rows * self._roots, sizes)

    def _residuals(self, ids: Array, coefs: Sequence[Array]) -> tuple[Array, float, list]:
        """A row for each model, their doubt, and their errors on the held-out rows."""
        n_threads, held_out = self._settings.n_threads, self._problem.holdout_weight
        columns, shift = self._design.matrix.columns(ids, n_threads), pick(self._shift, ids)
        rows = np.array([passes.combine(columns, coef, n_threads, shift) for coef in coefs])
        squares = np.einsum("ij,ij,j->i", rows, rows, self._weight)
        rows -= self._y
        sums = self._sum(np.r_[squares, rows @ self._weight, self._y**2 @ self._weight])
        sizes = sums[: len(rows)].max(), sums[-1]
        if self._problem.fit_intercept:
            rows -= (sums[len(rows) : -1] / self._mass)[:, None]
        errors = [None] * len(rows)
        if held_out is not None:
            sums = self._sum(np.append(rows**2 @ held_out, held_out.sum()))
            errors = (sums[:-1] / (sums[-1] or math.nan)).tolist()
        rows *= self._roots
        if self._basis is not None and len(self._basis):
            # The gap's dual point is the part of the residual that these columns leave.
            rows -= rows @ self._basis.T @ self._basis
        return rows, _DOUBT * float(np.sqrt(sizes).sum()), errors

    def _read(self, place: int, ids: Array, coef: Array, residual: Array) -> _Point:
        scores = self._penalty.scores(self._layout.adjoint(residual * self._roots))
        self._passes += 1
        whole = np.zeros(len(scores))
        whole[ids] = coef
        level = self._levels[place] if place >= 0 else scores.max() or 1.0
        return _Point(place, float(level), whole, residual, scores)

    def _choose(self) -> tuple[Array, int] | None:
        """The columns of the next stretch and its length, if they are few enough to pay."""
        here, size = self._here, self._data.size
        support = np.union1d(np.flatnonzero(here.coef != 0), self._free)
        count = stretch_columns(size, len(support), self._n_failures)
        if not count:
            return None
        risks = here.scores + self._stray * here.level * self._norms
        risks[support] = math.inf
        edge = np.partition(risks, -count - 1)[-count - 1]
        within = int(np.count_nonzero(self._levels[self.n_done :] >= STRETCH_REACH * edge))
        ids = np.flatnonzero(risks > edge)
        few = 0 < self._sizes[ids].sum() <= STRETCH_VALUES * size.nnz
        return (ids, max(min(within, longest_stretch(size)), 1)) if few else None

    def _solve(self, ids: Array, length: int) -> list[Solution]:
        """The leading solutions that converge on these columns, with work counted as on X."""
        data, problem = self._data.of_columns(ids, int(self._sizes[ids].sum())), self._problem
        weights = pick(problem.penalty_weights, ids)
        share = data.size.pass_size / self._data.size.pass_size
        problem = replace(problem, penalty_weights=weights, holdout_weight=None)
        settings = replace(self._settings, max_iter=int(self._settings.max_iter / share))
        shared = share_gram(data, problem, settings, length, problem.y, ())
        solve = (
            partial(driver.solve_path, data)
            if shared is None
            else partial(shared.solve_path, None, 0)
        )
        alphas, solutions = self._alphas[self.n_done : self.n_done + length].tolist(), []
        for solution in solve(problem, alphas, settings, State(self._here.coef[ids], 0.0)):
            if solution.status != "converged" or math.isnan(solution.gap):
                break
            solutions.append(solution)
        return [_recounted(solution, share) for solution in solutions]

    def next_stretch(self) -> tuple[Array, list[Solution]]:
        """Some columns, and the next solutions on them. There may be none."""
        chosen = self._agree(self._choose())
        solutions = [] if chosen is None else self._solve(*chosen)
        if chosen is None or not solutions:
            self.over = True
            return np.arange(0), []
        ids, coefs = chosen[0], [solution.state.coef for solution in solutions]
        residuals, doubt, errors = self._residuals(ids, coefs)
        n_valid = self._verify(ids, coefs, residuals, doubt)
        self.n_done, self._n_failures = (
            self.n_done + n_valid,
            0 if n_valid else self._n_failures + 1,
        )
        self.over = self.n_done == len(self._levels)
        if n_valid:
            solutions[0], self._passes = _recounted(solutions[0], 1.0, self._passes), 0.0
        pairs = zip(solutions[:n_valid], errors, strict=False)
        return ids, [replace(solution, holdout_error=error) for solution, error in pairs]

    def _verify(self, ids: Array, coefs: Sequence[Array], residuals: Array, doubt: float) -> int:
        """Count the leading solutions that hold for all columns, by bisection where bounds fail."""
        first, n_valid = self.n_done, 0
        ahead: list[_Point] = []
        while n_valid < len(coefs):
            if not ahead:
                ahead.append(self._read(first + len(coefs) - 1, ids, coefs[-1], residuals[-1]))
            end = ahead[-1]
            last = end.place - first
            if self._agree(self._holds(ids, end, residuals[n_valid : last + 1], doubt)):
                self._here, n_valid = ahead.pop(), last + 1
            elif last == n_valid:
                self._here = end
                break
            else:
                middle = (n_valid + last - 1) // 2
                ahead.append(self._read(first + middle, ids, coefs[middle], residuals[middle]))
        return n_valid

    def _holds(self, ids: Array, end: _Point, residuals: Array, doubt: float) -> bool:
        """Whether bounds keep all other columns at zero for these residuals, the last `end`'s."""
        here, levels = self._here, self._levels[end.place + 1 - len(residuals) : end.place + 1]
        scores, stray = end.scores / end.level, doubt / end.level
        if len(residuals) > 1:
            ends = np.array([here.residual / here.level, end.residual / end.level])
            residuals = residuals[:-1] / levels[:-1, None]
            inner, along = np.hsplit(self._sum(np.hstack([ends @ ends.T, ends @ residuals.T])), [2])
            inner += (1e-12 * inner.trace() + 1e-300) * np.eye(2)
            shares = self._agree(np.maximum(np.linalg.solve(inner, along).T, 0))
            residuals -= shares @ ends
            stray += math.sqrt(self._sum(np.einsum("ij,ij->i", residuals, residuals)).max())
            np.maximum(scores, here.scores / here.level, out=scores)
            scores *= max(shares.sum(axis=1).max(), 1.0)
            self._stray = STRAY * stray
        scores += stray * self._norms
        scores[ids] = 0
        return bool(scores.max() <= 1)


def _recounted(solution: Solution, share: float, earlier: float = 0.0) -> Solution:
    """With each pass counted as a `share` of one, after so many `earlier` ones."""
    history = [step._replace(passes=share * step.passes + earlier) for step in solution.history]
    return replace(solution, history=history, n_iter=math.ceil(share * solution.n_iter))
