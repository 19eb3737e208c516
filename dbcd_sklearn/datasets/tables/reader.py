"""The one way from the files of a table to Arrow batches with one schema.

The schema is settled from the top of each file. A batch that does not fit it is a fault, after
which `Table.read` settles the schema again from all rows.
"""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from itertools import chain
from typing import Any, NamedTuple, TypeVar

import pyarrow as pa

from ...distributed import Communicator, require_same, thread_budget
from ..paths import Paths, check_paths
from ..shares import in_turns, require_same_files, share_of
from .conversion import Misfit, composed, convert
from .dates import TIME
from .files import list_files
from .layout import find_layout
from .numbers import without_missing
from .parquet import is_parquet, read_footer
from .plain import as_plain
from .records import align
from .request import AS_STORED, CATEGORY, Request, Spelling, check, resolve
from .schema import Column, notes_on, settle_column
from .signs import Signs, Style, count_signs
from .sources import ParquetSource, Part, Source, TextSource, names_in, source_of

__all__ = ["AS_STORED", "CATEGORY", "TIME", "Batch", "Request", "Spelling", "Style", "Table"]

R = TypeVar("R")
#: Is told of the rows of each batch that has been read.
Progress = Callable[[int], None]
#: Words fit any column of text, so one in so many is kept to check that most are no numbers.
_STRIDE = 256


class Batch(NamedTuple):
    """Some rows of one file."""

    #: A record batch with the table's schema.
    rows: Any
    #: The columns as the file has them.
    stored: dict[str, Any]
    #: Names the file and the line or row of one of these rows.
    locate: Callable[[int], str]


