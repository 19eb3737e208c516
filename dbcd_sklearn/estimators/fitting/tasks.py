"""Solve the problems of one fit (its classes, targets or folds), in turn or together."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from joblib import Parallel, delayed

from ...kernels.startup import bound_cores, unpin_thread
from ...solver.blas import one_blas_thread
from ...solver.spec import Observer, Problem, Progress, Settings, Solution, State
from .callbacks import Hooks
from .progress import Shortfall
from .session import Session
from .statement import Describe

#: Below this many stored entries the solver holds the GIL too much of the time to share it, and
#: starting joblib's pool (about 10 ms) costs more than it saves.
_THREADED_ENTRIES = 200_000

T = TypeVar("T")
#: Work that is given its settings, and an observer to pass on to the solver.
Job = Callable[[Settings, Observer | None], T]


class Task(NamedTuple):
    """One problem, at one or more strengths."""

    #: Names it in messages; empty if it is the only one.
    label: str
    #: Called when its turn comes, so that few vectors as long as the samples exist at once.
    problem: Callable[[], Problem]
    strengths: Sequence[float]
    start: State | None
    #: Does as the driver's `solve_path` on the session's data.
    solver: Callable[..., Iterator[Solution]]


class _Cancelled(Exception):
    """Unwinds a worker thread whose fit has been interrupted or has failed."""


def solve_tasks(
    session: Session, tasks: Sequence[Task], settings: Settings, describe: Describe, n_together: int
) -> list[Solution]:
    """Solve tasks of one strength each. `describe` shows callbacks a model. Collective."""
    if session.watched:
        return _solve_watched(session, tasks, settings, describe)
    return run_jobs(
        session, [partial(_solve, session, task) for task in tasks], settings, n_together
    )


def run_jobs(
    session: Session, jobs: Sequence[Job[T]], settings: Settings, n_together: int
) -> list[T]:
    """Run jobs on threads if that gains, or on ranks so many together. Collective."""
    n_workers = min(len(jobs), settings.n_threads)
    if n_workers > 1 and _can_share(session, settings.n_threads // n_workers):
        return _run_on_threads(jobs, settings, n_workers)
    # Each job would otherwise set the limit and lift it again, which small ones notice.
    with one_blas_thread if len(jobs) > 1 else nullcontext():
        calls, together = [partial(job, settings, None) for job in jobs], session.data.comm.together
        firsts = range(0, len(jobs), n_together)
        return [kept for k in firsts for kept in together(calls[k : k + n_together])]


def _can_share(session: Session, threads_each: int) -> bool:
    """Whether tasks gain from running side by side."""
    # OpenMP would bind the threads of every task to the same cores.
    collide = threads_each > 1 and bool(bound_cores())
    return session.data.comm.size == 1 and session.X.size >= _THREADED_ENTRIES and not collide


def _solve(
    session: Session, task: Task, settings: Settings, should_stop: Observer | None
) -> Solution:
    (solution,) = solutions_of(session, task, settings, should_stop)
    return solution


def solutions_of(
    session: Session, task: Task, settings: Settings, should_stop: Observer | None
) -> Iterator[Solution]:
    """Solve each strength when it is asked for, with progress, checkpoints and shortfalls."""
    line, n_done = session.progress, 0

    def label() -> str:
        if len(task.strengths) == 1:
            return task.label
        name = "C" if session.arguments.keys() & {"C", "Cs"} else "alpha"
        return f"{task.label}{task.label and ', '}{name} {n_done + 1} of {len(task.strengths)}"

    def observe(progress: Progress) -> bool:
        if line is not None:
            for sentence in progress.news:
                line.tell(label(), sentence)
            line.update(label(), progress.record, progress.threshold)
        return should_stop is not None and should_stop(progress)

    # `verbose` may differ between ranks, and they must all drive the solver the same way.
    observed = line is not None or should_stop is not None or session.data.comm.size > 1
    solve = task.solver
    if session.checkpoints is not None:
        solve = partial(session.checkpoints.solve_path, solver=task.solver)
    for solution in solve(
        task.problem(), task.strengths, settings, task.start, observe if observed else None
    ):
        status, threshold = solution.status, solution.threshold
        if status in ("max_iter", "stalled"):
            session.shortfalls.append(
                Shortfall(
                    label(),
                    status == "stalled",
                    solution.gap,
                    threshold,
                    solution.n_iter,
                    solution.cause,
                )
            )
        if line is not None:
            line.advance()
            if n_done + 1 == len(task.strengths):
                line.update(label(), solution.history[-1], threshold, status)
        n_done += 1
        yield solution


def _run_on_threads(jobs: Sequence[Job[T]], settings: Settings, n_workers: int) -> list[T]:
    # Every task gets the same number of threads, so the order in which they run changes nothing.
    settings = replace(settings, n_threads=settings.n_threads // n_workers)
    over = threading.Event()

    def cancel_if_over(progress: Progress) -> bool:
        if over.is_set():
            raise _Cancelled
        return False

    def work(job: Job[T]) -> T:
        unpin_thread()
        return job(settings, cancel_if_over)

    try:
        with one_blas_thread:
            return Parallel(n_workers, backend="threading", batch_size=1)(map(delayed(work), jobs))
    finally:
        over.set()


def _solve_watched(
    session: Session, tasks: Sequence[Task], settings: Settings, describe: Describe
) -> list[Solution]:
    """Solve in turn, calling the callbacks. Some ranks may have none."""
    comm, root = session.data.comm, session.hooks
    blank = State(np.zeros(session.data.n_features), 0.0)
    states = [task.start or blank for task in tasks]

    def check(index: int, hooks: Hooks | None, progress: Progress) -> bool:
        # A snapshot is collective, so it cannot wait until some rank's callback asks for it.
        taken = progress.snapshot() if comm.size > 1 else None

        def attributes() -> dict[str, Any]:
            states[index] = taken or progress.snapshot()
            return describe(states)

        stop = hooks is not None and hooks.subtask("check", is_leaf=True).end(attributes)
        return any(comm.collect(stop))

    solutions = []
    for index, task in enumerate(tasks):
        nested = root is not None and bool(task.label)
        hooks = root.subtask(task.label, is_leaf=False) if root and nested else root
        solutions.append(_solve(session, task, settings, partial(check, index, hooks)))
        states[index] = solutions[-1].state
        if hooks is not None and nested:
            hooks.end(partial(describe, states))
    return solutions
