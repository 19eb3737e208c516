"""A frame's columns, each read as its role asks, as the batch that a `TableEncoder` takes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from ..datasets.tables.conversion import times_in
from ..datasets.tables.dates import TIME
from ..datasets.tables.frames import as_floats
from ..datasets.tables.plain import as_plain
from ..datasets.tables.signs import Style
from .categories import Naming
from .columns import NUMERIC, kind_in, type_shown
from .frames import Frame, texts_in, without_codes

#: A spreadsheet's last day. pandas would take such a count for nanoseconds since 1970.
_MOST_DAYS = 2_958_465


def position(row: int) -> str:
    return f"The row at position {row}"


def columns_of(
    frame: Frame,
    roles: Mapping[str, str],
    origin: Mapping[str, Any] | None,
    namings: Sequence[Naming] = (),
    counts_ticks: bool = False,
) -> dict[str, Any]:
    """`namings` are a model's own for its categories, if it has such.

    With `counts_ticks`, a duration is a count of its own unit.
    """
    frame.require(roles)
    styles, own, columns = origin["styles"] if origin else {}, iter(namings), {}
    for name, role in roles.items():
        if role == "numbers":
            columns[name] = _numbers(frame, name, counts_ticks)
        elif role == "times":
            columns[name] = _times(frame, name, styles.get(name, {}))
        elif role == "texts":
            is_text = frame.array(name).type == pa.large_string()
            columns[name] = frame.array(name) if is_text else texts_in(frame.series(name))
        elif naming := next(own, None):
            columns[name] = texts_in(frame.series(name), partial(naming, kind="text"))
        else:
            columns[name] = _categories(frame, name)
    return columns


def exposures_in(frame: Frame, name: str) -> NDArray[np.float64]:
    """Give a column that must hold a number above zero in every row."""
    if name not in frame.names:
        raise ValueError(
            f"The frame lacks the column {name!r}, which is this model's exposure. Add it, "
            "with 1 in every row for the rate of one unit."
        )
    frame.require([name])
    exposures = frame.missing.blanked(as_floats(_numbers(frame, name)))
    if not (sound := np.isfinite(exposures) & (exposures > 0)).all():
        row = int(sound.argmin())
        raise ValueError(
            f"Column {name!r} is the exposure, so it needs a number above zero in every row. "
            f"The row at position {row} has {frame.series(name).iloc[row]}."
        )
    return exposures


def _numbers(frame: Frame, name: str, counts_ticks: bool = False) -> Any:
    array = frame.array(name)
    if pa.types.is_duration(array.type):
        return array.cast(pa.int64()) if counts_ticks else array
    if kind_in(array.type) in (*NUMERIC, "null"):
        return array
    column = without_codes(frame.series(name), frame.missing)
    try:
        return pa.array(column.to_numpy(np.float64, na_value=np.nan))
    except (ValueError, TypeError) as error:
        raise ValueError(f"Column {name!r} does not hold numbers: {error}") from error


def _times(frame: Frame, name: str, style: dict[str, Any]) -> Any:
    """Where `dbcd fit` has read a column from text, its text is read as the command reads it."""
    array = frame.array(name)
    # Among objects, Arrow cuts the times that follow a date down to dates.
    if array.type == TIME and not frame.has_objects(name):
        return array
    column, kind = without_codes(frame.series(name), frame.missing), kind_in(array.type)
    try:
        if style.get("separator") and kind in ("text", "number"):
            texts = pa.array(column, from_pandas=True) if kind == "number" else texts_in(column)
            return times_in(pa.concat_arrays(getattr(texts, "chunks", [texts])), Style(**style))
        if kind == "number" and column.astype("Float64").abs().between(1, _MOST_DAYS).any():
            raise ValueError("it has numbers that may be counts of days. Convert them to dates.")
        return as_plain(pa.array(pd.to_datetime(column, utc=True)), TIME)
    except (ValueError, TypeError) as error:
        raise ValueError(f"Column {name!r} does not hold times: {error}") from error


def _categories(frame: Frame, name: str) -> Any:
    array = frame.array(name)
    if pa.types.is_null(type_shown(array)):
        return pa.nulls(len(array), pa.large_string())
    kind = array.type.value_type if pa.types.is_dictionary(array.type) else array.type
    return texts_in(frame.series(name)) if pa.types.is_nested(kind) else array
