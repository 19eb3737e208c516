"""Many squared-loss problems on one X, solved from sums that read it once.

Folds, targets and the strengths of a path all share X's Gram matrix. What it cannot certify goes
to the driver, which works on X itself.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.blas import dger

from ...kernels.descent.gram_path import GramPath
from .. import driver
from ..blas import one_blas_thread
from ..costs import hessian_cost
from ..data.dataset import Dataset, keeps_columns
from ..data.moments import Moments
from ..data.size import SMALL_GRAM, Size
from ..data.statistics import Statistics
from ..data.units import Units
from ..objectives.checks import SLACK, least_squares_aim
from ..objectives.row_penalty import RowPenalty
from ..plan import is_forced
from ..quadratic.gram import GRAM_SPEED
from ..rounding import EPSILON
from ..routes import shares_gram
from ..spec import (
    Array,
    Observer,
    Problem,
    Progress,
    Record,
    Settings,
    Solution,
    State,
    pick,
)
from .unpenalised import Elimination, eliminate, free_columns

#: Builds the weights of this rank's rows for training, and for measuring the error.
Fold = Callable[[], tuple[Array, Array]]

#: The folds' held-out matrices may take this share of a rank's data.
GRAM_ROOM = 0.75
#: The relative doubt above which a held-out error is computed from X.
_HOLDOUT_DOUBT = 1e-7
#: The fields of a problem on which its moments depend.
_SUMMED = "sample_weight", "fit_intercept", "standardize", "penalty_weights", "moment_weight"
_WHY = "Using one Gram matrix of all columns, because it costs less than sweeps over X."


def keeps_folds(size: Size, n_folds: int) -> bool:
    """Whether all folds' held-out matrices fit at once, so that their sum can be the whole."""
    room = max(GRAM_ROOM * size.shard_bytes, 8 * 4 * SMALL_GRAM**2)
    return 0 < 8 * n_folds * size.n_features**2 <= min(room, 8 * size.widest_gram**2)


class _Quadratic(NamedTuple):
    """The loss of some rows in the solver's units, with all that is unpenalised minimised out."""

    #: Of the centred and scaled columns, and the centred targets.
    moments: Moments
    #: Of the centred targets, by which `tol` is multiplied.
    squares: Array
    mass: float
    scale: Array
    #: Those that were taken off the shifted columns, and off the levelled targets.
    means: Array
    target_means: Array
    #: How the unpenalised columns follow the others, if there are any.
    elimination: Elimination | None


def _is_squared_net(problem: Problem) -> bool:
    plain = problem.loss == "squared" and problem.groups is None and problem.penalty is None
    plain = plain and problem.offset is None and problem.bounds is None
    # An unpenalised column that has a bound cannot be minimised out.
    return plain and not (problem.positive and len(free_columns(problem)))


def is_plain(problem: Problem) -> bool:
    """Whether this is least squares of one target under the elastic net."""
    return problem.y.ndim == 1 and _is_squared_net(problem)


def share_gram(
    data: Dataset,
    problem: Problem,
    settings: Settings,
    n_strengths: int,
    targets: Array,
    folds: Sequence[Fold],
) -> SharedGram | None:
    """Read X for `problem` on each fold and column of `targets`, if that pays. Collective."""
    if not _is_squared_net(problem) or is_forced():
        return None
    targets = targets[:, None] if targets.ndim == 1 else targets
    size, stale = data.size, data.comm.stale
    if data.has_columns and keeps_columns(size, settings, stale):
        return None
    # The fit that ends a search finds the sums of its folds.
    earlier: list[SharedGram] = data.kept(SharedGram, list)
    if earlier and not folds and earlier[0].serves(problem, targets):
        return earlier[0]
    if not shares_gram(size, settings, stale, max(len(folds), 1) * targets.shape[1], n_strengths):
        return None
    with one_blas_thread, np.errstate(all="ignore"):
        shared = SharedGram(data, problem, settings, targets, folds)
    earlier[:] = [shared] if folds else []
    return shared


