"""Work out from the top of a text file how its table is written.

One rank does so for each file, so the answer does not depend on how many ranks share it.
"""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice, takewhile
from typing import NamedTuple

from ..faults import count_lines
from ..text import LineTooLong, open_text
from .amounts import AMOUNT
from .dates import FORMS
from .files import File
from .names import MAX_COLUMNS, folded
from .numbers import MISSING

MAX_RECORD_BYTES = 2**26
#: The top of a file is this much text, or its first few lines if they are longer.
TOP_BYTES = 2**18
_TOP_LINES = 8
#: The header is sought among this many records.
_TOP_RECORDS = 100
_SEPARATORS = ",;\t|"
_NUMBER = re.compile(r"[-+]?[\d.,]+")
_VALUES = [re.compile(form) for form in (r"[-+]?[\d.,]+([eE][-+]?\d+)?$", AMOUNT, *FORMS)]
_UNIT = re.compile(r"[^\d#].{0,15}")
#: What a row of units may hold above a column of text.
_NO_UNIT = re.compile(r"-*|\[.*\]|\(.*\)")
#: A quote that opens a field of a TSV file. The group is the rest of a field that it simply wraps.
_OPENING = re.compile(rb'"(?<![^\t\r\n]")([^"\t\r\n]*(?:""[^"\t\r\n]*)*" *(?![^\t\r\n]))?')
#: So many fields in sound quotes show that the writer of a TSV file quotes.
_ENOUGH_QUOTED = 1000


class Spelling(NamedTuple):
    """What the user has stated of the text files. None leaves it to each file."""

    separator: str | None = None
    decimal: str | None = None
    day_first: bool | None = None
    quotes: bool | None = None
    encoding: str | None = None
    #: Without a header, the columns are named 1, 2 and so on.
    header: bool = True
    #: The header's line, from 1. All rows below it are then data, also one of units.
    header_line: int | None = None
    #: Whether rows of sums and averages are data.
    keep_totals: bool = False

    def check(self) -> None:
        separator = self.separator
        if separator is not None and not (
            isinstance(separator, str) and re.fullmatch(r"[\x01-\x09\x1f-\x21\x23-\x7e]", separator)
        ):
            raise ValueError(f"separator must be one ASCII character, not {separator!r}.")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        for name in ("day_first", "quotes", "header", "keep_totals"):
            if getattr(self, name) not in (None, True, False):
                raise ValueError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        if (line := self.header_line) is not None and not (
            self.header and isinstance(line, int) and line > 0
        ):
            raise ValueError(f"header_line must be the line of a header, from 1, not {line!r}.")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, TypeError):
                raise ValueError(f"There is no encoding {self.encoding!r}.") from None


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


class _Record(NamedTuple):
    fields: list[str]
    start: int
    stop: int
    #: Whether its quotes are as the format wants them.
    sound: bool
    #: Whether an empty name was put before those of this header.
    has_row_names: bool = False

    @property
    def n_filled(self) -> int:
        return sum(map(bool, self.fields))

    @property
    def reach(self) -> int:
        """The number of fields up to the last that holds anything."""
        return next(n for n in range(len(self.fields), 0, -1) if self.fields[n - 1])


