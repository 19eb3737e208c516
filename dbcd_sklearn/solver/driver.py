"""The outer loop: check the gap, stop or take a step. A fit is a path of length one."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable, Iterator

import numpy as np

from .blas import one_blas_thread
from .data.dataset import Dataset
from .formulation import Formulation
from .meter import Meter
from .objectives.checks import Check
from .outputs import ManyOutputs
from .plan import formulate
from .polish import Polish, keep_up
from .primal.proximal_newton import Primal
from .rounding import require_finite
from .spec import Observer, Problem, Progress, Record, Settings, Solution, State

#: At most this many passes lie between two checks, since callbacks and checkpoints wait for them.
LONGEST_STEP = 100


def new_meter(data: Dataset, settings: Settings) -> Meter:
    return Meter(data.size.pass_size, method=settings.step)


def largest_strength(
    data: Dataset, problem: Problem, settings: Settings, start: State | None = None
) -> float:
    """The least `alpha` at which all penalised coefficients are zero, for an averaged loss."""
    with one_blas_thread, np.errstate(all="ignore"):
        kind = ManyOutputs if problem.has_many_outputs else Primal
        strength = kind(
            data, problem, settings, new_meter(data, settings), start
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
    meter, formulation, solution = new_meter(data, settings), None, None
    for strength in strengths:
        # Overflow is looked for where it matters, and reported with its cause.
        with one_blas_thread, np.errstate(all="ignore"):
            run = _Run(data, settings, meter, observer)
            formulation = formulation or formulate(data, problem, settings, meter, start)
            polish = Polish(data, problem, settings, float(strength)) if settings.polish else None
            formulation, solution = run.solve(formulation, float(strength), polish, solution)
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
        self._comm, self._settings, self._meter = data.comm, settings, meter
        self._observer = observer
        self._started, self._bytes = time.perf_counter(), data.comm.bytes_sent
        meter.passes, meter.exchanges = 0.0, 0

    def _record(self, check: Check) -> Record:
        sent = self._comm.bytes_sent - self._bytes
        if self._comm.size > 1:
            sent = int(self._comm.sum(np.array([sent]))[0])
        elapsed = time.perf_counter() - self._started
        gap = check.error if check.certified else math.nan
        return Record(
            elapsed, check.objective, gap, self._meter.passes, self._meter.exchanges, sent
        )

    def solve(
        self,
        formulation: Formulation,
        strength: float,
        polish: Polish | None,
        last: Solution | None,
    ) -> tuple[Formulation, Solution]:
        meter, max_iter, stalled = self._meter, self._settings.max_iter, _Stall()
        history: list[Record] = []
        converged: Solution | None = None
        while True:
            check = formulation.check(strength)
            require_finite(check.objective + check.error)
            history.append(self._record(check))
            spent = meter.passes - history[0].passes
            progress = Progress(history[-1], check.threshold, formulation.state)
            stopped = self._observer is not None and self._observer(progress)
            budget = min(max_iter - spent, LONGEST_STEP)
            if check.error <= check.threshold and not check.provisional:
                status = "converged"
            elif converged is not None:  # A polishing step has lost what was reached.
                return formulation, converged
            elif stopped:
                status = "stopped"
            elif spent >= max_iter:
                status = "max_iter"
            elif stalled(check):
                status = "stalled"
            else:
                successor = formulation.improve(check, budget)
                if successor is not formulation:
                    formulation, stalled = successor, _Stall()
                continue
            solution = Solution(
                formulation.state(),
                history[-1].gap,
                check.threshold,
                status,  # type: ignore[arg-type]
                min(math.ceil(spent), max_iter),
                meter.method,
                meter.tau,
                meter.beta,
                history.copy(),
                formulation.holdout_error(),
            )
            if status != "converged" or stopped or budget <= 0:
                return formulation, solution
            further = None if polish is None else polish.next_check(check, solution.state.coef)
            further = further or keep_up(check, solution, self._settings, last)
            if further is None:
                return formulation, solution
            formulation, converged = formulation.improve(further, budget), solution
