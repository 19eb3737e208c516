"""Give each working set to the method that is expected to cost least."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Literal, NamedTuple

from ..costs import SWEEP_OVERHEAD, worth_gathering
from ..data.layouts import Layout
from ..data.size import LONG_COLUMN, Size
from ..meter import Meter
from ..objectives.separable import Separable
from ..spec import Array, Settings, may_choose, may_use_gram
from .goal import Goal
from .gram import GramMethod, gram_solve_cost
from .lbfgs import Lbfgs
from .rounds.coordinate_descent import Rounds
from .subproblem import Step, Subproblem

#: Up to this many coordinates the Gram method always wins.
TINY_GRAM = 32
#: Rounds are expected to need this many sweeps on dense least squares.
DENSE_SWEEPS = 60
#: They are expected to need this many on anything else.
OTHER_SWEEPS = 8
#: L-BFGS is well conditioned from this many samples for each coordinate.
ROWS_PER_COORDINATE = 2
#: From this many stored values, conjugate gradients beat sweeps.
LEAST_SMOOTH_VALUES = 200_000


class Candidate(NamedTuple):
    """A working set, and what the rounds have spent on those before it."""

    n_coordinates: int
    #: The values that its columns store.
    stored: float
    #: The work to complete its Gram matrix; None if the settings or the layout allow none.
    gram_cost: float | None
    constant_curvature: bool
    #: By all rounds whose Gram matrix would still be of use, and by those of the last step.
    spent: float
    last_spent: float
    #: Whether the settings, the layout and the penalty allow L-BFGS; and a solve on rank 0.
    may_use_rows: bool = False
    may_gather: bool = False
    #: Whether the penalty has no kink and no bound.
    smooth: bool = False


def inner_method(
    size: Size, settings: Settings, work: Candidate
) -> Literal["gram", "lbfgs", "first_rank", "rounds"]:
    """Sweeps get the benefit of the doubt until they have spent what a Gram matrix would cost."""
    n, asked = work.n_coordinates, not isinstance(settings.precompute, str)
    by_rows = work.may_use_rows and rows_pay(size, work)
    if work.gram_cost is not None:
        if asked or n <= TINY_GRAM or (size.n_ranks > 1 and size.tall and not by_rows):
            return "gram"
        solve = gram_solve_cost(n)
        n_sweeps = DENSE_SWEEPS if work.constant_curvature and not size.sparse else OTHER_SWEEPS
        expected = work.gram_cost + solve <= n_sweeps * (work.stored + 2 * SWEEP_OVERHEAD)
        overdue = work.gram_cost + solve <= work.spent and solve <= work.last_spent
        if n <= size.widest_gram and (expected or overdue):
            return "gram"
    if by_rows:
        return "lbfgs"
    if work.may_gather and worth_gathering(size.link, work.stored):
        return "first_rank"
    # What crosses the network is as long as the shorter side of the working problem.
    return "lbfgs" if work.may_use_rows and work.may_gather and n <= size.n_samples else "rounds"


def sweeping_allowance(size: Size, work: Candidate) -> float:
    """The passes after which rounds had better stop, since the Gram method will be overdue."""
    if work.gram_cost is None or work.n_coordinates > size.widest_gram:
        return math.inf
    solve = gram_solve_cost(work.n_coordinates)
    return (
        max(work.gram_cost + solve - work.spent * work.constant_curvature, solve) / size.pass_size
    )


def rows_pay(size: Size, work: Candidate) -> bool:
    """Whether L-BFGS on the rows beats sweeps over columns, even where nothing need be sent."""
    if work.smooth:
        return work.stored >= LEAST_SMOOTH_VALUES
    long_enough = size.n_samples >= max(LONG_COLUMN, ROWS_PER_COORDINATE * work.n_coordinates)
    return size.sparse and long_enough


class InnerMethods:
    """All methods behind one `solve`. Each has `solve(subproblem, goal) -> Step`."""

    def __init__(self, size: Size, layout: Layout, settings: Settings, meter: Meter) -> None:
        self._size, self._settings, self._meter = size, settings, meter
        self._rounds = Rounds(settings, meter, layout.comm.rank)
        self._gram, self._lbfgs = GramMethod(size, settings, meter), Lbfgs(meter)
        self._may_use_gram = layout.sums_gram and may_use_gram(settings, layout.comm.stale)
        self._may_use_rows = layout.sums_gram and may_choose(settings, layout.comm.stale)
        self._on_first_rank = layout.on_first_rank() if self._may_use_rows else None
        self._spent = self._last_spent = 0.0

    def arrange(self, blocks: Array, n_blocks: int) -> Array:
        """The working set to solve, which holds these blocks, in the order to solve it in."""
        return self._gram.arrange(self._lbfgs.arrange(blocks), n_blocks)

    def _candidate(self, subproblem: Subproblem) -> Candidate:
        penalty = subproblem.penalty
        by_rows = isinstance(penalty, Separable) and subproblem.true_loss is not None
        return Candidate(
            len(subproblem.ids),
            subproblem.sizes.sum(),
            self._gram.build_cost(subproblem) if self._may_use_gram else None,
            subproblem.constant_curvature,
            self._spent,
            self._last_spent,
            may_use_rows=self._may_use_rows and by_rows,
            may_gather=self._on_first_rank is not None,
            smooth=penalty.level == 0 and not penalty.positive,
        )

    def solve(self, subproblem: Subproblem, goal: Goal) -> Step:
        candidate, before = self._candidate(subproblem), self._meter.passes
        method = inner_method(self._size, self._settings, candidate)
        if method != "lbfgs":
            self._lbfgs.forget()
        if method == "gram":
            return self._gram.solve(subproblem, goal)
        self._gram.forget()
        step: Step | None
        allowance = sweeping_allowance(self._size, candidate)
        brief = goal._replace(budget=min(goal.budget, allowance))
        if method == "lbfgs":
            step = self._lbfgs.solve(subproblem, goal)
        elif method == "first_rank":
            step = self._solve_on_first_rank(subproblem, brief)
        else:
            step = self._rounds.solve(subproblem, brief)
        if step is None:
            self._may_use_rows = False
            return self.solve(subproblem, goal)
        self._last_spent = (self._meter.passes - before) * self._meter.pass_size
        self._spent = self._last_spent + self._spent * subproblem.constant_curvature
        return step

    def _solve_on_first_rank(self, subproblem: Subproblem, goal: Goal) -> Step:
        """The other ranks are given no blocks, and take over the first one's counts."""
        assert self._on_first_rank is not None
        step = self._rounds.solve(replace(subproblem, layout=self._on_first_rank), goal)
        self._meter.adopt_first(subproblem.layout.comm)
        return step
