"""The collectives of `Communicator`, over two or more MPI ranks."""

from __future__ import annotations

import pickle
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from .backend import MPIBackend, link_of
from .communicator import Communicator, Exchange, InStep
from .exchange import StaleExchange
from .lockstep import RIDERS, Lockstep
from .strategies import StrategyFor, Summing, choose_strategy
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

    @property
    def bytes_sent(self) -> int:  # type: ignore[override]
        return self._wire.traffic.bytes_sent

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

    def sum(self, values: NDArray[Any]) -> NDArray[Any]:
        if values.size > RIDERS or values.dtype != np.float64:
            return self._reduce("sum", values, self._wire.mpi.SUM)
        with self.lockstep(f"sum {values.size} d", _flat(values)):
            self._wire.traffic.bytes_sent += values.nbytes
        return values

    def sum_both(self, values: NDArray[Any], few: NDArray[Any]) -> None:
        flat = _flat(values)
        with self.lockstep(f"sum {flat.size} {flat.dtype.str} and {few.size} d", _flat(few)):
            self._wire.traffic.bytes_sent += few.nbytes
            self._wire.reduce_all(flat, self._wire.mpi.SUM)

    def sum_slices(self, values: NDArray[Any]) -> NDArray[Any]:
        flat = _flat(values, written=False)
        total = np.empty_like(flat[self.own_slice(flat.size)])
        with self.lockstep(f"sum slices of {flat.size} {flat.dtype.str}"):
            self._wire.reduce_scatter(flat, total)
        return total

    def join_slices(self, values: NDArray[Any]) -> NDArray[Any]:
        flat = _flat(values)
        with self.lockstep(f"join slices of {flat.size} {flat.dtype.str}"):
            self._wire.all_gather(flat)
        return values

    def max(self, values: NDArray[Any]) -> NDArray[Any]:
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
        with self.lockstep(f"{name} {flat.size} {flat.dtype.str}"):
            self._wire.reduce_all(wide, operation)
        if wide is not flat:
            flat[:] = wide
        return values

    def broadcast(self, values: NDArray[Any], root: int = 0) -> NDArray[Any]:
        flat = _flat(values, written=self.rank != root)
        with self.lockstep(f"broadcast {flat.size} {flat.dtype.str} from {root}"):
            self._wire.broadcast(flat, root)
        return values

    def concatenate(self, values: NDArray[Any]) -> NDArray[Any]:
        lengths, dtypes = zip(*self.collect((len(values), values.dtype)), strict=True)
        # An empty part's dtype is often an accident.
        present = [dtype for dtype, length in zip(dtypes, lengths, strict=True) if length]
        joined = np.empty(sum(lengths), np.result_type(*present or dtypes))
        parts = np.split(_flat(joined), np.cumsum(lengths[:-1]))
        parts[self.rank][:] = values
        with self.lockstep("concatenate"):
            for root, part in enumerate(parts):
                self._wire.broadcast(part, root)
        return joined

    def collect(self, item: T) -> list[T]:
        pickled = pickle.dumps(item)
        with self.lockstep("collect"):
            items = self._wire.comm.allgather(pickled)
        return [pickle.loads(each) for each in items]

    def all_to_all(self, parts: Sequence[NDArray[Any]]) -> list[NDArray[Any]]:
        if len(parts) != self.size:
            raise ValueError(f"Expected a part for each of {self.size} ranks; got {len(parts)}.")
        outgoing = [
            part if rank == self.rank else _flat(np.ascontiguousarray(part), written=False)
            for rank, part in enumerate(parts)
        ]
        with self.lockstep("announce parts"):
            announced = self._wire.comm.alltoall([(part.size, part.dtype) for part in outgoing])
        incoming = [
            parts[rank] if rank == self.rank else np.empty(length, dtype)
            for rank, (length, dtype) in enumerate(announced)
        ]
        with self.lockstep("send parts"):
            self._wire.all_to_all(outgoing, incoming)
        return incoming

    def open_exchange(self, length: int) -> Exchange:
        strategy = self._strategy_for(length)
        if self.stale:
            return StaleExchange(strategy, length, self.lockstep, self._worker)
        return InStep(partial(self._add_up, cast(Summing, strategy)))

    def _add_up(self, strategy: Summing, change: NDArray[Any]) -> NDArray[Any]:
        if change.size <= RIDERS:
            return self.sum(change)
        with self.lockstep(f"add up {change.size} changes"):
            strategy.add_up(change)
        return change


def _flat(values: NDArray[Any], written: bool = True) -> NDArray[Any]:
    """View an array as a vector, and refuse it now if MPI would in the middle of a message."""
    if values.dtype.hasobject or not (values.flags.c_contiguous or values.flags.f_contiguous):
        raise ValueError("Only contiguous arrays of plain values can pass between ranks.")
    if written and not values.flags.writeable:
        raise ValueError("A read-only array cannot take the result of a collective.")
    return values if values.ndim == 1 else values.reshape(-1, order="A")
