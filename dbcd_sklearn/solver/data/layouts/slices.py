"""Each rank does the arithmetic on one slice of a long vector over the coordinates."""

from __future__ import annotations

import numpy as np

from ....distributed.communicator import ONE_RANK, Communicator
from ....distributed.ghosts import Ghosts
from ....kernels.descent import vectors
from ...spec import Array
from .base import Layout

#: Ranks divide vectors from this length. On a shorter one, a pass takes less time than the sum
#: over ranks that it would need.
LEAST_SLICED = 100_000


class Slices:
    """This rank's part `own` of vectors of one length. All of a short vector is every rank's own.

    Vectors are this rank's parts, unless they are called whole or local. A product with its rows
    reads and writes a *local* vector, which has the places `local`. Every method is collective.
    """

    own: Array | slice
    local: Array | slice = slice(None)

    def __init__(self, comm: Communicator, length: int, n_threads: int, width: int = 1) -> None:
        """With many outputs, a vector has a row of this `width` in each place."""
        self.comm, self.length, self.n_threads = comm, length, n_threads
        self._owners = comm if length * width >= LEAST_SLICED else ONE_RANK
        self.own, self.divided = self._owners.own_slice(length), self._owners.size > 1
        self.n_local = length

    @property
    def places(self) -> Array:
        """`own` as an increasing array."""
        own = self.own
        return np.arange(own.start, own.stop) if isinstance(own, slice) else own

    def total(self, values: Array) -> Array:
        """From sums over this rank's part to sums over the whole, in place."""
        return self._owners.sum(values)

    def dot(self, u: Array, v: Array) -> float:
        return float(self.total(vectors.products([u], [v], self.n_threads)).item())

    def largest(self, vector: Array) -> float:
        size = max(vector.max(initial=0), -vector.min(initial=0))
        return float(self._owners.max(np.array([size], float))[0])

    def sum(self, local: Array, few: Array | None = None) -> Array:
        """This rank's part of the sum of every rank's local vector, which may be overwritten.

        `few` are summed in place, in the same message.
        """
        if self.divided:
            return self.comm.sum_slices(local, few)
        self.comm.sum_both(local, np.empty(0) if few is None else few)
        return local

    def sum_whole(self, whole: Array) -> Array:
        """Do as `sum`, for a whole vector."""
        return self.sum(whole)

    def join(self, vector: Array) -> Array:
        """The whole vector."""
        if not self.divided:
            return vector
        whole = np.empty((self.length, *vector.shape[1:]), vector.dtype)
        whole[self.own] = vector
        return self.comm.join_slices(whole)

    def spread(self, vector: Array) -> Array:
        """The local vector."""
        return self.join(vector)

    def localize(self, places: Array) -> Array:
        """Where these places are in a local vector. -1 stays, and stands for any that is not."""
        return places

    def top(self, vector: Array, count: int) -> Array:
        """The places of the whole vector's largest values, from the top down."""
        places = np.arange(len(vector))
        if 0 < count < len(vector):
            places = np.flatnonzero(vector >= np.partition(vector, -count)[-count])
        places = places[np.argsort(-vector[places], kind="stable")[:count]]
        values, places = map(self._owners.concatenate, (vector[places], self.places[places]))
        return places[np.argsort(-values, kind="stable")[:count]]

    def _span(self, places: Array) -> tuple[Array, Array]:
        """Which of these places are this rank's, and where they are in its part."""
        assert isinstance(self.own, slice)
        span = (self.own.start <= places) & (places < self.own.stop)
        return span, places[span] - self.own.start

    def take(self, places: Array, *parts: Array) -> Array:
        """The values of some whole vectors at a few places."""
        values = np.zeros((len(parts), len(places), *parts[0].shape[1:]))
        span, own = self._span(places) if self.divided else (slice(None), places)
        for row, part in zip(values, parts, strict=True):
            row[span] = part.take(own, axis=0)
        return self.total(values)

    def put(self, vector: Array, places: Array, values: Array) -> None:
        """The reverse of `take`."""
        span, own = self._span(places) if self.divided else (slice(None), places)
        vector[own] = values[span]


class GhostedSlices(Slices):
    """A rank owns some of the places that its rows touch, and a local vector has no others."""

    own: Array

    def __init__(self, ghosts: Ghosts, length: int, n_threads: int) -> None:
        self.comm = self._owners = ghosts.comm
        self._ghosts, self.length, self.n_threads, self.divided = ghosts, length, n_threads, True
        self.local, self.n_local = ghosts.entries, len(ghosts.entries)
        self.own = ghosts.entries[ghosts.n_ghosts :]
        self._index: Array = np.full(length + 1, -1, np.int32 if length < 2**31 else np.int64)
        self._index[self.local] = np.arange(self.n_local)

    def sum(self, local: Array, few: Array | None = None) -> Array:
        return self._ghosts.reduce(local, few)

    def sum_whole(self, whole: Array) -> Array:
        return self.comm.sum(whole)[self.own]

    def join(self, vector: Array) -> Array:
        whole = np.zeros((self.length, *vector.shape[1:]), vector.dtype)
        whole[self.own] = vector
        return self.comm.sum(whole)

    def spread(self, vector: Array) -> Array:
        local = np.empty((self.n_local, *vector.shape[1:]), vector.dtype)
        local[self._ghosts.n_ghosts :] = vector
        return self._ghosts.update(local)

    def localize(self, places: Array) -> Array:
        return self._index[places].astype(np.int64)

    def _span(self, places: Array) -> tuple[Array, Array]:
        own = self._index[places] - self._ghosts.n_ghosts
        return own >= 0, own[own >= 0]


def slices_of(layout: Layout, ids: Array, sizes: Array, width: int = 1) -> Slices:
    """Those for products with the columns `ids`, which store so many values. Collective."""
    design, matrix = layout.design, layout.design.matrix
    slices = Slices(layout.comm, len(ids), design.n_threads, width)
    if not (slices.divided and matrix.sparse):
        return slices
    # Every rank has a term for the constant feature, and for a column that may be shifted.
    touched = np.append(matrix.column_sizes(design.n_threads) > 0, True)[ids]
    ghosts = Ghosts.of(touched | mostly_stored(layout, sizes), layout.comm, width)
    return slices if ghosts is None else GhostedSlices(ghosts, len(ids), design.n_threads)


def mostly_stored(layout: Layout, sizes: Array) -> Array:
    """Which columns of these sizes store most rows. Only those can lie far from zero."""
    return sizes > layout.height / 2
