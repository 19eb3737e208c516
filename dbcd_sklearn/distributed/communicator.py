"""What the rest of the package may ask of its ranks, and the answers for a single process."""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple, Protocol, TypeVar, cast

import numpy as np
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
    #: Those of all ranks, as of the last roll call.
    all_bytes_sent = 0
    link = Link()
    #: Whether all ranks compute the same bits from the same inputs.
    alike = True
    #: The rank for work that the running problem does on one rank. Each of a batch has its own.
    home = 0

    def together(self, jobs: Sequence[Callable[[], T]]) -> list[T]:
        """Run independent jobs so that they share their messages, and list their results."""
        return [job() for job in jobs]

    def out_of_turn(self) -> AbstractContextManager[None]:
        """No other job runs during this block, which may therefore build what they share."""
        return nullcontext()

    def line_up(self) -> None:
        """Wait for the other jobs to call this too, so that their homes work at the same time."""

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

    def sum_slices(self, values: NDArray[Any], few: NDArray[Any] | None = None) -> NDArray[Any]:
        """`own_slice` of the rows of an array's sum: a reduce-scatter. `sum_both` has `few`."""
        return values

    def join_slices(self, values: NDArray[Any]) -> NDArray[Any]:
        """Fill a C-contiguous array with each rank's `own_slice` of its rows: an all-gather."""
        return values

    def max(self, values: NDArray[Any]) -> NDArray[Any]:
        """Replace a contiguous array by its maximum over the ranks, and return it."""
        return values

    def broadcast(self, values: NDArray[Any], root: int = 0) -> NDArray[Any]:
        """Replace a contiguous array by that of rank `root`, and return it."""
        return values

    def agree(self, value: T) -> T:
        """Rank 0's result of a computation that all have made. Ranks that are `alike` send nothing.

        Other processors or libraries may round differently, and their ranks would drift apart.
        """
        if self.alike:
            return value
        if isinstance(value, np.ndarray):
            contiguous = value.flags.c_contiguous or value.flags.f_contiguous
            return cast(T, self.broadcast(value if contiguous else value.copy()))
        return self.collect(value)[0]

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

    def union(self, flags: NDArray[Any]) -> NDArray[Any]:
        """Which of these flags any rank has set."""
        return flags

    def all_to_all(self, parts: Sequence[NDArray[Any]]) -> list[NDArray[Any]]:
        """Send the one-dimensional `parts[r]` to rank `r`; list what each rank sent here.

        The part that a rank addresses to itself comes back without a copy.
        """
        return [part for (part,) in self.swap([(part,) for part in parts])]

    def swap(self, parts: Sequence[Sequence[NDArray[Any]]]) -> list[Sequence[NDArray[Any]]]:
        """`all_to_all`, with equally many arrays for each rank."""
        return list(parts)

    def exchange(
        self,
        outgoing: Sequence[NDArray[Any]],
        incoming: Sequence[NDArray[Any]],
        few: NDArray[Any] | None = None,
    ) -> None:
        """Send `outgoing[r]` to each other rank `r`, and fill `incoming[r]` from it."""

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
