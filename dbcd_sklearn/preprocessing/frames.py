"""A pandas frame as the batch of Arrow columns that a `TableEncoder` takes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from ..datasets.tables.conversion import times_in
from ..datasets.tables.frames import as_floats
from ..datasets.tables.signs import Style
from .categories import Naming, text_of
from .columns import kind_in
from .missing import MissingCodes

if TYPE_CHECKING:
    from .table import TableEncoder

#: A spreadsheet's last day. pandas would take such a count for nanoseconds since 1970.
_MOST_DAYS = 2_958_465


def position(row: int) -> str:
    return f"The row at position {row}"


def columns_of(X: Any, model: TableEncoder, namings: Sequence[Naming] = ()) -> dict[str, Any]:
    """Times come as seconds. `namings` are a model's own for its categories, if it has such."""
    missing, styles = MissingCodes(model.missing), model.origin["styles"] if model.origin else {}
    return (
        {name: pa.array(numbers_in(X[name], missing)) for name in model.numbers}
        | {name: pa.array(_seconds(X[name], missing, styles.get(name, {}))) for name in model.times}
        | {name: _categories(X[name]) for name in model.categories}
        | {
            name: _texts(X[name], partial(naming, kind="text"))
            for name, naming in zip(model.categories, namings, strict=False)
        }
        | {name: _texts(X[name]) for name in model.texts}
    )


def numbers_in(column: Any, missing: MissingCodes) -> NDArray[np.float64]:
    try:
        return missing.blanked(_without(column, missing).to_numpy(np.float64, na_value=np.nan))
    except (ValueError, TypeError) as error:
        raise ValueError(f"Column {column.name!r} does not hold numbers: {error}") from error


def _seconds(column: Any, missing: MissingCodes, style: dict[str, Any]) -> NDArray[Any]:
    """Where `dbcd fit` has read a column from text, its text is read as the command reads it."""
    column = _without(column, missing)
    try:
        kind = kind_in((array := _categories(column)).type)
        if style.get("separator") and kind in ("text", "number"):
            texts = pa.concat_arrays(getattr(array, "chunks", [array])).cast(pa.string())
            return as_floats(times_in(texts, Style(**style)))
        if kind == "number" and column.abs().between(1, _MOST_DAYS).any():
            raise ValueError("it has numbers that may be counts of days. Convert them to dates.")
        since = pd.to_datetime(column, utc=True) - pd.Timestamp(0, unit="s", tz="UTC")
        return np.asarray(since.dt.total_seconds().to_numpy(np.float64, na_value=np.nan))
    except (ValueError, TypeError) as error:
        raise ValueError(f"Column {column.name!r} does not hold times: {error}") from error


def _without(column: Any, missing: MissingCodes) -> Any:
    if missing.names and column.dtype.kind == "O":
        return column.astype(object).mask(column.isin(missing.names), None)
    return column


def _categories(column: Any) -> Any:
    """Values for which Arrow has no type of its own, such as intervals or a mix, come as text."""
    with suppress(pa.ArrowException, OverflowError, TypeError):
        array = pa.array(column, from_pandas=True)
        kind = array.type.value_type if pa.types.is_dictionary(array.type) else array.type
        if not (pa.types.is_nested(kind) or "pandas" in str(kind)):
            return array
    return _texts(column)


def _texts(column: Any, spell: Callable[[Any], str] = text_of) -> Any:
    values = column.astype(object).where(column.notna(), None)
    return pa.array(list(map(spell, values)), pa.large_string())
