"""Let the folds, targets or strengths of a fit share one read of X."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial

from ..solver.shared_gram import Fold, share_gram
from ..solver.spec import Problem, Settings, Solution
from .session import Session

#: Gives the `Task.solver` of a fold or a target, by its index.
Solvers = Callable[[int], Callable[..., Iterator[Solution]] | None]


def shared_solvers(
    session: Session,
    problem: Problem,
    settings: Settings,
    n_strengths: int = 1,
    folds: Sequence[Fold] = (),
) -> Solvers:
    """Solvers of `problem` on each fold, or else on each target. Collective."""
    shared = None
    # Checkpoints follow the solver's own loop.
    if session.checkpoints is None:
        shared = share_gram(session.data, problem, settings, n_strengths, session.y, folds)
    return lambda index: None if shared is None else partial(shared.solve_path, index)
