"""The Gram method for the multinomial loss: one Hessian over the coefficients that may move.

They are laid end to end, which makes the model one of a single output.
"""

from __future__ import annotations

import numpy as np

from ...kernels.descent.output_sweeps import level_rows
from ..data.many_outputs import ManyOutputsDesign
from ..objectives.group import Group
from ..objectives.multinomial import SoftmaxHessian
from ..objectives.penalty import VectorPenalty
from ..objectives.row_penalty import RowPenalty
from ..objectives.separable import NetPenalty
from ..objectives.softmax_gram import RowSample, softmax_gram, softmax_gram_costs
from ..spec import Array
from .goal import Goal
from .gram import GramMethod
from .subproblem import Step, Subproblem

#: A zero coefficient may move once its slope is this share of its penalty.
NEARLY_MOVING = 0.9
#: A sample is left out of a pair of classes' matrix below this share of the mean weight there.
SLIGHT_PAIR = 1e-3
#: Samples are left out only of a matrix that costs more than this many values.
DEAR_MATRIX = 1e7
#: A sample of the rows has this many for each column.
SAMPLED_PER_COLUMN = 500
#: It has this many besides.
LEAST_SAMPLE = 20_000


class SoftmaxGramMethod(GramMethod):
    _leverage: Array | None = None

    def _chosen(self, subproblem: Subproblem[RowPenalty]) -> Array:
        penalty, x = subproblem.penalty, subproblem.x
        if penalty.grouped or not penalty.level:
            return np.broadcast_to(True, (len(x), penalty.n_classes))
        near = np.abs(subproblem.gradient) >= NEARLY_MOVING * penalty.l1[:, None]
        return subproblem.layout.comm.broadcast((near | (x != 0))[:, : penalty.n_classes].copy())

    def _n_rows(self, subproblem: Subproblem[RowPenalty]) -> int:
        """The matrix only steers, so on very tall data some of the rows will do."""
        size, height = SAMPLED_PER_COLUMN * len(subproblem.x) + LEAST_SAMPLE, self._size.n_samples
        return size if 2 * size < height and subproblem.penalty.l2.all() else height

    def _costs(self, subproblem: Subproblem[RowPenalty], chosen: Array) -> list[float]:
        design, sizes = subproblem.layout.design, subproblem.sizes / self._size.n_samples
        return softmax_gram_costs(design, sizes, chosen, self._n_rows(subproblem))

    def side(self, subproblem: Subproblem) -> int:
        return int(np.count_nonzero(self._chosen(subproblem)))

    def build_cost(self, subproblem: Subproblem) -> float:
        return min(self._costs(subproblem, self._chosen(subproblem)))

    def _sample(self, subproblem: Subproblem[RowPenalty], hessian: SoftmaxHessian) -> RowSample:
        """Rows in proportion to their leverage and their shares of each class's curvature.

        So the rows that alone have a rare feature, or might be of a rare class, are all kept.
        """
        layout, size, design = subproblem.layout, self._n_rows(subproblem), subproblem.layout.design
        if size == layout.height:
            return RowSample()
        if self._leverage is None:
            assert isinstance(design, ManyOutputsDesign)
            squares = layout.squares(np.ones((design.n_entries, 4)))
            shares = 1 / np.where(squares > 0, squares, np.inf)
            self._leverage = design.product(shares, None, squared=True)[:, 0] + 1 / layout.height
            self._meter.passes += 2
        masses = hessian.pair_masses.sum(axis=1)
        chances = hessian.diagonal() @ (1 / np.where(masses > 0, masses, np.inf)) * self._leverage
        chances = np.minimum(chances * (size / (layout.entry_sum(chances) or np.inf)), 1)
        if not layout.entry_sum(chances) > 0:
            return RowSample()
        rows = np.flatnonzero(np.diff(np.floor(chances.cumsum() + 0.5), prepend=0))
        return RowSample(rows, 1 / chances[rows])

    def solve(self, subproblem: Subproblem[RowPenalty], goal: Goal) -> Step:
        hessian, penalty, chosen = subproblem.hessian, subproblem.penalty, self._chosen(subproblem)
        assert isinstance(hessian, SoftmaxHessian)
        by_pairs, at_once = self._costs(subproblem, chosen)
        how = at_once < by_pairs, SLIGHT_PAIR * (by_pairs > DEAR_MATRIX)
        matrix = softmax_gram(
            hessian, subproblem.ids, chosen, *how, self._sample(subproblem, hessian)
        )
        self._meter.add_factorisation(min(by_pairs, at_once))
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
        return Step(subproblem.layout.comm.broadcast(x), subproblem.image)
