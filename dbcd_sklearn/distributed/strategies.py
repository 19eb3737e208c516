"""The routes by which one round's changes reach the other ranks (section 7 of the paper)."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from .backend import MPIBackend
from .wire import Wire, chunk_length, chunks


class Strategy(Protocol):
    """One step of communication, which all ranks take together."""

    #: The further steps that a change needs to reach the last rank.
    delay: int

    def spread(self, change: NDArray[Any]) -> NDArray[Any]:
        """Send this rank's change; return the sum of the others' that arrive in this step.

        The result is the strategy's own buffer, and must not be written to.
        """

    def reset(self) -> None:
        """Forget the rounding errors that are left once every change has arrived."""


class AllReduce:
    """The paper's RA: sum over all ranks at once. Without overlap, `InStep` does that."""

    delay = 0

    def __init__(self, wire: Wire, length: int) -> None:
        self._wire = wire
        self._total = np.empty(length)

    def spread(self, change: NDArray[Any]) -> NDArray[Any]:
        self._total[:] = change
        self._wire.meet()
        self._wire.reduce_all(self._total, self._wire.mpi.SUM)
        self._total -= change
        return self._total

    def reset(self) -> None:
        pass


class Ring:
    """The paper's ASL: hand a running sum to the next of C ranks.

    With `d[k]` this rank's change in round `k` and `P[k]` the message of the rank before it,

        sent[k] = P[k - 1] - d[k - C] + d[k]
        arrived[k] = P[k] - d[k - C + 1]

    so `sent[k] = arrived[k - 1] + d[k]`, and one buffer serves for both. A change is taken out
    by its owner when it has been all the way round.
    """

    def __init__(self, wire: Wire, length: int) -> None:
        self._wire = wire
        self._running = np.zeros(length)
        self._own = np.zeros((wire.size - 1, length))
        self._oldest = 0
        self._message = np.empty(min(length, chunk_length(self._running.itemsize)))
        self.delay = wire.size - 2

    def spread(self, change: NDArray[Any]) -> NDArray[Any]:
        returning = self._own[self._oldest]
        for chunk in chunks(change.size, change.itemsize):
            running = self._running[chunk]
            running += change[chunk]
            message = self._message[: running.size]
            self._wire.shift(running, message)
            np.subtract(message, returning[chunk], out=running)
            returning[chunk] = change[chunk]
        self._oldest = (self._oldest + 1) % len(self._own)
        return self._running

    def reset(self) -> None:
        self._running.fill(0)
        self._own.fill(0)


class Torus:
    """The paper's AST: sum within each group, and pass the sums round a ring of first ranks."""

    def __init__(self, group: Wire, across: Wire, length: int) -> None:
        self._group = group
        self._total = np.empty(length)
        self._ring = Ring(across, length) if group.rank == 0 and across.size > 1 else None
        self.delay = max(across.size - 2, 0)

    def spread(self, change: NDArray[Any]) -> NDArray[Any]:
        self._group.meet()
        self._group.sum_to_first(change, self._total)
        if self._ring:
            self._total += self._ring.spread(self._total)
        self._group.meet()
        self._group.broadcast(self._total, 0)
        self._total -= change
        return self._total

    def reset(self) -> None:
        if self._ring:
            self._ring.reset()


#: Makes a strategy for vectors of a given length.
StrategyFor = Callable[[int], Strategy]


def choose_strategy(wire: Wire, backend: MPIBackend) -> StrategyFor:
    """Give the ranks their places in the backend's strategy. Collective."""
    if backend.exchange == "ring":
        return partial(Ring, wire)
    if backend.exchange == "torus":
        group, place = divmod(wire.rank, int(backend.torus_width))
        return partial(Torus, wire.split(group), wire.split(place))
    return partial(AllReduce, wire)
