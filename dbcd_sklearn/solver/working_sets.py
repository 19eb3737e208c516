"""Choose the blocks of a sparse model that are worth sweeping."""

from __future__ import annotations

import math

import numpy as np

from .dataset import is_tall
from .design import Design
from .penalties import Penalty
from .spec import Array

#: With no more coordinates than this, choosing costs more than it saves.
_FEW = 64
#: Shares of the penalty's strength: the score that makes a block a candidate, and that makes it
#: a reason to pack new columns.
_CANDIDATE, _URGENT = 0.7, 0.97


class WorkingSets:
    """Each set is the support, the free blocks, and the best-scoring of the rest.

    No block is ever ruled out: every check scores them all.
    """

    def __init__(self, design: Design, penalty: Penalty, enabled: bool) -> None:
        self._design, self._penalty = design, penalty
        self._enabled = enabled and design.coordinate_total(design.n_coordinates)[0] > _FEW
        self._used, self._last_size = np.zeros(penalty.n_blocks, dtype=bool), math.inf
        # Sparse columns are short, so a large first set costs little and saves several checks.
        size = design.total(design.n_entries) if not design.splits_coordinates else design.n_entries
        first = max(100, min(size, design.n_coordinates, 50_000) / 10 * design.matrix.sparse)
        self._tall = not design.matrix.sparse and is_tall(int(size), design.n_coordinates)
        self._tall &= not design.splits_coordinates
        self._least = int(first * penalty.n_blocks / max(design.n_coordinates, 1)) + 1
        #: Zero blocks that should not be, over the size of the last set.
        self.unsettled = 0.0

    def choose(self, scores: Array, level: float, support: Array, free: Array) -> Array:
        """A block wants to leave zero if its score is above `level`."""
        design, penalty = self._design, self._penalty
        if not self._enabled or (level == 0 and not penalty.positive):
            return np.arange(penalty.n_blocks)
        # So weak a penalty will keep most features, and one Gram matrix beats several steps.
        weak = self._tall and level < scores.max() / 100
        chosen = scores > (0 if weak else _CANDIDATE * level)
        chosen[support] = chosen[free] = False
        others = chosen.nonzero()[0]
        scores = scores[others]
        n_violating = np.count_nonzero(scores > level)
        # A set that was nearly all used was far too small.
        growth = 3 if len(support) > 0.8 * self._last_size else 1
        room = max(growth * len(support), self._least)
        if len(others) > room and not weak:
            best = scores >= np.partition(scores, -room)[-room]
            others, scores = others[best], scores[best]
        # Packing new columns costs a pass however few they are, so they wait until one is needed.
        used = self._used[others]
        if not design.coordinate_max((scores[~used] > _URGENT * level).any()):
            others = others[used]
        self._used[others] = True
        blocks = np.concatenate([support, others])
        blocks = np.union1d(blocks, free) if len(free) else np.sort(blocks)
        self._last_size = len(blocks)
        violating, n_blocks = design.coordinate_total(n_violating, len(blocks))
        self.unsettled = violating / max(n_blocks, 1)
        return blocks
