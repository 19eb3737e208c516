"""Read the text of fields as numbers, times or booleans.

Each reader gives the values, null where it cannot tell, and a mask of the fields that at least
resemble its kind. The masks decide a column's kind, and a null among them is then an error.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .amounts import GAP, split_amounts

#: What stands for a missing value, in any case of letters, outside columns of text.
MISSING = ("", "na", "n/a", "#n/a", "nan", "-nan", "<na>", "nat", "null", "none", "\\n", *"?-.")
TIME = pa.timestamp("us")
#: Holds the whole numbers that are too long for int64.
LONG = pa.decimal256(76, 0)

_SIGN = "[-+\u2212]?"
_CLOCK = r"([T ]\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AP]M)? ?(?:Z|UTC|[-+]\d\d(?::?\d\d)?)?)?"
_YEAR_FIRST = rf"^(\d{{4}})[-/](\d\d?)[-/](\d\d?){_CLOCK}$"
_DOTTED = rf"^(\d\d?)\.(\d\d?)\.(\d{{4}}){_CLOCK}$"
SLASHED = rf"^(\d\d?)[-/](\d\d?)[-/](\d{{4}}){_CLOCK}$"
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_NAMED = rf"(?i)^(\d\d?)[ -]({'|'.join(_MONTHS)})[a-z]*[ -](\d{{4}}){_CLOCK}$"
_MONTH_FIRST = rf"(?i)^({'|'.join(_MONTHS)})[a-z]*\.? (\d\d?),? (\d{{4}}){_CLOCK}$"
_SHORT_YEAR = rf"(?i)^\d\d?(/\d\d?/|-({'|'.join(_MONTHS)})-)\d\d{_CLOCK}$|^\d\d\.\d\d\.\d\d$"
#: Written like 31.01.24, but without a month in the middle.
_DOTTED_CLOCK = r"^\d\d\.(00|1[3-9]|[2-5]\d)\.\d\d$|^00\.\d\d\.\d\d$"
_NUMERAL = "^[^a-z]*[-0-9\uff10-\uff19][^a-z]*(?:$|[- \u00a0\u202f\u2009])"
_VALUE_START = rf"^([^a-zA-Z]|[A-Z]{{1,3}}[^a-zA-Z]|(?i:inf|true|false|{'|'.join(_MONTHS)}))"
#: So many values are tried before all, since a failing cast is slow.
_TRIED = 64


class Marks(NamedTuple):
    """How a column's numbers and dates are written in one file. None is not known."""

    decimal: str | None = "."
    day_first: bool | None = None
    #: Decimal commas go with semicolons. Elsewhere 1.234 is what it seems, unless shown otherwise.
    separator: str | None = None
    #: Whether other columns give cause to doubt how 1.234 is read.
    doubtful: bool = False

    @property
    def trust_points(self) -> bool:
        return self.decimal == "." or (self.decimal is None and self.separator != ";")


def grammar(decimal: str) -> str:
    """Give the pattern of the numbers that have this decimal mark, or none."""
    mark, other = ("\\.", ",") if decimal == "." else (",", "\\.")
    lakhs = r"|[1-9]\d?(,\d\d)+,\d{3}" if decimal == "." else ""
    whole = rf"(\d+|[1-9]\d{{0,2}}(({other}|{GAP})\d{{3}})+{lakhs})"
    return rf"(?i)^{_SIGN}(({whole}({mark}\d*)?|{mark}\d+)(e[-+]?\d+)?|inf|infinity)$"


def count(mask: Any) -> int:
    """Count what is true."""
    return int(pc.sum(mask).as_py() or 0)


def without_missing(texts: Any) -> Any:
    """Trim fields, and turn those that stand for a missing value into nulls."""
    texts = pc.utf8_trim_whitespace(texts)
    return pc.if_else(pc.is_in(pc.ascii_lower(texts), pa.array(MISSING)), None, texts)


def plain_numbers(texts: Any, marks: Marks) -> Any:
    """Read a column that is all numbers as programs write them, quickly, or give None."""
    # First as floats, since the cast to integers would take 0x10 for a number.
    numbers = _cast(texts, pa.float64())
    if numbers is None:
        return None
    whole = _whole(texts)
    if whole is None and count(pc.starts_with(texts, "+")):
        whole = _whole(pc.utf8_ltrim(texts, "+"))
    if whole is not None:
        return whole
    return pc.if_else(pc.is_nan(numbers), None, numbers) if marks.trust_points else None


def _whole(texts: Any) -> Any:
    """Convert fields that are all whole numbers, with every digit, or give None."""
    if (short := _cast(texts, pa.int64())) is not None:
        return short
    for some in (texts[:_TRIED], texts):
        if count(matching(some, rf"^-?\d{{1,{LONG.precision}}}$")) < len(some) - some.null_count:
            return None
    return texts.cast(LONG)


def _cast(texts: Any, kind: Any) -> Any:
    """Convert all the fields, or give None."""
    try:
        texts[:_TRIED].cast(kind)
        return texts.cast(kind)
    except pa.ArrowInvalid:
        return None


