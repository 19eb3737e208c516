"""Let the folds, targets, classes or strengths of a fit share reads of X, and messages."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from ...solver import driver, routes
from ...solver.paths import leaps, stretches
from ...solver.paths.batches import Batches, Member
from ...solver.paths.shared_gram import Fold, share_gram
from ...solver.paths.shared_sweeps import share_sweeps
from ...solver.paths.used_columns import UsedColumns
from ...solver.plan import is_forced
from ...solver.spec import Problem, Solution, State
from .session import Session
from .statement import Statement


class Solvers(NamedTuple):
    #: Gives the `Task.solver` for a fold, or None for all rows; the index of a problem of the
    #: model; and the index among all problems of the fit.
    pick: Callable[[int | None, int, int], Callable[..., Iterator[Solution]]]
    #: How many folds or problems may run together on ranks.
    n_together: int = 1


def path_solvers(
    session: Session,
    statement: Statement,
    members: Sequence[Member],
    n_strengths: int,
    folds: Sequence[Fold] = (),
) -> Solvers:
    """Choose solvers for so many strengths on each fold. `members` may be a batch. Collective."""
    choose = partial(_path_solvers, n_strengths=n_strengths, folds=folds)
    return _on_used_columns(choose, session, statement, members)


def fit_solvers(
    session: Session, statement: Statement, strength: float, starts: Sequence[State | None]
) -> Solvers:
    """Choose solvers for one strength. Collective."""
    problems = statement.problems
    members = [partial(lambda k: (problems[k](), starts[k]), k) for k in range(len(problems))]
    return _on_used_columns(partial(_fit_solvers, strength=strength), session, statement, members)


def _on_used_columns(
    choose: Callable[..., Solvers],
    session: Session,
    statement: Statement,
    members: Sequence[Member],
) -> Solvers:
    used = UsedColumns.of(session.data, statement.common, statement.settings)
    if used is None:
        return choose(session, statement, members)

    def narrowed(member: Member) -> tuple[Problem, State | None]:
        problem, start = member()
        return used.problem(problem), used.start(start)

    solvers = choose(
        replace(session, data=used.data),
        statement._replace(common=used.problem(statement.common)),
        [partial(narrowed, member) for member in members],
    )
    return solvers._replace(pick=lambda *key: partial(used.solve_path, solvers.pick(*key)))


def _path_solvers(
    session: Session,
    statement: Statement,
    members: Sequence[Member],
    n_strengths: int,
    folds: Sequence[Fold] = (),
) -> Solvers:
    data, problem, settings = session.data, statement.common, statement.settings
    n_jobs = len(folds) or len(members)
    data.share_room(1)
    if shared := share_gram(data, problem, settings, n_strengths, session.y, folds):
        n_together = _share_room(session, statement, n_jobs)
        return Solvers(lambda fold, index, _: partial(shared.solve_path, fold, index), n_together)
    leaping = routes.leaps_pay(data.size, problem, settings)
    plain = leaps.solve_path if leaping else driver.solve_path
    if stretches.takes_stretches(data, problem, settings, n_strengths):
        solver = partial(stretches.solve_path, plain, data)
        return Solvers(lambda *_: solver, _share_room(session, statement, n_jobs))
    batches = None if leaping else _batch_solvers(session, statement, members, n_strengths)
    return batches or Solvers(
        lambda *_: partial(plain, data), _share_room(session, statement, n_jobs)
    )


def _fit_solvers(
    session: Session, statement: Statement, members: Sequence[Member], strength: float
) -> Solvers:
    data, settings = session.data, statement.settings
    data.share_room(1)
    # Callbacks may stop a problem at any check, which only the driver allows.
    if session.watched:
        return Solvers(lambda *_: partial(driver.solve_path, data))
    if statement.common.loss == "squared":
        return _path_solvers(session, statement, members, 1)
    problem, start = members[0]() if len(members) > 1 else (None, None)
    if problem and start is None and routes.shares_sweeps(data, problem, settings, strength):
        problems = [partial(lambda member: member()[0], member) for member in members]
        if heads := share_sweeps(data, problems, strength, settings):
            return Solvers(lambda fold, index, place: heads[index].solve_path)
    return _batch_solvers(session, statement, members, 1) or Solvers(
        lambda *_: partial(driver.solve_path, data), _share_room(session, statement, len(members))
    )


def _runs_apart(session: Session) -> bool:
    """A checkpoint saves each problem as it goes, and a callback may stop any."""
    return session.watched or session.checkpoints is not None


def _batch_solvers(
    session: Session, statement: Statement, members: Sequence[Member], n_strengths: int
) -> Solvers | None:
    if _runs_apart(session) or is_forced() or len(members) < routes.LEAST_BATCH:
        return None
    width = routes.batch_width(session.data, statement.common, statement.settings, n_strengths)
    if width < routes.LEAST_BATCH:
        return None
    batches = Batches(session.data, members, width, statement.settings.n_threads)
    return Solvers(lambda fold, index, place: partial(batches.solve_path, place))


def _share_room(session: Session, statement: Statement, n_jobs: int) -> int:
    """Count the jobs that are to run together, and give each its part of the memory."""
    data, n_outputs = session.data, statement.n_outputs
    if n_jobs < 2 or _runs_apart(session):
        return 1
    # A job is a fold with all its problems, or else one problem.
    n_outputs = n_outputs if n_jobs != len(statement.problems) else 1
    data.share_room(routes.n_together(data.size, statement.common, n_jobs, n_outputs))
    return data.size.n_together
