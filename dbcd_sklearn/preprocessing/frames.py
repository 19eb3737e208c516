"""A table of pandas, polars or Arrow, whose columns are found by name and come as Arrow's."""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ..datasets.tables.plain import as_plain, plain_type
from .categories import text_of
from .missing import MissingCodes


class Frame:
    """Converts only the columns that are asked for. A name that is no string counts as its text."""

    def __init__(self, X: Any, missing: MissingCodes) -> None:
        # polars is optional, and whoever passes one of its frames has imported it.
        polars = sys.modules.get("polars")
        if polars is not None and isinstance(X, polars.LazyFrame):
            X = X.collect()
        self._is_pandas = hasattr(X, "iloc") and hasattr(X, "columns")
        self._is_polars = polars is not None and isinstance(X, polars.DataFrame)
        self._table = X if self._is_pandas or self._is_polars else _arrow_table(X)
        labels = list(X.columns if self._is_pandas or self._is_polars else self._table.column_names)
        self.names = list(map(str, labels))
        self._labels, self._counts = dict(zip(self.names, labels, strict=True)), Counter(self.names)
        self._arrays: dict[str, Any] = {}
        self.missing = missing

    def __len__(self) -> int:
        return len(self._table)

    def require(self, names: Iterable[str]) -> None:
        """Refuse a table that does not have each of these columns once."""
        for name in names:
            if (count := self._counts[str(name)]) != 1:
                fault = "has more than one" if count else "lacks the"
                raise ValueError(f"The frame {fault} column {name!r}.")

    def array(self, name: str) -> Any:
        """Give a column in the type that the command would read from Parquet, or as coded."""
        if name not in self._arrays:
            array = self._stored(name)
            if self._is_pandas:
                array = _from_pandas(array, self.missing)
            elif self._is_polars:
                array = _from_polars(array)
            self._arrays[name] = as_plain(array, plain_type(array.type, [array], pa.large_string()))
        return self._arrays[name]

    def series(self, name: str) -> Any:
        """Give a column as pandas holds it, for values that must be read one by one."""
        if self._is_pandas:
            return self._stored(name)
        return self.array(name).to_pandas(integer_object_nulls=True).rename(name)

    def has_objects(self, name: str) -> bool:
        """Tell whether a column has no type, so that Arrow has guessed one from its values."""
        return self._is_pandas and self._stored(name).dtype == object

    def contents(self, names: Iterable[str]) -> list[Any]:
        """Give what shows whether two ranks hold the same rows."""
        return [self._table] if self._is_pandas else list(map(self.array, names))

    def _stored(self, name: str) -> Any:
        return self._table[self._labels[str(name)]]


def without_codes(column: Any, missing: MissingCodes) -> Any:
    """Blank the words of a series that stand for a missing value."""
    if missing.names and column.dtype.kind == "O":
        return column.astype(object).mask(column.isin(missing.names), None)
    return column


def texts_in(column: Any, spell: Callable[[Any], str] = text_of) -> Any:
    """Write each value of a series as text."""
    values = column.astype(object).where(column.notna(), None)
    return pa.array(list(map(spell, values)), pa.large_string())


def _arrow_table(X: Any) -> Any:
    if hasattr(X, "__arrow_c_stream__") or hasattr(X, "__arrow_c_array__"):
        # A single column has these methods too.
        with suppress(pa.ArrowInvalid, TypeError):
            return X if isinstance(X, pa.Table) else pa.table(X)
    raise TypeError(
        "This model takes a pandas frame, a polars frame or an Arrow table, not "
        f"{type(X).__name__}."
    )


def _from_pandas(column: Any, missing: MissingCodes) -> Any:
    """Values for which Arrow has no type of its own, such as intervals or a mix, come as text."""
    dtype = column.dtype
    if isinstance(dtype, np.dtype | pd.SparseDtype) and dtype.kind in "fiub":
        values = np.asarray(column.values)
        is_plain = values.dtype.isnative and values.itemsize <= 8
        return pa.array(values if is_plain else values.astype(np.float64))
    with suppress(pa.ArrowException, OverflowError, TypeError):
        values = without_codes(column, missing) if dtype == np.dtype(object) else column.array
        array = pa.array(values, from_pandas=True)
        if "pandas" not in str(array.type):
            return array
    return texts_in(column)


def _from_polars(column: Any) -> Any:
    """Arrow would get the addresses of Python's objects, and has no integers of 128 bits."""
    if str(column.dtype) in ("Object", "Int128", "UInt128"):
        return _from_pandas(pd.Series(column.to_list(), dtype=object), MissingCodes(()))
    return column.to_arrow()
