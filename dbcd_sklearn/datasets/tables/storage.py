"""Arrow's many types, and the one in which a column's rows are joined."""

from __future__ import annotations

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from .values import LONG, TIME

#: float64 holds every whole number up to this size.
_EXACT_IN_FLOAT = 2**53
_KIND_OF_TYPE = {
    TIME: "time",
    pa.bool_(): "boolean",
    pa.string(): "text",
    pa.large_string(): "text",
}


class Contents(NamedTuple):
    """What decides the type of some rows of a column. It passes between ranks."""

    types: frozenset[Any] = frozenset()
    has_nulls: bool = False
    #: Bounds on the values in arrays of whole numbers.
    low: int = 0
    high: int = 0

    @classmethod
    def of(cls, array: Any) -> Contents:
        if pa.types.is_null(array.type):
            return cls(has_nulls=len(array) > 0)
        ends = pc.min_max(array).as_py() if _is_whole(array.type) else {}
        low, high = (int(ends.get(end) or 0) for end in ("min", "max"))
        return cls(frozenset([array.type]), array.null_count > 0, low, high)

    def join(self, other: Contents) -> Contents:
        low, high = min(self.low, other.low), max(self.high, other.high)
        return Contents(self.types | other.types, self.has_nulls or other.has_nulls, low, high)


def plain(array: Any) -> Any:
    """Reduce the many types of a typed file to a few."""
    kind = array.type
    if pa.types.is_dictionary(kind):
        return plain(array.cast(kind.value_type))
    if isinstance(kind, pa.BaseExtensionType) and "string" in str(kind.storage_type):
        return plain(pa.chunked_array([chunk.storage for chunk in array.chunks], kind.storage_type))
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return array.cast(TIME, safe=False)
    if str(kind) in ("binary", "large_binary", "string_view"):
        with suppress(pa.ArrowInvalid):
            return array.cast(pa.large_string())
    return array


def kind_of(kind: Any) -> str:
    """Give "number", "time", "boolean" or "text", or else the name of the type."""
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        return "number"
    return "text" if is_coded_text(kind) else _KIND_OF_TYPE.get(kind, str(kind))


def is_coded_text(kind: Any) -> bool:
    return bool(pa.types.is_dictionary(kind)) and kind_of(kind.value_type) == "text"


def common_type(contents: Contents, exact: bool) -> Any:
    """Choose the type for all rows. If `exact`, distinct values must stay distinct.

    Otherwise it is a type of NumPy's, unless that would cost a whole number some of its digits.
    """
    types, has_nulls, low, high = contents
    kinds, is_long = set(map(kind_of, types)), max(-low, high) > _EXACT_IN_FLOAT
    if not types:
        return pa.float64()
    only = next(iter(types)) if len(types) == 1 else None
    if not kinds <= {"number", "boolean"}:
        return only or pa.large_string()
    has_decimals = any(map(pa.types.is_decimal, types))
    if all(map(_is_whole, types)) and (exact or is_long or not (has_nulls or has_decimals)):
        if only and not has_decimals:
            return only
        if low >= -(2**63) and high < 2**63:
            return pa.int64()
        return pa.uint64() if low >= 0 and high < 2**64 else LONG
    if only and (exact or only == pa.float32() or not (has_nulls or has_decimals)):
        return only
    return pa.large_string() if exact and is_long else pa.float64()


def converted(array: Any, kind: Any, exact: bool) -> Any:
    """Cast an array. If `exact`, 0.1 in float32 or as a decimal becomes the float64 0.1."""
    is_short = array.type == pa.float32() or pa.types.is_decimal(array.type)
    if kind == pa.float64() and ((exact and is_short) or array.type == LONG):
        array = array.cast(pa.string())
    return array.cast(kind, safe=False)


def as_floats(array: Any) -> NDArray[np.float64]:
    """Give numbers, booleans or the seconds since 1970 to NumPy, with NaN for a missing value."""
    if array.type == TIME:
        return as_floats(array.cast(pa.int64())) / 1e6
    return np.asarray(converted(array, pa.float64(), exact=False).to_numpy())


def needs_arrow(kind: Any, has_nulls: bool) -> bool:
    """Tell whether NumPy lacks a type for such a column."""
    return bool(pa.types.is_decimal(kind) or (has_nulls and (_is_whole(kind) or kind == "bool")))


def _is_whole(kind: Any) -> bool:
    return bool(pa.types.is_integer(kind) or (pa.types.is_decimal(kind) and kind.scale == 0))
