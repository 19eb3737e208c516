"""Name categories, so that a value has one name whatever format or type it came in.

A name depends on one value alone, so only a column's distinct values need naming.
"""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime, timezone
from decimal import Decimal
from functools import cached_property
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

#: The name of missing values.
MISSING = ""
#: A model's own way from a value, and the kind that it is stored as, to its exact name.
Naming = Callable[[Any, str], str]

_CLOCK = r"(?P<{0}>\d\d:\d\d:\d\d)(?:\.(?P<{0}_fraction>\d+))?"
#: The text in which programs write typed values, where they differ from one another.
_TYPED = re.compile(
    r"(?P<boolean>true|TRUE|false|FALSE)"
    r"|(?P<whole>-?\d+)\.0"
    r"|(?P<power>-?\d(?:\.\d+)?[eE][-+]\d{1,3})"
    rf"|(?P<day>\d{{4}}-\d\d-\d\d)[T ]{_CLOCK.format('time')}(?P<zone>Z|[-+]\d\d(?::?\d\d)?)?"
    rf"|{_CLOCK.format('clock')}",
    re.ASCII,
)
_BOOLEANS = frozenset(["true", "TRUE", "false", "FALSE"])
_FRACTION = re.compile(r"-?(?:0|[1-9]\d*)\.\d+")


class Coded(NamedTuple):
    """A column of categories."""

    #: Each row's place in `names`, in which a name may occur more than once.
    codes: NDArray[Any]
    names: list[str]
    #: Whether the values are stored as numbers or booleans, and not as text.
    numeric: bool


def distinct(column: Any) -> tuple[NDArray[Any], list[Any]]:
    """Return each row's place in a list of a pandas column's values. A missing one is None."""
    codes, found = column.factorize(use_na_sentinel=False)
    absent = found.isna().tolist()
    values = [None if no else value for value, no in zip(found.tolist(), absent, strict=True)]
    dtype = getattr(found, "categories", found).dtype
    if getattr(dtype, "numpy_dtype", dtype) == np.float32:
        # As Python's floats they would have gained digits.
        values = [None if value is None else np.float32(value) for value in values]
    return codes.astype(np.min_scalar_type(len(values))), values


def coded(column: Any, naming: Naming | None = None) -> Coded:
    """Name the values of a pandas column, by `name_of` unless a `naming` is given."""
    codes, values = distinct(column)
    first = next((value for value in values if value is not None), None)
    return Coded(codes, *named(values, "number" if isinstance(first, Number) else "text", naming))


def named(values: Iterable[Any], kind: str, naming: Naming | None) -> tuple[list[str], bool]:
    """Name values that are stored as this `kind`, and tell whether they match as numbers do."""
    if naming is not None:
        return [naming(value, kind) for value in values], False
    return list(map(name_of, values)), kind in ("number", "boolean")


def name_of(value: Any) -> str:
    """Name a value as the text that stands for it in a CSV file is named."""
    if value is None:
        return MISSING
    if isinstance(value, int):
        return str(value)
    text = str(value).strip(" \t")
    if text.isascii() and text.isalnum() and text not in _BOOLEANS:
        return text
    found = _TYPED.fullmatch(text)
    if found is None:
        return unicodedata.normalize("NFC", text.replace("\r\n", "\n").replace("\r", "\n"))
    if found["boolean"]:
        return text.capitalize()
    if found["whole"]:
        return "0" if found["whole"] == "-0" else found["whole"]
    if found["power"]:
        return f"{Decimal(text):f}"
    if found["clock"]:
        return found["clock"] + _microseconds(found["clock_fraction"])
    try:
        moment = datetime.fromisoformat(f"{found['day']} {found['time']}")
        if found["zone"]:
            zone = datetime.strptime(found["zone"] + "00" * (len(found["zone"]) == 3), "%z").tzinfo
            moment = moment.replace(tzinfo=zone).astimezone(timezone.utc).replace(tzinfo=None)
    except (ValueError, OverflowError):
        return text
    return f"{moment}{_microseconds(found['time_fraction'])}".removesuffix(" 00:00:00")


class Places:
    """Finds names among those that are `known`, by bisection, which needs no table of them."""

    def __init__(self, known: Sequence[str] | NDArray[Any]) -> None:
        self._known = np.asarray(known, object)
        self._order = self._known.argsort(kind="stable")

    @cached_property
    def _by_number(self) -> dict[str, int]:
        numbers = list(map(_as_number, self._known))
        counts = Counter(numbers)
        return {number: place for place, number in enumerate(numbers) if counts[number] == 1}

    def of(self, names: Sequence[str], numeric: bool) -> NDArray[np.intp]:
        """Give the place of each name, or -1.

        If either side was stored as numbers, which have no spelling, 1.50 also matches 1.5, and
        True matches 1.
        """
        if not len(self._known):
            return np.full(len(names), -1, np.intp)
        sought = np.asarray(names, object)
        places = self._order.take(self._known.searchsorted(sought, sorter=self._order), mode="clip")
        places[self._known[places] != sought] = -1
        for place in np.flatnonzero(places < 0).tolist() if numeric else ():
            places[place] = self._by_number.get(_as_number(names[place]), -1)
        return places


def _microseconds(digits: str | None) -> str:
    return f".{(digits or '')[:6]}".rstrip("0").rstrip(".")


def _as_number(name: str) -> str:
    if _FRACTION.fullmatch(name):
        return name.rstrip("0").rstrip(".")
    return {"True": "1", "False": "0"}.get(name, name)
