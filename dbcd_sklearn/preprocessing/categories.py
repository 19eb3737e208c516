"""Name categories, so that a value has one name whatever format or type it came in.

A name depends on one value alone, so only a column's distinct values need naming.
"""

from __future__ import annotations

import re
import unicodedata
from ast import literal_eval
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from datetime import datetime, timezone
from decimal import Decimal
from functools import cached_property, lru_cache, partial
from operator import methodcaller
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..datasets.tables.names import AS_SEEN, Folding, fold

#: The name of missing values.
MISSING = ""
#: A model's own way from a value, and the kind that it is stored as, to its exact name.
Naming = Callable[..., str]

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
_BYTES = re.compile(r"b'(?:[ -&(-\[\]-~]|\\[\\'nrt]|\\x[0-9a-f]{2})*'")
#: What a spreadsheet writes where a formula has no value.
FAILED_CELLS = ("#N/A", "#DIV/0!", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!")
#: Also takes off case, the width of letters, a word processor's punctuation and a final point.
CASELESS: Folding = (
    partial(unicodedata.normalize, "NFKC"),
    *AS_SEEN,
    methodcaller("casefold"),
    methodcaller("translate", str.maketrans("\u2018\u2019“”„\u2010\u2013\u2014", '\'\'"""---')),
    methodcaller("removesuffix", "."),
)


def text_of(value: Any) -> str:
    """Write a value as text. Bytes are the text that they encode, if they are UTF-8."""
    if isinstance(value, bytes):
        with suppress(UnicodeDecodeError):
            return value.decode()
    return MISSING if value is None else str(value)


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


def folded(names: Sequence[str], folding: Folding) -> Sequence[str]:
    for step in folding:
        # Most long lists are codes, which one test of them all leaves as they are. Some steps
        # act only on a point or a blank at the end of a name.
        whole = "|".join(names)
        if "." in whole or " " in whole or step(whole) != whole:
            names = list(map(step, names))
    return names


def keys_of(names: Sequence[str], missing: Collection[str], folding: Folding) -> Sequence[str]:
    """Give what must be equal for two names to be one category."""
    missing, names = _missing_keys(frozenset(missing), folding), folded(names, folding)
    if not missing or missing.isdisjoint(names):
        return names
    return [MISSING if name in missing else name for name in names]


@lru_cache
def _missing_keys(missing: frozenset[str], folding: Folding) -> frozenset[str]:
    return frozenset(folded([*missing, *FAILED_CELLS * (folding is CASELESS)], folding))


def merged_spellings(
    column: str,
    names: list[str],
    counts: NDArray[Any],
    missing: Collection[str],
    folding: Folding,
    remedy: str,
) -> tuple[list[str], NDArray[Any], list[str]]:
    """Merge the distinct names that are one category, under the most frequent of them.

    Return the names, their counts, and notes of what the user has not asked for, which end in
    the `remedy`.
    """
    keys = keys_of(names, missing, folding)
    if keys is names:
        return names, counts, []
    chosen, totals = {MISSING: MISSING}, Counter[str]()
    notes: dict[bool, str] = {}
    for fewer, name, key in sorted(zip((-counts).tolist(), names, keys, strict=True)):
        totals[first := chosen.setdefault(key, name)] -= fewer
        if first != name and name not in missing and fold(first, AS_SEEN) != fold(name, AS_SEEN):
            meaning = repr(first) if first else "a missing value"
            notes.setdefault(bool(first), f"in column {column!r}, {name!r} counts as {meaning}")
    hint = f", and so do others like it. {remedy}"
    return list(totals), np.array([*totals.values()]), [note + hint for note in notes.values()]


class Places:
    """Finds names among those that are `known`, by bisection, which needs no table of them."""

    def __init__(self, known: Any, folding: Folding = (), missing: Collection[str] = ()) -> None:
        self._folding, self._missing = folding, missing
        self._known = np.asarray(folded(known, folding), object)
        self._order = self._known.argsort(kind="stable")

    @cached_property
    def _by_number(self) -> dict[str, int]:
        numbers = list(map(self._as_number, self._known))
        counts = Counter(numbers)
        return {number: place for place, number in enumerate(numbers) if counts[number] == 1}

    @cached_property
    def _by_bytes(self) -> dict[str, int]:
        """Python writes bytes as b'abc', so a model may know them by that name."""
        start, stop = self._known.searchsorted(["b'", "b("], sorter=self._order)
        found = {}
        for place in self._order[start:stop].tolist():
            if _BYTES.fullmatch(self._known[place]):
                found[name_of(text_of(literal_eval(self._known[place])))] = place
        return found

    def of(self, names: Sequence[str], numeric: bool) -> NDArray[np.intp]:
        """Give the place of each name, or -1.

        If either side was stored as numbers, which have no spelling, 1.50 also matches 1.5, and
        True matches 1. Where spelling does not count, 7 then also matches 007.
        """
        if not len(self._known):
            return np.full(len(names), -1, np.intp)
        sought = np.asarray(keys_of(names, self._missing, self._folding), object)
        places = self._order.take(self._known.searchsorted(sought, sorter=self._order), mode="clip")
        places[self._known[places] != sought] = -1
        for place in np.flatnonzero(places < 0).tolist() if numeric or self._by_bytes else ():
            other = self._by_number.get(self._as_number(sought[place]), -1) if numeric else -1
            places[place] = self._by_bytes.get(sought[place], other)
        return places

    def _as_number(self, name: str) -> str:
        if _FRACTION.fullmatch(name):
            return name.rstrip("0").rstrip(".")
        if self._folding is CASELESS and name.isdecimal():
            return name.lstrip("0") or "0"
        return {"true": "1", "false": "0"}.get(name.lower(), name)


def _microseconds(digits: str | None) -> str:
    return f".{(digits or '')[:6]}".rstrip("0").rstrip(".")
