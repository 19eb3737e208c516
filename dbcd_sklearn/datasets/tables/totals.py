"""Leave out the row of totals that ends a spreadsheet, where its sums prove it to be one."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from .amounts import split_amounts
from .parts import Part
from .values import Marks, count, plain_numbers, read_numbers, without_missing

_LABEL = re.compile(
    r'(?i)[,;\t|]*"?((?:grand )?total(?:s|e| général)?|sum|summe|gesamt|合计|合計):?"?[,;\t|]'
)
#: A spreadsheet adds up more digits than it shows.
_TOLERANCE = 1e-3


def label_of_last(records: bytes, separator: str) -> str | None:
    """Give the last record's word for a total, "" if it starts with an empty field, or None."""
    start = records.rfind(b"\n", 0, -1) + 1
    line = records[start:].decode()
    # A word that other rows have too is a name.
    if (found := _LABEL.match(line)) and records.find(found[1].encode(), 0, start) < 0:
        return found[1]
    return "" if line.startswith(separator) else None


def is_totals(last: Part, whole_file: Iterable[Part], notes: list[str]) -> bool:
    """Check the last row of a file against those above it. Add what the user should know."""
    if last.last_label is None:
        return False
    row = {n: _numbers(last.columns[n][-1:], last.marks_of(n))[0].as_py() for n in last.untyped}
    totals = {name: value for name, value in row.items() if value}
    # Below a label some columns may hold means. Without one, only the sums speak.
    if not last.last_label:
        proven = len(totals) > 1 and all(_matches(totals, whole_file))
    else:
        proven = bool(totals) and any(_matches(totals, whole_file))
    if proven or last.last_label:
        notes.append(
            f"{last.locate(last.n_rows - 1)}: the last row "
            + (
                "holds the totals of those above it, and was left out."
                if proven
                else "looks like a row of totals, but does not hold the sums of those above "
                "it, so it was read as data. If it is one, delete it."
            )
        )
    return proven


def _matches(totals: dict[str, float], whole_file: Iterable[Part]) -> list[bool]:
    """Tell for each total whether it is the sum of two or more numbers above it."""
    sums = {name: -total for name, total in totals.items()}
    n_terms = dict.fromkeys(totals, -1)
    for part in whole_file:
        for name in totals:
            numbers = _numbers(part.columns[name], part.marks_of(name))
            sums[name] += pc.sum(numbers).as_py() or 0
            n_terms[name] += count(pc.not_equal(numbers, 0))
    return [
        n_terms[name] > 1 and math.isclose(sums[name], total, rel_tol=_TOLERANCE)
        for name, total in totals.items()
    ]


def _numbers(texts: Any, marks: Marks) -> Any:
    numbers = plain_numbers(texts, marks)
    if numbers is None:
        numbers = read_numbers(split_amounts(without_missing(texts))[0], marks)[0]
    return numbers.cast(pa.float64(), safe=False)
