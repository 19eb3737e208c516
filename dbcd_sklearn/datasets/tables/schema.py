"""Give each column one Arrow type, the same in all files and on all ranks."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import pyarrow as pa

from .amounts import is_currency
from .dates import PIVOT, TIME
from .request import AS_STORED, CATEGORY, Request
from .signs import Signs, Style, kind_shown, unit_shown

#: Holds the whole numbers that are too long for int64.
LONG = pa.decimal256(76, 0)
CODED = pa.dictionary(pa.int32(), pa.string())
_TYPES = {"number": pa.float64(), "time": TIME, "boolean": pa.bool_(), "text": pa.string()}


def kind_of(kind: Any) -> str:
    """Give "number", "time", "boolean" or "text", or else the name of the type."""
    if is_whole(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        return "number"
    names = {TIME: "time", pa.bool_(): "boolean", pa.string(): "text", CODED: "text"}
    return next((name for each, name in names.items() if each == kind), str(kind))


def is_whole(kind: Any) -> bool:
    return bool(pa.types.is_integer(kind) or (pa.types.is_decimal(kind) and kind.scale == 0))


class Column(NamedTuple):
    """How a column is read."""

    name: str
    type: Any
    #: What the caller asked for, or else what the fields of text files show; see `kind_shown`.
    stated: str | None
    shown: str | None
    #: What is taken off the numbers.
    unit: str | None
    #: Its style in each file.
    styles: dict[str, Style]


def settle_column(
    name: str,
    stored: Mapping[Any, str],
    signs: Mapping[str, Signs],
    styles: Mapping[str, Style],
    request: Request,
) -> Column:
    """Settle a column from the types that files have `stored` and the `signs` in text files."""
    total, stated = sum(signs.values(), Signs()), request.types.get(name)
    kinds = {kind_of(kind): file for kind, file in stored.items()}
    if kinds.keys() == {"number", "boolean"}:
        del kinds["boolean"]
    types, shown = set(stored), None
    if stated in (AS_STORED, CATEGORY):
        kind = next(iter(kinds)) if len(kinds) == 1 and not signs else "text"
    elif stated:
        is_duration = stated == "number" and len(types) == 1 and "duration" in str(types)
        kind = next(iter(kinds)) if is_duration else stated
    elif len(kinds) > 1:
        (first, one), (second, other) = list(kinds.items())[:2]
        raise ValueError(
            f"Column {name!r} has the type {first} in {one}, but {second} in {other}. "
            "Write the files alike, or give --category (types=)."
        )
    elif kinds:
        kind = next(iter(kinds))
    else:
        shown = kind_shown(total)
        # Nothing but NA may be a name, and as text it is not lost.
        kind = {"codes": "text", "blank": "text", "nothing": "number"}.get(shown, shown)

    unit, trained = unit_shown(total) if kind == "number" else None, request.trained.get(name)
    if trained is not None:
        unit = trained.unit or (unit if unit and is_currency(unit) else None)
    # A file may leave off the unit of training, from all of its values.
    bare = {path for path in styles if trained and not unit_shown(signs.get(path, Signs()))}
    styles = {path: s._replace(unit=None if path in bare else unit) for path, s in styles.items()}
    if kind == "number":
        if (signs or "text" in kinds) and stated and not request.keep_whole:
            types.add(pa.float64())
        elif total["present"]:
            types |= {_number_type(each, styles[path]) for path, each in signs.items()}
        common = _common_number(types, exact=stated in (AS_STORED, CATEGORY))
    elif kind == "text":
        common = CODED if types == {CODED} and not signs and stated != "text" else pa.string()
    else:
        common = _TYPES[kind] if kind in _TYPES else next(iter(types))
    return Column(name, common, stated, shown, unit, styles)


def _number_type(signs: Signs, style: Style) -> Any:
    is_open = signs["open comma" if style.decimal == "," else "open point"]
    if signs["fraction"] or is_open or style.unit == "%":
        return pa.float64()
    return LONG if signs["long"] else pa.int64()


def _common_number(types: set[Any], exact: bool) -> Any:
    """Choose the type that holds numbers of all these. If `exact`, decimals keep their digits."""
    numbers = {kind for kind in types if kind_of(kind) == "number"} or types & {pa.bool_()}
    is_decimal = any(pa.types.is_decimal(kind) and kind.scale for kind in numbers)
    if len(numbers) == 1 and pa.bool_() not in numbers and (exact or not is_decimal):
        return numbers.pop()
    if numbers and all(map(is_whole, numbers)):
        is_long = any(kind == pa.uint64() or kind.bit_width > 64 for kind in numbers)
        return LONG if is_long else pa.int64()
    return pa.string() if exact and not is_decimal else pa.float64()


def notes_on(column: Column, signs: Signs) -> Iterator[str]:
    """Tell of the rules by which a column's fields were read."""
    start = f"Column {column.name!r}"
    if column.shown == "codes" and not signs["code"]:
        yield f"{start} has digits and classes such as 3+ or <5, so it was read as categories."
    elif column.shown == "codes":
        yield (
            f"{start} has whole numbers with leading zeros, so it was read as codes. If they are "
            "quantities, give --number (types=)."
        )
    elif column.shown == "time" and signs["number"]:
        yield f"{start} was read as dates like 20240131. If it is not, give --number (types=)."
    elif column.shown == "time" and signs["short year"]:
        yield (
            f"{start} has dates without a century, which were taken to lie from 19{PIVOT} to "
            f"20{PIVOT - 1}. If they are no dates, give --category (types=)."
        )
    elif column.unit == "%" and not all(style.unit for style in column.styles.values()):
        yield f"{start} was fitted in '%', so 0.5 without that sign is read as 50%."
