"""How far a point of a sparse model is from the optimum: its duality gap, or a gradient test."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..data.layouts import Layout
from ..meter import Meter
from ..rounding import SUM_ERROR
from ..spec import Array
from .bounded import BoundedNet
from .checks import RESOLVED, Check, Lag, certify
from .hessian import Hessian
from .losses import Loss
from .penalty import Penalty
from .projection import Dependence, Projection

#: A softmax's intercepts take at most this many Newton steps of their own at one point.
INTERCEPT_STEPS = 5
#: They stop at a step this short.
SETTLED_INTERCEPT = 0.05
#: A softmax's curvature at most grows by `e` over a step of this range, so a Newton step descends.
LONGEST_INTERCEPT_STEP = 1.0


class Slope(NamedTuple):
    """The loss to second order at a point, with a free intercept minimised out."""

    value: float
    #: The gradient in the predictions, and their Hessian.
    r: Array
    hessian: Hessian
    #: What the intercept has moved by, with `z`.
    intercept_move: Any
    #: Its further Newton step, which `r` has taken, and its slope before that.
    intercept_step: Any
    intercept_slope: Any
    gradient: Array
    scores: Array
    top_score: float
    #: Whether `r` is the loss's own gradient at the point, and not some other dual point.
    is_own: bool = False


class DualPoint(NamedTuple):
    """A gradient in the predictions that is orthogonal to some columns."""

    slope: Slope
    #: The coordinates of those columns, where `slope.gradient` is only rounding error.
    orthogonal: Array
    dependence: Dependence = Dependence.NONE


class CountedAdjoint:
    """Gives the gradient in the coordinates, and counts the pass that this takes."""

    def __init__(self, layout: Layout, meter: Meter) -> None:
        self._layout, self._meter = layout, meter
        #: If only some columns are read: those, and their share of X.
        self.scope: tuple[Array, float] | None = None

    def __call__(self, r: Array) -> Array:
        if self.scope is None:
            self._meter.passes += 1
            return self._layout.adjoint(r)
        (ids, share), gradient = self.scope, np.zeros(self._layout.design.n_coordinates)
        self._meter.passes += share
        gradient[ids] = self._layout.adjoint(r, ids)
        return gradient


class Certifier:
    """Measures points of `loss(z) + penalty(x)`, where `z` is the predictions of `x`."""

    def __init__(
        self, layout: Layout, loss: Loss, penalty: Penalty, null: Any, tol: float, meter: Meter
    ) -> None:
        """`null` is what the model without features predicts."""
        self._null = null
        self._layout, self._loss, self._penalty = layout, loss, penalty
        self._tol, self._meter = tol, meter
        self._adjoint = CountedAdjoint(layout, meter)
        self._projection = Projection(layout, meter, loss.quadratic, self._adjoint)
        self._projected: tuple[Array, DualPoint] | None = None
        #: Whether the rounding errors of `z` took much of the last check's threshold.
        self.drifted = False
        self._last_dependence = Dependence.NONE

    def restart(self) -> None:
        """To be called when the penalty's strength has changed."""
        self._lag = Lag()
        self._dependence: Dependence | None = None

    def fix_dependence(self) -> None:
        """Hold later checks to what the last one found of the unpenalised columns' dependence.

        Curvatures that spread over many orders make a near dependence look like an exact one.
        """
        self._dependence = self._last_dependence

    @contextmanager
    def within(self, ids: Array, share: float) -> Iterator[None]:
        """Measure the problem in which all other columns are zero. These are a `share` of X."""
        self._adjoint.scope = ids, share
        yield
        self._adjoint.scope = None
        self.restart()

    def widened(self, slope: Slope, x: Array, scope: Array) -> Slope | None:
        """A slope that was taken within `scope`, for all columns; or None, to take it afresh.

        Where the dual point needs a projection, that pass serves both. The gap rests on the
        projected gradient alone, and outside the scope the slope's own only steers.
        """
        free = self._penalty.coordinates(self._penalty.unpenalised())
        dual = (
            None if self._penalty.constrained or not len(free) else self._dual_point(slope, x, free)
        )
        if dual is None:
            return None
        gradient = dual.slope.gradient.copy()
        gradient[scope] = slope.gradient[scope]
        self._projected, (scores, top) = (gradient, dual), self._scored(gradient)
        return slope._replace(gradient=gradient, scores=scores, top_score=top)

    def loss_at(self, z: Array) -> float:
        return self._loss.total(self._layout, z)

    def null_predictions(self) -> Array:
        return np.full((self._layout.design.n_entries, *np.shape(self._null)), self._null)

    @cached_property
    def loss_at_zero(self) -> float:
        return self.loss_at(self.null_predictions())

    def penalty_at(self, x: Array, support: Array) -> float:
        penalty = self._penalty
        value = penalty.take(support).value(x[penalty.coordinates(support)]) if len(support) else 0
        return self._layout.coordinate_total(value)[0]

    def slope(
        self,
        z: Array,
        gradient: Array | None = None,
        value: float | None = None,
        deferred: bool = False,
    ) -> Slope:
        """Takes a pass, unless the gradient is known and a free intercept is at its best.

        A `deferred` slope lacks its gradient until `with_gradient`.

        `value` is the loss, if that is known. Free intercepts may move, and `z` with them.
        """
        layout, loss, step, sums, moved = self._layout, self._loss, 0.0, 0.0, 0.0
        r, hessian = loss.expand(layout, z)
        if gradient is None and layout.design.centred:
            for tries_left in reversed(range(INTERCEPT_STEPS)):
                sums = layout.output_sums(r)
                step = hessian.intercept_step(sums)
                if (
                    hessian.n_coupled == 1
                    or not tries_left
                    or not np.abs(step).max() > SETTLED_INTERCEPT
                ):
                    break
                # A softmax's next model has another curvature, and a long step would leave the
                # dual point outside the simplex.
                del r, hessian
                step = step / max(np.ptp(step) / LONGEST_INTERCEPT_STEP, 1)
                z += step
                moved, value = moved + step, None
                r, hessian = loss.expand(layout, z)
            hessian.add_times(step, r)
            if loss.quadratic:
                z += step
                moved, step = step, 0.0
        value = self.loss_at(z) if value is None else value
        slope = Slope(value, r, hessian, moved, step, sums, r[:0], r[:0], 0.0, True)
        if deferred:
            return slope
        return self.with_gradient(slope, r, self._adjoint(r) if gradient is None else gradient)

    def at_dual_point(self, z: Array, r: Array, hessian: Hessian, value: float | None) -> Slope:
        """For a dual point `r` that does not follow from `z`. Takes a pass."""
        value = self.loss_at(z) if value is None else value
        gradient = self._adjoint(hessian.centred(r))
        return Slope(value, r, hessian, 0.0, 0.0, 0.0, gradient, *self._scored(gradient))

    def _scored(self, gradient: Array) -> tuple[Array, float]:
        scores = self._penalty.scores(gradient)
        return scores, self._layout.coordinate_max(scores.max(initial=0))

    def top_score(self, slope: Slope, x: Array) -> float:
        """The highest score once the unpenalised blocks are fitted."""
        dual = self._dual_point(slope, x, self._penalty.coordinates(self._penalty.unpenalised()))
        return (slope if dual is None else dual.slope).top_score

    def check(
        self, slope: Slope, x: Array, support: Array, z: Array, rise: float, lags: bool = False
    ) -> Check:
        """`rise` is how much higher the objective is at the point that the user would get.

        `lags` says that the point is believed to be within `tol`, whatever its gap.
        """
        penalty, value = self._penalty, self.penalty_at(x, support)
        objective = slope.value + value
        free = penalty.coordinates(penalty.unpenalised())
        # A path's next strength starts at the same slope, whose projection took a pass.
        kept, self._projected = self._projected, None
        same = kept is not None and kept[0] is slope.gradient and penalty.strength
        dual = kept[1] if kept and same else self._dual_point(slope, x, free)
        if dual is None:
            error = self._violation(slope, x, support)
            return Check(objective, error, self._tol * self._steepest_at_zero, certified=False)
        reference = objective
        if self._loss.tol_scale == "deviance":
            reference = 2 * self.loss_at_zero
        elif not penalty.strength:
            # Separable classes have no optimum, and their objective falls for ever.
            reference = max(objective, self._tol * self.loss_at_zero)
        aim = math.inf
        if (most := self._loss.tolerated(self._layout, z)) < slope.value:
            aim = max(self._tol * (most + value), RESOLVED * objective)

        def check_at(point: DualPoint) -> Check:
            gap, doubt = self._gap(point, x, penalty.coordinates(support), z, value)
            threshold = self._tol * reference
            self.drifted = doubt > threshold / 4
            check = certify(objective + rise, doubt + gap + rise, threshold, objective + reference)
            return check._replace(aim=aim) if aim < threshold else check

        check = check_at(dual)
        if check.error <= check.threshold and penalty.strength and dual.slope is not slope:
            self._projected = slope.gradient, dual
        dependence = self._last_dependence = dual.dependence
        if self._dependence is not None:
            hidden = dependence == Dependence.EXACT > self._dependence
            dependence = max(self._dependence, Dependence.ROUNDED if hidden else dependence)
        if dependence > Dependence.EXACT:
            return check._replace(certified=False, provisional=dependence == Dependence.NEAR)
        if lags and check.error > check.threshold and penalty.level:
            other = self._balanced(slope, x, support)
            if other is not None and other.dependence <= Dependence.EXACT:
                check = min(check, check_at(other), key=lambda check: check.error)
        if self._lag(check):
            layout, ids = self._layout, self._all_but_unpenalised(slope)
            # Only zero is orthogonal to as many columns as there are samples.
            narrow = layout.coordinate_total(len(ids))[0] < layout.height
            other = self._dual_point(slope, x, ids) if narrow else None
            if other is not None and other.dependence <= Dependence.EXACT:
                return min(check, check_at(other), key=lambda check: check.error)
        return check

    def _dual_point(self, slope: Slope, x: Array, ids: Array) -> DualPoint | None:
        """`slope`, projected off the columns `ids`; or None if that would cost too much."""
        layout, (n_columns,) = self._layout, self._layout.coordinate_total(len(ids))
        if not n_columns:
            return DualPoint(slope, ids)
        if n_columns * slope.hessian.n_coupled > self._projection.largest_side:
            return None
        # A coordinate that rests on its bound need only push against it.
        loose, constrained = np.ones(len(ids), dtype=bool), self._penalty.constrained
        if constrained:
            low, high = self._penalty.on_bounds(x, ids)
            loose = ~(low | high)
        for _ in range(4):
            r, gradient, dependence = self._projection(
                slope.r, slope.gradient, ids[loose], slope.hessian
            )
            leaving = ~loose
            if constrained:
                leaving &= ~np.where(gradient[ids] < 0, high, low | (gradient[ids] == 0))
            if not layout.coordinate_total(leaving.sum())[0]:
                rest = gradient.copy()
                rest[ids] = 0
                scores, top = self._scored(rest)
                slope = slope._replace(
                    r=r, gradient=gradient, scores=scores, top_score=top, is_own=False
                )
                return DualPoint(slope, ids[loose], dependence)
            loose |= leaving
        r, gradient, scores = 0 * slope.r, 0 * slope.gradient, 0 * slope.scores
        return DualPoint(
            slope._replace(r=r, gradient=gradient, scores=scores, top_score=0, is_own=False), ids
        )

    def _balanced(self, slope: Slope, x: Array, support: Array) -> DualPoint | None:
        """`slope`, moved so that it balances an L1 term on the support, as the optimum's does."""
        layout, penalty = self._layout, self._penalty
        blocks = np.union1d(support, penalty.unpenalised())
        ids, free = penalty.coordinates(blocks), penalty.coordinates(penalty.unpenalised())
        side = layout.coordinate_total(len(ids))[0] * slope.hessian.n_coupled
        if penalty.constrained or side > self._projection.largest_side:
            return None
        pull = penalty.take(blocks).gradient(x[ids])
        r, gradient, _ = self._projection(slope.r, slope.gradient, ids, slope.hessian, pull)
        return self._dual_point(self.with_gradient(slope, r, gradient), x, free)

    def with_gradient(self, slope: Slope, r: Array, gradient: Array) -> Slope:
        scores, top = self._scored(gradient)
        own = slope.is_own and r is slope.r
        return slope._replace(r=r, gradient=gradient, scores=scores, top_score=top, is_own=own)

    @cached_property
    def _column_squares(self) -> Array:
        self._meter.passes += 1
        return self._layout.squares(self._loss.weight)

    def _all_but_unpenalised(self, slope: Slope) -> Array:
        """The coordinates whose penalty is lost in the rounding of their gradient.

        No float makes so large a column meet its bound, but a dual point can be orthogonal to it.
        """
        penalty, squares = self._penalty, self._column_squares
        weights = penalty.weights_of(np.arange(penalty.n_blocks))
        strengths = penalty.per_coordinate(penalty.strength * weights)
        # A ridge turns that rounding into its square, whatever the size of the targets.
        lost = strengths * (1 - penalty.norm_share) <= 1e-8 * squares
        return np.flatnonzero(lost & (strengths <= 1e-7 * np.sqrt(squares * slope.value)))

    def _gap(
        self, point: DualPoint, x: Array, ids: Array, z: Array, value: float
    ) -> tuple[float, float]:
        """The gap as a sum of Fenchel-Young terms, and how far rounding may have moved it.

        It is taken at the better of two multiples of the point. `x` is zero outside `ids`, and
        `value` is its penalty.
        """
        layout, loss, penalty, dual = self._layout, self._loss, self._penalty, point.slope
        others = point.orthogonal
        stray = np.vdot(dual.gradient[others], x[others]) if len(others) else 0.0
        where = ids if 8 * len(ids) < len(x) else slice(None)
        pairing, stray = layout.coordinate_total(np.vdot(dual.gradient[where], x[where]), stray)
        # `r @ z` is the pairing too, but for the rounding errors that `z` and the gradient hold.
        doubt = abs(layout.entry_sum(dual.r, z) - pairing) + abs(stray)
        doubt = max(doubt - SUM_ERROR * (dual.value + value), 0.0)

        if isinstance(penalty, BoundedNet):
            gradient = dual.gradient.copy()
            gradient[others] = 0
            multiples = list(penalty.dual_multiples(layout, x, gradient, dual.scores))
        elif dual.top_score <= penalty.level:
            multiples = [(1.0, 0.0)]
        else:
            multiples = [(penalty.level / dual.top_score, 0.0)]
            if penalty.strength and penalty.norm_share < 1:
                conjugate = penalty.conjugate(dual.gradient, dual.scores)
                multiples.append((1.0, layout.coordinate_total(conjugate)[0]))
        gap = math.inf
        for of_penalty, multiple in sorted((value + m * pairing + c, m) for m, c in multiples):
            # The loss's share is never negative. At the dual point zero it is the loss.
            if not of_penalty >= gap:
                if not multiple or (loss.quadratic and dual.is_own):
                    of_loss = (1 - multiple) ** 2 * dual.value
                else:
                    of_loss = loss.gap(layout, z, dual.r, multiple)
                gap = min(of_loss + of_penalty, gap)
        return gap, doubt

    def _violation(self, slope: Slope, x: Array, support: Array) -> float:
        """The largest violation of the optimality conditions."""
        layout, penalty = self._layout, self._penalty
        excess = penalty.dual_norms(slope.gradient)
        excess -= penalty.level * penalty.weights_of(np.arange(len(excess)))
        excess[support] = 0
        ids = penalty.coordinates(support)
        residual = slope.gradient[ids] + penalty.take(support).gradient(x[ids])
        if penalty.constrained:
            residual *= ~np.where(residual > 0, *penalty.on_bounds(x, ids))
        of_intercept = np.abs(slope.intercept_slope).max()
        worst = max(excess.max(initial=0), np.abs(residual).max(initial=0), of_intercept)
        return layout.coordinate_max(worst)

    @cached_property
    def _steepest_at_zero(self) -> float:
        gradient = self.slope(self.null_predictions()).gradient
        return self._layout.coordinate_max(np.abs(gradient).max(initial=0))
