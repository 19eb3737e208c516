"""Solve the problems of one fit (its classes, targets or folds), in turn or on threads."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed

from ...kernels.startup import bound_cores, unpin_thread
from ...solver import solve_path
from ...solver.blas import one_blas_thread
from ...solver.spec import Problem, Progress, Settings, Solution, State
from .callbacks import Hooks
from .progress import Shortfall
from .session import Session

#: Below this many stored entries the solver holds the GIL too much of the time to share it, and
#: starting joblib's pool (about 10 ms) costs more than it saves.
_THREADED_ENTRIES = 200_000

#: Turns one state per task into the fitted attributes that `predict` needs.
Describe = Callable[[Sequence[State]], dict[str, Any]]


class Task(NamedTuple):
    """One problem, at one or more strengths."""

    #: Names it in messages; empty if it is the only one.
    label: str
    #: Called when its turn comes, so that few vectors as long as the samples exist at once.
    problem: Callable[[], Problem]
    strengths: Sequence[float]
    start: State | None = None
    #: Given each strength's position and solution, returns what to keep of it. None keeps all.
    keep: Callable[[int, Solution], Any] | None = None
    #: Stands in for the solver's `solve_path` on the session's data.
    solver: Callable[..., Iterator[Solution]] | None = None


class _Cancelled(Exception):
    """Unwinds a worker thread whose fit has been interrupted or has failed."""


def solve_tasks(
    session: Session, tasks: Sequence[Task], settings: Settings, describe: Describe | None = None
) -> list[list[Any]]:
    """List, for each task, what it keeps of each solution. Collective.

    Callbacks see every check if `describe` can show them a model; else only the tasks.
    """
    n_workers = min(len(tasks), settings.n_threads)
    if session.watched:
        outcomes = _solve_watched(session, tasks, settings, describe)
    elif n_workers > 1 and _can_share(session, settings.n_threads // n_workers):
        outcomes = _solve_on_threads(session, tasks, settings, n_workers)
    else:
        outcomes = [_solve(session, task, settings) for task in tasks]
    for _, shortfalls in outcomes:
        session.shortfalls += shortfalls
    return [kept for kept, _ in outcomes]


def _can_share(session: Session, threads_each: int) -> bool:
    """Whether tasks gain from running side by side."""
    # OpenMP would bind the threads of every task to the same cores.
    collide = threads_each > 1 and bool(bound_cores())
    return session.data.comm.size == 1 and session.X.size >= _THREADED_ENTRIES and not collide


_Outcome = tuple[list[Any], list[Shortfall]]


def _solve(
    session: Session,
    task: Task,
    settings: Settings,
    should_stop: Callable[[Progress], bool] | None = None,
) -> _Outcome:
    kept: list[Any] = []
    shortfalls = []
    line = session.progress

    def label() -> str:
        if len(task.strengths) == 1:
            return task.label
        place = min(len(kept) + 1, len(task.strengths))
        return f"{task.label}{task.label and ', '}alpha {place} of {len(task.strengths)}"

    def observe(progress: Progress) -> bool:
        if line is not None:
            line.update(label(), progress.record, progress.threshold)
        return should_stop is not None and should_stop(progress)

    # `verbose` may differ between ranks, and they must all drive the solver the same way.
    observed = line is not None or should_stop is not None or session.data.comm.size > 1
    solve = task.solver or partial(solve_path, session.data)
    if session.checkpoints is not None:
        solve = partial(session.checkpoints.solve_path, solver=task.solver)
    for solution in solve(
        task.problem(), task.strengths, settings, task.start, observe if observed else None
    ):
        status, threshold = solution.status, solution.threshold
        if status in ("max_iter", "stalled"):
            shortfalls.append(
                Shortfall(label(), status == "stalled", solution.gap, threshold, solution.n_iter)
            )
        if line is not None and len(kept) + 1 == len(task.strengths):
            line.finish(label(), solution.history[-1], threshold, status)
        kept.append(solution if task.keep is None else task.keep(len(kept), solution))
    return kept, shortfalls


def _solve_on_threads(
    session: Session, tasks: Sequence[Task], settings: Settings, n_workers: int
) -> list[_Outcome]:
    # Every task gets the same number of threads, so the order in which they run changes nothing.
    settings = replace(settings, n_threads=settings.n_threads // n_workers)
    over = threading.Event()

    def cancel_if_over(progress: Progress) -> bool:
        if over.is_set():
            raise _Cancelled
        return False

    def work(task: Task) -> _Outcome:
        unpin_thread()
        return _solve(session, task, settings, cancel_if_over)

    try:
        with one_blas_thread:
            return Parallel(n_workers, backend="threading", batch_size=1)(map(delayed(work), tasks))
    finally:
        over.set()


def _solve_watched(
    session: Session, tasks: Sequence[Task], settings: Settings, describe: Describe | None
) -> list[_Outcome]:
    """Solve in turn, calling the callbacks. Some ranks may have none."""
    comm, root = session.data.comm, session.hooks
    blank = State(np.zeros(session.data.n_features), 0.0)
    states = [task.start or blank for task in tasks]

    def check(index: int, hooks: Hooks | None, progress: Progress) -> bool:
        # A snapshot is collective, so it cannot wait until some rank's callback asks for it.
        taken = progress.snapshot() if comm.size > 1 else None

        def attributes() -> dict[str, Any]:
            assert describe is not None
            states[index] = taken or progress.snapshot()
            return describe(states)

        stop = hooks is not None and hooks.subtask("check", is_leaf=True).end(attributes)
        return any(comm.collect(stop))

    outcomes = []
    for index, task in enumerate(tasks):
        nested = root is not None and bool(task.label)
        hooks = root.subtask(task.label, is_leaf=describe is None) if root and nested else root
        should_stop = None if describe is None else partial(check, index, hooks)
        outcomes.append(_solve(session, task, settings, should_stop))
        if describe is not None:
            states[index] = outcomes[-1][0][-1].state
        if hooks is not None and nested:
            hooks.end(None if describe is None else partial(describe, states))
    return outcomes
