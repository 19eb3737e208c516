"""Leave out the empty records with which a spreadsheet pads the end of a file."""

from __future__ import annotations

from itertools import chain

from ...distributed import Communicator
from .parts import Part


def without_padding(parts: list[Part], comm: Communicator) -> list[Part]:
    """Cut each file after its last record that holds anything, on whichever rank. Collective."""
    mine = [(comm.rank, i, part.opens_file, part.n_unpadded) for i, part in enumerate(parts)]
    parts, at_end = list(parts), True
    for rank, place, opens_file, n_rows in reversed([*chain.from_iterable(comm.collect(mine))]):
        if at_end and rank == comm.rank:
            parts[place] = parts[place].head(n_rows)
        at_end = opens_file or (at_end and not n_rows)
    return parts
