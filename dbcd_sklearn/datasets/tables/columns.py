"""Give each column one type, in all files and on all ranks."""

from __future__ import annotations

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from .amounts import is_currency, split_amounts
from .names import shown
from .parts import Part
from .values import (
    READERS,
    TIME,
    count,
    explain,
    numerals,
    plain_numbers,
    read_booleans,
    read_numbers,
    with_short_years,
)
from .values import without_missing as trimmed

#: What the user can ask for.
KINDS = ("number", "time", "text")
#: Text stays text, and a typed column keeps its type. For categories, which may be of any type.
AS_STORED = "as stored"
_KIND_OF_TYPE = {
    TIME: "time",
    pa.bool_(): "boolean",
    pa.string(): "text",
    pa.large_string(): "text",
}
_EMPTY = {"time": TIME, "text": pa.string()}
#: Postal codes and the like, which are sought only in the first rows. Shorter ones may be months.
_PADDED, _SAMPLED = r"^0\d{3,}$", 10_000


@dataclass
class Evidence:
    """What some rows show of a column's type. It is small, and passes between ranks."""

    #: For each type in a typed file, such a file.
    stored: dict[Any, str] = field(default_factory=dict)
    #: Untyped fields that are "filled", that are "present" and not NA, and that are like each kind.
    counts: Counter[str] = field(default_factory=Counter)
    #: The first two units, in the order of the rows.
    units: list[str] = field(default_factory=list)

    def __add__(self, other: Evidence) -> Evidence:
        units = list(dict.fromkeys(self.units + other.units))[:2]
        return Evidence(other.stored | self.stored, self.counts + other.counts, units)

    @property
    def unit(self) -> str | None:
        """The only unit, if it is a currency or most of the values have it."""
        if len(self.units) != 1:
            return None
        usual = 2 * self.counts["amount"] > self.counts["present"]
        return self.units[0] if usual or is_currency(self.units[0]) else None


class Column:
    """This rank's rows of a column, on their way from `examine` to `convert` to `finish`."""

    def __init__(self, name: str, parts: list[Part], wanted: str | None, lenient: bool) -> None:
        self.name, self._parts, self._wanted, self._lenient = name, parts, wanted, lenient
        self._arrays = [part.columns.pop(name) for part in parts]
        self._read: list[dict[str, Any]] = [{} for _ in parts]
        #: What `convert` has taken off the numbers.
        self.unit: str | None = None

    def examine(self) -> Evidence:
        """Try the untyped fields as each kind."""
        evidence = Evidence()
        for place, part in enumerate(self._parts):
            array = self._arrays[place]
            if self.name not in part.untyped:
                self._arrays[place] = array = _plain(array)
                # Writers give any type to a column in which they have seen no value.
                if array.null_count < len(array):
                    evidence.stored.setdefault(array.type, part.file)
            elif self._wanted is None:
                evidence += _examine(array, part, self._read[place])
                evidence.counts["filled"] += len(array) - array.null_count
            elif self._wanted == "number":
                evidence += _examine(array, part, self._read[place])
            else:
                evidence.counts["present"] += len(array) - array.null_count
        return evidence

    def convert(self, evidence: Evidence) -> tuple[set[Any], bool]:
        """Read all as the kind that the evidence shows. Return the types, and if any is null."""
        kind = self._kind(evidence)
        self.unit = evidence.unit if kind == "number" else None
        for place, part in enumerate(self._parts):
            self._arrays[place] = self._as(kind, self._arrays[place], part, self._read[place])
        self._read.clear()
        types = {array.type for array in self._arrays if not pa.types.is_null(array.type)}
        return types, any(array.null_count for array in self._arrays)

    def finish(self, types: set[Any], has_nulls: bool) -> Any:
        """Join the parts, in the type that holds those of all ranks."""
        common = _common(types, has_nulls)
        chunks = [c for array in self._arrays for c in array.cast(common, safe=False).chunks]
        self._arrays.clear()
        return pa.chunked_array(chunks, common)

    def note(self, evidence: Evidence) -> str | None:
        """Warn of a column that was probably meant as another kind."""
        counts, start = evidence.counts, f"Column {self.name!r} was read as text, because"
        if self._wanted is not None:
            return None
        kind = self._kind(evidence)
        if kind == "number" and counts["padded"]:
            return (
                f"Column {self.name!r} was read as numbers, but some have leading zeros. If they "
                "are codes, give --category (types=)."
            )
        if kind != "text":
            return None
        if 2 * counts["amount"] > counts["present"]:
            units = " and ".join(map(repr, evidence.units))
            return f"{start} its numbers have different units, such as {units}. Give them all one."
        if 2 * counts["short year"] > counts["present"]:
            return f"{start} its dates have no century. Write years with four digits."
        return None

    def _kind(self, evidence: Evidence) -> str:
        stored = {_kind_of(kind): file for kind, file in evidence.stored.items()}
        present = evidence.counts["present"]
        if self._wanted == AS_STORED or (self._lenient and len(stored) > 1):
            return "text" if present or len(stored) != 1 else next(iter(stored))
        if self._wanted is not None:
            return self._wanted
        if stored.keys() == {"number", "boolean"}:
            return "number"
        if len(stored) > 1:
            (first, one), (second, other) = list(stored.items())[:2]
            raise ValueError(
                f"Column {self.name!r} has the type {first} in {one}, but {second} in {other}. "
                "Write the files alike, or give --category (types=)."
            )
        if stored:
            return next(iter(stored))
        if not present:
            # Nothing but NA may be a name, and as text it is not lost.
            return "text" if evidence.counts["filled"] else "number"
        if evidence.counts["boolean"] == present:
            return "boolean"
        if 2 * evidence.counts["time"] > present:
            return "time"
        n_numbers = evidence.counts["number"] + (evidence.counts["amount"] if evidence.unit else 0)
        return "number" if 2 * n_numbers > present else "text"

    def _as(self, kind: str, array: Any, part: Part, read: dict[str, Any]) -> Any:
        own = _kind_of(array.type)
        if own == kind:
            return array
        if array.null_count == len(array):
            return pa.chunked_array([pa.nulls(len(array), _EMPTY.get(kind, pa.null()))])
        if (own, kind) == ("boolean", "number"):
            return array.cast(pa.int8())
        if kind == "text" and own in READERS:
            return array.cast(pa.string())
        if own != "text" or kind not in READERS:
            raise ValueError(f"{part.file}: column {self.name!r} has the type {own}, not {kind}.")

        if kind == "number" and "plain" not in read:
            read["plain"] = plain_numbers(array, part.marks)
        needs_unit = self.unit is not None and not is_currency(self.unit)
        if kind == "number" and read.get("plain") is not None and not needs_unit:
            return read["plain"]
        texts = trimmed(array)
        values = read[kind] if kind in read else READERS[kind](texts, part.marks)[0]
        if kind == "number" and (needs_unit or values.null_count > texts.null_count):
            values = self._amounts(texts, part)
        if values.null_count > texts.null_count and not self._lenient:
            row = pc.index(pc.and_(pc.is_null(values), pc.is_valid(texts)), True).as_py()
            value = texts[row].as_py()
            hint = "" if self._wanted else " If the column is text, give --category (types=)."
            raise ValueError(
                f"{part.locate(row)}: {shown(value)} in column {self.name!r} "
                f"{self._explain(value, kind, part)}.{hint}"
            )
        return values if isinstance(values, pa.ChunkedArray) else pa.chunked_array([values])

    def _amounts(self, texts: Any, part: Part) -> Any:
        """Read numbers in all their spellings. One whose unit is not the column's is null."""
        numbers, units = split_amounts(texts)
        bare_fits = self.unit is None or is_currency(self.unit)
        fits = pc.fill_null(pc.equal(units, self.unit or ""), bare_fits)
        values = read_numbers(pc.if_else(fits, numbers, None), part.marks)[0]
        if self.unit == "%":
            values = pc.divide(values.cast(pa.float64(), safe=False), 100)
        if self._wanted:
            values = pc.coalesce(values, read_booleans(texts, part.marks)[0].cast(values.type))
        return values

    def _explain(self, value: str, kind: str, part: Part) -> str:
        if kind != "number":
            return explain(value, kind, part.marks)
        numbers, units = split_amounts(pa.array([value]))
        unit = units[0].as_py()
        if read_numbers(numbers, part.marks)[0].null_count:
            return explain(numbers[0].as_py(), kind, part.marks)
        if unit is None:
            return f"lacks the unit of the others, {self.unit!r}"
        return f"has the unit {unit!r}, which not all of the others have"


