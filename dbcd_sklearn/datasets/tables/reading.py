"""The way from paths to a frame: survey the files, share them out, read, and agree on types."""

from __future__ import annotations

import warnings
import weakref
from bisect import bisect_right
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import reduce
from itertools import accumulate, chain
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa

from ...distributed import Communicator, require_same, thread_budget
from ..paths import Paths, check_paths
from ..shares import Piece, require_same_files, share_of
from .columns import KINDS, VERBATIM, Column, Evidence, Role
from .delimited import align, read_delimited
from .dialect import Dialect, Spelling, find_dialect
from .files import File, list_files
from .marks import settle_marks, shared_marks
from .names import Names
from .padding import without_padding
from .parquet import Footer, is_parquet, read_footer, read_parquet
from .parts import Part, Progress
from .storage import Contents, kind_of, needs_arrow
from .totals import without_totals
from .values import Marks

#: Beside text files, a value in a Parquet file is shared out as if it were this much text.
_BYTES_PER_VALUE = 8


class Request(NamedTuple):
    """What to read."""

    target: str | None
    columns: list[str] | None
    types: dict[str, str]
    spelling: Spelling
    #: Columns to leave out, when `columns` is None.
    ignored: tuple[str, ...] = ()
    #: Whether the target holds classes.
    labels: bool = False
    #: When predicting, the target may be absent or hold anything, and each record is a row.
    predicting: bool = False
    #: How each column was written when the model was trained.
    trained: Mapping[str, Marks] = {}


class Table(NamedTuple):
    """This rank's rows."""

    X: Any
    y: Any
    #: Names the file and the line or row of one of them.
    locate: Callable[[int], str]
    #: The unit that was taken off a column's numbers, by the column's name.
    units: dict[str, str]
    #: Each column's kind, as `storage.kind_of` names it, and how the text files write it.
    kinds: dict[str, str]
    marks: dict[str, Marks]


def read_table(
    paths: Paths,
    request: Request,
    comm: Communicator,
    n_jobs: int | None,
    progress: Progress = lambda n_rows: None,
) -> Table:
    """Read this rank's share. Collective."""
    _check(request)
    require_same(comm, request._asdict())
    n_threads = thread_budget(n_jobs, comm)
    with ExitStack() as stack:
        files = list_files(check_paths(paths), comm.size == 1, stack)
        require_same_files([file.path for file in files], comm)
        layouts = _survey(files, request, comm)
        names = {file.path: _names(file, layouts[file.path]) for file in files}
        request = _resolve(request, list(names.values()))
        wanted = [*(request.columns or []), *([] if request.target is None else [request.target])]
        dialects = (layout for layout in layouts.values() if isinstance(layout, Dialect))
        notes: list[str | None] = [note for dialect in dialects for note in dialect.notes]
        marks = {
            path: _marks(layout, names[path], wanted, request)
            for path, layout in layouts.items()
            if isinstance(layout, Dialect)
        }
        parts = _read(
            files, layouts, names, marks, wanted, request.predicting, comm, n_threads, progress
        )
        parts = without_totals(without_padding(parts, comm), comm, notes)
        parts = [part for part in without_padding(parts, comm) if part.n_rows]
        columns, gappy, units = _agree(parts, wanted, request, comm, n_threads, notes)
        # `locate` reads files again, so the copy of a pipe must last as long as it does.
        copies = stack.pop_all()

    for note in dict.fromkeys(filter(None, chain.from_iterable(comm.collect(notes)))):
        warnings.warn(note, UserWarning, stacklevel=3)
    starts = list(accumulate((part.n_rows for part in parts), initial=0))

    def locate(row: int) -> str:
        place = bisect_right(starts, row) - 1
        return parts[place].locate(row - starts[place])

    weakref.finalize(locate, copies.close)
    kinds = {name: kind_of(column.type) for name, column in columns.items()}
    X = _frame(columns, gappy)
    y = None if request.target is None else X.pop(request.target)
    shared = {n: shared_marks([each[n] for each in marks.values() if n in each]) for n in wanted}
    return Table(X, y, locate, units, kinds, shared)


def _frame(columns: dict[str, Any], gappy: set[str]) -> Any:
    """Empty `columns` into a frame. Those in `gappy` have a missing value on some rank."""
    kept = {name: c for name, c in columns.items() if needs_arrow(c.type, name in gappy)}
    table = pa.table(columns | {name: pa.nulls(len(c), pa.float32()) for name, c in kept.items()})
    columns.clear()
    X = table.to_pandas(split_blocks=True, self_destruct=True, use_threads=False)
    for name, column in kept.items():
        X[name] = pd.arrays.ArrowExtensionArray(column)
    return X


