"""Give each working set to the method that is expected to cost least."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from ..costs import SWEEP_OVERHEAD, worth_gathering
from ..data.layouts import Layout
from ..data.size import LONG_COLUMN, Size
from ..meter import Meter
from ..objectives.penalty import Penalty
from ..objectives.row_penalty import RowPenalty
from ..objectives.separable import Separable
from ..spec import Array, Settings, may_choose, may_use_gram
from .block_jacobi import BlockJacobi
from .elimination import Elimination
from .goal import Goal
from .gram import GramMethod
from .lbfgs import Lbfgs
from .rounds.coordinate_descent import Rounds
from .rounds.many_outputs import ManyOutputsRounds
from .sample_space import SampleSpace
from .softmax_gram import SoftmaxGramMethod
from .softmax_lbfgs import SoftmaxLbfgs
from .subproblem import Step, Subproblem
from .woodbury import Woodbury

#: The methods that factorise a square matrix. They have `applies` and `costs`.
FACTORISATIONS = ("gram", "woodbury", "elimination")
#: Up to this many coordinates the Gram method always wins.
TINY_GRAM = 32
#: Rounds are expected to need this many sweeps on dense least squares.
DENSE_SWEEPS = 60
#: They are expected to need this many on anything else.
OTHER_SWEEPS = 8
#: L-BFGS is well conditioned from this many samples for each coordinate.
ROWS_PER_COORDINATE = 2
#: Below this many stored values, ranks do better to send a smooth model to rank 0 for sweeps.
LEAST_SMOOTH_VALUES = 200_000


class InnerMethods:
    """All methods behind one `solve`. Each has `solve(subproblem, goal)` and `forget()`."""

    def __init__(
        self, size: Size, layout: Layout, penalty: Penalty, settings: Settings, meter: Meter
    ) -> None:
        self._size, self._layout, self._settings, self._meter = size, layout, settings, meter
        softmax = isinstance(penalty, RowPenalty) and penalty.n_classes
        self._gram = (SoftmaxGramMethod if softmax else GramMethod)(size, settings, meter)
        self._lbfgs, rank = Lbfgs(meter), layout.comm.rank
        self._methods: dict[str, Any] = {"gram": self._gram, "woodbury": Woodbury(size, meter)}
        if isinstance(penalty, RowPenalty):
            self._methods["coordinate_descent"] = ManyOutputsRounds(settings, meter, rank)
            self._methods["conjugate_gradients"] = BlockJacobi(size, meter)
            self._methods["sample_space"] = SampleSpace(meter)
            if softmax and not penalty.grouped and penalty.l1_ratio:
                self._methods["lbfgs"] = SoftmaxLbfgs(meter)
        else:
            self._methods["coordinate_descent"] = Rounds(settings, meter, rank)
            self._methods["lbfgs"] = self._lbfgs
            self._methods["elimination"] = Elimination(size, meter)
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
        return self._gram.arrange(self._lbfgs.arrange(blocks), n_blocks)

    def _applies(self, name: str, subproblem: Subproblem) -> bool:
        if name == "coordinate_descent":
            return True
        if name not in self._methods or not self._layout.sums_gram:
            return False
        if name == "lbfgs":
            single = isinstance(subproblem.penalty, Separable | RowPenalty)
            return single and subproblem.true_loss is not None
        if name == "conjugate_gradients":
            return subproblem.smooth
        if name == "elimination":
            return bool(self._methods[name].applies(subproblem, self.preferred == name))
        return bool(self._methods[name].applies(subproblem))

    def step_costs(self, subproblem: Subproblem) -> dict[str, float]:
        """For each method that applies, the effort that a hard step is expected to take."""
        costs, best = {}, self._iteration(subproblem)[0]
        for name, method in self._methods.items():
            if name in FACTORISATIONS and self._applies(name, subproblem):
                costs[name] = sum(method.costs(subproblem))
            elif self._applies(name, subproblem):
                # An iteration that does not suit the model needs about the square of the sweeps.
                n_sweeps = DENSE_SWEEPS ** (
                    1 if name == best or self._suits(name, subproblem) else 2
                )
                costs[name] = n_sweeps * self._sweep_cost(subproblem)
        return costs

    def _suits(self, name: str, subproblem: Subproblem) -> bool:
        if subproblem.smooth:
            return name in ("lbfgs", "conjugate_gradients")
        return name != "lbfgs" or ROWS_PER_COORDINATE * len(subproblem.ids) <= self._size.n_samples

    def _sweep_cost(self, subproblem: Subproblem) -> float:
        return self._meter.breadth * subproblem.sizes.sum() + 2 * SWEEP_OVERHEAD * subproblem.x.ndim

    def _choose(self, subproblem: Subproblem) -> tuple[str, str, float]:
        """The method, the reason, and the effort after which a factorisation will be overdue.

        Iterations get the benefit of the doubt until they have spent what a matrix would cost.
        """
        size, constant = self._size, subproblem.constant_curvature
        if self.preferred is not None and self._applies(self.preferred, subproblem):
            return self.preferred, "", math.inf
        if self._may_use_gram and not isinstance(self._settings.precompute, str):
            return "gram", "precompute asks for it", math.inf
        if self._may_use_gram and self._gram.side(subproblem) <= TINY_GRAM:
            return "gram", "the working set is tiny", math.inf
        name, reason = self._iteration(subproblem)
        direct = "woodbury" if self._applies("woodbury", subproblem) else "gram"
        if self._may_use_gram and self._applies("elimination", subproblem):
            costs = self.step_costs(subproblem)
            direct = min(direct, "elimination", key=lambda each: costs.get(each, math.inf))
        if not (self._may_use_gram and self._applies(direct, subproblem)):
            return name, reason, math.inf
        shared = size.n_ranks > 1 and size.tall and subproblem.hessian.n_coupled == 1
        if shared and not self._rows_pay(subproblem):
            return "gram", "ranks hold tall data", math.inf
        build, solve = self._methods[direct].costs(subproblem)
        n_sweeps = DENSE_SWEEPS if constant and not size.sparse else OTHER_SWEEPS
        if build + solve <= n_sweeps * self._sweep_cost(subproblem):
            return direct, "the matrix costs less than sweeps are expected to", math.inf
        if build + solve <= self._spent and solve <= self._last_spent:
            return direct, "iterations have cost as much as the matrix does", math.inf
        return name, reason, max(1.1 * (build + solve) - self._spent * constant, solve)

    def _rows_pay(self, subproblem: Subproblem) -> bool:
        """Whether L-BFGS on the rows beats sweeps over columns, even where nothing need be sent."""
        size = self._size
        if not self._applies("lbfgs", subproblem):
            return False
        if subproblem.smooth:
            return size.n_ranks == 1 or subproblem.sizes.sum() >= LEAST_SMOOTH_VALUES
        rows = max(LONG_COLUMN, ROWS_PER_COORDINATE * len(subproblem.ids))
        return size.sparse and size.n_samples >= rows

    def _iteration(self, subproblem: Subproblem) -> tuple[str, str]:
        """The best method that needs no square matrix, and the reason."""
        if not self._may_choose:
            return "coordinate_descent", "the settings or the partition ask for rounds"
        # Conjugate gradients keep several vectors and send one, so they take the shorter side.
        narrow = len(subproblem.ids) <= self._size.n_samples
        if narrow and self._applies("conjugate_gradients", subproblem):
            return "conjugate_gradients", "the penalty is smooth"
        if self._applies("sample_space", subproblem):
            return "sample_space", "the data is wide and the penalty is a ridge"
        if self._rows_pay(subproblem):
            return "lbfgs", "the data is large, and a product reads its rows in order"
        spread = self._size.n_ranks > 1 and not self._gathers(subproblem)
        if spread and narrow and self._applies("lbfgs", subproblem):
            return "lbfgs", "it sends a shorter vector than rounds would"
        return "coordinate_descent", "sweeps over the working set are cheap"

    def _gathers(self, subproblem: Subproblem) -> bool:
        """Whether rank 0 had better run the rounds alone."""
        allowed = self._may_choose and self._size.n_ranks > 1 and subproblem.x.ndim == 1
        return allowed and worth_gathering(self._size.link, subproblem.sizes.sum())

    def solve(self, subproblem: Subproblem, goal: Goal) -> Step:
        meter, (name, reason, allowance) = self._meter, self._choose(subproblem)
        if name != self.last:
            if self.last:
                self._methods[self.last].forget()
            self.last, self.reason = name, reason
        method, before = self._methods[name], meter.effort
        step: Step
        if name in FACTORISATIONS:
            step = method.solve(subproblem, goal)
            return step
        sweep = self._sweep_cost(subproblem)
        passes = allowance / sweep * subproblem.sizes.sum() / meter.pass_size
        goal = goal._replace(budget=min(goal.budget, passes))
        if name == "coordinate_descent" and self._gathers(subproblem):
            # The other ranks are given no blocks, and take over the first one's counts.
            step = method.solve(replace(subproblem, layout=self._layout.on_first_rank()), goal)
            meter.adopt_first(self._layout.comm)
        else:
            step = method.solve(subproblem, goal)
        self._last_spent = meter.effort - before
        self._spent = self._last_spent + self._spent * subproblem.constant_curvature
        return step