class SharedGram:
    """The moments of all rows, from which those of a fold follow by subtraction."""

    def __init__(
        self,
        data: Dataset,
        problem: Problem,
        settings: Settings,
        targets: Array,
        folds: Sequence[Fold],
    ) -> None:
        sent = data.comm.bytes_sent
        self._data, self._problem, self._n_threads = data, problem, settings.n_threads
        self._folds, self._given = folds, targets
        self._shard = shard = data.by_samples()
        weight, targets = pick(problem.sample_weight, shard.samples), targets[shard.samples]
        self._shift, self._levels = None, np.zeros(targets.shape[1])
        if problem.fit_intercept:
            statistics = Statistics(shard, data.n_samples, weight, settings.n_threads)
            self._shift = statistics.reference
            self._levels = self._levels + statistics.typical(targets)
        self._targets = targets - self._levels
        self._weight = np.ones(len(targets)) if weight is None else weight
        self._held_out: list[Moments] = []
        if keeps_folds(data.size, len(folds)) and self._cover(fold()[1] for fold in folds):
            self._held_out = [self._moments(fold()[1], settings.n_threads) for fold in folds]
            self._total = reduce(Moments.plus, self._held_out)
        else:
            self._total = self._moments(problem.sample_weight, settings.n_threads)
        # Each problem answers for an equal part of this work.
        n_problems = max(len(folds), 1) * (1 if problem.has_many_outputs else targets.shape[1])
        self._passes = hessian_cost(data.size) / data.size.pass_size / n_problems
        self._bytes = sum(data.comm.collect(data.comm.bytes_sent - sent)) // n_problems

    def serves(self, problem: Problem, targets: Array) -> bool:
        """Whether these are the moments of that problem too. Collective."""
        own = [(self._given, targets)]
        own += [(getattr(self._problem, name), getattr(problem, name)) for name in _SUMMED]
        return all(self._data.comm.collect(all(np.array_equal(*pair) for pair in own)))

    def _cover(self, parts: Iterator[Array]) -> bool:
        """Whether these weights add up to the sample weights."""
        total = reduce(np.add, parts)[self._shard.samples]
        return all(self._data.comm.collect(np.array_equal(total, self._weight)))

    def _moments(self, weight: Array | None, n_threads: int) -> Moments:
        weight = pick(weight, self._shard.samples)
        return Moments.of(self._shard, self._shift, self._targets, weight, n_threads)

    def _quadratic(self, moments: Moments, problem: Problem, n_threads: int) -> _Quadratic | None:
        """None if the unpenalised columns are dependent. Overwrites `moments.gram`."""
        gram, cross, squares, sizes, target_sizes, error = moments
        mass, sums = float(gram[-1, -1]), gram[-1].copy()
        means, target_means = np.zeros(len(gram)), np.zeros(len(squares))
        if problem.fit_intercept:
            means, target_means = sums / mass, cross[:, -1] / mass
            dger(-1.0, means, sums, a=gram.T, overwrite_a=True)
            squares = squares - target_means * cross[:, -1]
            cross = cross - np.outer(target_means, sums)
            error *= (1 + sizes[-1] / np.sqrt(mass)) ** 2
        scale = np.ones(len(gram))
        if problem.standardize or problem.penalty_weights is not None:
            own = Units(self._data, self._shard, problem, n_threads).scale
            scale[:-1] = 1.0 if own is None else own
            gram *= scale
            gram *= scale[:, None]
        moments = Moments(gram, cross * scale, squares, sizes * scale, target_sizes, error)
        elimination = None
        if len(free := free_columns(problem)):
            if (eliminated := eliminate(moments, free)) is None:
                return None
            moments, elimination = eliminated
        return _Quadratic(moments, squares, mass, scale[:-1], means[:-1], target_means, elimination)

    @cached_property
    def _all_rows(self) -> _Quadratic | None:
        total = self._total._replace(gram=self._total.gram.copy())
        return self._quadratic(total, self._problem, self._n_threads)

    def _fold(
        self, index: int, problem: Problem, n_threads: int
    ) -> tuple[_Quadratic | None, Moments]:
        train, test = self._folds[index]()
        held_out = self._held_out[index] if self._held_out else self._moments(test, n_threads)
        if self._cover(iter([train, test])):
            return self._quadratic(self._total.less(held_out), problem, n_threads), held_out
        return self._quadratic(self._moments(train, n_threads), problem, n_threads), held_out

    def solve_path(
        self,
        fold: int | None,
        target: int,
        problem: Problem,
        strengths: Sequence[float],
        settings: Settings,
        start: State | None = None,
        observer: Observer | None = None,
    ) -> Iterator[Solution]:
        """Do as `driver.solve_path` for one target, on a fold or else on all rows.

        A multi-task problem has all targets, and its held-out errors are summed over them.
        The observer sees only the last check of each strength, and cannot stop it.
        """
        with one_blas_thread, np.errstate(all="ignore"):
            own = slice(None) if problem.has_many_outputs else target
            solutions = self._solutions(fold, own, problem, np.array(strengths), settings, start)
        for solution in solutions:
            start = solution.state
            if observer is not None:
                snapshot = partial(State, *start)
                news = (_WHY,) * (solution is solutions[0])
                observer(Progress(solution.history[-1], solution.threshold, snapshot, news))
            yield solution
        rest = strengths[len(solutions) :]
        yield from driver.solve_path(self._data, problem, rest, settings, start, observer)

    def _solutions(
        self,
        fold: int | None,
        target: int | slice,
        problem: Problem,
        alphas: Array,
        settings: Settings,
        start: State | None,
    ) -> list[Solution]:
        """Those of the leading strengths, as far as they can be certified."""
        started, comm = time.perf_counter(), self._data.comm
        if fold is None:
            loss, held_out = self._all_rows, None
        else:
            loss, held_out = self._fold(fold, problem, settings.n_threads)
        # One rank decides, so that ranks on different processors cannot drift apart.
        found: Any = None
        comm.line_up()
        if comm.rank == comm.home and loss is not None:
            found = self._follow(loss, target, problem, alphas[alphas > 0], settings, start)
        if (found := comm.collect(found)[comm.home]) is None:
            return []
        coefs, offsets, intercepts, reports, threshold = found
        errors: list[float | None] = [None] * len(coefs)
        if fold is not None and held_out is not None:
            columns = np.arange(self._targets.shape[1])[target].reshape(-1)
            models = coefs.reshape(len(coefs), len(columns), coefs.shape[-1])
            levels = offsets.reshape(models.shape[:2])
            each = [
                self._holdout_errors(held_out, fold, column, models[:, k], levels[:, k], settings)
                for k, column in enumerate(columns.tolist())
            ]
            errors = np.sum(each, axis=0).tolist()
        seconds = (time.perf_counter() - started) / max(len(coefs), 1)
        solutions, shared, tau = (
            [],
            (self._passes, int(comm.size > 1), self._bytes),
            self._data.n_features,
        )
        states = map(State, coefs, intercepts if problem.has_many_outputs else intercepts.tolist())
        for state, report, error in zip(states, reports.tolist(), errors, strict=True):
            first_objective, first_gap, objective, gap, passes = report
            history = [Record(0.0, first_objective, first_gap, *shared)] if passes else []
            history.append(Record(seconds, objective, gap, shared[0] + passes, *shared[1:]))
            n_iter, shared = min(math.ceil(passes), settings.max_iter), (0.0, 0, 0)
            how = n_iter, "gram", tau, None
            solutions.append(Solution(state, gap, threshold, "converged", *how, history, error))
        return solutions

    def _follow(
        self,
        loss: _Quadratic,
        target: int | slice,
        problem: Problem,
        alphas: Array,
        settings: Settings,
        start: State | None,
    ) -> tuple[Array, Array, Array, Array, float]:
        """Coefficients, intercepts with and without the shifts, reports, and the threshold."""
        gram, cross, squares, sizes, target_sizes, error = loss.moments
        x, weights = np.zeros(cross[target, :-1].shape), np.ones(len(loss.scale))
        if start is not None:
            np.divide(start.coef, loss.scale, out=x, where=loss.scale > 0)
            x = np.maximum(x, 0) if problem.positive else x
        if problem.penalty_weights is not None:
            # The columns of zero or infinite weight have been emptied, so any other will do.
            used = (problem.penalty_weights > 0) & (problem.penalty_weights < np.inf)
            weights, x = np.where(used, problem.penalty_weights, 1.0), x * used
        sizes = np.append(sizes[:-1], target_sizes[target])
        if not sizes.max() < 1e150:
            alphas = alphas[:0]

        def newton(x: Array, gradient: Array) -> float:
            penalty = RowPenalty.of(problem, len(x), x.shape[1], 1)
            penalty.strength = path.price
            return penalty.solve_on_support(gram[:-1, :-1], x, gradient)

        sums = gram, cross[target, :-1].T, squares[target].sum(), sizes, error
        seed = settings.seed if settings.selection == "random" else None
        terms = weights, problem.l1_ratio, problem.positive
        path = GramPath(*sums, *terms, x.T.copy(), seed, newton)
        one_pass = self._data.size.pass_size * GRAM_SPEED
        threshold = settings.tol * float(loss.squares[target].sum())
        budget, share = settings.max_iter * one_pass, SLACK * settings.tol
        coefs, reports = path.follow(alphas * loss.mass, share, threshold, budget)
        coefs = np.ascontiguousarray(coefs.swapaxes(1, -1))
        reports /= [loss.mass] * 4 + [one_pass]
        threshold /= loss.mass
        if loss.elimination is not None:
            loss.elimination.complete(coefs, target)
        coefs *= loss.scale
        offsets = loss.target_means[target] - coefs @ loss.means
        intercepts = offsets + self._levels[target]
        # An intercept that is off by `slip` adds half its square to the objective.
        slip = EPSILON * np.abs(intercepts)
        if self._shift is not None:
            shift = self._shift[:-1]
            intercepts -= coefs @ shift
            slip += EPSILON * (1 + np.count_nonzero(shift)) * (np.abs(coefs) @ np.abs(shift))
        reports[:, 3] += (slip**2).sum(axis=tuple(range(1, slip.ndim))) / 2
        at_zero = float(loss.squares[target].sum()) / loss.mass / 2
        aims = least_squares_aim(settings.tol, reports[:, 2], at_zero)
        ample = reports[:, 3] <= np.minimum(aims, threshold)
        n = int(np.append(ample, False).argmin())
        return coefs[:n], offsets[:n], intercepts[:n], reports[:n], threshold

    def _holdout_errors(
        self,
        held_out: Moments,
        fold: int,
        target: int,
        coefs: Array,
        offsets: Array,
        settings: Settings,
    ) -> Array:
        comm, matrix = self._data.comm, self._shard.matrix
        own = slice(target, target + 1)
        held_out = held_out._replace(
            cross=held_out.cross[own],
            squares=held_out.squares[own],
            target_sizes=held_out.target_sizes[own],
        )
        errors, doubts = comm.agree(held_out.squared_errors(coefs, offsets))
        doubtful = np.flatnonzero(~(doubts <= _HOLDOUT_DOUBT * errors))
        weight = self._folds[fold]()[1][self._shard.samples] if len(doubtful) else None
        for k in doubtful:
            residuals = matrix.times(coefs[k], settings.n_threads, self._shift)
            residuals += offsets[k] - self._targets[:, target]
            errors[k] = comm.sum(np.array([residuals**2 @ weight]))[0] / held_out.gram[-1, -1]
        return errors
