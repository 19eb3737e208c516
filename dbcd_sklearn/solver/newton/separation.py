"""Find unpenalised coefficients whose optimum is infinite.

That is so if some direction lowers the loss of some samples for ever and raises that of none.
Newton's steps from a fit either shrink, which shows that there is an optimum, or settle on such a
direction. Its signs are checked sample by sample, so a coefficient that is only large is not named.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy.linalg.lapack import dpotrs, dpstrf

from ..blas import one_blas_thread
from ..data.dataset import Dataset
from ..data.layouts import Layout
from ..data.many_outputs import ManyOutputsUnits
from ..data.size import LARGEST_GRAM
from ..data.units import Units
from ..objectives.losses import LOSSES, Loss
from ..objectives.risk_sets import Risks, RiskSets
from ..spec import CERTAIN, Array, Problem, State, pick

#: Newton's step moves a sample on an exponential flank by 1 or more. One below 1 leads to a dual
#: point inside the domain, and so proves that there is an optimum.
_SHORT_STEP = 0.5
#: A direction may move samples the wrong way by this share of its largest move, through rounding.
_ROUNDING = 1e-12
#: Below this share it is enough that those moves halve from one step to the next. They stay as
#: they are where a column's outlier only hides them.
_IMPURITY = 1e-7
#: A column takes part in a direction if it makes up this share of the largest move.
_PART = 1e-2
#: Scores start no further out than this, so that rounding leaves every sample some curvature.
#: That is a change of the offsets, on which the answer does not depend.
_FAR = 12.0
#: Each step goes 1 further out, and beyond `CERTAIN` there is nothing to see.
_MOST_STEPS = int(CERTAIN - _FAR)
#: A column depends on others if they explain all but this share of its curvature.
_DEPENDENT = 1e-13
_NONE = np.empty(0, dtype=np.intp)


class _Flanks:
    """The ways in which a sum over single scores can fall for ever. Methods are collective."""

    def __init__(self, layout: Layout, loss: Loss) -> None:
        self.layout, self.loss = layout, loss
        self.live = np.ones(len(loss.y), dtype=bool) if loss.weight is None else loss.weight > 0

    def _ends(self) -> Array:
        return np.asarray(self.loss.far_ends())

    def _mean(self, z: Array, rows: Array) -> float:
        return self.layout.entry_sum(z, rows * 1.0) / max(self.layout.total(rows.sum()), 1)

    def drawn_in(self, z: Array) -> Array:
        """The scores, with those that are far out brought back."""
        ends = self._ends()
        limits = self._mean(z, self.live & (ends == 0)) + ends * (_FAR / CERTAIN)
        return np.where(ends * (z - limits) > 0, limits, z)

    def moves(self, change: Array) -> tuple[Array, Array]:
        """How far this rank's samples move along a flank, and how far they move the wrong way."""
        signs, change = np.sign(self._ends())[self.live], change[self.live]
        return np.abs(signs * change), np.where(signs == 0, np.abs(change), -signs * change)


class _ClassFlanks(_Flanks):
    """No class may gain on a sample's own."""

    def drawn_in(self, z: Array) -> Array:
        classes = z[:, : self.loss.parameter]
        np.maximum(classes, classes.max(axis=1, keepdims=True) - _FAR, out=classes)
        return z

    def moves(self, change: Array) -> tuple[Array, Array]:
        own = change[np.arange(len(change)), self.loss.y, None]
        gains = (change[:, : self.loss.parameter] - own)[self.live]
        return np.abs(gains), gains


class _RiskFlanks(_Flanks):
    """Nobody who is at risk may gain on an event."""

    def __init__(self, layout: Layout, loss: Loss) -> None:
        super().__init__(layout, loss)
        self._sets = RiskSets(layout, loss.y, loss.weight, efron=False)
        self.live = self._sets.weight > 0

    def drawn_in(self, z: Array) -> Array:
        # Only differences count, and these add up over the two sides.
        return np.clip(z - self._mean(z, self._sets.observed > 0), -_FAR / 2, _FAR / 2)

    def moves(self, change: Array) -> tuple[Array, Array]:
        top = self.layout.maximum(change[self.live].max(initial=-np.inf))
        return top - change[self.live], -Risks(self._sets, change).logs[self._sets.observed > 0]


_FLANKS = {
    "logistic": _Flanks,
    "tweedie": _Flanks,
    "multinomial": _ClassFlanks,
    "cox": _RiskFlanks,
}


def may_be_infinite(problem: Problem, strength: float) -> bool:
    """Whether the loss can fall for ever and some coefficient may have no penalty."""
    may_be_free = problem.penalty_weights is not None or not 0 < strength < math.inf
    return may_be_free and problem.loss in _FLANKS


