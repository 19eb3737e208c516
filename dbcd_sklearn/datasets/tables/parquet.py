"""Read a run of rows from a Parquet file."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from .files import File
from .parts import Part, Progress

_BATCH_ROWS = 2**17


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
    n_threads: int,
    progress: Progress,
) -> Part:
    """Read these rows of the columns at `places`, decoding only the row groups that hold them."""
    stored = [footer.names[place] for place in places.values()]
    chunks: dict[str, list[Any]] = {name: [] for name in stored}
    with _naming_damage(file), _threads(n_threads), _open(file) as source:
        metadata = source.metadata
        sizes = (metadata.row_group(group).num_rows for group in range(metadata.num_row_groups))
        for group, (position, end) in enumerate(pairwise(accumulate(sizes, initial=0))):
            if max(position, rows.start) >= min(end, rows.stop):
                continue
            # In batches, so that the other ranks' rows of a large group are never held.
            for batch in source.iter_batches(_BATCH_ROWS, [group], stored, n_threads > 1):
                start, stop = max(rows.start - position, 0), min(rows.stop - position, len(batch))
                if start < stop:
                    for name in stored:
                        chunks[name].append(batch.column(name)[start:stop])
                    progress(stop - start)
                if (position := position + len(batch)) >= rows.stop:
                    break
    columns = {
        name: pa.chunked_array(chunks[own], footer.schema.field(place).type)
        for (name, place), own in zip(places.items(), stored, strict=True)
    }
    return Part(
        len(rows),
        columns,
        frozenset(),
        {},
        file.name,
        lambda row: f"{file.name}, row {rows.start + row + 1}",
    )


def _open(file: File) -> Any:
    # Arrow would take a path that looks like a URI for one.
    path = os.path.abspath(file.path)
    # Spark's INT96 times would be read as nanoseconds, which overflow after the year 2262.
    return pq.ParquetFile(path, page_checksum_verification=True, coerce_int96_timestamp_unit="us")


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
