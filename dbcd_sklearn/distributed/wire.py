"""Messages between ranks that are known to be in step, cut to a size that any MPI takes."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .communicator import slice_edges

#: The longest message. Far below MPI 3's limit on counts, because a reduction takes temporary
#: memory in proportion, and pieces of this size already reach a network's full rate.
CHUNK_BYTES = 1 << 22

#: How long a wait spins before it naps: where ranks share cores, and where each has its own. The
#: system tends to put ranks that nap in turn on one core.
SHARED_SPIN, OWN_SPIN = 1e-3, 0.1
_LONGEST_NAP = 1e-3
_give_way = getattr(os, "sched_yield", lambda: time.sleep(0))


def wait(request: Any, spin: float = SHARED_SPIN) -> None:
    """Wait for a request without keeping a core from those who work, as MPI's own wait does.

    Naps are a small part of the time already waited, so they add little to it.
    """
    if request.Test():
        return
    start = time.perf_counter()
    while not request.Test():
        waited = time.perf_counter() - start
        if waited < spin:
            _give_way()
        else:
            time.sleep(min(waited / 64, _LONGEST_NAP))


def chunk_length(itemsize: int) -> int:
    """Count the items in the longest message."""
    return max(CHUNK_BYTES // itemsize, 1)


def chunks(length: int, itemsize: int) -> Iterator[slice]:
    """Cut a vector into messages."""
    step = chunk_length(itemsize)
    return (slice(start, start + step) for start in range(0, length, step))


@dataclass
class Traffic:
    """Counts what one rank sends, over all the wires of a fit."""

    bytes_sent: int = 0
    #: What all ranks had sent at the last roll call, its riders included.
    all_bytes_sent: int = 0


class Wire:
    """An mpi4py communicator that carries contiguous one-dimensional arrays of any length."""

    def __init__(self, mpi: Any, comm: Any, traffic: Traffic) -> None:
        self.mpi = mpi
        self.comm = comm
        self.traffic = traffic
        self.rank: int = comm.Get_rank()
        self.size: int = comm.Get_size()
        self.spin = SHARED_SPIN
        #: Whether collectives block. It must be the same on all ranks, because MPI does not match
        #: a blocking call with a nonblocking one.
        self.blocking = False
        self._parts: list[Wire] = []

    def split(self, colour: int) -> Wire:
        """Make a wire among the ranks of the same colour. It is freed with this one."""
        self._parts.append(Wire(self.mpi, self.comm.Split(colour, self.rank), self.traffic))
        return self._parts[-1]

    def free(self) -> None:
        for part in self._parts:
            part.free()
        self.comm.Free()

    def meet(self) -> None:
        """Wait for the others here, and not in a blocking call that would spin."""
        wait(self.comm.Ibarrier(), self.spin)

    def _run(self, blocking: Any, starting: Any, *arguments: Any) -> None:
        """A blocking call is quicker, but spins, and starves a rank that shares its core."""
        if self.blocking:
            blocking(*arguments)
        else:
            wait(starting(*arguments), self.spin)

    def reduce_all(self, values: NDArray[Any], operation: Any) -> None:
        for chunk in chunks(values.size, values.itemsize):
            self._run(
                self.comm.Allreduce,
                self.comm.Iallreduce,
                self.mpi.IN_PLACE,
                values[chunk],
                operation,
            )
        self.traffic.bytes_sent += values.nbytes

    def _sliced_chunks(self, rows: NDArray[Any]) -> Iterator[tuple[NDArray[Any], list[int]]]:
        """Each message of an array, and how much of it lies in each rank's slice of the rows."""
        edges = np.array(slice_edges(len(rows), self.size)) * math.prod(rows.shape[1:])
        for chunk in chunks(rows.size, rows.itemsize):
            yield rows.reshape(-1)[chunk], np.diff(edges.clip(chunk.start, chunk.stop)).tolist()

    def reduce_scatter(self, rows: NDArray[Any], total: NDArray[Any]) -> None:
        """Write this rank's slice of the sum to the vector `total`."""
        calls, start = (self.comm.Reduce_scatter, self.comm.Ireduce_scatter), 0
        for message, counts in self._sliced_chunks(rows):
            self._run(*calls, message, total[start : start + counts[self.rank]], counts)
            start += counts[self.rank]
        self.traffic.bytes_sent += rows.nbytes - total.nbytes

    def all_gather(self, rows: NDArray[Any]) -> None:
        """Fill in the other ranks' slices."""
        calls = self.comm.Allgatherv, self.comm.Iallgatherv
        for message, counts in self._sliced_chunks(rows):
            self._run(*calls, self.mpi.IN_PLACE, [message, counts])
            self.traffic.bytes_sent += counts[self.rank] * rows.itemsize

    def sum_to_first(self, values: NDArray[Any], total: NDArray[Any]) -> None:
        for chunk in chunks(values.size, values.itemsize):
            self.comm.Reduce(values[chunk], total[chunk], self.mpi.SUM, 0)
        if self.rank:
            self.traffic.bytes_sent += values.nbytes

    def broadcast(self, values: NDArray[Any], root: int) -> None:
        raw = values.view(np.uint8)
        for chunk in chunks(raw.size, 1):
            self._run(self.comm.Bcast, self.comm.Ibcast, raw[chunk], root)
        if self.rank == root and self.size > 1:
            self.traffic.bytes_sent += values.nbytes

    def _transfer(
        self, outgoing: dict[int, NDArray[Any]], incoming: dict[int, NDArray[Any]]
    ) -> None:
        """Send to some ranks and receive from some, with one message to each under way at once."""
        calls = [(self.comm.Irecv, rank, part.view(np.uint8)) for rank, part in incoming.items()]
        calls += [(self.comm.Isend, rank, part.view(np.uint8)) for rank, part in outgoing.items()]
        for chunk in chunks(max(part.size for *_, part in calls), 1):
            started = [start(part[chunk], rank) for start, rank, part in calls if part[chunk].size]
            for request in started:
                wait(request, self.spin)
        self.traffic.bytes_sent += sum(part.nbytes for part in outgoing.values())

    def shift(self, outgoing: NDArray[Any], incoming: NDArray[Any]) -> None:
        """Send to the next rank, and receive from the one before."""
        self._transfer(
            {(self.rank + 1) % self.size: outgoing}, {(self.rank - 1) % self.size: incoming}
        )

    def all_to_all(
        self, outgoing: Sequence[NDArray[Any]], incoming: Sequence[NDArray[Any]]
    ) -> None:
        """Fill `incoming[r]` from every other rank `r`, with no buffer in between."""
        others = [(self.rank + distance) % self.size for distance in range(1, self.size)]
        self._transfer(*({rank: parts[rank] for rank in others} for parts in (outgoing, incoming)))
