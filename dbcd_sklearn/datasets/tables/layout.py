"""Work out from the top of a text file how its table is written."""

from __future__ import annotations

import csv
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from ..faults import count_lines
from ..text import LineTooLong, open_text
from .files import File
from .header import Top, reach
from .request import Spelling

MAX_RECORD_BYTES = 2**26
#: The top of a file is this much text, or its first few lines if they are longer.
TOP_BYTES = 2**18
_TOP_LINES = 8
#: The header is sought among this many records.
_TOP_RECORDS = 100
_SEPARATORS = ",;\t|"
#: A quote that opens a field of a TSV file. The group is the rest of a field that it simply wraps.
_OPENING = re.compile(rb'"(?<![^\t\r\n]")([^"\t\r\n]*(?:""[^"\t\r\n]*)*" *(?![^\t\r\n]))?')
#: So many fields in sound quotes show that the writer of a TSV file quotes.
_ENOUGH_QUOTED = 1000


class Layout(NamedTuple):
    """How one file is written."""

    separator: str
    quotes: bool
    encoding: str | None
    #: The names up to the last that is not empty.
    names: list[str]
    #: The header's fields, with those at its end that have no name.
    n_fields: int
    #: The header as it stands, its line from 1, and the offset of the rows below it.
    header: str
    header_line: int
    start: int
    #: What was assumed, if the user should know.
    notes: list[str]


def find_layout(file: File, spelling: Spelling, wanted: Sequence[str]) -> Layout:
    """Read the top of a file. The `wanted` names help to tell the header from a title."""
    lines, encoding = _read_top(file, spelling.encoding), spelling.encoding
    is_known = not spelling.header or spelling.header_line is not None
    quotes, tops = spelling.quotes is not False, {}
    for separator in spelling.separator or _SEPARATORS:
        rows, spans = _split(lines, (spelling.header_line or 1) - 1, separator, quotes)
        if rows:
            tops[separator] = Top(rows, wanted if spelling.header else (), is_known), spans
    if not tops:
        needs = "a header" if spelling.header else "a row"
        raise ValueError(f"{file.name}, line 1: the file is empty; a table needs {needs}.")
    separator = max(tops, key=lambda each: tops[each][0].score())
    top, spans = tops[separator]
    # Many programs write TSV without any quoting, so a quote there may be just a character.
    may_lack_quotes = separator == "\t" and spelling.quotes is None and len(top.names) > 1
    if may_lack_quotes and not _is_quoted(file, encoding, len(top.names)):
        return find_layout(file, spelling._replace(separator="\t", quotes=False), wanted)

    (start, stop), notes = spans[top.place], []
    where, header = f"{file.name}, line {start + 1}", b"".join(lines[start:stop]).decode()
    if spelling.separator is None and top.is_blank_separated():
        raise ValueError(
            f"{where}: blanks seem to separate the fields. Give --separator ' ' (separator=)."
        )
    names = [unicodedata.normalize("NFC", name) for name in top.names[: reach(top.names)]]
    if not spelling.header:
        names, header, stop = (
            [str(k + 1) for k in range(len(top.names) - top.has_row_names)],
            "",
            start,
        )
    elif top.has_row_names:
        notes.append(
            f"{where}: the header is one field short, so each row's first field was taken for its "
            "name and left out. To read it, give it a name in the header."
        )
    if not is_known and top.may_be_data():
        raise ValueError(
            f"{where}: this would be the header, but it may be a row of data. If the file has no "
            "header, give --no-header (header=False), which names the columns 1, 2 and so on. "
            "Otherwise give the header's line as --header-line (header_line=)."
        )
    if not is_known and top.skips_a_row():
        notes.append(
            f"{where} was taken for the header, and the lines above it were skipped, although some "
            "have as many fields. --header-line (header_line=) names another."
        )
    if not is_known and top.has_units():
        stop = spans[top.place + 1][1]
        notes.append(
            f"{file.name}: line {stop} was taken for a row of units, and was skipped. If it is "
            f"data, give --header-line {start + 1} (header_line=)."
        )
    n_fields, offset = len(top.names if header else names), sum(map(len, lines[:stop]))
    return Layout(separator, quotes, encoding, names, n_fields, header, start + 1, offset, notes)


