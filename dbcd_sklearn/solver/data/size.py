"""The size of X over all ranks, and the square matrices that it leaves room for."""

from __future__ import annotations

import math
from typing import NamedTuple

from ...distributed.communicator import Link

#: The solver builds a square matrix unasked up to this side, which is 72 MB.
LARGEST_GRAM = 3000
#: A square matrix of this side takes 8 MB, which any rank can afford.
SMALL_GRAM = 1000
#: Square matrices may take this many bytes on one of several ranks, whatever its share of X.
SQUARE_BYTES = 512e6
#: A cell of one takes this many, since a build or a factorisation holds four copies.
GRAM_BYTES = 4 * 8
#: A rank may copy this share of the mean rank's values for the sake of a Gram matrix, and this
#: multiple for a working set. `Matrix.room` is the first.
PACKING_ROOM, WORKING_ROOM = 0.5, 1.25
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
    #: The problems that are in progress at once on each rank, and so share its memory.
    n_together: int = 1

    @property
    def pass_size(self) -> int:
        return max(self.nnz, self.n_samples, self.n_features)

    @property
    def tall(self) -> bool:
        return is_tall(self.n_samples, self.n_features)

    @property
    def widest_gram(self) -> int:
        """The most coordinates in a Gram matrix or Hessian that the solver chooses to build."""
        return min(int(math.sqrt(SQUARE_BYTES / GRAM_BYTES / self.n_together)), LARGEST_GRAM)

    @property
    def reduced_cells(self) -> float:
        """The most cells of the factor to which all problems are reduced. X may be as large."""
        cells = max(LARGEST_GRAM**2, self.n_ranks * self.shard_bytes / 8)
        return cells if self.n_ranks == 1 else min(cells, SQUARE_BYTES / GRAM_BYTES)

    @property
    def square_cells(self) -> float:
        """The most cells of a factor that steers one problem."""
        return min(
            self.reduced_cells,
            SQUARE_BYTES / GRAM_BYTES / self.n_together if self.n_together > 1 else math.inf,
        )


def is_tall(n_samples: int, n_features: int) -> bool:
    """Whether ranks had better sum a Gram matrix than a vector as long as the samples."""
    return n_features <= SMALL_GRAM and n_samples >= TALL * n_features
