"""Solve on the columns that store a value, so that work and memory do not follow the others.

Hashed features and the levels of a large field leave most columns empty, and their coefficients are
zero under any penalty that allows it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..data.dataset import Dataset
from ..spec import Array, Observer, Problem, Progress, Settings, Solution, State, may_search, pick


class UsedColumns:
    """`data` has the columns `ids` of so many."""

    def __init__(self, data: Dataset, ids: Array, n_features: int) -> None:
        self.data, self._ids, self._n_features = data, ids, n_features

    @classmethod
    def of(cls, data: Dataset, problem: Problem, settings: Settings) -> UsedColumns | None:
        """None if all columns are to stay, as they do under the paper's rules. Collective."""
        separable = problem.groups is None and problem.penalty is None and not problem.excludes_zero
        free = may_search(settings, data.comm.stale) and isinstance(settings.precompute, str | bool)
        found = data.kept("used", data.without_empty_columns) if separable and free else None
        return None if found is None else cls(*found, data.n_features)

    def problem(self, problem: Problem) -> Problem:
        bounds = None if problem.bounds is None else problem.bounds.take(self._ids, axis=1)
        weights = pick(problem.penalty_weights, self._ids)
        return replace(problem, bounds=bounds, penalty_weights=weights)

    def start(self, state: State | None) -> State | None:
        return state and state._replace(coef=state.coef.take(self._ids, axis=-1))

    def _widened(self, state: State) -> State:
        coef = np.zeros((self._n_features, *state.coef.shape[:-1]))
        coef[self._ids] = state.coef.T
        return state._replace(coef=coef.T)

    def solve_path(
        self,
        solver: Callable[..., Iterator[Solution]],
        problem: Problem,
        strengths: Sequence[float],
        settings: Settings,
        start: State | None = None,
        observer: Observer | None = None,
    ) -> Iterator[Solution]:
        """Do as `driver.solve_path` on all columns, by a `solver` on `data`."""

        def observe(progress: Progress) -> bool:
            assert observer is not None
            return observer(progress._replace(snapshot=lambda: self._widened(progress.snapshot())))

        own = self.problem(problem), strengths, settings, self.start(start), observer and observe
        return (replace(found, state=self._widened(found.state)) for found in solver(*own))
