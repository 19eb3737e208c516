"""Proximal Newton steps on a working set of features, for all outputs together."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ...kernels.descent.output_sweeps import level_rows
from ..data.dataset import Dataset
from ..data.units import Units
from ..meter import Meter
from ..methods.goal import Goal
from ..objectives.checks import Check, Lag, certify
from ..primal.line_search import LARGE_FALL, LEAST_MULTIPLE_STEP, MULTIPLE_STEPS
from ..rounding import EPSILON, exact_dot, exact_sum, is_flat
from ..spec import CERTAIN, Array, Problem, Settings, State, pick
from .certificate import DualPoint, duality_gap, project
from .columns import Columns, agreed, padded, total
from .losses import Multinomial, RowLoss, Squares, Targets
from .methods import Methods
from .model import Model
from .penalty import RowTerms

#: A block joins the working set once its pull is this share of what would move it.
_CANDIDATE = 0.8
#: The fewest blocks that may join at once, and all blocks if there are no more than this.
_FEWEST_NEW = 100
#: Shares of earlier curvature in the next model; see `_advance`. Of the few that were tried on six
#: data sets, these took the fewest passes.
_KEPT, _KEPT_IF_SHORTENED, _SHARE_OF_REFUSED = 0.1, 0.3, 0.5


class ManyOutputs:
    """Minimises `loss(A x + intercepts) + strength * penalty(x)`, with an unnormalised loss.

    Ranks hold rows, and all hold the coefficients. The features of a group are neighbours in `A`.
    """

    def __init__(
        self, data: Dataset, problem: Problem, settings: Settings, meter: Meter, start: State | None
    ) -> None:
        self._problem, self._settings, self._comm = problem, settings, data.comm
        shard = data.by_samples()
        self._read_targets(problem.y[shard.samples], pick(problem.sample_weight, shard.samples))
        self._read_columns(data, meter)
        self._methods = Methods(data, settings)
        self._strength, self._lag = math.nan, Lag()
        self._largest_at_zero: float | None = None
        self._start_from(start)

    def _read_targets(self, y: Array, weight: Array | None) -> None:
        problem, comm = self._problem, self._comm
        row_weights = np.ones(len(y)) if weight is None else weight
        (self._mass,) = total(comm, row_weights.sum())
        self._kind: type[Squares | Multinomial] = Squares
        if problem.loss == "multinomial":
            self._kind, y = Multinomial, y.astype(np.int64)
            totals = comm.sum(np.bincount(y, row_weights, problem.n_classes or 0).astype(float))
            # With a free intercept a class of no weight has no optimum, and is left out.
            self._present = (totals > 0) | (not problem.fit_intercept)
            y = np.maximum(self._present.cumsum() - 1, 0)[y]
            self._null = padded(np.log(totals[None, self._present] / self._mass))[0]
            self._null = self._null if problem.fit_intercept else np.zeros(len(self._null))
            self._level = np.zeros(len(self._null))
        else:
            self._present, y = np.ones(y.shape[1], dtype=bool), padded(y)
            self._null, self._level = np.zeros((2, y.shape[1]))
            # Twice, so that a large mean costs no digits and a constant target becomes zero.
            for _ in range(2 * problem.fit_intercept):
                self._level += comm.sum(row_weights @ (y - self._level)) / self._mass
            y -= self._level
        n_outputs, n_threads = int(self._present.sum()), self._settings.n_threads
        self._targets = Targets(y, weight, n_outputs, problem.fit_intercept, comm, n_threads)
        self._row_weights = padded(row_weights[:, None])

    def _read_columns(self, data: Dataset, meter: Meter) -> None:
        problem, n, n_threads = self._problem, data.n_features, self._settings.n_threads
        shard = data.by_samples()
        units = Units(data, shard, problem, n_threads)
        sizes, shift = units.statistics.sizes[:n], pick(units.intercept.shift, slice(n))
        ids = np.arange(n)
        columns = Columns(
            shard.matrix, data.comm, meter, n_threads, data.n_samples, ids, sizes, shift, None
        )
        if problem.fit_intercept and not data.sparse:
            mean = columns.adjoint(self._row_weights)[:, 0] / self._mass
            shift = mean if shift is None else shift + mean
        self._columns = replace(columns, shift=shift, scale=units.scale)
        starts = np.arange(n + 1)
        if problem.groups is not None:
            self._columns = self._columns.take(np.argsort(problem.groups, kind="stable"))
            starts = np.concatenate([[0], np.bincount(problem.groups).cumsum()])
        weights = problem.penalty_weights
        # `Units` has given a column of infinite weight a scale of zero.
        weights = np.ones(len(starts) - 1) if weights is None else np.nan_to_num(weights, posinf=1)
        multinomial = self._kind is Multinomial
        self._unit_terms = RowTerms(
            starts,
            problem.l1_ratio * weights,
            (1 - problem.l1_ratio) * weights,
            grouped=problem.groups is not None or not multinomial,
            n_classes=self._targets.n_outputs * multinomial,
            n_threads=n_threads,
        )
        self._norms: Array | None = None
        self._dropped = False

    def _start_from(self, start: State | None) -> None:
        """Start from the model without features, or from `start` if its objective proves lower."""
        self._blocks = np.empty(0, dtype=np.int64)
        self._work, self._x = self._columns.take(self._blocks), np.empty((0, len(self._null)))
        self._intercept = self._null.copy()
        self._loss: RowLoss = self._kind(
            self._targets, np.tile(self._null, (len(self._targets.y), 1))
        )
        self._point: DualPoint | None = None
        # Newton's first step would throw a rare class far too high. At even odds it does not.
        self._steering: RowLoss | None = self._loss.blended(
            self._kind(self._targets, 0 * self._loss.z), 1.0
        )
        self._null_loss, self._start = self._loss, start

    def _try_start(self, start: State) -> None:
        columns, terms = self._columns, self._terms
        coef = padded(start.coef[self._present].T[columns.ids])
        x = coef
        if columns.scale is not None:
            coef[columns.scale == 0] = 0
            x = coef / np.where(columns.scale > 0, columns.scale, 1.0)[:, None]
        intercept = np.zeros(len(self._null))
        if self._problem.fit_intercept:
            intercept = padded(np.atleast_2d(start.intercept)[:, self._present])[0] - self._level
            intercept += 0 if columns.shift is None else columns.shift @ coef
        blocks = np.flatnonzero(terms.norms(x))
        work, x = columns.take(terms.rows(blocks)), x[terms.rows(blocks)]
        z = work.apply(x) + intercept
        loss = self._kind(self._targets, z)
        if loss.quadratic:  # A start need not have an intercept.
            step = loss.intercept_step(loss.slopes())
            loss, intercept = self._kind(self._targets, z + step), intercept + step
        if agreed(self._comm, loss.value + terms.take(blocks).value(x))[0] < self._loss.value:
            self._blocks, self._work, self._x = blocks, work, x
            self._intercept, self._loss, self._steering = intercept, loss, None

    def _set_strength(self, strength: float) -> None:
        unit = self._unit_terms
        self._terms = terms = replace(unit, l1=strength * unit.l1, l2=strength * unit.l2)
        self._strength, self._lag = strength, Lag()
        self._free = np.flatnonzero(terms.per_row(terms.l1 + terms.l2) == 0)
        if len(self._free) and (shift := self._columns.shift) is not None:
            # A free column that is constant but for rounding would get a huge coefficient.
            columns, squares = self._columns, self._column_norms() ** 2
            scale = np.ones(len(squares)) if columns.scale is None else columns.scale.copy()
            flat = is_flat(squares, squares, shift * scale, self._mass) & (squares > 0)
            flat &= terms.per_row(terms.l1 + terms.l2) == 0
            if flat.any():
                scale[flat] = 0
                self._columns, self._dropped = replace(columns, scale=scale), True
                self._start_from(self.state() if len(self._blocks) else self._start)
        start, self._start = self._start, None
        if start is not None:
            self._try_start(start)

    def _column_norms(self) -> Array:
        if self._norms is None:
            self._norms = np.sqrt(self._columns.adjoint(self._row_weights, squared=True)[:, 0])
        return self._norms

    def _expand(self, loss: RowLoss) -> DualPoint:
        slopes = loss.centred(loss.slopes())
        return DualPoint(slopes, self._columns.adjoint(slopes))

    def check(self, strength: float) -> Check:
        if self._loss.quadratic:
            strength, unit = strength * self._mass, 1 / self._mass
        else:
            strength, unit = 1 / strength, strength if strength < math.inf else 1.0
        if strength != self._strength:
            self._set_strength(strength)
        self._point = self._point or self._expand(self._loss)
        self._pull = self._terms.pull(self._point.gradient)
        check = self._measure(self._point)
        objective, error, threshold = agreed(self._comm, *check[:3])
        return check._replace(
            objective=objective * unit,
            error=error * unit,
            threshold=threshold * unit,
            certified=check.certified and not self._dropped,
        )

    def _measure(self, point: DualPoint) -> Check:
        loss, terms, tol, free = self._loss, self._terms, self._settings.tol, self._free
        (penalty,) = agreed(self._comm, terms.take(self._blocks).value(self._x))
        objective, null = loss.value + penalty, self._null_loss.value
        # Separable classes without a penalty have no optimum, and their objective falls for ever.
        reference = (
            2 * null if loss.quadratic else max(objective, tol * null * (not self._strength))
        )
        rise = self._rise_by_rounding()

        def check_at(dual: DualPoint) -> Check:
            pull = self._pull if dual is point else terms.pull(dual.gradient)
            (pairing,) = agreed(self._comm, np.vdot(self._working(dual.gradient), self._x))
            gap = duality_gap(loss, terms, dual, pull, penalty, pairing) + rise
            check = certify(objective + rise, gap, tol * reference, objective + reference)
            return check if dual.feasible else check._replace(certified=False)

        dual = project(self._columns, loss, point, free)
        if dual is None:
            # The gap of the penalised blocks, and a test of the free ones' gradient.
            if self._largest_at_zero is None:
                self._largest_at_zero = np.abs(self._expand(self._null_loss).gradient).max()
            rest = point.gradient.copy()
            rest[free] = 0
            check = check_at(DualPoint(point.slopes, rest, False))
            violation = np.abs(point.gradient[free]).max() / (self._largest_at_zero or 1.0)
            return check._replace(error=max(check.error, violation * reference))
        check = check_at(dual)
        if self._lag(check):
            # No float makes a huge column meet its bound, but a point can be orthogonal to it.
            reach = 1e-7 * self._column_norms() * loss.value**0.5
            lost = np.flatnonzero(terms.per_row(terms.l1 + terms.l2) <= reach)
            other = project(self._columns, loss, point, lost) if len(lost) > len(free) else None
            if other is not None and other.feasible:
                return min(check, check_at(other), key=lambda check: check.error)
        return check

    def _working(self, rows: Array) -> Array:
        """The rows of the working set."""
        whole = len(self._blocks) == len(self._terms.l1)
        return rows if whole else rows[self._terms.rows(self._blocks)]

    def _choose_blocks(self) -> tuple[Array, float]:
        """The support and the most promising others; and the share that should leave zero."""
        terms, (norms, _) = self._terms, self._pull
        n_blocks = len(norms)
        if not self._settings.working_set or n_blocks <= _FEWEST_NEW or not terms.l1.any():
            return np.arange(n_blocks), 0.0
        scores = np.where(terms.l1 > 0, norms / terms.l1, np.inf)
        support = self._blocks[terms.take(self._blocks).norms(self._x) > 0]
        scores[support] = np.inf
        n_kept = np.count_nonzero(scores == np.inf)
        # Sparse columns are short, so a large first set costs little and saves several checks.
        least = min(self._columns.n_samples, n_blocks) // 20 * self._columns.matrix.sparse
        room = n_kept + max(2 * len(support), least, _FEWEST_NEW)
        blocks = np.flatnonzero(scores > _CANDIDATE)
        if len(blocks) > room:
            blocks = np.sort(blocks[np.argpartition(scores[blocks], -room)[-room:]])
        unsettled = (np.count_nonzero(scores > 1) - n_kept) / max(len(blocks), 1)
        return blocks, unsettled

    def _move_to(self, blocks: Array) -> None:
        if np.array_equal(blocks, self._blocks):
            return
        old, rows = self._terms.rows(self._blocks), self._terms.rows(blocks)
        x = np.zeros((len(rows), len(self._null)))
        kept = np.isin(old, rows)
        x[np.searchsorted(rows, old[kept])] = self._x[kept]
        self._blocks, self._work, self._x = blocks, self._columns.take(rows), x

    def improve(self, check: Check, budget: float) -> ManyOutputs:
        point, loss, comm = self._point, self._loss, self._comm
        assert point is not None
        blocks, unsettled = self._choose_blocks()
        if comm.size > 1:
            # One rank decides, so that ranks on different processors cannot drift apart.
            blocks = comm.concatenate(blocks if comm.rank == 0 else blocks[:0])
            (unsettled,) = agreed(comm, unsettled)
        self._move_to(blocks)
        terms = self._terms.take(blocks)
        final = 0.5 * check.threshold / (check.error or math.inf)
        final = final if terms.l1.any() else math.sqrt(final)
        if not loss.quadratic:
            # The model is only as good as the point that it was made at.
            final = max(final, min(0.2, (check.error / (check.objective or math.inf)) ** 0.5))
        goal = Goal(min(max(final, 1e-7), 0.5), min(0.3, unsettled), 1.0, budget)
        model = Model(
            self._work, self._steering or loss, terms, self._x, self._working(point.gradient)
        )
        self._advance(model, self._methods.solve(model, goal) if len(blocks) else self._x)
        return self

    def _advance(self, model: Model, x: Array) -> None:
        """Go towards `x` as far as lowers the true objective.

        A softmax is flat where it is certain, so a Newton step can throw such samples far onto
        the wrong side. The next model therefore keeps some of this one's curvature, and of the
        curvature at a point that was refused.
        """
        loss, terms, comm, memory = self._loss, model.terms, self._comm, model.loss
        step, slopes = x - model.x, loss.slopes()
        change = model.columns.apply(step)
        intercept = model.loss.intercept_step(slopes + model.loss.curve(change))
        change += intercept
        (growth,) = agreed(comm, terms.change(model.x, step))
        predicted = min(total(comm, np.vdot(slopes, change))[0] + growth, 0.0)
        length = 1.0
        while True:
            trial = self._kind(self._targets, loss.z + length * change)
            if trial.value - loss.value + growth <= 0.01 * length * predicted + 1e-14 * loss.value:
                break
            if length == 1 and math.isfinite(trial.value):
                memory = memory.blended(trial, _SHARE_OF_REFUSED)
            length /= 2
            if length < 1e-12:
                self._steering = memory
                return
            (growth,) = agreed(comm, terms.change(model.x, step, length))
        if length < 1:
            x = model.x + length * step
            level_rows(x, terms)
        self._x, self._point, self._loss = comm.broadcast(x), None, trial
        self._intercept += length * intercept
        if not loss.quadratic and trial.value < LARGE_FALL * loss.value:
            self._take_multiple(terms)
        self._settle_intercepts()
        self._steering = self._loss.blended(memory, _KEPT if length == 1 else _KEPT_IF_SHORTENED)

    def _take_multiple(self, terms: RowTerms) -> None:
        """Lengthen the whole model while that pays, as `line_search.best_multiple` does."""
        loss, comm, z, best = self._loss, self._comm, self._loss.z, 1.0
        once, twice = agreed(comm, terms.value(self._x), terms.value(2 * self._x))
        ridge, least = max(twice - 2 * once, 0.0), loss.value
        for _ in range(MULTIPLE_STEPS):
            slope, bend = total(comm, np.vdot(loss.slopes(), z), np.vdot(loss.curve(z), z))
            step = -(slope + once + (best - 0.5) * ridge) / (bend + ridge or math.inf)
            if not LEAST_MULTIPLE_STEP < step / best < math.inf:
                break
            factor = best + min(step, best)
            trial = self._kind(self._targets, factor * z)
            value = trial.value + (factor - 1) * (once + factor * ridge / 2)
            if not value < least:
                break
            loss, least, best = trial, value, factor
        if best > 1:
            self._loss, self._x, self._intercept = loss, best * self._x, best * self._intercept

    def _settle_intercepts(self) -> None:
        """Near their optimum it does not matter by which curvature they are minimised out."""
        for _ in range(0 if self._loss.quadratic else 2):
            step = self._loss.intercept_step(self._loss.slopes())
            if not np.abs(step).max() > 1e-9:
                return
            trial = self._kind(self._targets, self._loss.z + step)
            if not trial.value <= self._loss.value * (1 + 1e-14):
                return
            self._loss = trial
            self._intercept += step

    def _coefficients(self) -> Array:
        scale = self._work.scale
        return self._x if scale is None else self._x * scale[:, None]

    def _intercepts(self) -> tuple[Array, Array]:
        """The intercepts of the unshifted columns, and what rounding takes off each."""
        shift, intercepts = self._work.shift, self._intercept + self._level
        if shift is None and not self._level.any():
            return intercepts, 0 * intercepts
        shift = np.zeros(len(self._x)) if shift is None else shift
        used = np.flatnonzero(shift)
        shift, coef = shift[used], self._x[used]
        coef *= 1.0 if self._work.scale is None else self._work.scale[used, None]
        if np.max(np.abs(shift) @ np.abs(coef) + np.abs(self._level)) * EPSILON < self._negligible:
            return intercepts - shift @ coef, 0 * intercepts
        exact = [
            exact_sum([own, level, *exact_dot(shift, -column)])
            for own, level, column in zip(self._intercept, self._level, coef.T, strict=True)
        ]
        intercepts, errors = np.array(exact).T.copy()
        return intercepts, errors

    @property
    def _negligible(self) -> float:
        """An error in the predictions that is lost in the rounding of the objective."""
        return 1e-12 * (math.sqrt(self._loss.value / self._mass) if self._loss.quadratic else 1)

    def _rise_by_rounding(self) -> float:
        """What the objective gains when the intercepts of columns with a large mean are rounded."""
        errors = self._comm.broadcast(self._intercepts()[1])
        if not errors.any():
            return 0.0
        return max(self._kind(self._targets, self._loss.z - errors).value - self._loss.value, 0.0)

    def largest_strength(self) -> float:
        """The least strength that keeps penalised blocks at zero, once the free ones are fitted."""
        self._set_strength(1.0)
        point = self._expand(self._loss)
        point = project(self._columns, self._loss, point, self._free) or point
        norms, l1 = self._terms.pull(point.gradient)[0], self._terms.l1
        return agreed(self._comm, (norms[l1 > 0] / l1[l1 > 0]).max(initial=0))[0] / self._mass

    def state(self) -> State:
        present, n = self._present, self._targets.n_outputs
        coef = np.zeros((len(self._columns.ids), len(present)))
        own = self._comm.broadcast(self._intercepts()[0])[:n]
        if present.all():
            coef[self._work.ids] = self._coefficients()[:, :n]
        else:
            coef[self._work.ids[:, None], present] = self._coefficients()[:, :n]
        intercepts = np.zeros(len(present))
        if self._kind is Multinomial:
            # Taking off a large mean would round them again.
            own = own - own.mean() * (np.abs(own).max() < 1e3)
            intercepts += own.min() - CERTAIN
        intercepts[present] = own
        return State(coef.T, intercepts)

    def holdout_error(self) -> None:
        return None
