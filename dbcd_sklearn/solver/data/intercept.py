"""The intercept, of which there are three kinds.

* None.
* Free. It is never a coordinate: each model of the loss has it minimised out, which is to centre
  the columns (`Design.centred`), and it follows every step (`Layout.intercept_for`).
* Penalised, as in `LinearSVC`. It is the last coordinate, whose column is a constant that the
  matrix does not store (`Design.offset`).

The solver's intercept is that of the columns as it reads them, less their shifts and means.
"""

from __future__ import annotations

import numpy as np

from ...distributed.communicator import Communicator
from ..rounding import EPSILON, exact_dot, exact_sum
from ..spec import Array, Problem
from .statistics import Statistics


class Intercept:
    """`coef` below is this rank's coefficients in the user's units. Methods are collective."""

    def __init__(
        self, problem: Problem, statistics: Statistics, mean: Array | None, comm: Communicator
    ) -> None:
        """`mean` is that of the standardised columns, and `comm` the ranks that split them."""
        self._comm = comm
        #: The value of the constant feature, if the intercept is its penalised weight.
        self.constant = problem.intercept_scaling if problem.fit_intercept else None
        self.free = problem.fit_intercept and self.constant is None
        #: Whether the constant feature is one of this rank's coordinates.
        self.is_coordinate = self.constant is not None and comm.rank == comm.size - 1
        #: A value near the mean of each column that lies far from zero, if the model centres them.
        centres = self.free or (problem.fit_intercept and problem.standardize)
        self.shift = statistics.reference if centres else None
        #: What is still to be taken off each shifted column. A free intercept does that by itself.
        self.mean = None if self.constant is None else mean

    def offset(self, n_columns: int) -> Array | None:
        """`Design.offset`, for so many stored columns."""
        if self.constant is None:
            return None
        offset = np.zeros(n_columns + self.is_coordinate)
        offset[n_columns:] = self.constant
        if self.mean is not None:
            offset[:n_columns] = -self.mean
        return offset

    def levels(self, x: Array, *free_parts: float) -> list[float]:
        """Terms that add up to the solver's intercept at the coordinates `x`."""
        if self.constant is None:
            return [*free_parts]
        return self._joined([x[-1] * self.constant] if self.is_coordinate else [])

    def to_solver(self, coef: Array, intercept: float) -> float:
        return self.to_user(-coef, [intercept])[0]

    def to_user(self, coef: Array, levels: list[float]) -> tuple[float, float]:
        """The user's intercept, and the error that its rounding adds to every prediction."""
        parts = [] if self.mean is None else [-float(self.mean @ coef)]
        if self.shift is not None:
            used = (self.shift[:-1] * coef).nonzero()[0]
            parts += exact_dot(self.shift[used], -coef[used]) if len(used) else ()
        intercept, lost = exact_sum(levels + self._joined(parts))
        return intercept, -lost

    def error_bound(self, coef: Array | None, levels: list[float]) -> float:
        """A quick bound on that error. `coef` is only read if there is a shift."""
        size = 0.0 if self.shift is None else float(np.abs(self.shift[:-1] * coef).sum())
        return EPSILON * (sum(self._joined([size])) + abs(sum(levels)))

    def _joined(self, parts: list[float]) -> list[float]:
        return [part for own in self._comm.collect(parts) for part in own]
