"""Give each column one type, in all files and on all ranks."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from .amounts import is_currency, split_amounts
from .names import shown
from .parts import Part
from .storage import Contents, common_type, converted, is_coded_text, kind_of, plain
from .values import (
    READERS,
    TIME,
    Marks,
    are_words,
    count,
    dotted_clocks,
    explain,
    matching,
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
#: The types whose columns are never read as numbers or dates.
VERBATIM = ("text", AS_STORED)
#: What a column is for: "labels" is a target that holds classes.
Role = Literal["feature", "target", "labels"]
_EMPTY = {"time": TIME, "text": pa.string()}
#: Numbers that may be codes. Among features, shorter ones may be months. A label is in doubt
#: whenever it would be predicted in another spelling, other than without a plus or a ".0".
_CODES = {
    "feature": r"^0\d{3,}$",
    "target": r"^[-+]?0\d+$",
    "labels": r"^[-+]?0\d|\d[eE]\d|^[^-+\d.,]*\d.*[^\d.,]$|^[^-+\d].*\d",
}
#: Codes among features are sought only in the first rows.
_SAMPLED = 10_000
#: 1.234 may be a whole number.
_OPEN_POINT = r"(^|[^\d.,])[1-9]\d{0,2}\.\d{3}($|[^\d.,eE])"


@dataclass
class Evidence:
    """What some rows show of a column's type. It is small, and passes between ranks."""

    #: For each type in a typed file, such a file.
    stored: dict[Any, str] = field(default_factory=dict)
    #: Untyped fields that are "filled", that are "present" and not NA, and that are like each kind.
    counts: Counter[str] = field(default_factory=Counter)
    #: The first two units, in the order of the rows.
    units: list[str] = field(default_factory=list)
    #: The first number that may be a "code", and the first that has a "doubtful" point.
    examples: dict[str, str] = field(default_factory=dict)

    def __add__(self, other: Evidence) -> Evidence:
        units = list(dict.fromkeys(self.units + other.units))[:2]
        examples = other.examples | self.examples
        return Evidence(other.stored | self.stored, self.counts + other.counts, units, examples)

    @property
    def unit(self) -> str | None:
        """The only unit, if it is a currency or most of the values have it."""
        if len(self.units) != 1:
            return None
        usual = 2 * self.counts["amount"] > self.counts["present"]
        return self.units[0] if usual or is_currency(self.units[0]) else None