def find_layout(file: File, spelling: Spelling, wanted: Sequence[str]) -> Layout:
    """Read the top of a file. The `wanted` names help to tell the header from a title."""
    top = _read_top(file, spelling.encoding)
    try:
        text = decode(top)
    except BadBytes as error:
        raise ValueError(f"{file.name}, line {error.n_lines + 1}: {error}.") from None
    start = sum(
        len(line.decode()) for line in top.splitlines(True)[: (spelling.header_line or 1) - 1]
    )

    def split(separator: str, quotes: bool) -> tuple[tuple[int, ...], _Record, list[_Record], str]:
        records = list(islice(_split(text, start, separator, quotes), _TOP_RECORDS))
        if not records:
            return (), _Record([], 0, 0, False), records, separator
        if not spelling.header:
            return *_first(records), records, separator
        header = records[0] if spelling.header_line else _find_header(records, wanted)
        header = _with_row_names(header, [r for r in records if r.start > header.start])
        return _score(header, records, wanted), header, records, separator

    quotes = spelling.quotes is not False
    splits = [split(separator, quotes) for separator in spelling.separator or _SEPARATORS]
    _, header, records, separator = max(splits, key=lambda each: each[0])
    if not records:
        needs = "a header" if spelling.header else "a row"
        raise ValueError(f"{file.name}, line 1: the file is empty; a table needs {needs}.")
    # Many programs write TSV without any quoting, so a quote there may be just a character.
    if separator == "\t" and spelling.quotes is None and len(header.fields) > 1:
        quotes = _is_quoted(file, spelling.encoding, len(header.fields))
        _, header, records, _ = split(separator, quotes)

    def line_at(offset: int) -> int:
        return count_lines(text[:offset].encode()) + 1

    width, line, notes = len(header.fields), line_at(header.start), []
    where, below = f"{file.name}, line {line}", [r for r in records if r.start > header.start]
    if spelling.separator is None and _is_blank_separated(header, below, wanted):
        raise ValueError(
            f"{where}: the fields seem to be separated by blanks. Give --separator ' ' "
            "(separator=)."
        )
    if spelling.header:
        names = [unicodedata.normalize("NFC", name) for name in header.fields[: header.reach]]
        title, stop = text[header.start : header.stop], header.stop
    else:
        names, title, stop = [str(place + 1) for place in range(width)], "", header.start
    if header.has_row_names:
        notes.append(
            f"{where}: the header is one field short, so each row's first field was taken for its "
            "name and left out. To read it, give it a name in the header."
        )
    if spelling.header and not spelling.header_line:
        notes += _check_header(header, records, wanted, where)
        if units := _find_units(below):
            stop = units.stop
            notes.append(
                f"{file.name}: line {line_at(units.start)} was taken for a row of units, and was "
                f"skipped. If it is data, give --header-line {line} (header_line=)."
            )
    offset = len(text[:stop].encode())
    return Layout(separator, quotes, spelling.encoding, names, width, title, line, offset, notes)


def _check_header(
    header: _Record, records: list[_Record], wanted: Sequence[str], where: str
) -> list[str]:
    """Refuse a header that may be a row of data, and give a note if full rows lie above it."""
    rows = [r.fields for r in records if r.start > header.start and r.fields != header.fields]
    has_names = _names_values(header.fields, rows)
    skipped = max((r.n_filled for r in records if r.start < header.start), default=0)
    numbers = list(filter(_NUMBER.fullmatch, header.fields))
    # pandas numbers columns from 0, and a wide table may have one for each year.
    first = int(numbers[0]) if numbers and re.fullmatch(r"0|(19|20)\d\d", numbers[0]) else None
    is_run = (
        first is not None
        and numbers[1:]
        and numbers == [str(first + k) for k in range(len(numbers))]
    )
    keys = set(map(folded, wanted))
    recurs = any(
        _recurs(header, place, rows)
        for place, name in enumerate(header.fields)
        if folded(name) in keys
    )
    is_named = not wanted or not keys.isdisjoint(map(folded, header.fields))
    is_deep = not wanted and (
        skipped >= header.n_filled or (skipped == header.n_filled - 1 > 1 and not has_names)
    )
    if is_deep or (
        not has_names and ((numbers and not (is_run and not skipped)) or (is_named and recurs))
    ):
        raise ValueError(
            f"{where}: this would be the header, but it may be a row of data. If the file has no "
            "header, give --no-header (header=False), which names the columns 1, 2 and so on. "
            "Otherwise give the header's line as --header-line (header_line=)."
        )
    note = (
        f"{where} was taken for the header, and the lines above it were skipped, although some "
        "have as many fields. --header-line (header_line=) names another."
    )
    return [note] if skipped >= header.n_filled else []


class BadBytes(ValueError):
    """Text cannot be decoded. `n_lines` precede the fault in the block."""

    def __init__(self, n_lines: int, cause: str) -> None:
        super().__init__(f"{cause}. Name the file's encoding with --encoding (encoding=)")
        self.n_lines = n_lines


def decode(block: bytes) -> str:
    """Decode whole lines, and refuse what is not text."""
    if (offset := block.find(b"\0")) >= 0:
        cause = "there is a NUL byte, so the file is damaged, or is not text in UTF-8"
        raise BadBytes(count_lines(block[:offset]), cause)
    try:
        return block.decode()
    except UnicodeDecodeError as error:
        cause = "the text is cut short, or is not in UTF-8 or the encoding that was stated"
        raise BadBytes(count_lines(block[: error.start]), cause) from None


