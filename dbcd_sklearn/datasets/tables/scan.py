"""Survey the files of a table, share them among the ranks, and read this rank's in batches."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Iterator
from contextlib import ExitStack
from itertools import chain
from typing import Any

import pyarrow as pa

from ...distributed import Communicator, require_same, thread_budget
from ..paths import Paths, check_paths
from ..shares import Piece, require_same_files, share_of
from .columns import VERBATIM
from .delimited import align, read_delimited
from .dialect import Dialect, find_dialect
from .endings import without_ending
from .files import File, list_files
from .marks import settle_marks, shared_marks
from .names import Names
from .parquet import Footer, is_parquet, read_footer, read_parquet
from .parts import Part
from .request import Request, check, resolve
from .values import Marks

#: Beside text files, a value in a Parquet file is shared out as if it were this much text.
_BYTES_PER_VALUE = 8


class Scan:
    """This rank's share of some files, which can be read again for as long as `stack` lasts.

    Making one is collective. Reading involves no other rank.
    """

    def __init__(
        self,
        paths: Paths,
        request: Request,
        comm: Communicator,
        n_jobs: int | None,
        stack: ExitStack,
    ) -> None:
        check(request)
        require_same(comm, request._asdict())
        self.comm, self.n_threads = comm, thread_budget(n_jobs, comm)
        files = list_files(check_paths(paths), comm.size == 1, stack)
        require_same_files([file.path for file in files], comm)
        self._files = {file.path: file for file in files}
        self._layouts = layouts = _survey(files, request, comm)
        self._names = {file.path: _names(file, layouts[file.path]) for file in files}
        self.request = request = resolve(request, list(self._names.values()))
        dialects = {path: found for path, found in layouts.items() if isinstance(found, Dialect)}
        #: What the user should know, of which `warn` tells.
        self.notes = [note for dialect in dialects.values() for note in dialect.notes]
        self._marks = {p: _marks(each, self._names[p], request) for p, each in dialects.items()}
        self._row_bytes = _BYTES_PER_VALUE * max(len(request.wanted), 1)
        footers = {path: found for path, found in layouts.items() if isinstance(found, Footer)}
        lengths = {path: footer.n_rows * self._row_bytes for path, footer in footers.items()}
        self._pieces = align(share_of([file.path for file in files], comm, lengths), dialects, comm)

    def marks_of(self, name: str) -> Marks:
        """How the text files write a column."""
        return shared_marks([each[name] for each in self._marks.values() if name in each])

    def types_of(self, name: str) -> set[Any]:
        """The types in which the files store a column."""
        types = set()
        for path, layout in self._layouts.items():
            place = self._names[path].require(name)
            is_typed = isinstance(layout, Footer) and place < len(layout.names)
            types.add(layout.schema.field(place).type if is_typed else pa.string())  # type: ignore[union-attr]
        return types

    def batches(self, coded: Collection[str] = ()) -> Iterator[Part]:
        """Read the rows. Text that Parquet stores in the `coded` columns comes as dictionaries."""
        for piece in self._pieces:
            layout = self._layouts[piece.path]
            parts = self._read(piece, coded)
            if isinstance(layout, Dialect):
                parts = without_ending(parts, piece, layout.start, self._read, self.notes)
            yield from (part for part in parts if part.n_rows)

    def warn(self, stacklevel: int = 1) -> None:
        """Issue the notes of all ranks as warnings. Collective."""
        for note in dict.fromkeys(chain.from_iterable(self.comm.collect(self.notes))):
            warnings.warn(note, UserWarning, stacklevel=stacklevel + 1)

    def _read(self, piece: Piece, coded: Collection[str] = ()) -> Iterator[Part]:
        path = piece.path
        file, layout, names = self._files[path], self._layouts[path], self._names[path]
        places = {name: names.require(name) for name in self.request.wanted}
        stored = {name: place for name, place in places.items() if place < len(layout.names)}
        if isinstance(layout, Footer):
            start, stop = piece.start // self._row_bytes, piece.stop // self._row_bytes
            rows = range(start, min(stop, layout.n_rows))
            parts = read_parquet(file, layout, stored, rows, coded, self.n_threads)
        else:
            marks, keep_empty = self._marks[path], self.request.predicting
            parts = read_delimited(file, layout, stored, marks, piece, keep_empty)
        keys = {name: file.keys[names.names[places[name]]] for name in places if name not in stored}
        for number, part in enumerate(parts):
            for name, key in keys.items():
                values = pa.repeat(pa.scalar(key, pa.string()), part.n_rows)
                part.columns[name] = pa.chunked_array([values])
            yield part._replace(untyped=part.untyped.union(keys), is_first=number == 0)


def _survey(files: list[File], request: Request, comm: Communicator) -> dict[str, Dialect | Footer]:
    """Read the top or the footer of each file. The ranks take turns."""
    wanted = [*(request.columns or []), *request.types, *filter(None, [request.target])]
    mine = [
        read_footer(file) if is_parquet(file) else find_dialect(file, request.spelling, wanted)
        for file in files[comm.rank :: comm.size]
    ]
    found = comm.collect(mine)
    return {file.path: found[i % comm.size][i // comm.size] for i, file in enumerate(files)}


def _names(file: File, layout: Dialect | Footer) -> Names:
    where = file.name if isinstance(layout, Footer) else f"{file.name}, line {layout.header_line}"
    return Names([*layout.names, *(key for key in file.keys if key not in layout.names)], where)


def _marks(dialect: Dialect, names: Names, request: Request) -> dict[str, Marks]:
    """Say how each wanted column of a text file is written."""
    places = {n: place for n in request.wanted if (place := names.require(n)) < len(dialect.names)}
    texts = [place for name, place in places.items() if request.types.get(name) in VERBATIM]
    trained = {places[name]: marks for name, marks in request.trained.items() if name in places}
    found = settle_marks(dialect.signs, dialect.separator, places.values(), texts, trained)
    stated: dict[str, Any] = {}
    if request.spelling.decimal is not None:
        stated |= {"decimal": request.spelling.decimal, "doubtful": False}
    if request.spelling.day_first is not None:
        stated |= {"day_first": request.spelling.day_first}
    return {name: found[place]._replace(**stated) for name, place in places.items()}
