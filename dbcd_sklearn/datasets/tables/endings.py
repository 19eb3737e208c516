"""Leave out what ends a spreadsheet but is no data: empty records, and a row of totals."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator

from ..shares import Piece
from ..text import END
from .parts import Part
from .totals import is_totals

#: A record is data for certain once so many filled ones follow it, since the last may be totals.
_FOLLOWING = 2


def without_ending(
    parts: Iterable[Part],
    piece: Piece,
    top: int,
    read: Callable[[Piece], Iterator[Part]],
    notes: list[str],
) -> Iterator[Part]:
    """Pass on the batches of a piece of a text file whose rows start at the offset `top`.

    The last batches are held back. If they end in a doubtful way, this rank reads on beyond its
    piece to see whether the file ends there, and reads the whole file to check totals.
    """
    held: deque[Part] = deque()
    n_filled = 0
    for part in parts:
        held.append(part)
        n_filled += part.n_filled
        while n_filled - held[0].n_filled >= _FOLLOWING:
            n_filled -= held[0].n_filled
            yield held.popleft()
    tail = list(held)
    if not tail or (tail[-1].n_unpadded == tail[-1].n_rows and tail[-1].last_label is None):
        yield from tail
        return

    n_following = 0
    for part in read(Piece(piece.path, piece.stop)) if piece.stop != END else ():
        tail.append(part)
        if (n_following := n_following + part.n_filled) >= _FOLLOWING:
            yield from held
            return
    tail = _unpadded(tail)
    if tail and is_totals(tail[-1], read(Piece(piece.path, top)), notes):
        tail = _unpadded([*tail[:-1], tail[-1].head(tail[-1].n_rows - 1)])
    yield from tail[: len(held)]


def _unpadded(parts: list[Part]) -> list[Part]:
    while parts and not parts[-1].n_filled:
        parts = parts[:-1]
    return [*parts[:-1], parts[-1].head(parts[-1].n_unpadded)] if parts else []
