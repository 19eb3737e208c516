"""The way from paths to a frame: survey the files, share them out, read, and agree on types."""

from __future__ import annotations

import warnings
import weakref
from bisect import bisect_right
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import accumulate, chain
from typing import Any, NamedTuple

import pyarrow as pa

from ...distributed import Communicator, require_same, thread_budget
from ..paths import Paths, check_paths
from ..shares import Piece, require_same_files, share_of
from .columns import AS_STORED, KINDS, Column, Evidence
from .delimited import align, read_delimited
from .dialect import Dialect, Spelling, find_dialect
from .files import File, list_files
from .names import Names
from .parquet import Footer, is_parquet, read_footer, read_parquet
from .parts import Part, Progress
from .totals import without_totals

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
    #: Whether the target may be absent, or hold anything, as when predicting.
    loose_target: bool = False


class Table(NamedTuple):
    """This rank's rows."""

    X: Any
    y: Any
    #: Names the file and the line or row of one of them.
    locate: Callable[[int], str]
    #: The unit that was taken off a column's numbers, by the column's name.
    units: dict[str, str]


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
        parts = _read(files, layouts, names, wanted, comm, n_threads, progress, notes)
        columns, units = _agree(parts, wanted, request, comm, n_threads, notes)
        # `locate` reads files again, so the copy of a pipe must last as long as it does.
        copies = stack.pop_all()

    for note in dict.fromkeys(filter(None, chain.from_iterable(comm.collect(notes)))):
        warnings.warn(note, UserWarning, stacklevel=3)
    starts = list(accumulate((part.n_rows for part in parts), initial=0))

    def locate(row: int) -> str:
        place = bisect_right(starts, row) - 1
        return parts[place].locate(row - starts[place])

    weakref.finalize(locate, copies.close)
    table = pa.table(columns, names=wanted)
    del columns
    X = table.to_pandas(split_blocks=True, self_destruct=True, use_threads=False)
    return Table(X, None if request.target is None else X.pop(request.target), locate, units)


def _check(request: Request) -> None:
    request.spelling.check()
    columns = request.columns or []
    for name in (*columns, *request.types, *[request.target] * (request.target is not None)):
        if not isinstance(name, str):
            raise TypeError(f"A column's name must be a string, not {name!r}.")
    if len(set(columns)) < len(columns):
        raise ValueError("columns names a column twice.")
    for name, kind in request.types.items():
        if kind not in (*KINDS, AS_STORED):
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
    first, target = files[0], request.target
    if request.loose_target and target and any(file.find(target) is None for file in files):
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
    places = {first.require(name): kind for name, kind in request.types.items()}
    types = {taken[place]: kind for place, kind in places.items() if place in taken}
    return request._replace(target=target, columns=columns, types=types)


def _read(
    files: list[File],
    layouts: dict[str, Dialect | Footer],
    names: dict[str, Names],
    wanted: list[str],
    comm: Communicator,
    n_threads: int,
    progress: Progress,
    notes: list[str | None],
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
            part = read_delimited(file, layout, stored, piece, progress)
        for name in places.keys() - stored.keys():
            value = pa.scalar(file.keys[found.names[places[name]]], pa.string())
            part.columns[name] = pa.chunked_array([pa.repeat(value, part.n_rows)])
            part = part._replace(untyped=part.untyped | {name})
        return part

    return [part for part in without_totals(list(map(read, pieces)), comm, notes) if part.n_rows]


def _agree(
    parts: list[Part],
    wanted: list[str],
    request: Request,
    comm: Communicator,
    n_threads: int,
    notes: list[str | None],
) -> tuple[list[Any], dict[str, str]]:
    """Return the columns, each in the type that one process would have found, and their units."""
    columns = [
        Column(
            name, parts, request.types.get(name), request.loose_target and name == request.target
        )
        for name in wanted
    ]
    with ThreadPoolExecutor(n_threads) as pool:
        everyone = comm.collect(list(pool.map(Column.examine, columns)))
        evidence = [sum(shares, Evidence()) for shares in zip(*everyone, strict=True)]
        notes += map(Column.note, columns, evidence)
        found = list(
            zip(*comm.collect(list(pool.map(Column.convert, columns, evidence))), strict=True)
        )
        types = [set().union(*(types for types, _ in shares)) for shares in found]
        nulls = [any(has_nulls for _, has_nulls in shares) for shares in found]
        units = {column.name: column.unit for column in columns if column.unit}
        return list(pool.map(Column.finish, columns, types, nulls)), units
