"""Choose the blocks of a sparse model that are worth sweeping."""

from __future__ import annotations

import math

import numpy as np

from .. import policy
from ..data.layouts import Layout
from ..objectives.penalty import Penalty
from ..spec import Array


class WorkingSets:
    """Each set is the support, the unpenalised blocks, and the best-scoring of the rest.

    No block is ever ruled out: every check scores them all.
    """

    def __init__(self, layout: Layout, penalty: Penalty, enabled: bool, quadratic: bool) -> None:
        self._layout, self._penalty, design = layout, penalty, layout.design
        n, sparse = design.n_coordinates, design.matrix.sparse
        self._enabled = enabled and layout.coordinate_total(n)[0] > policy.FEW_COORDINATES
        self._used, self._last_size = np.zeros(penalty.n_blocks, dtype=bool), math.inf
        self._tall = layout.sums_gram and not sparse and policy.is_tall(layout.height, n)
        #: Whether the solution could use every block, and one step on them all could end the fit.
        self._may_fill = quadratic and layout.sums_gram and not sparse and layout.height >= n
        first = policy.first_working_set(layout.height, n, sparse)
        self._least = int(first * math.sqrt(penalty.n_blocks / max(n, 1))) + 1
        #: Zero blocks that should not be, over the size of the last set.
        self.unsettled = 0.0

    def choose(self, scores: Array, support: Array) -> Array:
        """A block wants to leave zero if its score is above the penalty's `level`."""
        layout, penalty = self._layout, self._penalty
        level, unpenalised = penalty.level, penalty.unpenalised()
        if not self._enabled or (level == 0 and not penalty.positive):
            return np.arange(penalty.n_blocks)
        # So weak a penalty will keep most features, and one Gram matrix beats several steps.
        weak = self._tall and level < scores.max() / policy.WEAK_PENALTY
        chosen = scores > (0 if weak else policy.CANDIDATE * level)
        chosen[support] = chosen[unpenalised] = False
        others = chosen.nonzero()[0]
        scores = scores[others]
        n_violating = int(np.count_nonzero(scores > level))
        # A set that was nearly all used was far too small.
        growth = policy.GROWTH if len(support) > policy.FULL_SET * self._last_size else 1
        room = max(growth * len(support), self._least)
        if self._may_fill and policy.takes_all(penalty.n_blocks, len(support), n_violating, growth):
            self._used[:], self._last_size, self.unsettled = True, penalty.n_blocks, 0.0
            return np.arange(penalty.n_blocks)
        if len(others) > room and not weak:
            best = scores >= np.partition(scores, -room)[-room]
            others, scores = others[best], scores[best]
        # Packing new columns costs a pass however few they are, so they wait until one is needed.
        used = self._used[others]
        if not layout.maximum((scores[~used] > policy.URGENT * level).any()):
            others = others[used]
        self._used[others] = True
        blocks = np.concatenate([support, others])
        blocks = np.union1d(blocks, unpenalised) if len(unpenalised) else np.sort(blocks)
        self._last_size = len(blocks)
        violating, n_blocks = layout.coordinate_total(n_violating, len(blocks))
        self.unsettled = violating / max(n_blocks, 1)
        return blocks
