"""Arrow's batches as pandas and NumPy hold them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ...distributed import Communicator
from .dates import TIME
from .schema import is_whole

#: float64 holds every whole number up to this size.
_EXACT_IN_FLOAT = 2**53


def as_floats(array: Any) -> NDArray[np.float64]:
    """Give numbers, booleans, or the seconds of durations or since 1970, with NaN if missing."""
    if pa.types.is_float64(array.type):
        return np.asarray(array)
    if array.type == TIME:
        return as_floats(array.cast(pa.int64())) / 1e6
    if pa.types.is_duration(array.type):
        return np.asarray(np.asarray(array) / np.timedelta64(1, "s"))
    if pa.types.is_decimal(array.type):
        array = array.cast(pa.string())
    return np.asarray(array.cast(pa.float64(), safe=False))


def as_frame(rows: Any, comm: Communicator | None = None) -> Any:
    """Give a table or a batch to pandas. With `comm`, all ranks get the same types. Collective.

    Whole numbers and booleans become floats if any is missing, unless that would cost digits.
    """
    columns = dict(zip(rows.schema.names, rows.columns, strict=True))
    del rows
    mine = {n: _extent(c) for n, c in columns.items() if is_whole(c.type) or c.type == pa.bool_()}
    everyone, kept = [mine] if comm is None else comm.collect(mine), {}
    for name in mine:
        n_missing, lows, highs = zip(*(each[name] for each in everyone), strict=True)
        low, high, is_decimal = min(lows), max(highs), pa.types.is_decimal(columns[name].type)
        if max(-low, high) <= _EXACT_IN_FLOAT:
            if any(n_missing) or is_decimal:
                columns[name] = columns[name].cast(pa.float64())
            continue
        if is_decimal and low >= -(2**63) and high < (2**63 if low < 0 else 2**64):
            columns[name] = columns[name].cast(pa.int64() if high < 2**63 else pa.uint64())
        if any(n_missing) or pa.types.is_decimal(columns[name].type):
            kept[name], columns[name] = columns[name], pa.nulls(len(columns[name]), pa.float32())
    table = pa.table(columns)
    columns.clear()
    X = table.to_pandas(split_blocks=True, self_destruct=True, use_threads=False)
    for name, column in kept.items():
        X[name] = pd.arrays.ArrowExtensionArray(column)
    return X


def _extent(column: Any) -> tuple[int, int, int]:
    ends = pc.min_max(column).as_py()
    return column.null_count, int(ends["min"] or 0), int(ends["max"] or 0)
