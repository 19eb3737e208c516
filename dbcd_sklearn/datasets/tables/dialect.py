"""Work out from the top of a text file how its table is written.

One rank does so for each file, so the answer does not depend on how many ranks share it.
"""

from __future__ import annotations

import codecs
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice, takewhile
from typing import NamedTuple

from ..faults import count_lines
from ..text import LineTooLong, open_text
from .files import File
from .marks import Signs, count_signs
from .names import MAX_COLUMNS, folded
from .values import MISSING, is_value

MAX_RECORD_BYTES = 2**26
#: The top of a file is this much text, or its first few lines if they are longer.
_TOP_BYTES = 2**18
_TOP_LINES = 8
#: The header is sought among this many records.
_TOP_RECORDS = 100
_SEPARATORS = ",;\t|"
_NUMBER = re.compile(r"[-+]?[\d.,]+")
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

    def check(self) -> None:
        separator = self.separator
        if separator is not None and not (
            isinstance(separator, str) and re.fullmatch(r"[\x01-\x09\x1f-\x21\x23-\x7e]", separator)
        ):
            raise ValueError(f"separator must be one ASCII character, not {separator!r}.")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        for name in ("day_first", "quotes"):
            if getattr(self, name) not in (None, True, False):
                raise ValueError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, TypeError):
                raise ValueError(f"There is no encoding {self.encoding!r}.") from None


class Dialect(NamedTuple):
    """How one file is written."""

    separator: str
    quotes: bool
    encoding: str
    #: The names up to the last that is not empty, and what the top of each of these columns shows.
    names: list[str]
    signs: list[Signs]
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

    @property
    def n_filled(self) -> int:
        return sum(map(bool, self.fields))

    @property
    def reach(self) -> int:
        """The number of fields up to the last that holds anything."""
        return next(n for n in range(len(self.fields), 0, -1) if self.fields[n - 1])


def find_dialect(file: File, spelling: Spelling, wanted: Sequence[str]) -> Dialect:
    """Read the top of a file. The `wanted` names help to tell the header from a title."""
    top, recoded = _read_top(file)
    encoding, note = ("utf-8", None) if recoded else _find_encoding(top, spelling.encoding)
    try:
        text = decode(top, encoding)
    except BadBytes as error:
        raise ValueError(f"{file.name}, line {error.n_lines + 1}: {error}.") from None
    keys = set(map(folded, wanted))
    notes = [f"{file.name} {note}"] if note else []

    best = None
    for separator in spelling.separator or _SEPARATORS:
        # Many programs write TSV without any quoting, so a quote there may be just a character.
        either = [True, False] if separator == "\t" else [True]
        for quotes in either if spelling.quotes is None else [spelling.quotes]:
            records = list(islice(_split(text, separator, quotes), _TOP_RECORDS))
            if records:
                score, header = _find_header(records, keys) if spelling.header else _first(records)
                if best is None or score > best[0]:
                    best = score, header, records, separator, quotes
    if best is None:
        needs = "a header" if spelling.header else "a row"
        raise ValueError(f"{file.name}, line 1: the file is empty; a table needs {needs}.")
    _, header, records, separator, quotes = best

    if separator == "\t" and quotes and spelling.quotes is None and len(header.fields) > 1:
        quotes = _is_quoted(file, len(header.fields))
    if not spelling.header:
        width, line = len(header.fields), count_lines(text[: header.start].encode()) + 1
        names = [str(place + 1) for place in range(width)]
        signs = count_signs([record.fields for record in _split(text, separator, quotes)], width)
        return Dialect(separator, quotes, encoding, names, signs, width, "", line, 0, notes)
    units = _find_units([record for record in records if record.start > header.start])
    stop = (units or header).stop
    rows = [r.fields for r in _split(text[stop:], separator, quotes) if r.fields != header.fields]
    above, through = (count_lines(text[:end].encode()) for end in (header.start, stop))
    skipped = max((r.n_filled for r in records if r.start < header.start), default=0)
    if skipped >= header.n_filled or (
        skipped == header.n_filled - 1 > 1 and not keys and not _names_values(header.fields, rows)
    ):
        notes.append(
            f"{file.name}: line {above + 1} was taken for the header, and those above it were "
            f"skipped, although some have {'nearly ' * (skipped < header.n_filled)}as many fields."
        )
    if not keys and all(map(_NUMBER.fullmatch, header.fields)):
        notes.append(f"{file.name}: line {above + 1} was taken for the header, but holds numbers.")
    elif (label := _label_for_name(header.fields, rows, keys)) is not None:
        notes.append(
            f"{file.name}: line {above + 1} was taken for the header, but {label!r} is also a "
            "value of its column. If the file has no header, add one, or give --no-header."
        )
    if units:
        notes.append(f"{file.name}: line {through} was taken for a row of units, and was skipped.")
    return Dialect(
        separator,
        quotes,
        encoding,
        [unicodedata.normalize("NFC", name) for name in header.fields[: header.reach]],
        count_signs(rows, header.reach),
        len(header.fields),
        text[header.start : header.stop],
        above + 1,
        sum(map(len, top.splitlines(keepends=True)[:through])),
        notes,
    )


