"""Choose, for each working set, between the rounds and the Gram matrix."""

from __future__ import annotations

from .dataset import Dataset
from .design import Design
from .gram_method import GramMethod
from .rounds import Rounds
from .spec import Array, Settings
from .subproblem import BLAS_SPEED, Goal, Meter, Step, Subproblem

#: What Python adds to a sweep and to its share of the planning, in stored values.
_COST_OF_A_SWEEP = 40_000


def may_choose(settings: Settings, stale: bool) -> bool:
    """Whether the user left the method to the solver."""
    return settings.tau == "auto" and settings.step == "search" and not stale


class Methods:
    """Both methods behind one `solve`.

    How many sweeps the rounds will need is not known beforehand. So they get the benefit of the
    doubt until they have spent what the Gram matrix would have cost.
    """

    def __init__(self, data: Dataset, design: Design, settings: Settings, meter: Meter) -> None:
        self._widest = data.widest_gram
        self._meter, self._spent, self._last_spent = meter, 0.0, 0.0
        self.rounds = Rounds(settings, meter, design.comm.rank)
        self._gram: GramMethod | None = None
        possible = may_choose(settings, design.comm.stale) and not design.splits_coordinates
        if possible and settings.precompute is not False:
            self._gram = GramMethod(settings, meter)
        asked = not isinstance(settings.precompute, str)
        self._insist = asked or (data.comm.size > 1 and data.tall)

    def arrange(self, blocks: Array, n_blocks: int) -> Array:
        """The working set to solve, which holds these blocks, in the order to solve it in."""
        return self._gram.arrange(blocks, n_blocks) if self._gram else blocks

    def solve(self, subproblem: Subproblem, goal: Goal) -> Step:
        if self._gram:
            if self._insist or self._gram_pays(self._gram, subproblem):
                return self._gram.solve(subproblem, goal)
            self._gram.forget()
        before = self._meter.passes
        step = self.rounds.solve(subproblem, goal)
        self._last_spent = (self._meter.passes - before) * self._meter.pass_size
        self._spent = self._last_spent + self._spent * subproblem.constant
        return step

    def _gram_pays(self, gram: GramMethod, subproblem: Subproblem) -> bool:
        n = len(subproblem.ids)
        if n <= 32 or n > self._widest:
            return n <= 32
        build, solve = gram.build_cost(subproblem), (n**3 / 12 + 30 * n * n) / BLAS_SPEED
        dense = subproblem.constant and not subproblem.design.matrix.sparse
        sweeps = 60 if dense else 8
        if build + solve <= sweeps * (subproblem.sizes.sum() + _COST_OF_A_SWEEP):
            return True
        return build + solve <= self._spent and solve <= self._last_spent
