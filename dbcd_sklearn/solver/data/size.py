"""The size of X over all ranks, and the square matrices that it leaves room for."""

from __future__ import annotations

import math
from typing import NamedTuple

from ...distributed.communicator import Link

#: The solver builds a square matrix unasked up to this side, which is 72 MB.
LARGEST_GRAM = 3000
#: A square matrix of this side takes 8 MB, which any rank can afford.
SMALL_GRAM = 1000
#: The four matrices of one build may take this share of a rank's data.
GRAM_ROOM = 0.75
#: Data is tall from this many samples for each feature.
TALL = 10
#: From this many samples a residual leaves the cache, and sweeps over columns slow down.
LONG_COLUMN = 50_000


class Size(NamedTuple):
    """All of X, over all ranks."""

    n_samples: int
    n_features: int
    nnz: int
    sparse: bool
    n_ranks: int
    #: The bytes that a rank holds on average.
    shard_bytes: float
    link: Link = Link()

    @property
    def pass_size(self) -> int:
        return max(self.nnz, self.n_samples, self.n_features)

    @property
    def tall(self) -> bool:
        return is_tall(self.n_samples, self.n_features)

    @property
    def widest_gram(self) -> int:
        """The most coordinates in a Gram matrix or Hessian that the solver chooses to build."""
        if self.n_ranks == 1:
            return LARGEST_GRAM
        side = math.sqrt(GRAM_ROOM * self.shard_bytes / (4 * 8))
        return min(max(int(side), SMALL_GRAM), LARGEST_GRAM)

    @property
    def square_cells(self) -> float:
        """The most cells of a factor that only steers or reduces. It may be as large as X."""
        return max(self.widest_gram**2, self.shard_bytes / 8 * (self.n_ranks == 1))


def is_tall(n_samples: int, n_features: int) -> bool:
    """Whether ranks had better sum a Gram matrix than a vector as long as the samples."""
    return n_features <= SMALL_GRAM and n_samples >= TALL * n_features
