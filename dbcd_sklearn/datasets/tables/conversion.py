"""Convert a batch of a column to the column's type."""

from __future__ import annotations

import re
import unicodedata
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from .amounts import is_currency, split_amounts
from .dates import EITHER_FIRST, TIME, read_times
from .names import shown
from .numbers import GRAMMARS, cast_all, matching, plain_spelling, without_missing
from .request import AS_STORED, CATEGORY, Request
from .schema import CODED, Column, is_whole, kind_of
from .signs import CODE, Style, count_signs, order_shown

#: How spreadsheets show a missing value. Unlike NA or None, it is never a name.
_NO_VALUE = "#N/A"
#: Only the readers of files have such an option.
_STATE_ORDER = "Give --day-first yes or no (day_first=)"


class Misfit(ValueError):
    """A value does not fit its column."""

    def __init__(self, row: int, cause: str) -> None:
        super().__init__(cause)
        self.row = row


def convert(array: Any, column: Column, style: Style, request: Request, notes: list[str]) -> Any:
    """Convert a batch of a column, or raise `Misfit` for its first value that does not fit."""
    own, kind = kind_of(array.type), kind_of(column.type)
    is_lenient = request.predicting and column.name == request.target
    hint = "" if column.stated else " If the column is text, give --category (types=)."
    if request.advice and column.name == request.target:
        hint = f" {request.advice}"
    if array.null_count == len(array):
        return pa.nulls(len(array), column.type)
    if own == "text":
        array = _blanked(array, request.missing, trim=True)
    if kind == "text":
        array = without_missing(array) if column.shown == "codes" else _cast(array, column)
        known = array if column.stated in (AS_STORED, "text") else _blanked(array, (_NO_VALUE,))
        if known.null_count > array.null_count:
            notes.append(
                f"In column {column.name!r}, {_NO_VALUE} was read as a missing value. To keep it "
                "as a value, give --category (types=)."
            )
        return known

    is_digits = kind == "time" and pa.types.is_integer(array.type)
    if is_digits or (own == "text" and kind in ("number", "time", "boolean")):
        array = array.cast(pa.string())
        values, texts = _parsed(array, column, style)
        if values.null_count > texts.null_count and not is_lenient:
            row = pc.index(pc.and_(pc.is_null(values), pc.is_valid(texts)), True).as_py()
            value = texts[row].as_py()
            cause = _explain(value, column, style)
            raise Misfit(row, f"{shown(value)} in column {column.name!r} {cause}.{hint}")
    elif own == kind or (own, kind) == ("boolean", "number"):
        values = _cast(array, column)
    elif is_lenient:
        return pa.nulls(len(array), column.type)
    else:
        row = pc.index(pc.is_valid(array), True).as_py()
        raise Misfit(row, f"column {column.name!r} has the type {own}, not {kind}.{hint}")

    if column.unit == "%" and not style.unit:
        is_large = pc.greater(pc.abs(values.cast(pa.float64(), safe=False)), 1)
        if own == "text":
            is_large = pc.and_not(is_large, pc.match_substring(array, "%"))
        if (row := pc.index(is_large, True).as_py()) >= 0:
            raise Misfit(
                row,
                f"{shown(str(array[row]))} in column {column.name!r} lacks the unit of training, "
                "'%', and may be a percentage or a fraction. Write it with that sign.",
            )
    return values


def times_in(texts: Any, style: Style) -> Any:
    """Read dates in the order that they show, or else in that of `style`. Refuse other text."""
    texts = without_missing(texts.cast(pa.string()))
    if (times := cast_all(texts, TIME)) is not None:
        return times
    own = order_shown([count_signs(texts)])
    style = style if own is None else style._replace(day_first=own)
    times = read_times(texts, style.day_first)
    if wrong := texts.filter(pc.is_null(times)).drop_null()[:1].tolist():
        cause = _explain(wrong[0], Column("", TIME, "time", None, None, {}), style)
        cause = cause.replace(_STATE_ORDER, "Convert the column to dates")
        raise ValueError(f"{shown(wrong[0])} {cause}.")
    return times


def composed(texts: Any) -> Any:
    """Join accents to their letters, so that a name is the same from any system."""
    return pa.array([t and unicodedata.normalize("NFC", t) for t in texts.tolist()], pa.string())


def _cast(array: Any, column: Column) -> Any:
    kind = column.type
    is_short = array.type == pa.float32() and column.stated in (AS_STORED, CATEGORY)
    if array.type == kind:
        return array
    if kind == pa.float64() and (is_short or pa.types.is_decimal(array.type)):
        # By way of their digits, 0.1 in float32 or as a decimal becomes the float64 0.1.
        array = array.cast(pa.string())
    try:
        return array.cast(kind, safe=False) if kind != pa.string() else array.cast(kind)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        cause = f"column {column.name!r} has the type {array.type}, not {kind_of(kind)}."
        raise Misfit(0, cause) from None