class BadBytes(ValueError):
    """Text cannot be decoded. `n_lines` precede the fault in the block."""

    def __init__(self, n_lines: int, cause: str) -> None:
        super().__init__(cause)
        self.n_lines = n_lines


def decode(block: bytes, encoding: str) -> str:
    """Decode whole lines, and refuse what is not text."""
    if (offset := block.find(b"\0")) >= 0:
        cause = "there is a NUL byte, so the file is damaged or is not text"
        raise BadBytes(count_lines(block[:offset]), cause)
    try:
        return block.decode(encoding)
    except UnicodeDecodeError as error:
        cause = (
            f"the byte 0x{block[error.start]:02X} is not {encoding} text. If the file is in "
            "another code page, name that with --encoding (encoding=)"
        )
        raise BadBytes(count_lines(block[: error.start]), cause) from None


def _read_top(file: File) -> tuple[bytes, bool]:
    """Return whole lines, and whether they were UTF-16 or UTF-32."""
    if file.path.lower().endswith((".xlsx", ".xls", ".ods")):
        raise ValueError(f"{file.name}, line 1: this is a spreadsheet. Save it as CSV.")
    top = bytearray()
    with open_text(file.path, file.name, MAX_RECORD_BYTES) as text:
        try:
            while count_lines(bytes(top)) < _TOP_LINES and len(top) < MAX_RECORD_BYTES:
                before = len(top)
                for block in text.blocks(0, _TOP_BYTES):
                    top += block
                if len(top) == before:
                    break
        except LineTooLong as error:
            raise ValueError(f"{file.name}, line {count_lines(bytes(top)) + 1}: {error}.") from None
        return ended(bytes(top)), text.recoded


def ended(lines: bytes) -> bytes:
    """End the last line of a file, if it is not."""
    return lines if lines.endswith((b"\n", b"\r")) else lines + b"\n"


def _find_encoding(top: bytes, stated: str | None) -> tuple[str, str | None]:
    if stated is not None:
        name = codecs.lookup(stated).name
        return "utf-8" if name.startswith(("utf-8", "utf-16", "utf-32")) else name, None
    # Bytes of a code page seldom happen to be UTF-8, whereas damaged UTF-8 still has some.
    if not top.isascii() and top.decode(errors="ignore").isascii():
        return (
            "cp1252",
            "is not UTF-8, and was read as cp1252. --encoding (encoding=) names another.",
        )
    return "utf-8", None


def _field_pattern(separator: str, quotes: bool) -> re.Pattern[str]:
    """Matches a field leniently. The groups are its quoted text, its bare text and its end."""
    mark, blanks = re.escape(separator), " \t".replace(separator, "")
    quoted = rf'[{blanks}]*"([^"]*(?:""[^"]*)*)"[{blanks}]*' if quotes else "(?!)()"
    return re.compile(rf"\ufeff*(?:{quoted}|([^{mark}\r\n]*))({mark}|\r\n|\r|\n)")


