"""Follow paths over the strength. Every path function and every search runs on this."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from ...solver.spec import Observer, Problem, Settings, Solution, State
from ..fitting.least_norm import with_least_norm
from ..fitting.session import Session
from ..fitting.sharing import path_solvers
from ..fitting.statement import Statement
from ..fitting.tasks import Task, run_jobs, solutions_of
from .folds import Split

#: A model at one strength: the solution of each of its problems.
Step = Sequence[Solution]


class Route(NamedTuple):
    """One model, to be fitted at each of some strengths in turn."""

    #: Names it in messages; empty if it is the only one.
    label: str
    #: Called when its turn comes.
    statement: Callable[[], Statement]
    strengths: Sequence[float]
    #: Reads the steps, and returns what to keep. Steps that it does not ask for are not solved.
    read: Callable[[Statement, Iterator[Step]], Any]
    #: Which of the splits it is trained on; None for all rows.
    fold: int | None = None
    #: Where the path of each problem starts; empty if all start from nothing.
    starts: Sequence[State | None] = ()

    def start(self, index: int) -> State | None:
        return self.starts[index] if self.starts else None

    def member(self, index: int) -> tuple[Problem, State | None]:
        return self.statement().problems[index](), self.start(index)


def follow(
    session: Session, whole: Statement, routes: Sequence[Route], splits: Sequence[Split] = ()
) -> list[Any]:
    """List what each route keeps. `whole` states the model on all rows. Collective."""
    if splits:
        whole = whole._replace(settings=replace(whole.settings, only_scored=True))
    n_strengths = sum(len(route.strengths) for route in routes)
    folds = [partial(split.weights, session.sample_weight) for split in splits]
    # Routes along the same strengths may be solved as a batch.
    n_problems = len(whole.problems)
    alike = all(list(route.strengths) == list(routes[0].strengths) for route in routes)
    members = [partial(route.member, k) for route in routes if alike for k in range(n_problems)]
    solvers = path_solvers(session, whole, members, n_strengths // max(len(splits), 1), folds)
    if session.progress is not None:
        session.progress.expect(n_strengths * len(whole.problems))

    def run(route: Route, settings: Settings, should_stop: Observer | None) -> Any:
        statement, paths = route.statement(), []
        place = n_problems * [each is route for each in routes].index(True)
        for k, (problem, name) in enumerate(zip(statement.problems, statement.labels, strict=True)):
            label = ", ".join(filter(None, [route.label, name]))
            solver = solvers.pick(route.fold, k, place + k)
            task = Task(label, problem, route.strengths, route.start(k), solver)
            path = solutions_of(session, task, settings, should_stop)
            if statement.least_norm:
                path = map(partial(with_least_norm, session, problem), route.strengths, path)
            paths.append(path)
        return route.read(statement, zip(*paths, strict=True))

    def run_watched(route: Route) -> Any:
        hooks = session.hooks if route.label else None
        hooks = hooks and hooks.subtask(route.label, is_leaf=True)
        kept = run(route, whole.settings, None)
        if hooks is not None:
            hooks.end(None)
        return kept

    try:
        if session.watched:
            return [run_watched(route) for route in routes]
        jobs = [partial(run, route) for route in routes]
        return run_jobs(session, jobs, whole.settings, solvers.n_together)
    finally:
        if session.progress is not None:
            session.progress.close()
