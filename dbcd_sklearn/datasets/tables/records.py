"""Read a share of a CSV or TSV file as records, and those as columns of text."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pyarrow import csv

from ...distributed import Communicator
from ...kernels.parsing.records import FAULTS, Tidied, follow_quotes
from ..faults import count_lines
from ..shares import Piece
from ..text import END, LineTooLong, open_text
from .files import File
from .layout import MAX_RECORD_BYTES, BadBytes, Layout, checked, ended

#: Blocks of text are joined into a batch until it has so many rows, which repay the calls that
#: each column takes, or so many bytes.
_BATCH_ROWS = 2**16
_BATCH_BYTES = 2**24
#: What may follow a table: the end of a Markdown code block, or a database client's count.
_CLOSING = re.compile(rb" *(```|\(\d+ rows?( affected)?\)) *(\r\n?|\n)")


def align(pieces: list[Piece], layouts: Mapping[str, Layout], comm: Communicator) -> list[Piece]:
    """Move the ends of this rank's pieces from lines to records, below the header. Collective.

    A quoted field may hold line ends, so a piece may start inside one. Each rank follows its piece
    from both beginnings. Chained from the top of the file, these tell which is true.
    """
    pieces, traces = list(pieces), []
    for place, (path, start, stop) in enumerate(pieces):
        if (layout := layouts.get(path)) is not None:
            pieces[place] = Piece(path, max(start, layout.start), max(stop, layout.start))
            if layout.quotes and (start or stop != END):
                traces.append((comm.rank, place, start == 0, _trace(pieces[place], layout)))

    def move(rank: int, place: int, **ends: Any) -> None:
        if rank == comm.rank:
            pieces[place] = pieces[place]._replace(**ends)

    inside, owner = False, (0, 0)
    for rank, place, is_top, trace in chain.from_iterable(comm.collect(traces)):
        inside &= not is_top
        if inside:
            # A record belongs to the piece in which it starts, however far it runs.
            move(rank, place, start=trace.resumption or END)
            move(*owner, stop=trace.resumption or trace.stop)
        if not inside or trace.resumption:
            owner = rank, place
        inside = trace.ends_inside[inside]
    return [piece for piece in pieces if piece.start < piece.stop]


class _Trace(NamedTuple):
    """The quotes of a piece."""

    #: Whether it ends inside quotes, if it starts outside and if it starts inside.
    ends_inside: list[bool]
    #: Where its first record starts, if it starts inside quotes and has one.
    resumption: int | None
    stop: int


def _trace(piece: Piece, layout: Layout) -> _Trace:
    states, resumption = [False, True], None
    # A line that is too long is reported when the piece is read.
    with (
        open_text(piece.path, None, MAX_RECORD_BYTES, layout.encoding) as text,
        suppress(LineTooLong),
    ):
        for block in text.blocks(piece.start, piece.stop):
            if b'"' in block:
                lines, separator = ended(block), ord(layout.separator)
                found = {state: follow_quotes(lines, separator, state) for state in set(states)}
                if resumption is None and (first := found[states[1]][1]) >= 0:
                    resumption = text.position - len(block) + first
                states = [found[state][0] for state in states]
            if piece.stop == END and resumption is not None:
                break
    return _Trace(states, resumption, piece.stop)


class Records(NamedTuple):
    """Whole records, as tidy UTF-8."""

    text: bytes
    #: The line of the piece on which each starts, from 0, and which of them have no field filled.
    lines: NDArray[np.int64]
    empty: NDArray[np.bool_]

    @property
    def n_filled(self) -> int:
        return len(self.empty) - int(np.count_nonzero(self.empty))


def joined(blocks: list[Records]) -> Records:
    texts, lines, empty = zip(*blocks, strict=True)
    return Records(b"".join(texts), np.concatenate(lines), np.concatenate(empty))


def in_batches(blocks: Iterator[Records], n_last: int) -> Iterator[tuple[Records, bool]]:
    """Join blocks, and mark the last batch, which holds at least the `n_last` filled records."""
    held: list[Records] = []
    n_batched = n_rows = n_bytes = 0
    for block in blocks:
        held.append(block)
        if n_rows < _BATCH_ROWS and n_bytes < _BATCH_BYTES:
            n_batched = len(held)
            n_rows, n_bytes = n_rows + len(block.lines), n_bytes + len(block.text)
        elif sum(each.n_filled for each in held[n_batched:]) >= n_last:
            held[:n_batched] = [joined(held[:n_batched])]
            yield held.pop(0), False
            n_batched, n_rows, n_bytes = len(held), len(block.lines), len(block.text)
    if held:
        held = [joined(held)]
        yield held.pop(), True


def read_records(file: File, layout: Layout, piece: Piece, size: int = END) -> Iterator[Records]:
    """Yield blocks of about `size` bytes at most, or raise a ValueError with line and cause."""
    # A lone name may well be a value too.
    has_copies = bool(layout.header) and len(layout.names) > 1
    header = _tidy(layout.header.encode(), layout, b"")[0].text if has_copies else b""
    n_lines, rest = 0, b""

    def fault(line: int, cause: object) -> ValueError:
        return ValueError(f"{piece.locate(n_lines + line, file.name, layout.encoding)}: {cause}.")

    with open_text(file.path, file.name, MAX_RECORD_BYTES, layout.encoding) as text:
        try:
            for block in text.blocks(piece.start, piece.stop, size):
                block = rest + ended(checked(block))
                while True:
                    tidied, starts, empty = _tidy(block, layout, header)
                    if len(starts):
                        yield Records(tidied.text, starts + n_lines, empty)
                    n_lines, rest = n_lines + tidied.n_lines, block[tidied.n_bytes :]
                    closing = _CLOSING.match(rest)
                    if closing is None:
                        break
                    # Its line end stays, as an empty row.
                    block = rest[closing.start(3) :]
                unclosed = FAULTS.get(tidied.fault) == "unclosed"
                if tidied.fault and not (unclosed and len(rest) <= MAX_RECORD_BYTES):
                    raise fault(0, _explain(tidied, layout))
        except (LineTooLong, BadBytes) as error:
            raise fault(count_lines(rest) + getattr(error, "n_lines", 0), error) from None
    if rest:
        raise fault(0, _explain(tidied, layout))


def _tidy(
    block: bytes, layout: Layout, header: bytes
) -> tuple[Tidied, NDArray[np.int64], NDArray[np.bool_]]:
    # Pages that are not written cost nothing.
    starts = np.empty(len(block) // min(len(layout.names), 2) + 2, np.int64)
    empty = np.empty(len(starts), np.uint8)
    widths = len(layout.names), layout.n_fields
    tidied = Tidied(block, ord(layout.separator), layout.quotes, *widths, header, starts, empty)
    return tidied, starts[: tidied.n_records], empty[: tidied.n_records].astype(bool)


def _explain(tidied: Tidied, layout: Layout) -> str:
    plain = "If quotes are ordinary characters in this file, give --no-quotes (quotes=False)"
    if FAULTS[tidied.fault] == "unclosed":
        return (
            "a quote is not closed before the end of the file, or within the limit of "
            f"{MAX_RECORD_BYTES} bytes for a row. {plain}"
        )
    if FAULTS[tidied.fault] == "after quote":
        return (
            f"field {tidied.n_fields} goes on after its closing quote. A quote inside quotes must "
            f"be doubled. {plain}"
        )
    first = "header" if layout.header else "first row"
    return (
        f"the row has {tidied.n_fields:,} field{'s' * (tidied.n_fields > 1)} separated by "
        f"{layout.separator!r}, but the {first} in line {layout.header_line} has "
        f"{len(layout.names):,}"
    )


def fields_of(
    records: Records, layout: Layout, places: Mapping[Any, int], kept: NDArray[np.bool_]
) -> dict[Any, Any]:
    """Give the columns at `places` of the records that are `kept`. An empty field is null."""
    if not places:
        return {}
    names = list(map(str, places.values()))
    table = csv.read_csv(
        pa.BufferReader(records.text),
        csv.ReadOptions(
            use_threads=False,
            block_size=len(records.text) + 1,
            column_names=[str(place) for place in range(len(layout.names))],
        ),
        csv.ParseOptions(
            delimiter=layout.separator,
            quote_char='"' if layout.quotes else False,
            newlines_in_values=True,
            ignore_empty_lines=False,
        ),
        csv.ConvertOptions(
            check_utf8=False,
            column_types=dict.fromkeys(names, pa.string()),
            include_columns=names,
            null_values=[""],
            strings_can_be_null=True,
        ),
    )
    columns = [c.chunk(0) if c.num_chunks == 1 else c.combine_chunks() for c in table.columns]
    columns = columns if kept.all() else [column.filter(kept) for column in columns]
    return dict(zip(places, columns, strict=True))