def _split(text: str, separator: str, quotes: bool) -> Iterator[_Record]:
    """Yield the records that hold anything, up to one that is too wide."""
    start, fields, sound = 0, [], True
    for match in _field_pattern(separator, quotes).finditer(text):
        inside, bare, end = match.groups()
        fields.append((bare if inside is None else inside.replace('""', '"')).strip())
        sound &= not (quotes and inside is None and fields[-1].startswith('"'))
        if end != separator or len(fields) > MAX_COLUMNS:
            if not {"", '""'}.issuperset(fields):
                yield _Record(fields, start, match.end(), sound)
            if end == separator:
                return
            start, fields, sound = match.end(), [], True


def _find_header(records: list[_Record], keys: set[str]) -> tuple[tuple[int, ...], _Record]:
    """Pick the header, and score how well this way of splitting the text makes a table."""
    # Of lengths that are equally common, the later wins, since titles come first.
    width = Counter(len(record.fields) for record in reversed(records)).most_common(1)[0][0]
    reach = max(record.reach for record in records if len(record.fields) == width)

    # A title, or a row of group names, leaves more fields empty than the header below it.
    named = [record for record in records if not keys.isdisjoint(map(folded, record.fields))]
    candidates = named or [record for record in records if len(record.fields) >= width]
    header = next((r for r in candidates if 2 * r.n_filled > reach), candidates[0])
    if header.reach < reach:
        wordy = takewhile(lambda r: not any(map(_NUMBER.fullmatch, r.fields)), candidates)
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

    below, n_columns = [r for r in records if r.start >= header.start], header.reach
    fitting = sum(
        r.sound and (r.reach <= n_columns <= len(r.fields) or len(r.fields) == len(header.fields))
        for r in below
    )
    tabular = n_columns > 1 and 2 * fitting >= len(below)
    split = min(n_columns, width) > 1
    # Any lines fit a single column, so there more of them do not make a better table.
    n_rows = fitting if n_columns > 1 else 0
    return (bool(named), tabular, split, fitting == len(below), n_rows, n_columns), header


def _first(records: list[_Record]) -> tuple[tuple[int, ...], _Record]:
    """Pick the first record of a file without a header, and score this way of splitting it."""
    width = len(records[0].fields)
    fitting = sum(record.sound and len(record.fields) == width for record in records)
    # Decimal commas split 1,5;2,5 into equal rows too, but leave the true separator in a field.
    is_clean = not any(mark in field for field in records[0].fields for mark in ";\t|")
    return (width > 1, fitting == len(records), is_clean, fitting, width), records[0]


def _names_values(fields: list[str], rows: list[list[str]]) -> bool | None:
    """Tell whether a record has a word above numbers or dates. None if the rows have neither."""
    found = None
    for place, field in enumerate(fields):
        column = [row[place] for row in rows[:_TOP_RECORDS] if place < len(row)]
        own, *others = is_value([field, *(v for v in column if v.lower() not in MISSING)])
        if 2 * sum(others) > len(others):
            if not own and field.lower() not in MISSING:
                return True
            found = False
    return found


def _is_quoted(file: File, n_fields: int) -> bool:
    """Tell whether a TSV file has quoting, by its first quote that does not simply wrap a field.

    That quote is an ordinary character if the lines from there on are whole rows as they stand.
    """
    n_quoted = 0
    # A line that is too long is reported when the file is read.
    with open_text(file.path, file.name, MAX_RECORD_BYTES) as text, suppress(LineTooLong):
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


def _label_for_name(header: list[str], rows: list[list[str]], keys: set[str]) -> str | None:
    """Give a wanted name that recurs in its column, if the header looks like any other row."""
    for place, name in enumerate(header):
        if folded(name) in keys and any(row[place : place + 1] == [name] for row in rows):
            return None if _names_values(header, rows) else name
    return None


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
        own, *others = is_value([field, *column])
        if 2 * sum(others) > len(others) and not own and field not in column:
            if not (_UNIT.fullmatch(field) or _NO_UNIT.fullmatch(field)):
                return None
            n_units += 1
        elif own or not _NO_UNIT.fullmatch(field):
            return None
    return first if n_units else None
