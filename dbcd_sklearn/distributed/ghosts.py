"""Vectors over the features, of which each rank keeps only the entries that its rows touch.

This is the paper's partial separability, in the form of PETSc's ghosted vectors. Each entry has one
owner among the ranks that touch it, and the others keep a copy, its *ghost*. So an entry that one
rank alone touches never travels. Who needs what is sent once.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..kernels.descent import vectors
from .communicator import Communicator

Array = NDArray[Any]

#: A dense sum is quicker unless ghosts send less than this share of its bytes.
MOST_SENT = 0.6
#: They take a second message, which costs about as much as this many entries.
SECOND_MESSAGE = 20_000


@dataclass(frozen=True)
class Ghosts:
    """A rank's vector has its ghosts, by owner, and then its own entries. Methods are collective.

    A vector may have a row for each entry.
    """

    comm: Communicator
    #: The original number of each entry.
    entries: Array
    #: Where the ghosts of each owner start, and where the last end.
    starts: Array
    #: The own entries of which each other rank has ghosts, and where those of each start.
    served: Array
    served_starts: Array

    @classmethod
    def of(cls, touched: Array, comm: Communicator, width: int = 1) -> Ghosts | None:
        """`touched` flags this rank's entries. None if a dense sum of rows so wide is better."""
        entries, n = touched.nonzero()[0], comm.size
        n_ghosts = max(comm.sum(np.array([len(entries)], float))[0] - len(touched), 0) / n
        if (2 * n_ghosts - MOST_SENT * len(touched)) * width + SECOND_MESSAGE > 0:
            return None
        # The highest bid wins. Bids turn with the entry, which spreads the common ones evenly.
        turns = np.arange(n, dtype=np.min_scalar_type(2 * n))
        turns = np.tile(turns, len(touched) // n + 1)[: len(touched)]
        bids = touched * (1 + (n + comm.rank - turns) % n)
        unowned = np.flatnonzero(comm.max(bids) == 0)
        owners = (bids[entries] - 1 + turns[entries]) % n
        ends = np.bincount(owners, minlength=n).cumsum()
        by_owner = np.split(entries[owners.argsort(kind="stable")], ends[:-1])
        own = np.sort(np.append(by_owner[comm.rank], unowned[comm.rank :: n]), kind="stable")
        by_owner[comm.rank] = own[:0]
        narrow = np.min_scalar_type(len(touched))
        asked = comm.all_to_all([each.astype(narrow) for each in by_owner])
        served = own.astype(narrow).searchsorted(np.concatenate(asked))
        return cls(
            comm, np.concatenate([*by_owner, own]), _starts(by_owner), served, _starts(asked)
        )

    @property
    def n_ghosts(self) -> int:
        return int(self.starts[-1])

    def restricted(self, kept: Array) -> Ghosts:
        """For vectors without the entries that are not `kept`, on any rank. It sends nothing."""
        own = kept[self.n_ghosts :]
        still = own[self.served]
        served, before = (own.cumsum() - 1)[self.served[still]], _counts_before
        starts = before(kept, self.starts), before(still, self.served_starts)
        return Ghosts(self.comm, self.entries[kept], starts[0], served, starts[1])

    def reduce(self, vector: Array, few: Array | None = None) -> Array:
        """Add the ghosts to their owners' entries, and return those. `few` are summed too."""
        own = vector[self.n_ghosts :]
        arrived = np.empty((len(self.served), *vector.shape[1:]), vector.dtype)
        self.comm.exchange(_parts(vector, self.starts), _parts(arrived, self.served_starts), few)
        vectors.add_rows(arrived, self.served, own)
        return own

    def update(self, vector: Array) -> Array:
        """Set the ghosts to their owners' entries."""
        leaving = vector[self.n_ghosts :].take(self.served, axis=0)
        self.comm.exchange(_parts(leaving, self.served_starts), _parts(vector, self.starts))
        return vector

    def sum(self, vector: Array, few: Array | None = None) -> Array:
        """Replace each entry by its sum over the ranks that have it."""
        self.reduce(vector, few)
        return self.update(vector)


def _starts(parts: list[Array]) -> Array:
    return np.cumsum([0, *map(len, parts)])


def _parts(vector: Array, starts: Array) -> list[Array]:
    edges = starts.tolist()
    return [vector[start:stop] for start, stop in pairwise(edges)]


def _counts_before(flags: Array, places: Array) -> Array:
    return _starts([part.nonzero()[0] for part in _parts(flags, places)])