def _split(
    lines: list[bytes], first: int, separator: str, quotes: bool
) -> tuple[list[list[str]], list[tuple[int, int]]]:
    """Give the records from the line `first` on that hold anything, and the lines of each."""
    reader = csv.reader(
        (line.decode().lstrip("\ufeff") for line in lines[first:]),
        delimiter=separator,
        quoting=csv.QUOTE_MINIMAL if quotes else csv.QUOTE_NONE,
        skipinitialspace=separator != " ",
    )
    rows: list[list[str]] = []
    spans, start, limit = [], first, csv.field_size_limit(2**30)
    try:
        while len(rows) < _TOP_RECORDS and (row := next(reader, None)) is not None:
            if any(row := [field.strip() for field in row]):
                rows.append(row)
                spans.append((start, first + reader.line_num))
            start = first + reader.line_num
    finally:
        csv.field_size_limit(limit)
    return rows, spans


def _read_top(file: File, encoding: str | None) -> list[bytes]:
    if file.path.lower().endswith((".xlsx", ".xls", ".ods")):
        raise ValueError(f"{file.name}, line 1: this is a spreadsheet. Save it as CSV.")
    top = b""
    with open_text(file.path, file.name, MAX_RECORD_BYTES, encoding) as text:
        try:
            for block in text.blocks(size=TOP_BYTES):
                top += checked(block)
                if len(top) >= (
                    MAX_RECORD_BYTES if count_lines(top) < _TOP_LINES else TOP_BYTES - 1
                ):
                    break
        except (LineTooLong, BadBytes) as error:
            line = count_lines(top) + getattr(error, "n_lines", 0) + 1
            raise ValueError(f"{file.name}, line {line}: {error}.") from None
    return ended(top).splitlines(keepends=True)


class BadBytes(ValueError):
    """Text cannot be decoded. `n_lines` precede the fault in the block."""

    def __init__(self, before: bytes, cause: str) -> None:
        super().__init__(f"{cause}. If it has another encoding, give --encoding (encoding=)")
        self.n_lines = count_lines(before)


def checked(block: bytes) -> bytes:
    """Refuse lines that are not text."""
    if (offset := block.find(b"\0")) >= 0:
        raise BadBytes(block[:offset], "there is a NUL byte, so the file is damaged or not UTF-8")
    try:
        if not block.isascii():
            block.decode()
    except UnicodeDecodeError as error:
        cause = "the file is cut short, or is not in UTF-8 or the encoding that was stated"
        raise BadBytes(block[: error.start], cause) from None
    return block


def ended(lines: bytes) -> bytes:
    """End the last line of a file, if it is not."""
    return lines if lines.endswith((b"\n", b"\r")) else lines + b"\n"


def _is_quoted(file: File, encoding: str | None, n_fields: int) -> bool:
    """Tell whether a TSV file has quoting, by its first quote that does not simply wrap a field.

    That quote is an ordinary character if the lines from there on are whole rows as they stand.
    """
    n_quoted = 0
    # A line that is too long is reported when the file is read.
    with open_text(file.path, file.name, MAX_RECORD_BYTES, encoding) as text, suppress(LineTooLong):
        blocks = text.blocks()
        for block in blocks:
            for found in _OPENING.finditer(block) if b'"' in block else ():
                if found[1] is None:
                    start = max(block.rfind(end, 0, found.start()) for end in (b"\n", b"\r")) + 1
                    lines = filter(None, (block[start:] + next(blocks, b"")).splitlines())
                    widths = {line.count(b"\t") + 1 for line in islice(lines, _TOP_RECORDS)}
                    return widths != {n_fields}
                if (n_quoted := n_quoted + 1) == _ENOUGH_QUOTED:
                    return True
    return True