class Column:
    """This rank's rows of a column, on their way from `examine` to `convert` to `finish`."""

    def __init__(
        self,
        name: str,
        parts: list[Part],
        wanted: str | None,
        role: Role,
        lenient: bool,
        coded: bool,
    ) -> None:
        """If `lenient`, what cannot be read as the `wanted` kind is missing, and not an error.

        If `coded`, dictionaries of text stay as they are.
        """
        self.name, self._parts, self._wanted = name, parts, wanted
        self._role, self._lenient, self._coded = role, lenient, coded
        self._exact = wanted == AS_STORED or role == "labels"
        self.arrays = [part.columns.pop(name) for part in parts]
        self._read: list[dict[str, Any]] = [{} for _ in parts]
        #: What `convert` has taken off the numbers.
        self.unit: str | None = None

    def examine(self) -> Evidence:
        """Try the untyped fields as each kind."""
        evidence = Evidence()
        for place, part in enumerate(self._parts):
            array = self.arrays[place]
            if self.name not in part.untyped:
                self.arrays[place] = array = self._plain(array)
                # Writers give any type to a column in which they have seen no value.
                if array.null_count < len(array):
                    evidence.stored.setdefault(array.type, part.file)
            elif self._wanted in (None, "number"):
                marks = part.marks_of(self.name)
                evidence += examine_fields(array, marks, self._read[place])
                evidence += Evidence(examples=self._examples(array, marks, part.is_first))
            else:
                evidence.counts["present"] += len(array) - array.null_count
        return evidence

    def _plain(self, array: Any) -> Any:
        array = array if self._coded and is_coded_text(array.type) else plain(array)
        if self._role == "labels" and kind_of(array.type) == "text":
            # A blank label is missing, as it is in a text file.
            return pc.if_else(pc.equal(pc.utf8_trim(array, " \t"), ""), None, array)
        return array

    def _examples(self, texts: Any, marks: Marks, is_first: bool) -> dict[str, str]:
        """Find the values of which `notes` will warn, if the column turns out to be numbers."""
        sought = {"doubtful": (texts, _OPEN_POINT)} if marks.doubtful else {}
        if self._wanted is None and (is_first or self._role != "feature"):
            some = texts[:_SAMPLED] if self._role == "feature" else texts
            sought["code"] = some.unique() if self._role == "labels" else some, _CODES[self._role]
        found = {key: some.filter(matching(some, form)) for key, (some, form) in sought.items()}
        examples = {key: shown(values[0].as_py()) for key, values in found.items() if len(values)}
        if "doubtful" in examples:
            point = "a decimal point" if marks.trust_points else "a point between thousands"
            examples["doubtful"] += f", which was read with {point}"
        return examples

    def convert(self, evidence: Evidence) -> Contents:
        """Read all as the kind that the evidence shows."""
        kind = self.kind(evidence)
        self.unit = evidence.unit if kind == "number" else None
        for place, part in enumerate(self._parts):
            self.arrays[place] = self._as(kind, self.arrays[place], part, self._read[place])
        self._read.clear()
        return reduce(Contents.join, map(Contents.of, self.arrays), Contents())

    def finish(self, contents: Contents) -> Any:
        """Join the parts, in the type that holds the `contents` of all ranks."""
        common = common_type(contents, self._exact)
        chunks = [c for array in self.arrays for c in converted(array, common, self._exact).chunks]
        self.arrays.clear()
        return pa.chunked_array(chunks, common)

    def notes(self, evidence: Evidence) -> Iterator[str]:
        """Warn of a column that was probably meant otherwise than it is read."""
        counts, kind = evidence.counts, self.kind(evidence)
        start = f"Column {self.name!r} was read as"
        if kind == "number" and not self._lenient:
            if code := evidence.examples.get("code"):
                yield (
                    f"{start} numbers, so the label {code} is not predicted as it is "
                    "written. To keep it so, give the column to --category."
                    if self._role == "labels"
                    else f"{start} numbers, but some have leading zeros, such as {code}. If "
                    "they are codes, give --category (types=)."
                )
            if value := evidence.examples.get("doubtful"):
                yield (
                    f"Column {self.name!r} has {value}, but other columns leave that in doubt. To "
                    "settle it, give --decimal (decimal=)."
                )
        elif kind == "text" and self._wanted is None:
            if 2 * counts["amount"] > counts["present"]:
                units = " and ".join(map(repr, evidence.units))
                yield (
                    f"{start} text, because its numbers have different units, such as {units}. "
                    "Give them all one."
                )
            elif 2 * counts["short year"] > counts["present"] and not counts["clock"]:
                yield (
                    f"{start} text, because its dates have no century. Write years with four "
                    "digits."
                )

    def kind(self, evidence: Evidence) -> str:
        """Decide what the column is, in the words of `kind_of`."""
        stored = {kind_of(kind): file for kind, file in evidence.stored.items()}
        present = evidence.counts["present"]
        if self._wanted == AS_STORED:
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
        own = kind_of(array.type)
        if own == kind:
            return array
        is_spelled = kind == "text" and (own in READERS or pa.types.is_time(array.type))
        is_readable = is_spelled or (own == "text" and kind in READERS)
        if (own, kind) == ("boolean", "number"):
            return array.cast(pa.int8())
        if array.null_count == len(array) or (self._lenient and not is_readable):
            return pa.chunked_array([pa.nulls(len(array), _EMPTY.get(kind, pa.null()))])
        if is_spelled:
            return array.cast(pa.string())
        if not is_readable:
            raise ValueError(f"{part.file}: column {self.name!r} has the type {own}, not {kind}.")

        array, marks = plain(array), part.marks_of(self.name)
        if kind == "number" and "plain" not in read:
            read["plain"] = plain_numbers(array, marks)
        needs_unit = self.unit is not None and not is_currency(self.unit)
        if kind == "number" and read.get("plain") is not None and not needs_unit:
            return read["plain"]
        texts = trimmed(array)
        values = read[kind] if kind in read else READERS[kind](texts, marks)[0]
        if kind == "number" and (needs_unit or values.null_count > texts.null_count):
            values = self._amounts(texts, marks)
        if values.null_count > texts.null_count and not self._lenient:
            row = pc.index(pc.and_(pc.is_null(values), pc.is_valid(texts)), True).as_py()
            value = texts[row].as_py()
            hint = "" if self._wanted else " If the column is text, give --category (types=)."
            raise ValueError(
                f"{part.locate(row)}: {shown(value)} in column {self.name!r} "
                f"{self._explain(value, kind, marks)}.{hint}"
            )
        return values if isinstance(values, pa.ChunkedArray) else pa.chunked_array([values])

    def _amounts(self, texts: Any, marks: Marks) -> Any:
        """Read numbers in all their spellings. One whose unit is not the column's is null."""
        numbers, units = split_amounts(texts)
        bare_fits = self.unit is None or is_currency(self.unit)
        fits = pc.fill_null(pc.equal(units, self.unit or ""), bare_fits)
        values = read_numbers(pc.if_else(fits, numbers, None), marks)[0]
        if self.unit == "%":
            values = pc.divide(values.cast(pa.float64(), safe=False), 100)
        if self._wanted:
            booleans = read_booleans(texts, marks)[0].cast(pa.int8())
            values = pc.coalesce(values, booleans.cast(values.type))
        return values

    def _explain(self, value: str, kind: str, marks: Marks) -> str:
        if kind != "number":
            return explain(value, kind, marks)
        numbers, units = split_amounts(pa.array([value]))
        unit = units[0].as_py()
        if read_numbers(numbers, marks)[0].null_count:
            return explain(numbers[0].as_py(), kind, marks)
        if unit is None:
            return f"lacks the unit of the others, {self.unit!r}"
        return f"has the unit {unit!r}, which not all of the others have"


