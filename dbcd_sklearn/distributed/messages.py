"""The collectives that ranks wait for, and how several of them travel as one."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .lockstep import RIDERS, Lockstep
from .wire import Wire

#: An array is short up to this many bytes, which at 10 Gbit/s take as long as a message's latency.
SHORT_BYTES = 1 << 16


class Message(NamedTuple):
    #: Describes it in the roll call.
    what: str
    #: Vectors to be summed in place.
    vectors: tuple[NDArray[Any], ...] = ()
    #: Any other collective, which travels alone.
    send: Callable[[], object] | None = None
    #: This rank's item, which is to be replaced by those of all ranks.
    items: list[bytes] | None = None


def deliver(lockstep: Lockstep, wire: Wire, messages: Sequence[Message]) -> None:
    """Send all items as one message, and all short vectors of a type as one."""
    what = "; ".join([message.what for message in messages])
    short: dict[str, list[NDArray[Any]]] = {}
    sends: list[Callable[[], object]] = []
    collections = [message.items for message in messages if message.items]

    def add_up(vector: NDArray[Any]) -> None:
        sends.append(lambda: wire.reduce_all(vector, wire.mpi.SUM))

    for message in messages:
        for vector in message.vectors:
            if vector.nbytes <= SHORT_BYTES:
                short.setdefault(vector.dtype.char, []).append(vector)
            else:
                add_up(vector)
        if message.send:
            sends.append(message.send)
    totals = {kind: np.concatenate(own) if own[1:] else own[0] for kind, own in short.items()}
    riders = totals["d"] if "d" in totals and totals["d"].size <= RIDERS else None
    for total in totals.values():
        if total is not riders:
            add_up(total)
    gathered: list[list[bytes]] = []
    if items := [own[0] for own in collections]:
        sends.append(lambda: gathered.extend(wire.comm.allgather(items)))

    for send in sends or [lambda: None]:
        with lockstep(what, riders):
            send()
        riders = None

    for kind, own in short.items():
        end = 0
        for vector in own if own[1:] else ():
            vector[:], end = totals[kind][end : end + vector.size], end + vector.size
    for k, collection in enumerate(collections):
        collection[:] = [theirs[k] for theirs in gathered]