def _blanked(texts: Any, codes: tuple[str, ...], trim: bool = False) -> Any:
    """Turn these values into nulls."""
    if not codes:
        return texts
    values = texts.dictionary if texts.type == CODED else texts
    some = pc.utf8_trim(values, " \t") if trim else values
    is_code = pc.equal(some, codes[0]) if len(codes) == 1 else pc.is_in(some, pa.array(codes))
    if not is_code.true_count:
        return texts
    if texts.type != CODED:
        return pc.if_else(is_code, None, texts)
    return pa.DictionaryArray.from_arrays(
        pc.if_else(is_code.take(texts.indices), None, texts.indices), values
    )


def _parsed(fields: Any, column: Column, style: Style) -> tuple[Any, Any]:
    """Give the values, null where they do not fit, and the fields that should have one."""
    kind = kind_of(column.type)
    if kind == "number" and (values := _plain_numbers(fields, column, style)) is not None:
        return values, values
    texts = without_missing(fields)
    if kind == "time":
        return read_times(texts, style.day_first), texts
    if kind == "number" and (values := _plain_numbers(texts, column, style)) is not None:
        return values, values
    booleans = pc.equal(pc.index_in(pc.ascii_lower(texts), pa.array(["false", "true"])), 1)
    if kind == "boolean":
        return booleans, texts

    numbers, units = split_amounts(texts)
    unit = column.unit
    if unit is None and column.stated:
        unit = next(filter(is_currency, units.drop_null().unique().tolist()), None)
    fits = pc.fill_null(pc.equal(units, unit or ""), _may_be_bare(style))
    numbers = plain_spelling(pc.if_else(fits, numbers, None), style.decimal)
    if style.decimal is None and style.separator == ",":
        # Between commas, the point of a bare number is decimal.
        is_bare = matching(texts, r"^-?\d+\.\d+$")
        numbers = pc.coalesce(numbers, pc.if_else(is_bare, texts, None))
    if column.stated:
        numbers = pc.coalesce(numbers, booleans.cast(pa.int8()).cast(pa.string()))
    if is_whole(column.type):
        is_code = matching(texts, CODE) if column.shown else False
        numbers = pc.if_else(pc.and_not(matching(numbers, r"^-?\d+$"), is_code), numbers, None)
    values = cast_all(numbers, column.type)
    if values is None:
        return pa.nulls(len(texts), column.type), texts
    if unit == "%":
        values = pc.if_else(pc.is_valid(units), pc.divide(values, 100), values)
    return values, texts


def _may_be_bare(style: Style) -> bool:
    return style.unit is None or is_currency(style.unit)


def _plain_numbers(texts: Any, column: Column, style: Style) -> Any:
    """Read a batch that is all numbers as programs write them, quickly, or give None."""
    values = cast_all(texts, column.type) if _may_be_bare(style) else None
    if values is None or pa.types.is_decimal(column.type):
        return None
    if is_whole(column.type):
        # The cast takes 007 and 0x10 for numbers.
        is_padded = pc.and_(pc.starts_with(texts, "0"), pc.greater(pc.binary_length(texts), 1))
        return None if is_padded.true_count else values
    is_sure = style.decimal == "." or (style.decimal is None and style.separator == ",")
    if not is_sure and pc.match_substring(texts, ".").true_count:
        return None
    is_nan = pc.is_nan(values)
    return pc.if_else(is_nan, None, values) if is_nan.true_count else values


def _explain(value: str, column: Column, style: Style) -> str:
    """Say why a field does not fit its column."""
    kind = kind_of(column.type)
    if kind == "time" and style.day_first is None and re.match(EITHER_FIRST, value):
        return f"may start with the day or the month. {_STATE_ORDER}"
    if kind == "time" and re.fullmatch(r"\d{5}([.,]\d+)?", value):
        return "is not a date. If it is a spreadsheet's count of days, format it as a date"
    if kind != "number":
        return "is not a date" if kind == "time" else "is neither true nor false"
    if count_signs(pa.array([value]))["time"]:
        return "is a date, not a number. If the numbers are counts of days, format them as dates"
    number, unit = (each[0].as_py() for each in split_amounts(pa.array([value])))
    if not any(re.match(grammar, number) for grammar in GRAMMARS.values()):
        return "is not a number"
    if plain_spelling(pa.array([number]), style.decimal).null_count:
        if not style.decimal:
            return "has either a decimal mark or one between thousands. Give --decimal (decimal=)"
        return f"does not have the file's decimal mark, {style.decimal!r}. See --decimal (decimal=)"
    if unit is None:
        return f"lacks the unit of the others, {column.unit!r}"
    if column.unit is None:
        return f"has the unit {unit!r}, but the column is read without one"
    return f"has the unit {unit!r}, but the column is in {column.unit!r}"