def examine_fields(
    array: Any, marks: Marks, read: dict[str, Any], repeats: NDArray[Any] | None = None
) -> Evidence:
    """Count the fields that resemble each kind, and keep in `read` what was read on the way.

    With `repeats`, each field stands for so many rows.
    """

    def n_rows(mask: Any) -> int:
        return count(mask) if repeats is None else int(repeats[np.asarray(mask)].sum())

    counts = Counter(filled=n_rows(pc.is_valid(array)))
    evidence = Evidence(counts=counts)
    read["plain"] = numbers = plain_numbers(array, marks)
    if numbers is not None:
        counts["present"] = counts["number"] = n_rows(pc.is_valid(numbers))
        return evidence
    texts = trimmed(array)
    counts["present"] = n_rows(pc.is_valid(texts))
    if are_words(texts):
        return evidence
    for kind, reader in READERS.items():
        values, resembling = reader(texts, marks)
        counts[kind] = n_rows(resembling)
        if kind == "number":
            resembles_number = resembling
        if counts[kind]:
            read[kind] = values
        if counts[kind] == counts["present"]:
            return evidence
    is_other = pc.and_not(numerals(texts), resembles_number)
    others = texts.filter(is_other)
    if not len(others):
        return evidence
    repeats = None if repeats is None else repeats[np.asarray(is_other)]
    amounts, units = split_amounts(others)
    if amounts is not others:
        is_number = read_numbers(amounts, marks)[1]
        counts["amount"] = n_rows(pc.and_(is_number, pc.is_valid(units)))
        counts["number"] += n_rows(is_number) - counts["amount"]
        evidence.units = units.filter(is_number).drop_null().unique()[:2].tolist()
    counts["short year"] = n_rows(with_short_years(others))
    counts["clock"] = n_rows(dotted_clocks(others))
    return evidence
