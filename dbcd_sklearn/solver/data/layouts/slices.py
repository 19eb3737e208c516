"""Each rank does the arithmetic on one slice of a long vector over the coordinates."""

from __future__ import annotations

import numpy as np

from ....distributed.communicator import ONE_RANK, Communicator
from ....kernels.descent import vectors
from ...spec import Array

#: Ranks divide vectors from this length. On a shorter one, a pass takes less time than the sum
#: over ranks that it would need.
LEAST_SLICED = 100_000


class Slices:
    """This rank's part `own` of vectors of one length. All of a short vector is every rank's own.

    Vectors are this rank's parts unless they are called whole. Every method is collective.
    """

    def __init__(self, comm: Communicator, length: int, n_threads: int, width: int = 1) -> None:
        """With many outputs, a vector has a row of this `width` in each place."""
        self.comm, self.length, self.n_threads = comm, length, n_threads
        self._owners = comm if length * width >= LEAST_SLICED else ONE_RANK
        self.own, self.divided = self._owners.own_slice(length), self._owners.size > 1

    def total(self, *values: float) -> list[float]:
        """From sums over this rank's part to sums over the whole."""
        return self._owners.sum(np.array(values)).tolist() if self.divided else [*values]

    def dot(self, u: Array, v: Array) -> float:
        return self.total(vectors.dot(u, v, self.n_threads))[0]

    def add(
        self, out: Array, factor: float, vector: Array, mask: Array | None, other: Array
    ) -> float:
        """Set `out` to `(out + factor * vector) * mask`, and return its product with `other`."""
        return self.total(vectors.add(out, factor, vector, self.n_threads, mask, other))[0]

    def largest(self, vector: Array) -> float:
        size = max(vector.max(initial=0), -vector.min(initial=0))
        return float(self._owners.max(np.array([size]))[0])

    def sum(self, whole: Array, few: Array | None = None) -> Array:
        """This rank's part of the sum of every rank's whole vector, which may be overwritten.

        `few` are summed in place, in the same message.
        """
        few = np.empty(0) if few is None else few
        if self.divided:
            return self.comm.sum_slices(whole, few)
        self.comm.sum_both(whole, few)
        return whole

    def join(self, vector: Array) -> Array:
        """The whole vector."""
        if not self.divided:
            return vector
        whole = np.empty((self.length, *vector.shape[1:]), vector.dtype)
        whole[self.own] = vector
        return self.comm.join_slices(whole)

    def top(self, vector: Array, count: int) -> Array:
        """The places of the whole vector's largest values, from the top down."""
        places = np.arange(len(vector))
        if 0 < count < len(vector):
            places = np.flatnonzero(vector >= np.partition(vector, -count)[-count])
        places = places[np.argsort(-vector[places], kind="stable")[:count]]
        values, places = map(self._owners.concatenate, (vector[places], places + self.own.start))
        return places[np.argsort(-values, kind="stable")[:count]]

    def _span(self, places: Array) -> tuple[Array, Array]:
        """Which of these places are this rank's, and where they are in its part."""
        span = (self.own.start <= places) & (places < self.own.stop)
        return span, places[span] - self.own.start

    def take(self, vector: Array, places: Array) -> Array:
        """The whole vector's values at a few places."""
        if not self.divided:
            return vector[places]
        values, (span, own) = np.zeros((len(places), *vector.shape[1:])), self._span(places)
        values[span] = vector[own]
        return self.comm.sum(values)

    def put(self, vector: Array, places: Array, values: Array) -> None:
        """The reverse of `take`."""
        span, own = self._span(places) if self.divided else (slice(None), places)
        vector[own] = values[span]
