"""Let the folds, targets, classes or strengths of a fit share one read of X."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial

from ...solver.paths import interpolation, stretches
from ...solver.paths.shared_gram import Fold, share_gram
from ...solver.paths.shared_sweeps import share_sweeps
from ...solver.spec import Solution
from .session import Session
from .statement import Statement

#: Gives the `Task.solver` for a fold, or None for all rows, and the index of a problem.
Solvers = Callable[[int | None, int], Callable[..., Iterator[Solution]] | None]


def unshared(fold: int | None, index: int) -> None:
    """Leave every problem to the driver."""


def path_solvers(
    session: Session, statement: Statement, n_strengths: int, folds: Sequence[Fold] = ()
) -> Solvers:
    """Choose solvers for so many strengths of each problem, on each fold. Collective."""
    data, problem, settings = session.data, statement.common, statement.settings
    if shared := share_gram(data, problem, settings, n_strengths, session.y, folds):
        return lambda fold, index: partial(shared.solve_path, fold, index)
    if stretches.takes_stretches(data, problem, settings, n_strengths):
        return lambda fold, index: partial(stretches.solve_path, data)
    if n_strengths > 1 and interpolation.takes_interpolation(data, problem, settings):
        return lambda fold, index: partial(interpolation.solve_path, data)
    return unshared


def fit_solvers(session: Session, statement: Statement, strength: float, cold: bool) -> Solvers:
    """Choose solvers for one strength. `cold` says that no problem has a start. Collective."""
    # Callbacks may stop a problem at any check, which only the driver allows.
    if session.watched:
        return unshared
    if statement.common.loss == "squared":
        return path_solvers(session, statement, 1)
    if cold and len(statement.problems) > 1:
        starts = share_sweeps(session.data, statement.problems, strength, statement.settings)
        if starts is not None:
            return lambda fold, index: starts[index].solve_path
    return unshared
