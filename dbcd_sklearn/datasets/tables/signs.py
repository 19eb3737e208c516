"""Count what the fields of a column look like, and settle from that how a file writes them."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from . import dates
from .amounts import is_currency, split_amounts
from .numbers import GRAMMARS, cast_all, matching, without_missing

#: How many fields show each sign. A unit counts under its name after `_UNIT`.
Signs: TypeAlias = Counter[str]
_UNIT = "unit "

#: No number, amount, date or boolean starts otherwise. This spares words the slow patterns.
VALUE_START = r"^([^a-zA-Z]|([A-Z]{1,3}|kr|Rs|z)[^a-zA-Z]|(?i:inf|true|false|[a-z]{3,9}[.,]* .*\d))"
#: The decimal mark of a column whose 1.234 may be a whole number. It is always refused.
IN_DOUBT = ""
CODE = r"""^('|=")?0\d+"?$"""
#: A digit, or a class of small counts such as 3+, <5 or 2-4.
_CLASS = r"^(\d|[<>≤≥]=? ?\d\d?|\d\d?(\+|-\d\d?))$"


def _any_of(forms: list[str]) -> str:
    return "|".join(f"(?:{re.sub(r'P<[a-z_]+>', ':', form)})" for form in forms)


_OF_DATES = {
    "time": _any_of(dates.FORMS),
    "weak time": _any_of(dates.WEAK_FORMS),
    "day first": dates.DAY_FIRST,
    "month first": dates.MONTH_FIRST,
    "short year": dates.SHORT_YEAR,
}


class Style(NamedTuple):
    """How a column's numbers and dates are written. None is not known."""

    decimal: str | None = None
    day_first: bool | None = None
    separator: str | None = None
    unit: str | None = None


def count_signs(fields: Any, missing: Any = None) -> Signs:
    """Examine each distinct field of a column once, but for the `missing` codes."""
    if missing:
        fields = fields.filter(pc.invert(pc.is_in(fields, missing)))
    fields, repeats = pc.value_counts(fields.drop_null()).flatten()
    texts, repeats = without_missing(fields), np.asarray(repeats)
    signs = Counter(filled=int(repeats.sum()))

    def note(sign: str, mask: Any) -> Any:
        signs[sign] = int(repeats[mask := np.asarray(mask)].sum())
        return mask

    note("present", pc.is_valid(texts))
    if not matching(texts, VALUE_START).true_count:
        return +signs
    numbers = texts
    if cast_all(texts, pa.float64()) is not None:
        # These may have only a decimal point, and only those like 1.234 could be read otherwise.
        point = np.asarray(pc.is_valid(texts))
        comma = np.asarray(matching(texts, r"^[-+]?(\d+|[1-9]\d{0,2}\.\d{3})$"))
        if matching(texts, r"^\d{8}$").true_count:
            note("weak time", matching(texts, _OF_DATES["weak time"]))
    else:
        note("boolean", matching(texts, "(?i)^(true|false)$"))
        for sign, pattern in _OF_DATES.items():
            note(sign, matching(texts, pattern))
        numbers, units = split_amounts(texts)
        numbers = pc.if_else(matching(units, f"(?i)^({dates.MONTHS})"), None, numbers)
        point, comma = (np.asarray(matching(numbers, GRAMMARS[mark])) for mark in ".,")
        for unit in units.filter(pa.array(point | comma)).drop_null().unique()[:8].tolist():
            note(_UNIT + unit, pc.fill_null(pc.equal(units, unit), False))
        note("grouped", comma & ~point & np.asarray(matching(numbers, r"\.")))
    is_number = note("number", point | comma)
    note(".", point & ~comma)
    note(",", comma & ~point)
    note("open point", point & comma & np.asarray(matching(numbers, r"\.")))
    note("open comma", point & comma & np.asarray(matching(numbers, ",")))
    note("code", matching(texts, CODE))
    note("class", matching(texts, _CLASS))
    long = numbers.filter(matching(numbers, r"^-?\d{19,76}$"))
    signs["long"] = int(cast_all(long, pa.int64()) is None)
    for mask, mark in ((point & ~comma, r"\."), (comma & ~point, ",")):
        signs["fraction"] += int(np.any(mask & np.asarray(matching(numbers, mark))))
    signs["fraction"] += int(np.any(is_number & np.asarray(matching(numbers, r"[eEnN]|\d{77}"))))
    return +signs


def kind_shown(signs: Signs) -> str:
    """Tell what most of the fields are: "number", "time", "boolean", "codes" or "text".

    A column is "blank" if it has only words such as NA, and "nothing" if it has not even those.
    """
    present = signs["present"]
    if not present:
        return "blank" if signs["filled"] else "nothing"
    if signs["boolean"] == present:
        return "boolean"
    if signs["time"] + signs["weak time"] == present:
        return "time"
    if 2 * (signs["number"] + signs["time"]) <= present:
        return "text"
    if signs["time"] >= signs["number"]:
        return "time"
    has_classes = signs["class"] == present > signs["number"]
    return "codes" if has_classes or (signs["code"] and not signs["fraction"]) else "number"


def unit_shown(signs: Signs) -> str | None:
    """Give the commonest unit, if it is a currency or most of the values have some unit."""
    units = {sign.removeprefix(_UNIT): n for sign, n in signs.items() if sign.startswith(_UNIT)}
    unit = max(sorted(units), key=units.__getitem__, default=None)
    is_usual = 2 * sum(units.values()) > signs["present"]
    return unit if unit and (is_usual or is_currency(unit)) else None


def settle_styles(
    signs: Mapping[str, Signs], read: Collection[str], separator: str, trained: Mapping[str, Style]
) -> dict[str, Style]:
    """Give the styles of a file's columns that are `read`, from the `signs` of all its columns.

    A column's own values decide. Where they can be read in two ways, it is written as in training,
    unless another column is not. Without training it is written as the file's other columns are.
    """
    known = {name: trained.get(name, Style()) for name in signs}
    numbers = {name: own for name, own in signs.items() if kind_shown(own) == "number"}
    times = {name: own for name, own in signs.items() if kind_shown(own) == "time"}
    used = {name: own for name, own in numbers.items() if name in read}
    new_decimal = _decimal(s for name, s in used.items() if _decimal([s]) != known[name].decimal)
    new_order = order_shown(
        s for name, s in times.items() if order_shown([s]) != known[name].day_first
    )
    used_decimal, any_decimal = _decimal(used.values()), _decimal(numbers.values())
    is_grouped, file_order = (
        any(s["grouped"] for s in numbers.values()),
        order_shown(times.values()),
    )
    usual = "," if separator == ";" else "."

    def decimal_of(own: Signs, before: Style) -> str | None:
        if mark := _decimal([own]):
            # A few values with a mark that is foreign to the file are slips, and are refused.
            is_slip = used_decimal == usual != mark and 2 * (own["."] + own[","]) <= own["present"]
            return usual if is_slip else mark
        if before.decimal and not new_decimal and (before.separator == separator or len(signs) < 2):
            return before.decimal
        mark = used_decimal or any_decimal
        # Another column's "1,2" may be a list, so it is weak evidence of points between thousands.
        if mark == "." or (mark and (is_grouped or used_decimal == usual or own["open comma"])):
            return mark
        if not own["open point"]:
            return None
        is_bare = not (unit_shown(own) or own["open comma"] or used_decimal)
        return "." if separator == "," and is_bare else IN_DOUBT

    def style_of(name: str) -> Style:
        orders = order_shown([signs[name]]), new_order, known[name].day_first, file_order
        day_first = next((order for order in orders if order is not None), None)
        return Style(decimal_of(signs[name], known[name]), day_first, separator)

    return {name: style_of(name) for name in read}


def _decimal(columns: Iterable[Signs]) -> str | None:
    lead = sum(signs[","] - signs["."] for signs in columns)
    return None if lead == 0 else "," if lead > 0 else "."


def order_shown(columns: Iterable[Signs]) -> bool | None:
    """Tell whether these columns' dates start with the day, if they agree on that."""
    shown = {sign for signs in columns for sign in ("day first", "month first") if signs[sign]}
    return "day first" in shown if len(shown) == 1 else None