class Table:
    """This rank's share of some files, which can be read for as long as `stack` lasts.

    Making one is collective.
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
        #: What the user should know, of which `warn` tells.
        self.notes: list[str] = []
        self._told: set[str] = set()
        files = list_files(check_paths(paths), stack if comm.size == 1 else None)
        require_same_files([file.path for file in files], comm)

        spelling = request.spelling
        wanted = [*(request.columns or []), *request.types, *filter(None, [request.target])]
        layouts = in_turns(
            lambda f: read_footer(f) if is_parquet(f) else find_layout(f, spelling, wanted),
            files,
            comm,
        )
        self.request = request = resolve(request, list(map(names_in, files, layouts)))
        sources = list(map(partial(source_of, request, self.notes), files, layouts))
        self._sources = {source.file.path: source for source in sources}
        surveys = in_turns(lambda source: source.look(), sources, comm)
        for source, survey in zip(sources, surveys, strict=True):
            source.survey = survey
            self.notes += survey.notes
        self._settle({path: source.survey.signs for path, source in self._sources.items()})

        lengths = {s.file.path: s.length for s in sources if isinstance(s, ParquetSource)}
        pieces = share_of([file.path for file in files], comm, lengths, spelling.encoding)
        texts = {s.file.path: s.layout for s in sources if isinstance(s, TextSource)}
        self._pieces = align(pieces, texts, comm)

    def style_of(self, name: str) -> Style:
        """Give of a column's styles in the text files what none of them contradicts."""
        column = self._columns[name]
        styles = [style for style in column.styles.values() if style.separator] or [Style()]
        found = (set(values) - {None} for values in zip(*styles, strict=True))
        style = Style(*(each.pop() if len(each) == 1 else None for each in found))
        return style._replace(unit=column.unit)

    def types_of(self, name: str) -> set[Any]:
        """Give the types in which the files store a column."""
        return {
            source.layout.types[source.places[name]] if name in source.survey.types else pa.string()
            for source in self._sources.values()
        }

    def read(
        self,
        consume: Callable[[Iterator[Batch]], R],
        progress: Progress | None = None,
        restart: Callable[[], None] | None = None,
    ) -> R:
        """Give the batches to `consume`, which must not communicate, and warn. Collective.

        If all rows show another schema than the first did, `restart` and `consume` it again.
        """
        samples: dict[str, list[Any]] = defaultdict(list)
        fault, results = None, []
        try:
            results.append(consume(self._sampled(self.batches(progress), samples)))
        except ValueError as error:
            fault = error
        doubts = (self._is_in_doubt(name, pa.concat_arrays(each)) for name, each in samples.items())
        if any(self.comm.collect(fault is not None or any(doubts))):
            before = self._columns
            self._settle(self._all_signs())
            if self._columns != before:
                results.clear()
                fault = None
                if restart is not None:
                    restart()
                results.append(consume(self.batches(progress)))
        if fault is not None:
            raise fault
        self.warn()
        return results[0]

    def batches(self, progress: Progress | None = None) -> Iterator[Batch]:
        """Read this rank's rows once, with the present schema and without communicating."""
        with ThreadPoolExecutor(self.n_threads) as pool:
            each = pool.map if self.n_threads > 1 else map
            for part in self._parts():
                arrays = list(each(partial(self._convert, part), self._columns.values()))
                if progress is not None:
                    progress(part.n_rows)
                yield Batch(pa.record_batch(arrays, self.schema), part.columns, part.locate)
                del arrays, part

    def warn(self) -> None:
        """Issue the new notes of all ranks as warnings. Collective."""
        notes = chain(*self.comm.collect(list(dict.fromkeys(self.notes))), self._column_notes)
        for note in notes:
            if note not in self._told:
                self._told.add(note)
                warnings.warn(note, UserWarning, stacklevel=4)

    def _parts(self, kind: type = Source) -> Iterator[Part]:
        for piece in self._pieces:
            if isinstance(source := self._sources[piece.path], kind):
                yield from source.parts(piece, self.n_threads)

    def _convert(self, part: Part, column: Column) -> Any:
        source, array = part.source, part.columns[column.name]
        if column.name in source.survey.types:
            array = as_plain(array, source.survey.types[column.name])
        elif part.is_decomposed:
            array = composed(array)
        try:
            return convert(array, column, column.styles[source.file.path], self.request, self.notes)
        except Misfit as error:
            raise ValueError(f"{part.locate(error.row)}: {error}") from None

    def _settle(self, signs: dict[str, dict[str, Signs]]) -> None:
        """Settle the schema from the signs in each file's columns of untyped fields."""
        request, sources = self.request, self._sources
        styles = {path: source.styles(signs[path]) for path, source in sources.items()}
        self._columns: dict[str, Column] = {}
        self._column_notes: list[str] = []
        for name in request.wanted:
            stored = {s.survey.types.get(name, pa.null()): s.file.name for s in sources.values()}
            stored.pop(pa.null(), None)
            own = {path: each[name] for path, each in signs.items() if name in each}
            own_styles = {path: each[name] for path, each in styles.items()}
            self._columns[name] = column = settle_column(name, stored, own, own_styles, request)
            self._column_notes += notes_on(column, sum(own.values(), Signs()))
        self.schema = pa.schema({name: column.type for name, column in self._columns.items()})

    def _sampled(self, batches: Iterator[Batch], samples: dict[str, list[Any]]) -> Iterator[Batch]:
        """Keep some fields of the columns whose batches fit whatever they hold."""
        for batch in batches:
            for name, column in self._columns.items():
                if column.shown in ("text", "blank", "nothing"):
                    fields = batch.stored[name]
                    fields = without_missing(fields) if column.shown == "blank" else fields
                    samples[name].append(fields.drop_null()[::_STRIDE])
            yield batch
            del batch

    def _is_in_doubt(self, name: str, sample: Any) -> bool:
        if self._columns[name].shown != "text":
            return len(sample) > 0
        # A quarter leaves room for the sample's error, since a half would change the type.
        signs = count_signs(sample)
        return 4 * (signs["number"] + signs["time"]) > signs["present"]

    def _all_signs(self) -> dict[str, dict[str, Signs]]:
        """Examine all rows of the text files. Collective."""
        mine: dict[tuple[str, str], Signs] = defaultdict(Signs)
        for part in self._parts(TextSource):
            for name, signs in part.source.signs_in(part.columns).items():
                mine[part.source.file.path, name] += signs
        everyone = self.comm.collect(mine)
        found = {path: dict(source.survey.signs) for path, source in self._sources.items()}
        for path, name in {key for each in everyone for key in each}:
            found[path][name] = sum((each[path, name] for each in everyone), Signs())
        return found
