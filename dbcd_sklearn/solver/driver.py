"""The outer loop: check the gap, stop or take a step. A fit is a path of length one."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable, Iterator

import numpy as np

from .blas import one_blas_thread
from .dataset import Dataset
from .formulation import Check, Formulation
from .methods import may_choose
from .primal import Primal
from .rounding import require_finite
from .spec import Observer, Problem, Progress, Record, Settings, Solution, State
from .subproblem import Meter
from .svm_dual import SvmDual
from .svm_newton import SvmNewton, newton_cost

#: The most passes between two checks, so that observers and checkpoints get their turn.
_LONGEST_STEP = 100


def new_meter(data: Dataset, settings: Settings) -> Meter:
    return Meter(max(data.nnz, data.n_samples, data.n_features), method=settings.step)


def formulate(
    data: Dataset, problem: Problem, settings: Settings, meter: Meter, start: State | None
) -> Formulation:
    arguments = data, problem, settings, meter, start
    if problem.l1_ratio > 0 or problem.loss not in ("hinge", "squared_hinge"):
        return Primal(*arguments)
    # With few features a Newton step costs a few passes, and no scaling of the data slows it.
    few_features = newton_cost(data) <= 100 * meter.pass_size + 1e6
    if may_choose(settings, data.comm.stale) and settings.dual is not True and few_features:
        return SvmNewton(*arguments)
    if settings.dual is False and problem.loss == "squared_hinge":
        return Primal(*arguments)
    return SvmDual(*arguments)


def largest_strength(data: Dataset, problem: Problem, settings: Settings) -> float:
    """The least `alpha` at which all penalised coefficients are zero, for the squared loss."""
    with one_blas_thread, np.errstate(all="ignore"):
        strength = Primal(
            data, problem, settings, new_meter(data, settings), None
        ).largest_strength()
    require_finite(strength)
    return strength


def solve_path(
    data: Dataset,
    problem: Problem,
    strengths: Iterable[float],
    settings: Settings,
    start: State | None = None,
    observer: Observer | None = None,
) -> Iterator[Solution]:
    """Solve at each strength in turn, starting from the last solution."""
    meter, formulation = new_meter(data, settings), None
    for strength in strengths:
        # Overflow is looked for where it matters, and reported with its cause.
        with one_blas_thread, np.errstate(all="ignore"):
            run = _Run(data, settings, meter, observer)
            formulation = formulation or formulate(data, problem, settings, meter, start)
            formulation, solution = run.solve(formulation, float(strength))
        yield solution


class _Stall:
    """Tells when neither the objective nor the gap has improved for a long while."""

    def __init__(self) -> None:
        self._objective = self._error = math.inf
        self._n_checks = self._last_gain = 0

    def __call__(self, check: Check) -> bool:
        self._n_checks += 1
        objective = check.objective if check.descending is None else check.descending
        if objective + 1e-14 * abs(objective) < self._objective or check.error < 0.9 * self._error:
            self._last_gain = self._n_checks
            self._objective = min(self._objective, objective)
            self._error = min(self._error, check.error)
        return self._n_checks - self._last_gain > 10 + self._last_gain // 2


class _Run:
    """The fit at one strength."""

    def __init__(
        self, data: Dataset, settings: Settings, meter: Meter, observer: Observer | None
    ) -> None:
        self._comm, self._settings, self._meter, self._observer = (
            data.comm,
            settings,
            meter,
            observer,
        )
        self._started, self._bytes = time.perf_counter(), data.comm.bytes_sent
        meter.passes, meter.exchanges = 0.0, 0

    def _record(self, check: Check) -> Record:
        sent = self._comm.bytes_sent - self._bytes
        if self._comm.size > 1:
            sent = int(self._comm.sum(np.array([sent]))[0])
        elapsed, gap = (
            time.perf_counter() - self._started,
            check.error if check.certified else math.nan,
        )
        return Record(
            elapsed, check.objective, gap, self._meter.passes, self._meter.exchanges, sent
        )

    def solve(self, formulation: Formulation, strength: float) -> tuple[Formulation, Solution]:
        meter, max_iter, stalled = self._meter, self._settings.max_iter, _Stall()
        history: list[Record] = []
        while True:
            check = formulation.check(strength)
            require_finite(check.objective + check.error)
            history.append(self._record(check))
            spent = meter.passes - history[0].passes
            progress = Progress(history[-1], check.threshold, formulation.state)
            stopped = self._observer is not None and self._observer(progress)
            if check.error <= check.threshold and not check.provisional:
                status = "converged"
            elif stopped:
                status = "stopped"
            elif spent >= max_iter:
                status = "max_iter"
            elif stalled(check):
                status = "stalled"
            else:
                successor = formulation.improve(check, min(max_iter - spent, _LONGEST_STEP))
                if successor is not formulation:
                    formulation, stalled = successor, _Stall()
                continue
            return formulation, Solution(
                formulation.state(),
                history[-1].gap,
                check.threshold,
                status,  # type: ignore[arg-type]
                min(math.ceil(spent), max_iter),
                meter.method,
                meter.tau,
                meter.beta,
                history,
                formulation.holdout_error(),
            )
