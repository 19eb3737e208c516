"""Give each working set to the method that the policy picks."""

from __future__ import annotations

from dataclasses import replace

from .. import policy
from ..data.layouts import Layout
from ..meter import Meter
from ..objectives.separable import Separable
from ..spec import Array, Settings
from .gram import GramMethod
from .lbfgs import Lbfgs
from .rounds.coordinate_descent import Rounds
from .subproblem import Step, Subproblem


class InnerMethods:
    """All methods behind one `solve`. Each has `solve(subproblem, goal) -> Step`."""

    def __init__(self, size: policy.Size, layout: Layout, settings: Settings, meter: Meter) -> None:
        self._size, self._settings, self._meter = size, settings, meter
        self._rounds = Rounds(settings, meter, layout.comm.rank)
        self._gram, self._lbfgs = GramMethod(size, settings, meter), Lbfgs(meter)
        self._may_use_gram = layout.sums_gram and policy.may_use_gram(settings, layout.comm.stale)
        self._may_use_rows = layout.sums_gram and policy.may_choose(settings, layout.comm.stale)
        self._on_first_rank = layout.on_first_rank() if self._may_use_rows else None
        self._spent = self._last_spent = 0.0

    def arrange(self, blocks: Array, n_blocks: int) -> Array:
        """The working set to solve, which holds these blocks, in the order to solve it in."""
        return self._gram.arrange(self._lbfgs.arrange(blocks), n_blocks)

    def _candidate(self, subproblem: Subproblem) -> policy.Candidate:
        penalty = subproblem.penalty
        by_rows = isinstance(penalty, Separable) and subproblem.true_loss is not None
        return policy.Candidate(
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

    def solve(self, subproblem: Subproblem, goal: policy.Goal) -> Step:
        candidate, before = self._candidate(subproblem), self._meter.passes
        method = policy.inner_method(self._size, self._settings, candidate)
        if method != "lbfgs":
            self._lbfgs.forget()
        if method == "gram":
            return self._gram.solve(subproblem, goal)
        self._gram.forget()
        step: Step | None
        allowance = policy.sweeping_allowance(self._size, candidate)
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

    def _solve_on_first_rank(self, subproblem: Subproblem, goal: policy.Goal) -> Step:
        """The other ranks are given no blocks, and take over the first one's counts."""
        assert self._on_first_rank is not None
        step = self._rounds.solve(replace(subproblem, layout=self._on_first_rank), goal)
        self._meter.adopt_first(subproblem.layout.comm)
        return step
