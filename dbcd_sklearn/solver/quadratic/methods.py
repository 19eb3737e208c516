"""Hand each working set to the method that `routes` picks, and keep what that needs to know."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from .. import routes
from ..costs import SWEEP_OVERHEAD
from ..data.layouts import Layout
from ..data.size import Size
from ..meter import Meter
from ..objectives.penalty import Penalty
from ..objectives.row_penalty import RowPenalty
from ..objectives.separable import Separable
from ..spec import Array, Settings, may_choose, may_use_gram
from .goal import Goal
from .gram import GramMethod
from .iterations import Iterations
from .rounds.coordinate_descent import Rounds
from .softmax_gram import SoftmaxGramMethod
from .subproblem import Step, Subproblem


class InnerMethods:
    """All methods behind one `solve`. Each has `solve(subproblem, goal)` and `forget()`."""

    def __init__(
        self, size: Size, layout: Layout, penalty: Penalty, settings: Settings, meter: Meter
    ) -> None:
        self._size, self._layout, self._settings, self._meter = size, layout, settings, meter
        self._home = layout.comm.home
        softmax = isinstance(penalty, RowPenalty) and penalty.n_classes
        self._gram = (SoftmaxGramMethod if softmax else GramMethod)(
            size, settings, meter, self._home
        )
        self._iterations = Iterations(size, meter, not settings.least_norm)
        self._methods: dict[str, Any] = {
            "gram": self._gram,
            "iterations": self._iterations,
            "coordinate_descent": Rounds(settings, meter, layout.comm.rank),
        }
        self._may_choose = layout.sums_gram and may_choose(settings, layout.comm.stale)
        self._may_use_gram = layout.sums_gram and may_use_gram(settings, layout.comm.stale)
        #: The method of the last step, and why it was chosen.
        self.last, self.reason = "", ""
        #: A method that takes every working set to which it applies.
        self.preferred: str | None = None
        #: The effort of all iterations whose Gram matrix would still serve, and of the last step's.
        self._spent = self._last_spent = 0.0

    def arrange(self, blocks: Array, n_blocks: int) -> Array:
        """The working set to solve, which holds these blocks, in the order to solve it in."""
        return self._gram.arrange(self._iterations.arrange(blocks), n_blocks)

    def _applies(self, name: str, subproblem: Subproblem) -> bool:
        if name == "coordinate_descent" or not self._layout.sums_gram:
            return name == "coordinate_descent"
        if name == "gram":
            return self._gram.side(subproblem) <= self._size.widest_gram
        penalty = subproblem.penalty
        rows = isinstance(penalty, RowPenalty) and (subproblem.smooth or not penalty.grouped)
        separable = rows or isinstance(penalty, Separable)
        return name == "iterations" and separable and subproblem.true_loss is not None

    def _facts(self, subproblem: Subproblem) -> routes.Model:
        stored, x = float(subproblem.sizes.sum()), subproblem.x
        return routes.Model(
            len(x),
            stored,
            self._meter.breadth * stored + 2 * SWEEP_OVERHEAD * x.ndim,
            subproblem.smooth,
            subproblem.constant_curvature,
            math.prod(x.shape[1:]),
            subproblem.hessian.n_coupled > 1,
            self._may_choose and self._applies("iterations", subproblem),
        )

    def gram_cost(self, subproblem: Subproblem) -> float:
        """The effort of a step by the Gram method, if that applies."""
        return sum(self._gram.costs(subproblem)) if self._applies("gram", subproblem) else math.inf

    def _choose(self, subproblem: Subproblem, model: routes.Model) -> tuple[str, str, float]:
        if self.preferred is not None and self._applies(self.preferred, subproblem):
            return self.preferred, "", math.inf
        if not self._may_choose:
            return "coordinate_descent", "the settings or the partition ask for rounds", math.inf
        if self._may_use_gram and not isinstance(self._settings.precompute, str):
            return "gram", "precompute asks for it", math.inf
        if self._may_use_gram and self._gram.side(subproblem) <= routes.TINY_GRAM:
            return "gram", "the working set is tiny", math.inf
        if not (self._may_use_gram and self._applies("gram", subproblem)):
            return *routes.matrix_free_method(self._size, model), math.inf
        gram = self._gram.costs(subproblem)
        return routes.step_method(self._size, model, gram, self._spent, self._last_spent)

    def solve(self, subproblem: Subproblem, goal: Goal) -> Step:
        meter, model = self._meter, self._facts(subproblem)
        name, reason, budget = self._choose(subproblem, model)
        if name != self.last:
            if self.last:
                self._methods[self.last].forget()
            self.last, self.reason = name, reason
        if name == "gram":
            return self._gram.solve(subproblem, goal)
        passes = budget / model.sweep * model.stored / meter.pass_size
        goal, before = goal._replace(budget=min(goal.budget, passes)), meter.effort
        gathers = name == "coordinate_descent" and self._may_choose
        if gathers := gathers and routes.gathers(self._size, model):
            # The other ranks are given no blocks, and take over its counts.
            subproblem = replace(subproblem, layout=self._layout.on_rank(self._home))
        step: Step = self._methods[name].solve(subproblem, goal)
        if gathers:
            meter.adopt(self._layout.comm, self._home)
        self._last_spent = meter.effort - before
        self._spent = self._last_spent + self._spent * subproblem.constant_curvature
        return step