def _check(request: Request) -> None:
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


def _resolve(request: Request, files: list[Names]) -> Request:
    """List the columns of X, and check that every file has them."""
    first, target, stated = files[0], request.target, dict(request.types)
    if request.predicting and target and any(file.find(target) is None for file in files):
        stated.pop(target, None)
        target = None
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
        columns = [name for name in request.columns if first.require(name) not in taken]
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


def _marks(dialect: Dialect, names: Names, wanted: list[str], request: Request) -> dict[str, Marks]:
    """Say how each wanted column of a text file is written."""
    places = {n: place for n in wanted if (place := names.require(n)) < len(dialect.names)}
    texts = [place for name, place in places.items() if request.types.get(name) in VERBATIM]
    trained = {places[name]: marks for name, marks in request.trained.items() if name in places}
    found = settle_marks(dialect.signs, dialect.separator, places.values(), texts, trained)
    stated: dict[str, Any] = {}
    if request.spelling.decimal is not None:
        stated |= {"decimal": request.spelling.decimal, "doubtful": False}
    if request.spelling.day_first is not None:
        stated |= {"day_first": request.spelling.day_first}
    return {name: found[place]._replace(**stated) for name, place in places.items()}


def _read(
    files: list[File],
    layouts: dict[str, Dialect | Footer],
    names: dict[str, Names],
    marks: dict[str, dict[str, Marks]],
    wanted: list[str],
    keep_empty: bool,
    comm: Communicator,
    n_threads: int,
    progress: Progress,
) -> list[Part]:
    row_bytes = _BYTES_PER_VALUE * max(len(wanted), 1)
    lengths = {path: f.n_rows * row_bytes for path, f in layouts.items() if isinstance(f, Footer)}
    dialects = {path: found for path, found in layouts.items() if isinstance(found, Dialect)}
    by_path = {file.path: file for file in files}
    pieces = align(share_of([file.path for file in files], comm, lengths), dialects, comm)

    def read(piece: Piece) -> Part:
        file, layout, found = by_path[piece.path], layouts[piece.path], names[piece.path]
        places = {name: found.require(name) for name in wanted}
        stored = {name: place for name, place in places.items() if place < len(layout.names)}
        if isinstance(layout, Footer):
            rows = range(piece.start // row_bytes, min(piece.stop // row_bytes, layout.n_rows))
            part = read_parquet(file, layout, stored, rows, n_threads, progress)
        else:
            part = read_delimited(
                file, layout, stored, marks[file.path], piece, keep_empty, progress
            )
        for name in places.keys() - stored.keys():
            value = pa.scalar(file.keys[found.names[places[name]]], pa.string())
            part.columns[name] = pa.chunked_array([pa.repeat(value, part.n_rows)])
            part = part._replace(untyped=part.untyped | {name})
        return part

    return list(map(read, pieces))


def _agree(
    parts: list[Part],
    wanted: list[str],
    request: Request,
    comm: Communicator,
    n_threads: int,
    notes: list[str | None],
) -> tuple[dict[str, Any], set[str], dict[str, str]]:
    """Give each column the type that one process would have found.

    Return the columns, the names of those with a missing value on any rank, and the units.
    """

    def column(name: str) -> Column:
        is_target = name == request.target
        role: Role = "feature" if not is_target else "labels" if request.labels else "target"
        return Column(name, parts, request.types.get(name), role, is_target and request.predicting)

    columns = list(map(column, wanted))
    with ThreadPoolExecutor(n_threads) as pool:
        everyone = comm.collect(list(pool.map(Column.examine, columns)))
        evidence = [sum(shares, Evidence()) for shares in zip(*everyone, strict=True)]
        notes += chain.from_iterable(map(Column.notes, columns, evidence))
        found = comm.collect(list(pool.map(Column.convert, columns, evidence)))
        contents = [reduce(Contents.join, shares) for shares in zip(*found, strict=True)]
        arrays = dict(zip(wanted, pool.map(Column.finish, columns, contents), strict=True))
    gappy = {name for name, each in zip(wanted, contents, strict=True) if each.has_nulls}
    return arrays, gappy, {column.name: column.unit for column in columns if column.unit}
