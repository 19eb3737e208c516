"""The outer loop: check the gap, stop or take a step. A fit is a path of length one."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from .batch import Batch
from .blas import one_blas_thread
from .data.dataset import Dataset
from .formulation import Request
from .meter import Meter
from .newton.proximal_newton import Primal
from .objectives.checks import Check
from .plan import Plan
from .polish import Polish, keep_up, settle
from .quadratic.goal import LONGEST_EFFORT
from .rounding import require_finite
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
    strengths: Sequence[float],
    settings: Settings,
    start: State | None = None,
    observer: Observer | None = None,
) -> Iterator[Solution]:
    """Solve at each strength in turn, starting from the last solution."""
    for (solution,) in solve_paths(data, [problem], strengths, settings, [start], [observer]):
        yield solution


def solve_paths(
    data: Dataset,
    problems: Sequence[Problem],
    strengths: Sequence[float],
    settings: Settings,
    starts: Sequence[State | None],
    observers: Sequence[Observer | None],
) -> Iterator[list[Solution]]:
    """Do so for a batch of problems, which take their steps in turn and share what they can."""
    batch, runs, together = Batch(data.comm), list[_Run](), data.comm.together
    for strength in map(float, strengths):
        # Overflow is looked for where it matters, and reported with its cause.
        with one_blas_thread, np.errstate(all="ignore"):
            counts = len(problems), strengths
            own = zip(problems, starts, observers, strict=True)
            runs = runs or together([partial(_Run, data, settings, counts, *each) for each in own])
            live = {run: run.begin(strength) for run in runs}
            while len(live) > 1:
                batch.prepare([run.plan.formulation for run in live], strength)
                asked = together([partial(next, steps, None) for steps in live.values()])
                requests = dict(zip(live, asked, strict=True))
                live = {run: steps for run, steps in live.items() if requests[run]}
                batch.improve([each for each in requests.values() if each], strength)
            for steps in live.values():
                for formulation, check, budget in steps:
                    formulation.improve(check, budget)
        yield [run.solution for run in runs]


class _Run:
    """The fit of one problem."""

    solution: Solution

    def __init__(
        self,
        data: Dataset,
        settings: Settings,
        counts: tuple[int, Sequence[float]],
        problem: Problem,
        start: State | None,
        observer: Observer | None,
    ) -> None:
        self._data, self._problem, self._comm, self._settings = data, problem, data.comm, settings
        self._meter, self._observer = new_meter(data, settings), observer
        self._restart()
        self.plan = Plan(data, problem, settings, self._meter, start, counts)

    def _restart(self) -> None:
        self._started, self._bytes = time.perf_counter(), self._comm.all_bytes_sent
        self._meter.restart()

    def _record(self, check: Check) -> Record:
        sent = self._comm.all_bytes_sent - self._bytes
        elapsed = time.perf_counter() - self._started
        gap = check.error if check.certified else math.nan
        return Record(
            elapsed, check.objective, gap, self._meter.passes, self._meter.exchanges, sent
        )

    def begin(self, strength: float) -> Iterator[Request]:
        """The steps that the fit at this strength asks for. Then `solution` is its result."""
        last, polish = getattr(self, "solution", None), None
        if last is not None:
            self._restart()
        if self._settings.polish:
            polish = Polish(self._data, self._problem, self._settings, strength)
        self.plan.begin(strength)
        return self._steps(self.plan, polish, last)

    def _steps(self, plan: Plan, polish: Polish | None, last: Solution | None) -> Iterator[Request]:
        meter, max_iter = self._meter, self._settings.max_iter
        history: list[Record] = []
        n_further, stopped = 0, False
        while True:
            check = plan.check()
            require_finite(check.objective + check.error)
            history.append(self._record(check))
            meter.calls += CHECK_CALLS
            if len(history) == 1:
                unspent = meter.passes - meter.waived
            spent = meter.passes - meter.waived - unspent
            if self._observer is not None and not stopped:
                progress = Progress(history[-1], check.threshold, plan.state, plan.news())
                stopped = self._observer(progress)
            meter.left = max_iter - spent
            # A hard fit gets longer steps, since each check restarts its iterations.
            longer = min(spent / 2, LONGEST_EFFORT / meter.pass_size)
            budget = min(meter.left, max(LONGEST_STEP, longer))
            met = check.error <= check.threshold and not check.provisional
            if met and check.error <= check.aim:
                status = "converged"
            elif n_further:  # A polishing step has lost what was reached.
                return
            elif stopped:
                status = "stopped"
            elif spent >= max_iter:
                status = "max_iter"
            elif (steps := plan.advance(check.aimed(), budget)) is not None:
                yield from steps
                continue
            else:
                status = "stalled"
            if plan.unreduce():  # Only a check of X itself may end a fit.
                continue
            settled, status = status == "converged", "converged" if met else status
            self.solution = solution = Solution(
                plan.state(),
                history[-1].gap,
                check.threshold,
                status,  # type: ignore[arg-type]
                min(math.ceil(spent), max_iter),
                meter.method,
                meter.tau,
                meter.beta,
                history.copy(),
                plan.formulation.holdout_error(),
                plan.stall_cause(check) if status == "stalled" else "",
                meter.rounds,
            )
            if not settled or stopped or budget <= 0:
                return
            further = None if polish is None else polish.next_check(check, solution.state.coef)
            if not self._settings.only_scored:
                further = further or settle(check, n_further)
            further = further or keep_up(check, solution, self._settings, last)
            if further is None:
                return
            plan.resume()
            yield Request(plan.formulation, further, budget)
            n_further += 1
