"""Let the folds, targets, classes or strengths of a fit share one read of X."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial

from ...solver.paths import stretches
from ...solver.paths.shared_gram import Fold, share_gram
from ...solver.paths.shared_sweeps import share_sweeps
from ...solver.spec import Problem, Settings, Solution
from .session import Session

#: Gives the `Task.solver` of a fold, a target or a class, by its index.
Solvers = Callable[[int], Callable[..., Iterator[Solution]] | None]


def shared_solvers(
    session: Session,
    problem: Problem,
    settings: Settings,
    n_strengths: int = 1,
    folds: Sequence[Fold] = (),
) -> Solvers:
    """Solvers of `problem` on each fold, or else on each target. Collective."""
    if shared := share_gram(session.data, problem, settings, n_strengths, session.y, folds):
        return lambda index: partial(shared.solve_path, *((index, 0) if folds else (None, index)))
    if stretches.takes_stretches(session.data, problem, settings, n_strengths):
        return lambda index: partial(stretches.solve_path, session.data)
    return lambda index: None


def class_solvers(
    session: Session, problems: Sequence[Callable[[], Problem]], strength: float, cold: bool
) -> Solvers:
    """Solvers of each class against the rest. `cold` says that no class has a start."""
    starts = None
    # Callbacks follow the solver's own loop.
    if cold and not session.watched:
        starts = share_sweeps(session.data, problems, strength, session.settings)
    return lambda index: None if starts is None else starts[index].solve_path
