"""What to read from tables, and how that matches the columns that they have."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import NamedTuple

from .names import Names
from .signs import Style

#: What the user can ask for.
KINDS = ("number", "time", "text")
#: Text stays as it is written, and a typed column keeps its type.
AS_STORED = "as stored"
#: The same, but a spreadsheet's #N/A is missing.
CATEGORY = "category"
#: The types whose columns are never read as numbers or dates.
VERBATIM = ("text", AS_STORED, CATEGORY)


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


class Request(NamedTuple):
    """What to read."""

    target: str | None
    columns: list[str] | None
    types: dict[str, str]
    spelling: Spelling
    #: Columns to leave out, when `columns` is None.
    ignored: tuple[str, ...] = ()
    #: Whether each record is a row, also an empty one, and a target that cannot be read is missing.
    predicting: bool = False
    #: Columns, or the target, that are left out unless every file has them.
    optional: tuple[str, ...] = ()
    #: Text that stands for a missing value, besides the usual.
    missing: tuple[str, ...] = ()
    #: How each column was written when the model was trained.
    trained: Mapping[str, Style] = {}
    #: Whether text that Parquet stores in dictionaries stays so.
    coded: bool = False
    #: Whether fields that are stated to be numbers may come as integers, and not only as floats.
    keep_whole: bool = False
    #: Ends the error for a target that is no number.
    advice: str = ""

    @property
    def wanted(self) -> list[str]:
        """All columns to read, once the request is resolved."""
        return [*(self.columns or []), *([] if self.target is None else [self.target])]


def check(request: Request) -> None:
    request.spelling.check()
    columns = request.columns or []
    for name in (*columns, *request.types, *[request.target] * (request.target is not None)):
        if not isinstance(name, str):
            raise TypeError(f"A column's name must be a string, not {name!r}.")
    if len(set(columns)) < len(columns):
        raise ValueError("columns names a column twice.")
    for name, kind in request.types.items():
        if kind not in (*KINDS, *VERBATIM):
            raise ValueError(f"The type of {name!r} must be one of {KINDS}, not {kind!r}.")


def resolve(request: Request, files: list[Names]) -> Request:
    """List the columns of X, and check that every file has them."""
    absent = {name for name in request.optional if any(f.find(name) is None for f in files)}
    first, target = files[0], None if request.target in absent else request.target
    stated = {name: kind for name, kind in request.types.items() if name not in absent}
    taken = {} if target is None else {first.require(target): target}
    if request.columns is None:
        skipped = {first.find(name) for name in request.ignored}
        for name in request.ignored:
            if all(file.find(name) is None for file in files):
                first.require(name)
        columns = [
            n for i, n in enumerate(first.names) if n and i not in taken and i not in skipped
        ]
    else:
        columns = [n for n in request.columns if n not in absent and first.require(n) not in taken]
    taken |= {first.require(name): name for name in columns}

    for file in files:
        used = {file.require(name) for name in taken.values()}
        if len(used) < len(taken):
            raise ValueError(f"{file.where}: two of the names asked for match the same column.")
        used |= {place for name in request.ignored if (place := file.find(name)) is not None}
        extra = [name for place, name in enumerate(file.names) if name and place not in used]
        if extra and request.columns is None:
            raise ValueError(
                f"{file.where}: there is a column {extra[0]!r}, which the first file lacks. "
                "Choose the columns to read, or leave that one out."
            )
    places = {first.require(name): kind for name, kind in stated.items()}
    types = {taken[place]: kind for place, kind in places.items() if place in taken}
    return request._replace(target=target, columns=columns, types=types)