def _read_top(file: File, encoding: str | None) -> bytes:
    if file.path.lower().endswith((".xlsx", ".xls", ".ods")):
        raise ValueError(f"{file.name}, line 1: this is a spreadsheet. Save it as CSV.")
    top = b""
    with open_text(file.path, file.name, MAX_RECORD_BYTES, encoding) as text:
        try:
            for block in text.blocks(size=TOP_BYTES):
                top += block
                if len(top) >= MAX_RECORD_BYTES or (
                    len(top) >= TOP_BYTES - 1 and count_lines(top) >= _TOP_LINES
                ):
                    break
        except LineTooLong as error:
            raise ValueError(f"{file.name}, line {count_lines(top) + 1}: {error}.") from None
    return ended(top)


def ended(lines: bytes) -> bytes:
    """End the last line of a file, if it is not."""
    return lines if lines.endswith((b"\n", b"\r")) else lines + b"\n"


def _field_pattern(separator: str, quotes: bool) -> re.Pattern[str]:
    """Matches a field leniently. The groups are its quoted text, its bare text and its end."""
    mark, blanks = re.escape(separator), " \t".replace(separator, "")
    quoted = rf'[{blanks}]*"([^"]*(?:""[^"]*)*)"[{blanks}]*' if quotes else "(?!)()"
    return re.compile(rf"\ufeff*(?:{quoted}|([^{mark}\r\n]*))({mark}|\r\n|\r|\n)")


def _split(text: str, start: int, separator: str, quotes: bool) -> Iterator[_Record]:
    """Yield the records that hold anything, up to one that is too wide."""
    fields, sound = [], True
    for match in _field_pattern(separator, quotes).finditer(text, start):
        inside, bare, end = match.groups()
        fields.append((bare if inside is None else inside.replace('""', '"')).strip())
        sound &= not (quotes and inside is None and fields[-1].startswith('"'))
        if end != separator or len(fields) > MAX_COLUMNS:
            if not {"", '""'}.issuperset(fields):
                yield _Record(fields, start, match.end(), sound)
            if end == separator:
                return
            start, fields, sound = match.end(), [], True


def _find_header(records: list[_Record], wanted: Sequence[str]) -> _Record:
    # Of lengths that are equally common, the later wins, since titles come first.
    width = Counter(len(record.fields) for record in reversed(records)).most_common(1)[0][0]
    reach = max(record.reach for record in records if len(record.fields) == width)

    keys = set(map(folded, wanted))
    named = [record for record in records if not keys.isdisjoint(map(folded, record.fields))]
    if len(named) > 1:
        # A row of labels may share some names with the header, or differ from it only in case.
        wordy = [named[0], *takewhile(lambda r: not any(map(_is_value, r.fields)), named[1:])]
        best = max(wordy, key=lambda r: _matches(r, wanted, records))
        named = named[named.index(best) :]
    # A title, or a row of group names, leaves more fields empty than the header below it.
    candidates = named or [record for record in records if len(record.fields) >= width]
    header = next((r for r in candidates if 2 * r.n_filled > reach), candidates[0])
    if header.reach < reach:
        wordy = list(takewhile(lambda r: not any(map(_NUMBER.fullmatch, r.fields)), candidates))
        header = next((r for r in wordy if r.reach == reach), header)

    # But a header may lack one name. Over text alone, only the first is taken to be missing.
    above = next((r for r in reversed(candidates) if r.start < header.start), None)
    if above is not None and above.n_filled == reach - 1:
        names = _names_values(header.fields, [r.fields for r in records if r.start > header.start])
        if (not names and not above.fields[0]) or (names is False and above.n_filled > 1):
            header = above

    if not named and any(map(_NUMBER.fullmatch, header.fields)):
        # These are values, so the header is above them, even though it does not fit them.
        header = next((r for r in reversed(records) if r.start < header.start), header)
    return header


def _matches(record: _Record, wanted: Sequence[str], records: list[_Record]) -> tuple[int, int]:
    """Count the wanted names that a record has, and has exactly, but for values of its columns."""
    rows = [r.fields for r in records if r.start > record.start and r.fields != record.fields]
    is_last = record is records[-1]
    names = {
        n for place, n in enumerate(record.fields) if not (is_last or _recurs(record, place, rows))
    }
    if (
        record is not records[0]
        and not _names_values(record.fields, rows)
        and len(names & set(wanted)) < 2
    ):
        return 0, 0
    return len(set(map(folded, names)) & set(map(folded, wanted))), len(names & set(wanted))


