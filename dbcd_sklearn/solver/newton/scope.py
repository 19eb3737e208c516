"""A scope: the few columns that may matter at one strength, on which steps are checked alone.

Without scopes, the fits that use them take 1.4 to 2 times as long.
"""

from __future__ import annotations

from ..data.layouts import Layout
from ..data.size import Size
from ..objectives.penalty import Penalty
from ..spec import Array

#: Scopes pay from this many stored values.
LEAST_SCOPED = 10**6
#: A scope holds the columns that score this share of the penalty.
NEAR_THE_LEVEL = 0.85
#: It may hold this share of the stored values.
SCOPED_SHARE = 0.35
#: Its problem is solved to this share of the threshold.
SCOPED_GAP = 0.9
#: It gets at most this many steps before all columns are checked.
SCOPED_STEPS = 10


def scope_of(
    layout: Layout, size: Size, sizes: Array, penalty: Penalty, scores: Array, support: Array
) -> tuple[Array, float] | None:
    """The scope's columns and their share of X, if they are few. `sizes` is what each stores."""
    if size.nnz < LEAST_SCOPED or not layout.sums_gram:
        return None
    near = scores > NEAR_THE_LEVEL * penalty.level
    near[support] = near[penalty.unpenalised()] = True
    ids, matrix = penalty.coordinates(near.nonzero()[0]), layout.design.matrix
    share = sizes[ids].sum() / size.nnz
    pays = share <= SCOPED_SHARE and (not matrix.by_rows or matrix.worth_packing(ids))
    return None if layout.maximum(not pays) else (ids, share)
