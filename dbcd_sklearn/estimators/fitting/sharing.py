"""Let the folds, targets, classes or strengths of a fit share one read of X."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial

from ...solver import driver, routes
from ...solver.paths import leaps, stretches
from ...solver.paths.batches import Batches, Member
from ...solver.paths.shared_gram import Fold, share_gram
from ...solver.paths.shared_sweeps import share_sweeps
from ...solver.plan import is_forced
from ...solver.spec import Solution, State
from .session import Session
from .statement import Statement

#: Gives the `Task.solver` for a fold, or None for all rows; the index of a problem of the model;
#: and the index among all problems of the fit.
Solvers = Callable[[int | None, int, int], Callable[..., Iterator[Solution]] | None]


def unshared(fold: int | None, index: int, place: int) -> None:
    """Leave every problem to the driver."""


def path_solvers(
    session: Session,
    statement: Statement,
    members: Sequence[Member],
    n_strengths: int,
    folds: Sequence[Fold] = (),
) -> Solvers:
    """Choose solvers for so many strengths on each fold. `members` may be a batch. Collective."""
    data, problem, settings = session.data, statement.common, statement.settings
    if shared := share_gram(data, problem, settings, n_strengths, session.y, folds):
        return lambda fold, index, place: partial(shared.solve_path, fold, index)
    leaping = routes.leaps_pay(data.size, problem, settings)
    plain = leaps.solve_path if leaping else driver.solve_path
    if stretches.takes_stretches(data, problem, settings, n_strengths):
        return lambda *_: partial(stretches.solve_path, plain, data)
    if leaping:
        return lambda *_: partial(plain, data)
    return _batch_solvers(session, statement, members, n_strengths)


def _batch_solvers(
    session: Session, statement: Statement, members: Sequence[Member], n_strengths: int
) -> Solvers:
    # A checkpoint saves each problem as it goes, and a callback may stop any.
    apart = session.watched or session.checkpoints is not None or is_forced()
    if apart or len(members) < routes.LEAST_BATCH:
        return unshared
    width = routes.batch_width(session.data, statement.common, statement.settings, n_strengths)
    if width < routes.LEAST_BATCH:
        return unshared
    batches = Batches(session.data, members, width, statement.settings.n_threads)
    return lambda fold, index, place: partial(batches.solve_path, place)


def fit_solvers(
    session: Session, statement: Statement, strength: float, starts: Sequence[State | None]
) -> Solvers:
    """Choose solvers for one strength. Collective."""
    # Callbacks may stop a problem at any check, which only the driver allows.
    if session.watched:
        return unshared
    data, problems, settings = session.data, statement.problems, statement.settings
    members = [partial(lambda k: (problems[k](), starts[k]), k) for k in range(len(problems))]
    if statement.common.loss == "squared":
        return path_solvers(session, statement, members, 1)
    cold = starts[0] is None and len(problems) > 1
    swept = cold and routes.shares_sweeps(data, problems[0](), settings, strength)
    if swept and (heads := share_sweeps(data, problems, strength, settings)):
        return lambda fold, index, place: heads[index].solve_path
    return _batch_solvers(session, statement, members, 1)
