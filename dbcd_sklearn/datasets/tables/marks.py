"""Settle each column's decimal mark, and whether its dates start with the day.

A column's own values decide. Only where they can be read in two ways do the file's other columns
of numbers or dates count, and the marks that the column had when a model was trained.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from .amounts import split_amounts
from .values import SLASHED, Marks, grammar, matching, numerals, without_missing

#: 1,234 may be a whole number.
_OPEN_COMMA = r"^[-+]?[1-9]\d{0,2},\d{3}$"
_ABOVE_12 = r"(1[3-9]|[2-9]\d)"


class Signs(NamedTuple):
    """Counts of the fields at the top of a column."""

    present: int
    numbers: int
    #: Numbers that can be read only with a decimal point, and only with a decimal comma.
    points: int
    commas: int
    #: Those of `commas` that also have points between thousands, as in 1.234,5.
    grouped: int
    #: Numbers such as 1,234, whose comma may be either mark.
    open_commas: int
    #: Dates such as 1/2/2024, and those that must start with the day, and with the month.
    dates: int
    days_first: int
    months_first: int


def count_signs(rows: Sequence[Sequence[str]], width: int) -> list[Signs]:
    """Count the signs in each of the first `width` columns."""
    fields = pa.array([field for row in rows for field in row[:width]], pa.string())
    places = np.array([place for row in rows for place in range(min(len(row), width))], np.intp)
    texts = without_missing(fields)
    is_plain = matching(texts, r"^[-+]?[\d.,]+(?:[eE][-+]?\d+)?$")
    amounts = split_amounts(pc.if_else(pc.and_not(numerals(texts), is_plain), texts, None))[0]
    numbers = pc.coalesce(amounts, texts)

    def having(values: Any, pattern: str) -> NDArray[np.bool_]:
        return np.asarray(matching(values, pattern))

    point, comma = (having(numbers, grammar(mark)) for mark in ".,")
    dates = having(texts, SLASHED)
    masks = [
        np.asarray(pc.is_valid(texts)),
        point | comma,
        point & ~comma,
        comma & ~point,
        comma & ~point & having(numbers, r"\."),
        having(numbers, _OPEN_COMMA),
        dates,
        dates & having(texts, rf"^{_ABOVE_12}"),
        dates & having(texts, rf"^\d+[-/]{_ABOVE_12}"),
    ]
    counts = [np.bincount(places[mask], minlength=width).tolist() for mask in masks]
    return list(map(Signs._make, zip(*counts, strict=True)))


def settle_marks(
    signs: Sequence[Signs],
    separator: str,
    read: Iterable[int],
    texts: Iterable[int],
    trained: Mapping[int, Marks],
) -> dict[int, Marks]:
    """Give the marks of the columns that are `read`. Those stated to be `texts` show nothing."""
    read, texts = set(read), set(texts)
    others = {place: own for place, own in enumerate(signs) if place not in texts}
    numbers = {place: own for place, own in others.items() if 2 * own.numbers > own.present}
    dates = {place: own for place, own in others.items() if 2 * own.dates > own.present}
    known = {place: trained.get(place, Marks(None)) for place in range(len(signs))}

    # Columns that are written otherwise than in training show that the whole file is.
    new_decimal = _decimal(
        own for p, own in numbers.items() if p in read and _decimal([own]) != known[p].decimal
    )
    new_order = _order(own for p, own in dates.items() if _order([own]) != known[p].day_first)
    file_decimal, file_order = _decimal(numbers.values()), _order(dates.values())
    read_decimal = _decimal(own for place, own in numbers.items() if place in read)
    grouped = any(own.grouped for own in numbers.values())
    usual = "," if separator == ";" else "."

    def decimal_of(own: Signs, before: Marks) -> tuple[str | None, bool]:
        """Return the mark, and whether 1.234 is then in doubt."""
        if mark := _decimal([own]):
            # A few values with a mark that is foreign to the file are slips, and are refused.
            is_slip = read_decimal == usual != mark and 2 * (own.points + own.commas) <= own.present
            return usual if is_slip else mark, False
        if before.decimal and not new_decimal and (before.separator == separator or len(signs) < 2):
            return before.decimal, False
        mark = read_decimal or file_decimal
        if mark != "," or grouped or read_decimal == usual:
            return mark, False
        # Another column's "1,2" may be a list, so it is weak evidence of points between thousands.
        is_borrowed = separator == ";" or (read_decimal and separator != ",") or own.open_commas
        return mark if is_borrowed else None, True

    found = {}
    for place in read:
        decimal, doubtful = decimal_of(signs[place], known[place])
        orders = (_order([signs[place]]), new_order, known[place].day_first, file_order)
        day_first = next((order for order in orders if order is not None), None)
        found[place] = Marks(decimal, day_first, separator, doubtful)
    return found


def shared_marks(marks: Sequence[Marks]) -> Marks:
    """Keep of a column's marks in several files what none of them contradicts."""

    def only(values: Iterable[Any]) -> Any:
        found = set(values) - {None}
        return found.pop() if len(found) == 1 else None

    return Marks(
        only(each.decimal for each in marks),
        only(each.day_first for each in marks),
        only(each.separator for each in marks),
    )


def _decimal(columns: Iterable[Signs]) -> str | None:
    lead = sum(signs.commas - signs.points for signs in columns)
    return None if lead == 0 else "," if lead > 0 else "."


def _order(columns: Iterable[Signs]) -> bool | None:
    columns = list(columns)
    day_first = any(signs.days_first for signs in columns)
    return None if day_first == any(signs.months_first for signs in columns) else day_first
