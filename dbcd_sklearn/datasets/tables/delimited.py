"""Read a share of a CSV or TSV file as columns of text."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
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
from .dialect import MAX_RECORD_BYTES, BadBytes, Dialect, decode, ended
from .files import File
from .parts import Part
from .totals import label_of_last
from .values import Marks

#: Blocks of text are joined into a batch until it has so many rows, which repay the calls that
#: each column takes, or so many bytes.
_BATCH_ROWS = 2**16
_BATCH_BYTES = 2**24
#: What may follow a table: the end of a Markdown code block, or a database client's count.
_CLOSING = re.compile(rb" *(```|\(\d+ rows?( affected)?\)) *(\r\n?|\n)")


def align(pieces: list[Piece], dialects: Mapping[str, Dialect], comm: Communicator) -> list[Piece]:
    """Move the ends of this rank's pieces from lines to records, below the header. Collective.

    A quoted field may hold line ends, so a piece may start inside one. Each rank follows its piece
    from both beginnings. Chained from the top of the file, these tell which is true.
    """
    pieces, traces = list(pieces), []
    for place, (path, start, stop) in enumerate(pieces):
        if (dialect := dialects.get(path)) is not None:
            pieces[place] = Piece(path, max(start, dialect.start), max(stop, dialect.start))
            if dialect.quotes and (start or stop != END):
                traces.append((comm.rank, place, start == 0, _trace(pieces[place], dialect)))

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


def _trace(piece: Piece, dialect: Dialect) -> _Trace:
    states, resumption = [False, True], None
    # A line that is too long is reported when the piece is read.
    with open_text(piece.path, None, MAX_RECORD_BYTES) as text, suppress(LineTooLong):
        for block in text.blocks(piece.start, piece.stop):
            if b'"' in block:
                lines, separator = ended(block), ord(dialect.separator)
                found = {state: follow_quotes(lines, separator, state) for state in set(states)}
                if resumption is None and (first := found[states[1]][1]) >= 0:
                    resumption = text.position - len(block) + first
                states = [found[state][0] for state in states]
            if piece.stop == END and resumption is not None:
                break
    return _Trace(states, resumption, piece.stop)


def read_delimited(
    file: File,
    dialect: Dialect,
    places: dict[str, int],
    marks: dict[str, Marks],
    piece: Piece,
    keep_empty: bool,
) -> Iterator[Part]:
    """Read the columns at `places` in batches, or raise a ValueError with file, line and cause.

    `keep_empty` makes rows of the records that are nothing but separators.
    """
    for blocks in _batches(_records(file, dialect, piece)):
        chunks: dict[str, list[Any]] = {name: [] for name in places}
        lines, empties, last = [], [], b""
        for records, starts, empty in blocks:
            kept = None if keep_empty or not empty.any() else ~empty
            for name, column in zip(places, _parse(records, dialect, places), strict=True):
                chunks[name] += (column if kept is None else column.filter(kept)).chunks
            lines.append(starts if kept is None else starts[kept])
            empties.append(empty)
            if not empty.all():
                # An empty record takes one byte for each field.
                last = records[: len(records) - int(empty[::-1].argmin()) * len(dialect.names)]
        line_of = np.concatenate(lines)
        columns = {name: pa.chunked_array(found, pa.string()) for name, found in chunks.items()}
        yield Part(
            len(line_of),
            columns,
            frozenset(columns),
            marks,
            file.name,
            partial(_locate, file, piece, line_of),
            last_label=label_of_last(last, dialect.separator),
            empty=np.concatenate(empties) if keep_empty else None,
        )


def _batches(blocks: Iterator[tuple[bytes, Any, Any]]) -> Iterator[list[tuple[bytes, Any, Any]]]:
    batch, n_rows, n_bytes = [], 0, 0
    for block in blocks:
        batch.append(block)
        n_rows, n_bytes = n_rows + len(block[1]), n_bytes + len(block[0])
        if n_rows >= _BATCH_ROWS or n_bytes >= _BATCH_BYTES:
            yield batch
            batch, n_rows, n_bytes = [], 0, 0
    if batch:
        yield batch


def _locate(file: File, piece: Piece, line_of: NDArray[np.int64], row: int) -> str:
    return _where(file, piece, int(line_of[row]))


def _records(file: File, dialect: Dialect, piece: Piece) -> Iterator[tuple[bytes, Any, Any]]:
    """Yield tidy UTF-8, the line of the piece on which each record starts, and which are empty."""
    # A lone name may well be a value too.
    has_copies = bool(dialect.header) and len(dialect.names) > 1
    header = _tidy(dialect.header.encode(), dialect, b"")[0].text if has_copies else b""
    n_lines, rest = 0, b""

    def fault(line: int, cause: object) -> ValueError:
        return ValueError(f"{_where(file, piece, n_lines + line)}: {cause}.")

    with open_text(file.path, file.name, MAX_RECORD_BYTES) as text:
        try:
            for block in text.blocks(piece.start, piece.stop):
                decoded = decode(block, dialect.encoding)
                block = rest + ended(block if dialect.encoding == "utf-8" else decoded.encode())
                if text.recoded and decoded.endswith("\ufffd"):
                    raise fault(count_lines(block) - 1, "the file is cut short inside a character")
                while True:
                    tidied, starts, empty = _tidy(block, dialect, header)
                    if len(starts):
                        yield tidied.text, starts + n_lines, empty
                    n_lines, rest = n_lines + tidied.n_lines, block[tidied.n_bytes :]
                    closing = _CLOSING.match(rest)
                    if closing is None:
                        break
                    # Its line end stays, as an empty row.
                    block = rest[closing.start(3) :]
                unclosed = FAULTS.get(tidied.fault) == "unclosed"
                if tidied.fault and not (unclosed and len(rest) <= MAX_RECORD_BYTES):
                    raise fault(0, _explain(tidied, dialect))
        except LineTooLong as error:
            raise fault(count_lines(rest), error) from None
        except BadBytes as error:
            raise fault(count_lines(rest) + error.n_lines, error) from None
    if rest:
        raise fault(0, _explain(tidied, dialect))


def _tidy(
    block: bytes, dialect: Dialect, header: bytes
) -> tuple[Tidied, NDArray[np.int64], NDArray[np.bool_]]:
    # No record is shorter than two bytes, and pages that are not written cost nothing.
    starts = np.empty(len(block) // 2 + 2, np.int64)
    empty = np.empty(len(starts), np.uint8)
    widths = len(dialect.names), dialect.n_fields
    tidied = Tidied(block, ord(dialect.separator), dialect.quotes, *widths, header, starts, empty)
    return tidied, starts[: tidied.n_records], empty[: tidied.n_records].astype(bool)


def _explain(tidied: Tidied, dialect: Dialect) -> str:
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
    first = "header" if dialect.header else "first row"
    return (
        f"the row has {tidied.n_fields:,} field{'s' * (tidied.n_fields > 1)} separated by "
        f"{dialect.separator!r}, but the {first} in line {dialect.header_line} has "
        f"{len(dialect.names):,}"
    )


def _parse(records: bytes, dialect: Dialect, places: dict[str, int]) -> list[Any]:
    if not places:
        return []
    names = [str(place) for place in places.values()]
    table = csv.read_csv(
        pa.BufferReader(records),
        csv.ReadOptions(
            use_threads=False,
            block_size=len(records) + 1,
            column_names=[str(place) for place in range(len(dialect.names))],
        ),
        csv.ParseOptions(
            delimiter=dialect.separator,
            quote_char='"' if dialect.quotes else False,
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
    if records.isascii() or unicodedata.is_normalized("NFC", records.decode()):
        return list(table.columns)
    return [_composed(column) for column in table.columns]


def _composed(column: Any) -> Any:
    """Join accents to their letters, so that a name is the same from any system."""
    texts = [text and unicodedata.normalize("NFC", text) for text in column.to_pylist()]
    return pa.chunked_array([texts], pa.string())


def _where(file: File, piece: Piece, n_lines: int) -> str:
    """Name the line that follows the first `n_lines` of a piece."""
    with open_text(file.path, file.name) as text:
        n_lines += sum(map(count_lines, text.blocks(0, piece.start)))
    return f"{file.name}, line {n_lines + 1}"