def _plain(array: Any) -> Any:
    """Reduce the many types of a typed file to a few."""
    kind = array.type
    if pa.types.is_dictionary(kind):
        return _plain(array.cast(kind.value_type))
    if pa.types.is_decimal(kind):
        return array.cast(pa.float64())
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return array.cast(TIME, safe=False)
    if str(kind) in ("binary", "large_binary", "string_view"):
        with suppress(pa.ArrowInvalid):
            return array.cast(pa.large_string())
    return array


def _examine(array: Any, part: Part, read: dict[str, Any]) -> Evidence:
    """Count the fields that resemble each kind, and keep in `read` what was read on the way."""
    read["plain"] = numbers = plain_numbers(array, part.marks)
    if numbers is not None:
        n_numbers = len(numbers) - numbers.null_count
        n_padded = count(pc.match_substring_regex(array[:_SAMPLED], _PADDED))
        return Evidence(counts=Counter(present=n_numbers, number=n_numbers, padded=n_padded))
    texts = trimmed(array)
    evidence = Evidence(counts=Counter(present=len(texts) - texts.null_count))
    for kind, reader in READERS.items():
        values, resembling = reader(texts, part.marks)
        evidence.counts[kind] = count(resembling)
        if kind == "number":
            resembles_number = resembling
        if evidence.counts[kind]:
            read[kind] = values
        if evidence.counts[kind] == evidence.counts["present"]:
            return evidence
    others = texts.filter(pc.and_not(numerals(texts), resembles_number))
    if not len(others):
        return evidence
    amounts, units = split_amounts(others)
    if amounts is not others:
        is_number = read_numbers(amounts, part.marks)[1]
        units = units.filter(is_number).drop_null()
        evidence.counts["number"] += count(is_number) - len(units)
        evidence.counts["amount"], evidence.units = len(units), units.unique()[:2].tolist()
    evidence.counts["short year"] = count(with_short_years(others))
    return evidence


def _kind_of(kind: Any) -> str:
    if pa.types.is_integer(kind) or pa.types.is_floating(kind):
        return "number"
    return _KIND_OF_TYPE.get(kind, str(kind))


def _common(types: set[Any], has_nulls: bool) -> Any:
    """The type for pandas, whose integers and booleans have no missing value."""
    kinds = set(map(_kind_of, types))
    if not types or (has_nulls and kinds <= {"number", "boolean"} and types != {pa.float32()}):
        return pa.float64()
    if len(types) == 1:
        return next(iter(types))
    if kinds == {"text"}:
        return pa.large_string()
    whole = all(pa.types.is_integer(kind) and kind != pa.uint64() for kind in types)
    return pa.int64() if whole else pa.float64()
