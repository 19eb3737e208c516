"""Read a run of rows from a Parquet file."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from .files import File
from .parts import Part

#: Batches are large, since each comes with its own copy of a column's dictionary.
_BATCH_ROWS = 2**20
_BATCH_BYTES = 2**24
#: What is read of a column at a time.
_BUFFER_BYTES = 2**16
_TEXTS = (pa.string(), pa.large_string())


class Footer(NamedTuple):
    """What a file says of itself."""

    #: "" for the unnamed index that pandas stores.
    names: list[str]
    n_rows: int
    schema: Any


def is_parquet(file: File) -> bool:
    """Go by the contents, or by the name for a file too damaged to show."""
    with open(file.path, "rb") as stream:
        start = stream.read(5)
    binary = start.startswith(b"PAR1") and not (start[4:].isalnum() or start[4:] in b",;\t|_")
    return binary or file.path.lower().endswith(".parquet")


def read_footer(file: File) -> Footer:
    """Read a file's columns and length."""
    with _naming_damage(file), _open(file) as source:
        schema = source.schema_arrow.remove_metadata()
        names = [re.sub(r"^__index_level_\d+__$", "", name) for name in schema.names]
        return Footer(names, source.metadata.num_rows, schema)


def read_parquet(
    file: File,
    footer: Footer,
    places: dict[str, int],
    rows: range,
    coded: Collection[str],
    n_threads: int,
) -> Iterator[Part]:
    """Read these rows of the columns at `places`, decoding only the row groups that hold them.

    Text in the `coded` columns comes as dictionaries, so that no string is made for a row.
    """
    stored = {name: footer.names[place] for name, place in places.items()}
    texts = [name for name in places if footer.schema.field(places[name]).type in _TEXTS]
    dictionaries = [stored[name] for name in texts if name in coded]
    with _naming_damage(file), _open(file, dictionaries) as source:
        groups = list(map(source.metadata.row_group, range(source.metadata.num_row_groups)))
        ends = pairwise(accumulate((group.num_rows for group in groups), initial=0))
        for number, (position, end) in enumerate(ends):
            if max(position, rows.start) >= min(end, rows.stop):
                continue
            n_rows = _batch_rows(groups[number], set(stored.values()))
            batches = source.iter_batches(n_rows, [number], [*stored.values()], n_threads > 1)
            while position < min(end, rows.stop):
                with _threads(n_threads):
                    batch = next(batches, None)
                if batch is None:
                    raise OSError("a row group has fewer rows than it states")
                start, stop = max(rows.start - position, 0), min(rows.stop - position, len(batch))
                first, position = position + start, position + len(batch)
                if start < stop:
                    columns = {
                        name: pa.chunked_array([batch.column(own)[start:stop]])
                        for name, own in stored.items()
                    }
                    del batch
                    locate = partial(_locate, file, first)
                    yield Part(stop - start, columns, frozenset(), {}, file.name, locate)
            # Arrow's allocator would keep the group's dictionaries, on each of its threads.
            del batches
            if groups[number].total_byte_size > _BATCH_BYTES // 4:
                pa.default_memory_pool().release_unused()


def _batch_rows(group: Any, names: set[str]) -> int:
    """Cut a row group into equal batches of about `_BATCH_BYTES` at most."""
    columns = [c for c in map(group.column, range(group.num_columns)) if c.path_in_schema in names]
    widths = (4 if column.physical_type == "BYTE_ARRAY" else 8 for column in columns)
    sizes = (column.total_uncompressed_size for column in columns)
    n_bytes = sum(max(w * group.num_rows, size) for w, size in zip(widths, sizes, strict=True))
    n_batches = max(n_bytes // _BATCH_BYTES, group.num_rows // _BATCH_ROWS) + 1
    return int(-(-group.num_rows // n_batches))


def _locate(file: File, first: int, row: int) -> str:
    return f"{file.name}, row {first + row + 1}"


def _open(file: File, dictionaries: list[str] | None = None) -> Any:
    return pq.ParquetFile(
        # Arrow would take a path that looks like a URI for one.
        os.path.abspath(file.path),
        read_dictionary=dictionaries,
        # Otherwise a whole row group is held, however small the batches.
        buffer_size=_BUFFER_BYTES,
        pre_buffer=False,
        page_checksum_verification=True,
        # Spark's INT96 times would be read as nanoseconds, which overflow after the year 2262.
        coerce_int96_timestamp_unit="us",
    )


@contextmanager
def _threads(n_threads: int) -> Iterator[None]:
    before = pa.cpu_count()
    pa.set_cpu_count(n_threads)
    try:
        yield
    finally:
        pa.set_cpu_count(before)


@contextmanager
def _naming_damage(file: File) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"{file.name}: the file is damaged or cut short ({error}).") from error
