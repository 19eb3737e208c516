"""The outer loop: check the gap, stop or take a step. A fit is a path of length one."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable, Iterator

import numpy as np

from .blas import one_blas_thread
from .data.dataset import Dataset
from .meter import Meter
from .methods.goal import LONGEST_EFFORT
from .objectives.checks import Check
from .plan import Plan, stall_cause
from .polish import Polish, keep_up, settle
from .primal.proximal_newton import Primal
from .rounding import require_finite
from .second_opinion import SecondOpinion
from .spec import Observer, Problem, Progress, Record, Settings, Solution, State

#: A step may take this many passes. Callbacks and checkpoints wait for the check after it.
LONGEST_STEP = 100
#: A check and the start of a step cost as much of Python's time as this many sweeps.
CHECK_CALLS = 3


def new_meter(data: Dataset, settings: Settings) -> Meter:
    return Meter(data.size.pass_size, data.comm.size, method=settings.step)


def largest_strength(
    data: Dataset, problem: Problem, settings: Settings, start: State | None = None
) -> float:
    """The least `alpha` at which all penalised coefficients are zero, for an averaged loss."""
    with one_blas_thread, np.errstate(all="ignore"):
        strength = Primal(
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
    meter, plan, solution = new_meter(data, settings), None, None
    for strength in strengths:
        # Overflow is looked for where it matters, and reported with its cause.
        with one_blas_thread, np.errstate(all="ignore"):
            run = _Run(data, settings, meter, observer)
            plan = plan or Plan(data, problem, settings, meter, start)
            polish = Polish(data, problem, settings, float(strength)) if settings.polish else None
            solution = run.solve(plan, float(strength), polish, solution)
        yield solution


class _Run:
    """The fit at one strength."""

    def __init__(
        self, data: Dataset, settings: Settings, meter: Meter, observer: Observer | None
    ) -> None:
        self._comm, self._settings, self._meter = data.comm, settings, meter
        self._observer = observer
        self._started, self._bytes = time.perf_counter(), data.comm.bytes_sent
        meter.restart()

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
        self, plan: Plan, strength: float, polish: Polish | None, last: Solution | None
    ) -> Solution:
        meter, max_iter, opinion = self._meter, self._settings.max_iter, SecondOpinion(plan.rivals)
        history: list[Record] = []
        converged: Solution | None = None
        n_further = 0
        while True:
            formulation = plan.formulation
            check = plan.check(strength)
            require_finite(check.objective + check.error)
            history.append(self._record(check))
            meter.calls += CHECK_CALLS
            if len(history) == 1:
                unspent = meter.passes - meter.waived
            spent = meter.passes - meter.waived - unspent
            stopped = self._observer is not None and self._observer(
                Progress(history[-1], check.threshold, formulation.state, plan.news())
            )
            meter.left = max_iter - spent
            # A hard fit gets longer steps, since each check restarts its iterations.
            longer = min(spent / 2, LONGEST_EFFORT / meter.pass_size)
            budget = min(meter.left, max(LONGEST_STEP, longer))
            met = check.error <= check.threshold and not check.provisional
            if met and check.error <= check.aim:
                status = "converged"
            elif converged is not None:  # A polishing step has lost what was reached.
                return converged
            elif stopped:
                status = "stopped"
            elif spent >= max_iter:
                status = "max_iter"
            elif plan.advance(check.aimed(), budget, opinion):
                continue
            else:
                status = "stalled"
            settled, status = status == "converged", "converged" if met else status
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
                stall_cause(check, opinion.stalled) if status == "stalled" else "",
                meter.rounds,
            )
            if not settled or stopped or budget <= 0:
                return solution
            further = None if polish is None else polish.next_check(check, solution.state.coef)
            further = further or settle(check, n_further)
            further = further or keep_up(check, solution, self._settings, last)
            if further is None:
                return solution
            formulation.improve(further, budget)
            converged, n_further = solution, n_further + 1