def read_numbers(texts: Any, marks: Marks) -> tuple[Any, Any]:
    """Read numbers with either decimal mark, and with separators between thousands."""
    resembling = matching(texts, "|".join(f"(?:{grammar(mark)})" for mark in ".,"))
    if not count(resembling):
        return pa.nulls(len(texts), pa.int64()), resembling
    if marks.decimal or not count(pc.and_(resembling, matching(texts, "[.,]"))):
        return _numbers(texts, marks.decimal or "."), resembling
    point, comma = (_numbers(texts, mark).cast(pa.float64(), safe=False) for mark in ".,")
    differing = pc.not_equal(point, comma)
    if marks.trust_points:
        differing = pc.and_(differing, pc.match_substring(texts, ","))
    return pc.if_else(pc.fill_null(differing, False), None, pc.coalesce(point, comma)), resembling


def _numbers(texts: Any, decimal: str) -> Any:
    texts = pc.if_else(matching(texts, grammar(decimal)), texts, None)
    other = "," if decimal == "." else "."
    texts = pc.replace_substring_regex(texts, rf"^\+|[{other}]|{GAP}", "")
    texts = pc.replace_substring(pc.replace_substring(texts, "\u2212", "-"), ",", ".")
    whole = _whole(texts)
    return texts.cast(pa.float64()) if whole is None else whole


def read_times(texts: Any, marks: Marks) -> tuple[Any, Any]:
    """Read dates with four digits of year, and times of day after them. Zones become UTC."""
    patterns = (_YEAR_FIRST, _DOTTED, SLASHED, _NAMED, _MONTH_FIRST)
    resembling = matching(texts, "|".join(f"(?:{pattern})" for pattern in patterns))
    if not count(resembling):
        return pa.nulls(len(texts), TIME), resembling
    texts = pc.if_else(resembling, texts, None)
    if (plain := _cast(texts, TIME)) is not None:
        return plain, resembling

    day_month, month_day = r"\3-\2-\1\4", r"\3-\1-\2\4"
    rewritings = [(_YEAR_FIRST, r"\1-\2-\3\4"), (_DOTTED, day_month), (_NAMED, day_month)]
    rewritings.append((_MONTH_FIRST, month_day))
    if marks.day_first is not None:
        rewritings.append((SLASHED, day_month if marks.day_first else month_day))
    rewritings += [(f"(?i)-{name}-", f"-{number}-") for number, name in enumerate(_MONTHS, 1)]
    rewritings.append((" ?UTC$", "Z"))
    for pattern, replacement in rewritings:
        texts = pc.replace_substring_regex(texts, pattern, replacement)
    texts = pc.if_else(matching(texts, _YEAR_FIRST), texts, None)
    style = "mixed" if count(pc.ends_with(texts, "M")) else "ISO8601"
    times = pd.to_datetime(texts.to_pandas(), format=style, errors="coerce", utc=True)
    return pa.array(times).cast(TIME, safe=False), resembling


def read_booleans(texts: Any, marks: Marks) -> tuple[Any, Any]:
    """Read true and false, in any case of letters."""
    lower = pc.ascii_lower(texts)
    resembling = pc.is_in(lower, pa.array(["true", "false"]))
    return pc.if_else(resembling, pc.equal(lower, "true"), None), resembling


def is_value(fields: Sequence[str]) -> list[bool]:
    """Tell which fields resemble a number, an amount or a date."""
    texts = split_amounts(pa.array(fields, pa.string()))[0]
    return list(pc.or_(read_numbers(texts, Marks())[1], read_times(texts, Marks())[1]).tolist())


def numerals(texts: Any) -> Any:
    """Find the fields that start as amounts and dates do. It spares plain text the slow tests."""
    return matching(texts, _NUMERAL)


def are_words(texts: Any) -> bool:
    """Tell in one quick search that no field resembles a number, an amount, a date or a boolean."""
    return not count(matching(texts, _VALUE_START))


def with_short_years(texts: Any) -> Any:
    """Find the fields that are a date without its century."""
    return matching(texts, _SHORT_YEAR)


def dotted_clocks(texts: Any) -> Any:
    """Find the fields such as 18.00.00, which can only be times of day."""
    return matching(texts, _DOTTED_CLOCK)


def matching(texts: Any, pattern: str) -> Any:
    """Find the fields that match a pattern. A missing one does not."""
    return pc.fill_null(pc.match_substring_regex(texts, pattern), False)


def explain(value: str, kind: str, marks: Marks) -> str:
    """Say why a field could not be read as this kind."""
    if kind == "time":
        if marks.day_first is None and re.match(SLASHED, value):
            return "may start with the day or the month. Give --day-first yes or no (day_first=)"
        if re.fullmatch(r"\d{5}([.,]\d+)?", value):
            return "is not a date. If it is a spreadsheet's count of days, format it as a date"
        if re.match(_SHORT_YEAR, value) and not re.match(_DOTTED_CLOCK, value):
            return "has no century. Write years with four digits"
        return "is not a date"
    if re.match(grammar("."), value) or re.match(grammar(","), value):
        if not marks.decimal:
            return "has either a decimal mark or one between thousands. Give --decimal (decimal=)"
        return f"does not have the file's decimal mark, {marks.decimal!r}"
    return "is not a number"


READERS: dict[str, Callable[[Any, Marks], tuple[Any, Any]]] = {
    "number": read_numbers,
    "time": read_times,
    "boolean": read_booleans,
}
