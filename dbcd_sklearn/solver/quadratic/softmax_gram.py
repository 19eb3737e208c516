"""The Gram method for the multinomial loss: one Hessian over the coefficients that may move.

They are laid end to end, which makes the model one of a single output.
"""

from __future__ import annotations

import numpy as np

from ...kernels.descent.mixed_prox import level_rows
from ..objectives.mixed import Group
from ..objectives.multinomial import SoftmaxHessian
from ..objectives.penalty import VectorPenalty
from ..objectives.row_penalty import RowPenalty
from ..objectives.separable import NetPenalty
from ..objectives.softmax_gram import softmax_gram, softmax_gram_cost
from ..spec import Array
from .goal import Goal
from .gram import GramMethod
from .subproblem import Step, Subproblem

#: A zero coefficient may move once its slope is this share of its penalty.
NEARLY_MOVING = 0.9
#: A sample is left out of a pair of classes' matrix if its weight there is below this share of the
#: penalty. Its slope is as small, so it cannot break a bound of the dual.
SLIGHT_PAIR = 1e-4


class SoftmaxGramMethod(GramMethod):
    def _chosen(self, subproblem: Subproblem[RowPenalty]) -> Array:
        penalty, x = subproblem.penalty, subproblem.x
        if penalty.grouped or not penalty.level:
            return np.broadcast_to(True, (len(x), penalty.n_classes))
        near = np.abs(subproblem.gradient) >= NEARLY_MOVING * penalty.l1[:, None]
        return subproblem.layout.comm.agree((near | (x != 0))[:, : penalty.n_classes].copy())

    def side(self, subproblem: Subproblem) -> int:
        return int(np.count_nonzero(self._chosen(subproblem)))

    def build_cost(self, subproblem: Subproblem) -> float:
        return self._cost(subproblem, self._chosen(subproblem))

    def _cost(self, subproblem: Subproblem, chosen: Array) -> float:
        n = self._size.n_samples
        return softmax_gram_cost(self._size.sparse, subproblem.sizes / n, chosen, n)

    def solve(self, subproblem: Subproblem[RowPenalty], goal: Goal) -> Step:
        hessian, penalty, chosen = subproblem.hessian, subproblem.penalty, self._chosen(subproblem)
        assert isinstance(hessian, SoftmaxHessian)
        matrix = softmax_gram(hessian, subproblem.ids, chosen, SLIGHT_PAIR * penalty.strength)
        self._meter.add_factorisation(self._cost(subproblem, chosen))
        self._meter.add_sum()
        x, cells = subproblem.x.copy(), chosen.nonzero()
        point, ridge = x[cells], penalty.per_coordinate(penalty.l2)[cells[0]]
        gradient = subproblem.gradient[cells] * (matrix.diagonal() > 0)
        if penalty.grouped and penalty.level:
            # Each class of a group is one more of its coordinates.
            sizes = np.diff(penalty.starts) * penalty.n_classes
            flat: VectorPenalty = Group(penalty.n_blocks, penalty.l1, sizes)
            matrix.flat[:: len(matrix) + 1] += ridge
            gradient += ridge * point
        else:
            weights = penalty.per_coordinate(penalty.strengths)[cells[0]]
            flat = NetPenalty(len(point), weights, l1_ratio=penalty.l1_ratio)
        self._descend(subproblem, flat, matrix, point, gradient, goal, [])
        x[cells] = point
        level_rows(x, penalty)
        return Step(subproblem.layout.comm.agree(x), subproblem.image)
