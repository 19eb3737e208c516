"""Read fields as dates, with or without a time of day."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .numbers import cast_all

TIME = pa.timestamp("us")
#: Years of two digits from this one on are in the 1900s, as in POSIX.
PIVOT = 69

_CLOCK = (
    r"(?:(?:T|,? )(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:\.(?P<fraction>\d+))?)?"
    " ?(?P<half>[AP]M)? ?"
    r"(?:Z|UTC|(?P<sign>[-+])(?P<zone_hour>\d\d)(?::?(?P<zone_minute>\d\d))?)?)?"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_NAME = rf"(?P<month>{MONTHS})[a-z]*\.?"
_DAY, _MONTH = r"(?P<day>\d\d?)", r"(?P<month>\d\d?)"
_ORDINAL = r"(?:\.|st|nd|rd|th)?"
_YEAR, _ANY_YEAR = r"(?P<year>\d{4})", r"(?P<year>\d{4}|\d\d)"
_REAL_DAY, _REAL_MONTH = r"(?P<day>0[1-9]|[12]\d|3[01])", r"(?P<month>0[1-9]|1[0-2])"
#: The day and the month, in either order.
_PAIR = r"(?P<first>\d\d?){0}(?P<next>\d\d?){0}"


def _forms(*days: str) -> list[str]:
    return [f"(?i)^{_WEEKDAY}{day}{_CLOCK}$" for day in days]


FORMS = _forms(
    f"{_YEAR}[-/]{_MONTH}[-/]{_DAY}",
    rf"{_DAY}\. ?{_MONTH}\. ?{_YEAR}",
    _PAIR.format("[-/]") + _YEAR,
    _PAIR.format("/") + r"(?P<year>\d\d)",
    f"{_DAY}{_ORDINAL}[ /-]{_NAME}[ /-]{_ANY_YEAR}",
    f"{_NAME} {_DAY}{_ORDINAL},? {_YEAR}",
    f"{_YEAR}[ /-]{_NAME}[ /-]{_DAY}",
    f"{_DAY}(?P<month>{MONTHS}){_YEAR}",
    rf"{_YEAR}(?:[年년] ?|\. ){_MONTH}(?:[月월] ?|\. ){_DAY}[日일.]?",
    # A month in another language is not read, but its column is refused and not taken for text.
    rf"{_DAY}\.? (?:de )?(?P<month>[^\d ]{{3,10}}) (?:de )?{_YEAR}",
)
#: Other things are written so too: numbers, times of day such as 18.00.00, versions and codes.
WEAK_FORMS = _forms(
    rf"(?P<year>19\d\d|20\d\d|9999){_REAL_MONTH}{_REAL_DAY}",
    r"(?P<day>0?[1-9]|[12]\d|3[01])\.(?P<month>0?[1-9]|1[0-2])\.(?P<year>\d\d)",
    rf"(?P<year>19\d\d|20\d\d)\.{_REAL_MONTH}\.{_REAL_DAY}",
    r"(?P<first>[0-2]\d|3[01])-(?P<next>[0-2]\d|3[01])-(?P<year>\d\d)",
)
_ABOVE_12 = r"(1[3-9]|[23]\d)"
DAY_FIRST = rf"(?i)^{_WEEKDAY}{_ABOVE_12}[-/]\d\d?[-/]"
MONTH_FIRST = rf"(?i)^{_WEEKDAY}\d\d?[-/]{_ABOVE_12}[-/]"
EITHER_FIRST = rf"(?i)^{_WEEKDAY}\d\d?[-/]\d\d?[-/]\d\d"
SHORT_YEAR = rf"(?i)^{_WEEKDAY}\d\d?[-/. ]\w+[-/. ]\d\d($|[T, ])"


def read_times(texts: Any, day_first: bool | None) -> Any:
    """Give times in UTC, and null for the fields that are no date or may be either of two."""
    if (times := cast_all(texts, TIME)) is not None:
        return times
    times = pa.nulls(len(texts), TIME)
    for form in FORMS + WEAK_FORMS:
        found = pc.extract_regex(texts, form)
        if found.null_count < len(found):
            parts = dict(zip((field.name for field in found.type), found.flatten(), strict=True))
            times = pc.coalesce(times, pc.add(_days(parts, day_first), _clocks(parts)))
        if times.null_count == texts.null_count:
            break
    return times


def _days(parts: dict[str, Any], day_first: bool | None) -> Any:
    day, month = (
        parts[name] for name in (("next", "first") if "first" in parts else ("day", "month"))
    )
    if "first" in parts and day_first:
        day, month = month, day
    elif "first" in parts and day_first is None:
        day = pc.if_else(pc.equal(day.cast(pa.int8()), month.cast(pa.int8())), day, None)
    year = parts["year"].cast(pa.int64()).to_numpy(zero_copy_only=False)
    is_short = np.asarray(pc.fill_null(pc.equal(pc.binary_length(parts["year"]), 2), False))
    year = pa.array(year + is_short * np.where(year < PIVOT, 2000, 1900), from_pandas=True)
    texts = pc.binary_join_element_wise(
        *(part.cast(pa.string()) for part in (year.cast(pa.int64()), month, day)), "-"
    )
    days = pc.coalesce(*(pc.strptime(texts, f"%Y-%{m}-%d", "us", True) for m in "mb"))
    # strptime carries the 30th of February over into March.
    return pc.if_else(pc.equal(pc.day(days), day.cast(pa.int64())), days, None)


def _clocks(parts: dict[str, Any]) -> Any:
    """Give the time from midnight in UTC."""

    def number(name: str) -> Any:
        return np.asarray(pc.utf8_lpad(pc.fill_null(parts[name], ""), 1, "0").cast(pa.int64()))

    def has(name: str, text: str) -> Any:
        return np.asarray(pc.fill_null(pc.equal(pc.ascii_upper(parts[name]), text), False))

    digits = pc.utf8_slice_codeunits(parts["fraction"], 0, 6)
    parts = parts | {"fraction": pc.utf8_rpad(digits, 6, "0")}
    hour, minute, second = map(number, ("hour", "minute", "second"))
    is_wrong = (hour > np.where(has("half", ""), 23, 12)) | (minute > 59) | (second > 59)
    hour = np.where(has("half", ""), hour, hour % 12 + 12 * has("half", "PM"))
    zone = (60 * number("zone_hour") + number("zone_minute")) * (1 - 2 * has("sign", "-"))
    seconds = 60 * (60 * hour + minute - zone) + second
    return pa.array(seconds * 10**6 + number("fraction"), pa.duration("us"), mask=is_wrong)
