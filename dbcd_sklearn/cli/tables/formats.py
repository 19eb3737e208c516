"""Predictions as tables with named columns, the kept ones first."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import chain
from types import SimpleNamespace
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from numpy.typing import NDArray

from ...datasets.tables.schema import kind_of
from .keeping import spelled_uuids

#: A spreadsheet takes a field that starts so for a formula, unless it is a number.
_FORMULA = r"^\s*[-+=@]"
_NUMBER = r"^\s*[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?$"
#: Other separators are quoted too, since some spreadsheets would split a field at them.
_NEEDS_QUOTES = r'[",;\t\r\n]|^ | $'


def _columns(names: list[str], results: NDArray[Any], kept: dict[str, Any]) -> dict[str, Any]:
    """`names` are those of the results' columns."""
    columns = results.reshape(len(results), -1).T
    if len(names) != len(columns):
        names = [f"{names[0]}_{k}" for k in range(len(columns))]
    return kept | dict(zip(names, map(pa.array, columns), strict=True))


class CsvFormat(NamedTuple):
    """UTF-8. Text that a spreadsheet would compute gets an apostrophe before it."""

    names: list[str]
    separator: str

    def render(self, results: NDArray[Any], kept: dict[str, Any]) -> tuple[bytes, bytes]:
        columns, separator = _columns(self.names, results, kept), self.separator
        header = separator.join(_fields("the header", pa.array(list(columns))).to_pylist()) + "\n"
        fields = [_fields(name, column) for name, column in columns.items()]
        rows = pc.binary_join_element_wise(*fields, _text(separator), null_handling="replace")
        return header.encode(), ("\n".join(np.asarray(rows)) + "\n").encode()

    def write(self, rendered: Iterable[tuple[bytes, bytes]], file: BinaryIO) -> None:
        for number, (header, rows) in enumerate(rendered):
            file.writelines([rows] if number else [header, rows])


def _text(value: str) -> Any:
    return pa.scalar(value, pa.large_string())


def _fields(name: str, column: Any) -> Any:
    if column.type == pa.bool_():
        return pc.if_else(column, _text("True"), _text("False"))
    try:
        texts = spelled_uuids(column).cast(pa.large_string())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
        raise ValueError(
            f"Column {name!r} has the type {column.type}, which CSV cannot hold. Give --format "
            "parquet."
        ) from error
    if kind_of(column.type) == "number":
        return texts
    is_formula = pc.and_not(*(pc.match_substring_regex(texts, p) for p in (_FORMULA, _NUMBER)))
    texts = pc.if_else(is_formula, _between("'", texts, ""), texts)
    quoted = _between('"', pc.replace_substring(texts, '"', '""'), '"')
    return pc.if_else(pc.match_substring_regex(texts, _NEEDS_QUOTES), quoted, texts)


def _between(before: str, texts: Any, after: str) -> Any:
    return pc.binary_join_element_wise(_text(before), texts, _text(after), _text(""))


class ParquetFormat(NamedTuple):
    """Every value exactly, in its own type."""

    names: list[str]

    def render(self, results: NDArray[Any], kept: dict[str, Any]) -> Any:
        # As a stream, since the pickle of a slice would hold the whole batch.
        table, sink = pa.table(_columns(self.names, results, kept)), pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, table.schema) as stream:
            stream.write_table(table)
        return sink.getvalue().to_pybytes()

    def write(self, rendered: Iterable[bytes], file: BinaryIO) -> None:
        tables = (pa.ipc.open_stream(each).read_all() for each in rendered)
        first = next(tables)
        sink = SimpleNamespace(write=file.write, closed=False)
        with pq.ParquetWriter(sink, first.schema) as writer:
            try:
                for table in chain([first], tables):
                    writer.write_table(table)
            except BaseException:
                # With its footer, the start of the rows would pass for a whole file.
                sink.write = lambda data: None
                raise
