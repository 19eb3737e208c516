"""Choose the blocks of a sparse model that are worth sweeping."""

from __future__ import annotations

import math

import numpy as np

from ..data.layouts import Layout
from ..data.size import is_tall
from ..objectives.penalty import Penalty
from ..routes import FEW_COORDINATES
from ..spec import Array

#: The first set has at least this many coordinates.
FIRST_SET = 100
#: On sparse data it has one in this many of the shorter side of X.
FIRST_SPARSE_PART = 10
#: That side counts as at most this long.
FIRST_SPARSE_SET = 50_000
#: A block may join the set once its score is this share of the penalty.
CANDIDATE = 0.7
#: New columns are packed once one of them scores this share of the penalty.
URGENT = 0.97
#: Tall data takes all blocks at once if the top score is this many times the penalty.
WEAK_PENALTY = 100
#: A set was too small if more than this share of it became non-zero.
FULL_SET = 0.8
#: The next set then adds this many times the support.
GROWTH = 3
#: A set may jump to all blocks once it would hold this share of them.
SIZEABLE_SET = 1 / 8
#: It does so if this share of them is non-zero or wants to be.
WANTED_BLOCKS = 0.75


def takes_all(n_blocks: int, n_support: int, n_violating: int, growth: int) -> bool:
    """Whether a set that keeps outgrowing itself had better jump to all blocks.

    Each set on the way would be solved only for the next one to undo that.
    """
    sizeable = growth > 1 and growth * n_support >= SIZEABLE_SET * n_blocks
    return sizeable and n_support + n_violating >= WANTED_BLOCKS * n_blocks


def first_working_set(height: int, n_coordinates: int, sparse: bool) -> float:
    """Sparse columns are short, so a large first set costs little and saves several checks."""
    part = min(height, n_coordinates, FIRST_SPARSE_SET) / FIRST_SPARSE_PART
    return max(FIRST_SET, part * sparse)


class WorkingSets:
    """Each set is the support, the unpenalised blocks, and the best-scoring of the rest.

    No block is ever ruled out: every check scores them all.
    """

    def __init__(
        self, layout: Layout, penalty: Penalty, enabled: bool, quadratic: bool, sizes: Array
    ) -> None:
        """`sizes` is what each column stores."""
        self._layout, self._penalty, design = layout, penalty, layout.design
        n, sparse = design.n_coordinates, design.matrix.sparse
        self._enabled = enabled and layout.coordinate_total(n)[0] > FEW_COORDINATES
        self._used, self._last_size = np.zeros(penalty.n_blocks, dtype=bool), math.inf
        #: The blocks that may leave zero. Only the constant feature does so without a stored value.
        self._stored = penalty.block_sums(sizes[:n] > 0) > 0
        self._stored[-1:] = True
        self._tall = layout.sums_gram and not sparse and is_tall(layout.height, n)
        #: Whether the solution could use every block, and one step on them all could end the fit.
        self._may_fill = quadratic and layout.sums_gram and not sparse and layout.height >= n
        first = first_working_set(layout.height, n, sparse)
        self._least = int(first * math.sqrt(penalty.n_blocks / max(n, 1))) + 1
        #: Zero blocks that should not be, over the size of the last set.
        self.unsettled = 0.0

    def choose(self, scores: Array, support: Array) -> Array:
        """A block wants to leave zero if its score is above the penalty's `level`."""
        layout, penalty = self._layout, self._penalty
        level, unpenalised = penalty.level, penalty.unpenalised()
        if not self._enabled:
            return np.arange(penalty.n_blocks)
        if level == 0 and not penalty.constrained:
            chosen = self._stored.copy()
            chosen[support] = True
            return chosen.nonzero()[0]
        # So weak a penalty will keep most features, and one Gram matrix beats several steps.
        weak = self._tall and level < scores.max() / WEAK_PENALTY
        chosen = scores > (0 if weak else CANDIDATE * level)
        chosen[support] = chosen[unpenalised] = False
        others = chosen.nonzero()[0]
        scores = scores[others]
        n_violating = int(np.count_nonzero(scores > level))
        # A set that was nearly all used was far too small.
        growth = GROWTH if len(support) > FULL_SET * self._last_size else 1
        room = max(growth * len(support), self._least)
        if self._may_fill and takes_all(penalty.n_blocks, len(support), n_violating, growth):
            self._used[:], self._last_size, self.unsettled = True, penalty.n_blocks, 0.0
            return np.arange(penalty.n_blocks)
        if len(others) > room and not weak:
            best = scores >= np.partition(scores, -room)[-room]
            others, scores = others[best], scores[best]
        # Packing new columns costs a pass however few they are, so they wait until one is needed.
        used = self._used[others]
        if not layout.coordinate_max((scores[~used] > URGENT * level).any()):
            others = others[used]
        self._used[others] = True
        blocks = np.concatenate([support, others])
        blocks = np.union1d(blocks, unpenalised) if len(unpenalised) else np.sort(blocks)
        self._last_size = len(blocks)
        violating, n_blocks = layout.coordinate_total(n_violating, len(blocks))
        self.unsettled = violating / max(n_blocks, 1)
        return blocks
