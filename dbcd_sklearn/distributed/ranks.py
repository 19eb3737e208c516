"""The collectives of `Communicator`, over two or more MPI ranks."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from .backend import MPIBackend, link_of
from .communicator import Communicator, Exchange, InStep
from .exchange import StaleExchange
from .lockstep import Lockstep
from .messages import SHORT_BYTES, Message, deliver
from .strategies import StrategyFor, choose_strategy
from .turns import Turns
from .wire import OWN_SPIN, Traffic, Wire

T = TypeVar("T")


class MPICommunicator(Communicator):
    """The ranks of a duplicated mpi4py communicator, which `close` frees."""

    def __init__(self, mpi: Any, comm: Any) -> None:
        self._wire = Wire(mpi, comm, Traffic())
        self.rank, self.size = self._wire.rank, self._wire.size
        self.lockstep = Lockstep(self._wire)
        #: For each rank on this node, this one included, the cores that it may run on.
        self.neighbours: list[frozenset[int]] = []
        self._strategy_for: StrategyFor
        self._worker: ThreadPoolExecutor | None = None
        self._turns: Turns[Message] | None = None
        self._deliver, self.alike = partial(deliver, self.lockstep, self._wire), False

    @property
    def bytes_sent(self) -> int:  # type: ignore[override]
        return self._wire.traffic.bytes_sent

    @property
    def all_bytes_sent(self) -> int:  # type: ignore[override]
        return self._wire.traffic.all_bytes_sent

    @property
    def home(self) -> int:  # type: ignore[override]
        return 0 if self._turns is None else self._turns.current % self.size

    def find_neighbours(self, cores: frozenset[int], backend: MPIBackend) -> None:
        """Learn who shares this node, given this rank's `cores`, and what the link is like."""
        mpi = self._wire.mpi
        places = self.collect((name := mpi.Get_processor_name(), cores))
        self.neighbours = [theirs for other, theirs in places if other == name]
        has_own_core = len(self.neighbours) <= len(frozenset().union(*self.neighbours))
        if has_own_core:
            self._wire.spin = OWN_SPIN
        # Containers can have one name and no memory in common.
        with self.lockstep("find the node"):
            node = self._wire.comm.Split_type(mpi.COMM_TYPE_SHARED)
            n_near = node.Get_size()
            node.Free()
        node_sizes, have_own_cores = zip(*self.collect((n_near, has_own_core)), strict=True)
        self._wire.blocking = all(have_own_cores)
        self.link = link_of(backend, min(node_sizes) == self.size)

    def choose_exchange(self, backend: MPIBackend) -> None:
        """Arrange the ranks for the backend's strategy."""
        with self.lockstep("choose an exchange"):
            self._strategy_for = choose_strategy(self._wire, backend)
        if backend.overlap:
            # One thread for the whole fit, since OpenMP builds a team for each that calls it.
            self._worker = ThreadPoolExecutor(1, thread_name_prefix="dbcd-rounds")

    def close(self) -> None:
        if self._worker is not None:
            self._worker.shutdown()
        self._wire.free()

    def together(self, jobs: Sequence[Callable[[], T]]) -> list[T]:
        # Stale rounds keep messages in flight from one collective to the next.
        if len(jobs) < 2 or self.stale:
            return super().together(jobs)
        # NumPy 1 has one error state for all jobs, and they would restore it out of order.
        with self.out_of_turn(), np.errstate(all="ignore"):
            self._turns = Turns(self._deliver)
            return self._turns.run(jobs)

    @contextmanager
    def out_of_turn(self) -> Iterator[None]:
        turns, self._turns = self._turns, None
        try:
            yield
        finally:
            self._turns = turns

    def line_up(self) -> None:
        if self._turns is not None:
            self._turns.wait(None)

    def _post(self, message: Message) -> None:
        if self._turns is None:
            self._deliver([message])
        else:
            self._turns.wait(message)

    def _send(self, what: str, send: Callable[..., object], *arguments: Any) -> None:
        self._post(Message(what, (), partial(send, *arguments)))

    def sum(self, values: NDArray[Any]) -> NDArray[Any]:
        if values.dtype.char in "e?":
            return self._reduce("sum", values, self._wire.mpi.SUM)
        self._post(Message(f"sum {values.size} {values.dtype.str}", (_flat(values),)))
        return values

    def sum_both(self, values: NDArray[Any], few: NDArray[Any]) -> None:
        what = f"sum {values.size} {values.dtype.str} and {few.size}"
        self._post(Message(what, (_flat(values), _flat(few))))

    def sum_slices(self, values: NDArray[Any], few: NDArray[Any] | None = None) -> NDArray[Any]:
        total = np.empty_like(values[self.own_slice(len(values))])
        what = f"sum slices of {values.shape} {values.dtype.str}"
        send = partial(self._wire.reduce_scatter, np.ascontiguousarray(values), _flat(total))
        self._post(Message(what, () if few is None else (few,), send))
        return total

    def join_slices(self, values: NDArray[Any]) -> NDArray[Any]:
        rows = _flat(values).reshape(values.shape)
        self._send(f"join slices of {rows.shape} {rows.dtype.str}", self._wire.all_gather, rows)
        return values

    def max(self, values: NDArray[Any]) -> NDArray[Any]:
        if values.dtype.char == "d" and values.nbytes * self.size <= SHORT_BYTES:
            # As a sum it can ride on the roll call, and share a message with other sums.
            everyone = np.zeros((self.size, values.size))
            everyone[self.rank] = flat = _flat(values)
            self.sum(everyone).max(axis=0, out=flat)
            return values
        if values.dtype.char not in "efd":
            return self._reduce("max", values, self._wire.mpi.MAX)
        # MPI's maximum of a NaN, or of 0.0 and -0.0, depends on the order and so on the rank.
        # Integers that sort as the floats do have neither fault, and let NaN win as NumPy does.
        flat = _flat(values)
        flat[np.isnan(flat)] = np.nan
        bits = flat.view(f"i{flat.itemsize}")
        magnitude = np.iinfo(bits.dtype).max
        np.bitwise_xor(bits, magnitude, out=bits, where=bits < 0)
        self._reduce("max", bits, self._wire.mpi.MAX)
        np.bitwise_xor(bits, magnitude, out=bits, where=bits < 0)
        return values

    def _reduce(self, name: str, values: NDArray[Any], operation: Any) -> NDArray[Any]:
        flat = _flat(values)
        if flat.dtype.kind == "b":
            operation = self._wire.mpi.LOR
        # Few MPI libraries reduce half precision.
        wide = flat.astype(np.float32) if flat.dtype.char == "e" else flat
        self._send(f"{name} {flat.size} {flat.dtype.str}", self._wire.reduce_all, wide, operation)
        if wide is not flat:
            flat[:] = wide
        return values

    def broadcast(self, values: NDArray[Any], root: int = 0) -> NDArray[Any]:
        flat = _flat(values, written=self.rank != root)
        what = f"broadcast {flat.size} {flat.dtype.str} from {root}"
        if self._turns is None or flat.nbytes > SHORT_BYTES or flat.dtype.char != "d":
            self._send(what, self._wire.broadcast, flat, root)
            return values
        # As a sum it shares a message with others. Adding -0.0 changes no bit.
        term = flat.copy() if self.rank == root else np.full(flat.size, -0.0)
        self._post(Message(what, (term,)))
        if self.rank != root:
            flat[:] = term
        return values

    def concatenate(self, values: NDArray[Any]) -> NDArray[Any]:
        # A short part goes along with its length.
        short = values if values.nbytes <= SHORT_BYTES and not values.dtype.hasobject else None
        self._wire.traffic.bytes_sent += 0 if short is None else short.nbytes
        lengths, dtypes, sent = zip(*self.collect((len(values), values.dtype, short)), strict=True)
        # An empty part's dtype is often an accident.
        present = [dtype for dtype, length in zip(dtypes, lengths, strict=True) if length]
        joined = np.empty(sum(lengths), np.result_type(*present or dtypes))
        flat, ends, long = _flat(joined), np.cumsum(lengths).tolist(), {}
        for rank, (end, length, part) in enumerate(zip(ends, lengths, sent, strict=True)):
            if part is None:
                long[rank] = flat[end - length : end]
            if part is not None or rank == self.rank:
                flat[end - length : end] = values if part is None else part
        if long:
            self._send("concatenate", lambda: [*map(self._wire.broadcast, long.values(), long)])
        return joined

    def collect(self, item: T) -> list[T]:
        self._post(Message("collect", items=(items := [pickle.dumps(item)])))
        return [pickle.loads(each) for each in items]

    def union(self, flags: NDArray[Any]) -> NDArray[Any]:
        bits = self._reduce("union", np.packbits(flags), self._wire.mpi.BOR)
        return np.unpackbits(bits, count=len(flags)).view(bool)

    def swap(self, parts: Sequence[Sequence[NDArray[Any]]]) -> list[Sequence[NDArray[Any]]]:
        if len(parts) != self.size:
            raise ValueError(f"Expected a part for each of {self.size} ranks; got {len(parts)}.")
        outgoing = [[_flat(np.ascontiguousarray(a), written=False) for a in own] for own in parts]
        outgoing[self.rank] = [array[:0] for array in outgoing[self.rank]]
        # Short arrays go along with the announcement of their lengths.
        sizes = [sum(array.nbytes for array in own) for own in outgoing]
        short, wire = max(sizes) <= SHORT_BYTES, self._wire
        told: list[Any] = [
            (short, own if short else [(array.size, array.dtype) for array in own])
            for own in outgoing
        ]
        heard: list[Any] = []
        self._send("announce parts", lambda: heard.extend(wire.comm.alltoall(told)))
        wire.traffic.bytes_sent += sum(sizes) * short
        incoming = [own if sent else [np.empty(*kind) for kind in own] for sent, own in heard]
        if not all(sent for sent, _ in heard):
            to = [[array[: 0 if short else None] for array in own] for own in outgoing]
            due = [
                [a[: 0 if h[0] else None] for a in own]
                for h, own in zip(heard, incoming, strict=True)
            ]
            kinds = zip(*to, strict=True), zip(*due, strict=True)
            self._send("send parts", lambda: [*map(wire.all_to_all, *kinds)])
        incoming[self.rank] = parts[self.rank]
        return incoming

    def exchange(
        self,
        outgoing: Sequence[NDArray[Any]],
        incoming: Sequence[NDArray[Any]],
        few: NDArray[Any] | None = None,
    ) -> None:
        send = partial(self._wire.all_to_all, [*map(_flat, outgoing)], [*map(_flat, incoming)])
        self._post(Message("exchange", () if few is None else (few,), send))

    def open_exchange(self, length: int) -> Exchange:
        if self.stale:
            return StaleExchange(self._strategy_for(length), length, self.lockstep, self._worker)
        return InStep(self.sum)


def _flat(values: NDArray[Any], written: bool = True) -> NDArray[Any]:
    """View an array as a vector, and refuse it now if MPI would in the middle of a message."""
    if values.dtype.hasobject or not (values.flags.c_contiguous or values.flags.f_contiguous):
        raise ValueError("Only contiguous arrays of plain values can pass between ranks.")
    if written and not values.flags.writeable:
        raise ValueError("A read-only array cannot take the result of a collective.")
    return values if values.ndim == 1 else values.reshape(-1, order="A")
