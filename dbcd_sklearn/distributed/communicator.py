"""What the rest of the package may ask of its ranks, and the answers for a single process."""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

from numpy.typing import NDArray

T = TypeVar("T")
Compute = Callable[[], NDArray[Any]]
Receive = Callable[[NDArray[Any]], None]


class Link(NamedTuple):
    """What the way between two ranks costs, beyond copying. The default is shared memory."""

    #: Seconds for a message.
    latency: float = 0.0
    #: Bytes in a second.
    bandwidth: float = math.inf


def slice_edges(length: int, n_ranks: int) -> list[int]:
    """Where each rank's even share of a vector starts, and where the last ends."""
    return [length * rank // n_ranks for rank in range(n_ranks + 1)]


class Exchange(Protocol):
    """A way to spread the rounds' changes in the shared vector."""

    #: The most rounds by which another rank's change can be late. Zero is never late.
    delay: int

    def run(self, n_rounds: int, compute: Compute, receive: Receive) -> None:
        """Run `n_rounds` rounds, then drain, so that every change has reached every rank once.

        `compute` does one round on this rank and returns the change to send, in a float64 buffer
        that its next call overwrites. It releases the GIL and calls no collective. `receive` is
        never called while `compute` runs. If the communicator is `stale`, `compute` applies its own
        change, and `receive` is handed sums of the *other* ranks' changes. If not, see `InStep`.
        """


class Communicator:
    """The ranks of one fit. This class is the case of one rank; MPI subclasses it.

    Every method is collective and gives all ranks the same bits, so that a branch taken on its
    result is taken everywhere.
    """

    rank = 0
    size = 1
    #: Whether rounds go on before all changes have arrived (ring, torus, overlap).
    stale = False
    #: Bytes of array data that this rank has handed over for sending.
    bytes_sent = 0
    link = Link()

    def sum(self, values: NDArray[Any]) -> NDArray[Any]:
        """Replace a contiguous array by its sum over the ranks, and return it."""
        return values

    def sum_both(self, values: NDArray[Any], few: NDArray[Any]) -> None:
        """`sum` an array, and a few float64 that need no message of their own."""
        self.sum(values)
        self.sum(few)

    def own_slice(self, length: int) -> slice:
        """This rank's even share of a vector. It sends nothing."""
        return slice(*slice_edges(length, self.size)[self.rank : self.rank + 2])

    def sum_slices(self, values: NDArray[Any]) -> NDArray[Any]:
        """`own_slice` of the sum of a contiguous vector over the ranks: a reduce-scatter."""
        return values

    def join_slices(self, values: NDArray[Any]) -> NDArray[Any]:
        """Fill a contiguous vector with each rank's `own_slice`, and return it: an all-gather."""
        return values

    def max(self, values: NDArray[Any]) -> NDArray[Any]:
        """Replace a contiguous array by its maximum over the ranks, and return it."""
        return values

    def broadcast(self, values: NDArray[Any], root: int = 0) -> NDArray[Any]:
        """Replace a contiguous array by that of rank `root`, and return it."""
        return values

    def make_same(self, values: NDArray[Any]) -> NDArray[Any]:
        """`broadcast`, for an array that most likely has the same bits everywhere already."""
        same = self.size == 1 or len(set(self.collect(zlib.crc32(values.data)))) == 1
        return values if same else self.broadcast(values)

    def concatenate(self, values: NDArray[Any]) -> NDArray[Any]:
        """Join the ranks' one-dimensional arrays, which may differ in length, in rank order."""
        return values

    def collect(self, item: T) -> list[T]:
        """List every rank's `item`, a small picklable object, in rank order."""
        return [item]

    def all_to_all(self, parts: Sequence[NDArray[Any]]) -> list[NDArray[Any]]:
        """Send the one-dimensional `parts[r]` to rank `r`; list what each rank sent here.

        The part that a rank addresses to itself comes back without a copy.
        """
        return list(parts)

    def open_exchange(self, length: int) -> Exchange:
        """Set up the exchange of float64 vectors of this length."""
        return _Alone() if self.stale else InStep(self.sum)


class InStep:
    """Ranks wait for each other: after each round, `receive` gets the buffer with all changes."""

    delay = 0

    def __init__(self, add_up: Callable[[NDArray[Any]], NDArray[Any]]) -> None:
        self._add_up = add_up

    def run(self, n_rounds: int, compute: Compute, receive: Receive) -> None:
        for _ in range(n_rounds):
            receive(self._add_up(compute()))


class _Alone:
    """With one rank there is nobody to send to."""

    delay = 0

    def run(self, n_rounds: int, compute: Compute, receive: Receive) -> None:
        for _ in range(n_rounds):
            compute()


ONE_RANK = Communicator()
