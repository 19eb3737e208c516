"""Bring the batches of all ranks to rank 0, in order and one at a time."""

from __future__ import annotations

import os
import pickle
import tempfile
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from ..atomic import is_stream
from ..datasets.shelf import Shelf
from ..distributed import Communicator


def in_order(mine: Iterator[Any], output: str | None, comm: Communicator) -> Iterator[Any]:
    """Yield all ranks' batches on rank 0, and none elsewhere. Collective.

    Batches wait in a temporary file while earlier ranks work. Those for an `output` file wait too,
    so that a run that is killed while it reads leaves nothing behind.
    """
    if comm.rank:
        shelf = Shelf(tempfile.gettempdir())
    elif output is not None and not is_stream(output):
        shelf = Shelf(os.path.dirname(os.path.realpath(output)))
    else:
        # The last batch is held back, so that a short input gives all of its output or none.
        shelf, held = Shelf(), list(islice(mine, 1))
        for batch in mine:
            yield held.pop()
            held.append(batch)
        mine = iter(held)
    for batch in mine:
        shelf.put(batch)
    counts, waiting = comm.collect(len(shelf)), shelf.drain()
    if comm.rank == 0:
        yield from waiting
    for rank in range(1, comm.size):
        for _ in range(counts[rank]):
            data = pickle.dumps(next(waiting)) if comm.rank == rank else b""
            sent = np.frombuffer(data, np.uint8)
            received = comm.all_to_all([sent] + [sent[:0]] * (comm.size - 1))[rank]
            if comm.rank == 0:
                yield pickle.loads(received.data)
