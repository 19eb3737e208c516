"""Give each working set to the method that the policy picks."""

from __future__ import annotations

from .. import policy
from ..data.layouts import Layout
from ..meter import Meter
from ..spec import Array, Settings
from .gram import GramMethod
from .rounds import Rounds
from .subproblem import Step, Subproblem


class InnerMethods:
    """All methods behind one `solve`. Each has `solve(subproblem, goal) -> Step`."""

    def __init__(self, size: policy.Size, layout: Layout, settings: Settings, meter: Meter) -> None:
        self._size, self._settings, self._meter = size, settings, meter
        self._rounds = Rounds(settings, meter, layout.comm.rank)
        self._gram = GramMethod(size, settings, meter)
        self._may_use_gram = layout.sums_gram and policy.may_use_gram(settings, layout.comm.stale)
        self._spent = self._last_spent = 0.0

    def arrange(self, blocks: Array, n_blocks: int) -> Array:
        """The working set to solve, which holds these blocks, in the order to solve it in."""
        return self._gram.arrange(blocks, n_blocks)

    def solve(self, subproblem: Subproblem, goal: policy.Goal) -> Step:
        candidate = policy.Candidate(
            len(subproblem.ids),
            subproblem.sizes.sum(),
            self._gram.build_cost(subproblem) if self._may_use_gram else None,
            subproblem.constant_curvature,
            self._spent,
            self._last_spent,
        )
        if policy.inner_method(self._size, self._settings, candidate) == "gram":
            return self._gram.solve(subproblem, goal)
        self._gram.forget()
        before = self._meter.passes
        step = self._rounds.solve(subproblem, goal)
        self._last_spent = (self._meter.passes - before) * self._meter.pass_size
        self._spent = self._last_spent + self._spent * subproblem.constant_curvature
        return step