def _recurs(record: _Record, place: int, rows: list[list[str]]) -> bool:
    return any(row[place : place + 1] == [record.fields[place]] for row in rows)


def _with_row_names(header: _Record, below: list[_Record]) -> _Record:
    """R writes each row's name before its fields, and none above these in the header."""
    width = len(header.fields) + 1
    rows = [r.fields for r in below if len(r.fields) == width]
    is_short = len({row[0] for row in rows}) == len(below) and any(row[-1] for row in rows)
    if not is_short or header.reach < max(width - 1, 2):
        return header
    return header._replace(fields=["", *header.fields], has_row_names=True)


def _is_blank_separated(header: _Record, below: list[_Record], wanted: Sequence[str]) -> bool:
    """Tell whether a lone column is several, by the names in its header or the numbers below."""
    names, *rows = (re.findall(r'"[^"]*"|\S+', r.fields[0]) for r in (header, *below))
    if len(header.fields) > 1 or len(names) < 2 or folded(header.fields[0]) in map(folded, wanted):
        return False
    is_even = all(0 <= len(row) - len(names) <= 1 for row in rows)
    return bool(wanted) or (is_even and any(_NUMBER.fullmatch(row[-1]) for row in rows))


def _score(header: _Record, records: list[_Record], wanted: Sequence[str]) -> tuple[int, ...]:
    """Score how well a way of splitting the text makes a table."""
    width = Counter(len(record.fields) for record in reversed(records)).most_common(1)[0][0]
    named = not set(map(folded, wanted)).isdisjoint(map(folded, header.fields))
    records = [header if r.start == header.start else r for r in records]
    below, n_columns = [r for r in records if r.start >= header.start], header.reach
    fitting = sum(
        r.sound and (r.reach <= n_columns <= len(r.fields) or len(r.fields) == len(header.fields))
        for r in below
    )
    tabular = n_columns > 1 and 2 * fitting >= len(below)
    split = min(n_columns, width) > 1
    # Any lines fit a single column, so there more of them do not make a better table.
    n_rows = fitting if n_columns > 1 else 0
    return named, tabular, split, fitting == len(below), n_rows, n_columns


def _first(records: list[_Record]) -> tuple[tuple[int, ...], _Record]:
    """Pick the first record of a file without a header, and score this way of splitting it."""
    width = len(records[0].fields)
    fitting = sum(record.sound and len(record.fields) == width for record in records)
    # Decimal commas split 1,5;2,5 into equal rows too, but leave the true separator in a field.
    is_clean = not any(mark in field for field in records[0].fields for mark in ";\t|")
    return (width > 1, fitting == len(records), is_clean, fitting, width), records[0]


def _is_value(field: str) -> bool:
    """Tell whether a field resembles a number, an amount or a date."""
    return any(form.match(field) for form in _VALUES)


def _names_values(fields: list[str], rows: list[list[str]]) -> bool | None:
    """Tell whether a record has a word above numbers or dates. None if the rows have neither."""
    found = None
    for place, field in enumerate(fields):
        column = [row[place] for row in rows[:_TOP_RECORDS] if place < len(row)]
        own, *others = map(_is_value, [field, *(v for v in column if v.lower() not in MISSING)])
        if 2 * sum(others) > len(others):
            if not own and field.lower() not in MISSING:
                return True
            found = False
    return found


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


def _find_units(below: list[_Record]) -> _Record | None:
    """Give the first row if it has only words above numbers and dates, and nothing above text."""
    if len(below) < 3 or any(map(_NUMBER.fullmatch, set(below[0].fields) - {"."})):
        return None
    first, n_units = below[0], 0
    for place, field in enumerate(first.fields):
        if field.lower() in MISSING:
            continue
        column = [r.fields[place] for r in below[1:] if place < len(r.fields)]
        column = [value for value in column if value.lower() not in MISSING]
        own, *others = map(_is_value, [field, *column])
        if 2 * sum(others) > len(others) and not own and field not in column:
            if not (_UNIT.fullmatch(field) or _NO_UNIT.fullmatch(field)):
                return None
            n_units += 1
        elif own or not _NO_UNIT.fullmatch(field):
            return None
    return first if n_units else None
