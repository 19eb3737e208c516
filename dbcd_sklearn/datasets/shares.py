"""Divide the text of several files among the ranks, in order and evenly."""

from __future__ import annotations

import os
import stat
from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate
from typing import NamedTuple, TypeVar

from ..distributed import Communicator
from .faults import count_lines
from .text import END, STDIN, LineTooLong, name_of, open_text

T = TypeVar("T")
R = TypeVar("R")

#: Entering a compressed file in the middle means decompressing all that comes before, so a cut
#: moves to the nearer end of such a file if that is within this fraction of a share.
_SLACK = 0.05


class Piece(NamedTuple):
    """The lines of a file whose first byte is in `range(start, stop)`."""

    path: str
    start: int = 0
    stop: int = END

    def lines_before(self, encoding: str | None = None) -> int:
        if not self.start:  # A pipe cannot be opened again.
            return 0
        with open_text(self.path, encoding=encoding) as text:
            return sum(map(count_lines, text.blocks(0, self.start)))

    def locate(self, line: int, name: str | None = None, encoding: str | None = None) -> str:
        """Name the file and one of the piece's lines, which count from 0."""
        name = name or name_of(self.path)
        try:
            return f"{name}, line {self.lines_before(encoding) + line + 1}"
        except LineTooLong:
            return f"{name}, near byte {self.start}"


def in_turns(work: Callable[[T], R], items: Sequence[T], comm: Communicator) -> list[R]:
    """Let one rank work on each item, and give all ranks the results. Collective."""
    found = comm.collect(list(map(work, items[comm.rank :: comm.size])))
    return [found[i % comm.size][i // comm.size] for i in range(len(items))]


def share_of(
    paths: list[str],
    comm: Communicator,
    known: Mapping[str, int] | None = None,
    encoding: str | None = None,
) -> list[Piece]:
    """List the pieces that this rank reads. Collective.

    `known` gives lengths to the files that are not text, which may be cut anywhere.
    """
    require_same_files(paths, comm)
    if comm.size == 1:
        return [Piece(path) for path in paths]

    def survey(exact: bool) -> tuple[list[int], list[bool]]:
        """Find the length of each file's text, and whether it is packed."""

        def measure(path: str) -> tuple[int, bool]:
            if known and path in known:
                return known[path], False
            with open_text(path, encoding=encoding) as text:
                return text.measure(exact), text.packed

        lengths, packed = zip(*in_turns(measure, paths, comm), strict=True)
        return list(lengths), list(packed)

    # Estimates will do unless a rank has to start inside a packed file.
    lengths, packed = survey(exact=False)
    cuts = place_cuts(lengths, packed, comm.size)
    if any(offset and packed[i] for i, offset in cuts):
        cuts = place_cuts(*survey(exact=True), comm.size)

    (first, start), (last, stop) = cuts[comm.rank : comm.rank + 2]
    pieces = [Piece(paths[i], start if i == first else 0) for i in range(first, last)]
    if stop:
        pieces.append(Piece(paths[last], start if last == first else 0, stop))
    return [piece for piece in pieces if piece.start < piece.stop]


def place_cuts(lengths: list[int], packed: list[bool], n_ranks: int) -> list[tuple[int, int]]:
    """Give the file and offset at which each rank starts, and at which the last one stops."""
    starts = [0, *accumulate(lengths)]
    slack = _SLACK * starts[-1] / n_ranks
    cuts = [(0, 0)]
    for rank in range(1, n_ranks):
        position = starts[-1] * rank // n_ranks
        i = bisect_right(starts, position) - 1
        offset = position - starts[i]
        if offset and packed[i] and min(offset, lengths[i] - offset) <= slack:
            i, offset = (i + 1 if 2 * offset > lengths[i] else i), 0
        cuts.append((i, offset))
    return [*cuts, (len(lengths), 0)]


def require_same_files(paths: list[str], comm: Communicator) -> None:
    """Check that the files exist, and that the ranks can share them. Collective."""
    statuses = [os.stat(0 if path == STDIN else path) for path in paths]
    if comm.size == 1:
        return
    for path, status in zip(paths, statuses, strict=True):
        if path == STDIN or not stat.S_ISREG(status.st_mode):
            raise ValueError(f"{name_of(path)}: only a regular file can be shared among ranks.")
    sizes = [status.st_size for status in statuses]
    # Directories may differ: each node can hold a copy on a disk of its own.
    files = [(os.path.basename(path), size) for path, size in zip(paths, sizes, strict=True)]
    first = comm.collect(files if comm.rank == 0 else [])[0]
    if files != first:
        name, size = min(set(files) ^ set(first) or files)
        raise ValueError(
            f"The paths differ from those of rank 0, at {name} ({size} bytes). Give every rank the "
            "same files in the same order, or read each rank's own files without a backend."
        )
