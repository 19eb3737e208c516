"""A file of either format as batches of columns, before these have their types."""

from __future__ import annotations

import unicodedata
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..shares import Piece
from ..text import END
from .files import File
from .layout import TOP_BYTES, Layout
from .names import Names
from .records import Records, fields_of, in_batches, joined, lines_before, read_records, where
from .row_groups import Footer, plain_types, read_parquet
from .schema import CODED
from .signs import Signs, count_signs
from .summaries import N_SUMMARIES, data_lines, may_be_summaries
from .wanted import VERBATIM, Request

#: Beside text files, a value in a Parquet file is shared out as if it were this much text.
_BYTES_PER_VALUE = 8


class Part(NamedTuple):
    """Some rows of one file."""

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


class Source:
    """A file, with the places of the columns to read."""

    survey: Survey

    def __init__(self, file: File, layout: Any, request: Request, notes: list[str]) -> None:
        self.file, self.layout, self._request, self._notes = file, layout, request, notes
        names = names_in(file, layout)
        places = {name: names.require(name) for name in request.wanted}
        self.places = {name: place for name, place in places.items() if place < len(layout.names)}
        #: The columns that the file's folders give it.
        self.keys = {
            n: file.keys[names.names[p]] for n, p in places.items() if n not in self.places
        }

    def parts(self, piece: Piece, n_threads: int) -> Iterator[Part]:
        for part in self._parts(piece, n_threads):
            for name, key in self.keys.items():
                part.columns[name] = pa.repeat(pa.scalar(key, pa.string()), part.n_rows)
            if part.n_rows:
                yield part

    def signs_in(self, columns: dict[str, Any]) -> dict[str, Signs]:
        """Examine these columns of text, but for those that are never read as numbers or dates."""
        request, codes = self._request, pa.array(self._request.missing, pa.string())
        return {
            name: count_signs(texts.filter(pc.invert(pc.is_in(texts, codes))))
            if request.types.get(name) not in VERBATIM
            else Signs()
            for name, texts in columns.items()
        }

    def _key_signs(self) -> dict[str, Signs]:
        return self.signs_in({n: pa.array([key], pa.string()) for n, key in self.keys.items()})

    def look(self) -> Survey:
        raise NotImplementedError

    def _parts(self, piece: Piece, n_threads: int) -> Iterator[Part]:
        raise NotImplementedError


class ParquetSource(Source):
    layout: Footer

    @property
    def row_bytes(self) -> int:
        return _BYTES_PER_VALUE * max(len(self._request.wanted), 1)

    def look(self) -> Survey:
        found = plain_types(self.file, self.layout, self.places.values(), self._request.coded)
        types = {name: found[place] for name, place in self.places.items()}
        return Survey(types, self._key_signs(), None, [])

    def _parts(self, piece: Piece, n_threads: int) -> Iterator[Part]:
        file, footer, types = self.file, self.layout, self.survey.types
        share = range(
            piece.start // self.row_bytes, min(piece.stop // self.row_bytes, footer.n_rows)
        )
        coded = [n for n in types if types[n] == CODED and self._request.types.get(n) != "text"]
        for rows, columns in read_parquet(file, footer, self.places, share, coded, n_threads):
            yield Part(len(rows), columns, partial(self._locate, rows))

    def _locate(self, rows: range, row: int) -> str:
        return f"{self.file.name}, row {rows[row] + 1}"


class TextSource(Source):
    layout: Layout

    def look(self) -> Survey:
        layout, lines, notes = self.layout, None, list(self.layout.notes)
        blocks, top, is_whole = self._all_records(TOP_BYTES), [], True
        for block in blocks:
            if sum(len(each.text) for each in top) >= TOP_BYTES // 2:
                is_whole = False
                break
            top.append(block)
        # Columns that are not read show how the file writes numbers and dates too.
        places = {f"\0{place}": place for place in range(len(layout.names)) if layout.names[place]}
        taken = set(self.places.values())
        places = {name: place for name, place in places.items() if place not in taken} | self.places
        columns = [pa.array([], pa.string())] * len(places)
        if top:
            records = joined(top)
            kept = ~records.empty
            if is_whole or may_be_summaries(records, layout, at_end=False):
                lines = self._data_lines(notes, records if is_whole else None)
                kept &= (records.lines >= lines.start) & (records.lines < lines.stop)
            columns = fields_of(records, layout, places.values(), kept)
        signs = self.signs_in(dict(zip(places, columns, strict=True))) | self._key_signs()
        return Survey({}, signs, lines, notes)

    def _parts(self, piece: Piece, n_threads: int) -> Iterator[Part]:
        file, layout, keep_empty = self.file, self.layout, self._request.predicting
        lines, n_before = self.survey.lines, None
        for records, is_last in in_batches(read_records(file, layout, piece), N_SUMMARIES + 1):
            if (
                is_last
                and lines is None
                and (
                    (keep_empty and records.empty[-1])
                    or may_be_summaries(records, layout, at_end=True)
                )
            ):
                lines = self._data_lines(self._notes)
                self.survey = self.survey._replace(lines=lines)
            kept = ~records.empty | keep_empty
            if lines is not None:
                if n_before is None:
                    n_before = lines_before(file, layout, piece) - lines_before(
                        file, layout, self._body
                    )
                kept &= (records.lines >= lines.start - n_before) & (
                    records.lines < lines.stop - n_before
                )
            columns = dict(
                zip(
                    self.places, fields_of(records, layout, self.places.values(), kept), strict=True
                )
            )
            is_composed = records.text.isascii() or unicodedata.is_normalized(
                "NFC", records.text.decode()
            )
            locate = partial(self._locate, piece, records.lines[kept])
            del records
            yield Part(int(np.count_nonzero(kept)), columns, locate, not is_composed)

    def _locate(self, piece: Piece, lines: Any, row: int) -> str:
        return where(self.file, self.layout, piece, int(lines[row]))

    @property
    def _body(self) -> Piece:
        return Piece(self.file.path, self.layout.start)

    def _all_records(self, size: int = END) -> Iterator[Records]:
        return read_records(self.file, self.layout, self._body, size)

    def _data_lines(self, notes: list[str], records: Records | None = None) -> range:
        """Go through the whole file, unless these `records` are all that it has."""
        read = self._all_records if records is None else partial(iter, [records])
        locate = partial(where, self.file, self.layout, self._body)
        return data_lines(read, self.layout, locate, notes, self._request.spelling.keep_totals)
