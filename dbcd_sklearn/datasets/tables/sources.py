"""A file of either format as batches of columns, before these have their types."""

from __future__ import annotations

import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import pyarrow as pa

from ..shares import Piece
from .files import File
from .layout import TOP_BYTES, Layout
from .names import Names
from .parquet import Footer, plain_types, read_parquet
from .records import fields_of, in_batches, read_records
from .request import VERBATIM, Request
from .schema import CODED
from .signs import Signs, Style, count_signs, settle_styles
from .summaries import N_SUMMARIES, data_lines, may_be_summaries

#: Beside text files, a value in a Parquet file is shared out as if it were this much text.
_BYTES_PER_VALUE = 8


class Part(NamedTuple):
    """Some rows of one file."""

    source: Source
    n_rows: int
    columns: dict[str, Any]
    #: Names the file and the line or row of one of these rows.
    locate: Callable[[int], str]
    #: Whether some accents stand apart from their letters.
    is_decomposed: bool = False


class Survey(NamedTuple):
    """What one rank finds in a file, for all ranks."""

    #: The types of the columns that have one, and what the first fields of the others show.
    types: dict[str, Any]
    signs: dict[str, Signs]
    #: The lines of a text file that hold data, counted from below its header, if they were sought.
    lines: range | None
    notes: list[str]


def names_in(file: File, layout: Layout | Footer) -> Names:
    place = file.name if isinstance(layout, Footer) else f"{file.name}, line {layout.header_line}"
    return Names([*layout.names, *(key for key in file.keys if key not in layout.names)], place)


def source_of(request: Request, notes: list[str], file: File, layout: Layout | Footer) -> Source:
    kind = ParquetSource if isinstance(layout, Footer) else TextSource
    return kind(file, layout, request, notes)


class Source(ABC):
    """A file, with the places of the columns to read."""

    survey: Survey

    def __init__(self, file: File, layout: Any, request: Request, notes: list[str]) -> None:
        self.file, self.layout, self._request, self._notes = file, layout, request, notes
        names = names_in(file, layout)
        places = {name: names.require(name) for name in request.wanted}
        self.places = {name: place for name, place in places.items() if place < len(layout.names)}
        self._keys = {n: file.keys[names.names[places[n]]] for n in places.keys() - self.places}

    def _from_folders(self, n_rows: int) -> dict[str, Any]:
        keys = self._keys.items()
        return {name: pa.repeat(pa.scalar(value, pa.string()), n_rows) for name, value in keys}

    def signs_in(self, columns: dict[str, Any]) -> dict[str, Signs]:
        """Examine these columns of text, but for those that are never read as numbers or dates."""
        types, codes = self._request.types, pa.array(self._request.missing, pa.string())
        return {
            name: Signs() if types.get(name) in VERBATIM else count_signs(texts, codes)
            for name, texts in columns.items()
        }

    def styles(self, signs: dict[str, Signs]) -> dict[str, Style]:
        """Say how the file writes each column, by these signs and what the user has stated."""
        request, separator = self._request, getattr(self.layout, "separator", None)
        found = settle_styles(signs, self.places, separator, request.trained) if separator else {}
        for name in set(request.wanted) - set(found):
            found[name] = Style(".", request.trained.get(name, Style()).day_first)
        given = {"decimal": request.spelling.decimal, "day_first": request.spelling.day_first}
        stated: dict[str, Any] = {key: value for key, value in given.items() if value is not None}
        return {name: style._replace(**stated) for name, style in found.items()}

    @abstractmethod
    def look(self) -> Survey:
        """Examine the footer, or the first rows."""

    @abstractmethod
    def parts(self, piece: Piece, n_threads: int) -> Iterator[Part]:
        """Read a piece of the file."""


class ParquetSource(Source):
    @property
    def length(self) -> int:
        return int(self.layout.n_rows * _BYTES_PER_VALUE * max(len(self._request.wanted), 1))

    def look(self) -> Survey:
        request = self._request
        coded = {n for n in self.places if request.coded and request.types.get(n) != "text"}
        types = plain_types(self.file, self.layout, self.places, coded)
        return Survey(types, self.signs_in(self._from_folders(1)), None, [])

    def parts(self, piece: Piece, n_threads: int) -> Iterator[Part]:
        file, footer = self.file, self.layout
        share = range(*(end * footer.n_rows // max(self.length, 1) for end in piece[1:]))
        coded = [name for name, kind in self.survey.types.items() if kind == CODED]
        for rows, columns in read_parquet(file, footer, self.places, share, coded, n_threads):
            columns |= self._from_folders(len(rows))
            yield Part(self, len(rows), columns, partial(self._locate, rows))
            del columns

    def _locate(self, rows: range, row: int) -> str:
        return f"{self.file.name}, row {rows[row] + 1}"


class TextSource(Source):
    def look(self) -> Survey:
        layout, lines, notes = self.layout, None, list(self.layout.notes)
        blocks = read_records(self.file, layout, self._body, TOP_BYTES)
        # Columns that are not read show how the file writes numbers and dates too.
        taken = set(self.places.values())
        places = {f"\0{p}": p for p, n in enumerate(layout.names) if n and p not in taken}
        places |= self.places
        columns = dict.fromkeys(places, pa.array([], pa.string()))
        if records := next(blocks, None):
            kept = ~records.empty
            if next(blocks, None) is None or may_be_summaries(records, layout, at_end=False):
                lines = self._data_lines(notes)
                kept &= (records.lines >= lines.start) & (records.lines < lines.stop)
            columns = fields_of(records, layout, places, kept)
        return Survey({}, self.signs_in(columns | self._from_folders(1)), lines, notes)

    def parts(self, piece: Piece, n_threads: int) -> Iterator[Part]:
        file, layout, keep_empty = self.file, self.layout, self._request.predicting
        before = cache(partial(Piece.lines_before, encoding=layout.encoding))
        for records, is_last in in_batches(read_records(file, layout, piece), N_SUMMARIES + 1):
            is_open, is_padded = is_last and self.survey.lines is None, records.empty[-1]
            if is_open and ((keep_empty and is_padded) or may_be_summaries(records, layout, True)):
                self.survey = self.survey._replace(lines=self._data_lines(self._notes))
            kept = ~records.empty | keep_empty
            if (lines := self.survey.lines) is not None:
                found = records.lines + before(piece) - before(self._body)
                kept &= (found >= lines.start) & (found < lines.stop)
            columns, text = fields_of(records, layout, self.places, kept), records.text
            is_composed = text.isascii() or unicodedata.is_normalized("NFC", text.decode())
            locate, n_rows = partial(self._locate, piece, records.lines[kept]), int(kept.sum())
            del records, text
            if n_rows:
                columns |= self._from_folders(n_rows)
                yield Part(self, n_rows, columns, locate, not is_composed)

    def _locate(self, piece: Piece, lines: Any, row: int) -> str:
        return piece.locate(int(lines[row]), self.file.name, self.layout.encoding)

    @property
    def _body(self) -> Piece:
        return Piece(self.file.path, self.layout.start)

    def _data_lines(self, notes: list[str]) -> range:
        read = partial(read_records, self.file, self.layout, self._body)
        locate = partial(self._body.locate, name=self.file.name, encoding=self.layout.encoding)
        return data_lines(read, self.layout, locate, notes, self._request.spelling.keep_totals)