def infinite_coefficients(
    data: Dataset, problem: Problem, strength: float, state: State, n_threads: int
) -> Array:
    """The features whose coefficients grow without bound, if `may_be_infinite`. Collective."""
    penalised = 0 < strength < math.inf
    ids = _free_columns(problem, penalised, state, data.n_features)
    if not len(ids):
        return _NONE
    is_free = problem.fit_intercept and not (penalised and problem.intercept_scaling is not None)
    centred = is_free or LOSSES[problem.loss].ignores_level
    plain = replace(
        problem,
        fit_intercept=centred,
        intercept_scaling=None,
        standardize=False,
        penalty_weights=None,
    )
    shard = data.by_samples()
    with one_blas_thread, np.errstate(all="ignore"):
        view = ManyOutputsUnits if problem.n_classes else Units
        units = view(data, shard, plain, n_threads)
        layout, weight = units.layout(), pick(problem.sample_weight, shard.samples)
        parameter = units.n_outputs if problem.n_classes else problem.loss_parameter
        loss = LOSSES[problem.loss](units.y, weight, parameter)
        flanks = _FLANKS[problem.loss](layout, loss)
        x, level = units.to_solver(state)
        if problem.fit_intercept and not centred:
            level = state.intercept
        z, offset = layout.apply(x) + level, pick(problem.offset, shard.samples)
        # Where the classes are wholly apart, the fit itself is such a direction.
        direction: Array | None = x[ids]
        size, impurity = _largest_move(flanks, layout.apply(x[ids], ids) + level * centred)
        if not (_SHORT_STEP <= size < math.inf and impurity <= _ROUNDING):
            direction, size = _follow_newton(flanks, ids, z if offset is None else z + offset)
        if direction is None:
            return _NONE
        moves = direction if direction.ndim == 1 else np.ptp(direction[:, : units.n_outputs], 1)
        counts, few = flanks.live * 1.0, len(ids) <= LARGEST_GRAM
        spreads = layout.gram(ids, counts).diagonal() if few else layout.squares(counts)[ids]
        parts = data.comm.collect(np.abs(moves) * np.sqrt(spreads) > _PART * size)[0]
    if problem.bounds is not None:
        ahead = np.where(moves > 0, problem.bounds[1, ids], problem.bounds[0, ids])
        if np.isfinite(ahead[parts]).any():
            return _NONE
    return ids[parts]


def _free_columns(problem: Problem, penalised: bool, state: State, n_features: int) -> Array:
    """The columns that neither a penalty nor a bound holds."""
    free, weights = np.ones(n_features, dtype=bool), problem.penalty_weights
    if weights is not None:
        free = weights == 0 if penalised else np.isfinite(weights)
        free = free if problem.groups is None else free[problem.groups]
    if problem.bounds is not None:
        lower, upper = problem.bounds
        free &= np.isinf(upper - lower) & (lower < state.coef) & (state.coef < upper)
    return np.flatnonzero(free)


def _largest_move(flanks: _Flanks, change: Array) -> tuple[float, float]:
    """The largest move along a flank, and the largest in the wrong way as a share of that."""
    own = np.array([moves.max(initial=0) for moves in flanks.moves(change)])
    size, wrong = flanks.layout.comm.max(np.nan_to_num(own, nan=np.inf)).tolist()
    return size, wrong / (size or math.inf)


def _follow_newton(flanks: _Flanks, ids: Array, z: Array) -> tuple[Array | None, float]:
    """An endless direction in these columns and its largest move, if Newton's steps find one."""
    layout, loss = flanks.layout, flanks.loss
    if len(ids) * ((loss.parameter or 1) if z.ndim == 2 else 1) > LARGEST_GRAM:
        return None, 0.0
    z, impurity = flanks.drawn_in(z), math.inf
    for _ in range(_MOST_STEPS):
        r, hessian = loss.expand(layout, z)
        level = hessian.intercept_step(layout.output_sums(r)) if layout.design.centred else 0.0
        slopes = hessian.stacked(layout.adjoint(hessian.centred(r), ids))
        step = layout.comm.agree(hessian.unstacked(_solve(hessian.gram(ids), -slopes)))
        change = layout.apply(step, ids)
        change += hessian.intercept_for(change) + level
        last, (size, impurity) = impurity, _largest_move(flanks, change)
        if not _SHORT_STEP <= size < math.inf:
            break
        if impurity <= _ROUNDING or 2 * impurity <= last <= _IMPURITY:
            return step, size
        length, before = 1.0, loss.total(layout, z)
        # The quadratic model can be trusted for a short step.
        while length * size > _SHORT_STEP and layout.maximum(
            not loss.total(layout, z, change, length) <= before
        ):
            length /= 2
        z = z + length * change
    return None, 0.0


def _solve(gram: Array, values: Array) -> Array:
    """A solution of a semidefinite system, which is zero in the dependent columns."""
    solution, used = np.zeros(len(values)), np.flatnonzero(gram.diagonal() > 0)
    if len(used):
        norms = np.sqrt(gram.diagonal()[used])
        scaled = gram[np.ix_(used, used)] / norms / norms[:, None]
        factor, order, rank, _ = dpstrf(scaled, tol=_DEPENDENT)
        if len(kept := order[:rank] - 1):
            right = values[used[kept]] / norms[kept]
            solution[used[kept]] = dpotrs(factor[:rank, :rank], right)[0] / norms[kept]
    return solution
