"""Leave out the row of totals that ends a spreadsheet, where its sums prove it to be one."""

from __future__ import annotations

import math
import re
from collections import Counter
from itertools import chain
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from ...distributed import Communicator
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


def without_totals(parts: list[Part], comm: Communicator, notes: list[str | None]) -> list[Part]:
    """Check the last row of each file against the rows above it, on all ranks. Collective."""
    mine = [(comm.rank, i, p.opens_file, p.n_rows, _last_row(p)) for i, p in enumerate(parts)]
    files: list[list[Any]] = []
    for rank, place, opens_file, n_rows, last_row in chain.from_iterable(comm.collect(mine)):
        if opens_file:
            files.append([])
        if n_rows:
            files[-1].append((rank, place, last_row))

    parts = list(parts)
    for pieces in filter(None, files):
        owner, last, totals = pieces[-1]
        if totals is None:
            continue
        above = [
            parts[place].head(parts[place].n_rows - ((rank, place) == (owner, last)))
            for rank, place, _ in pieces
            if rank == comm.rank
        ]
        matches = _matches(totals, above, comm)
        if comm.rank != owner:
            continue
        # Below a label some columns may hold means. Without one, only the sums speak.
        labelled = bool(parts[last].last_label)
        proven = any(matches) if labelled else all(matches) and len(matches) > 1
        if proven or labelled:
            notes.append(
                f"{parts[last].locate(parts[last].n_rows - 1)}: the last row "
                + (
                    "holds the totals of those above it, and was left out."
                    if proven
                    else "looks like a row of totals, but does not hold the sums of those above "
                    "it, so it was read as data. If it is one, delete it."
                )
            )
        if proven:
            parts[last] = above[-1]
    return parts


def _last_row(part: Part) -> dict[str, float] | None:
    """The numbers other than zero in the last row, if it may be totals."""
    if part.last_label is None:
        return None
    found = {
        name: _numbers(part.columns[name][-1:], part.marks_of(name))[0].as_py()
        for name in part.untyped
    }
    return {name: value for name, value in sorted(found.items()) if value}


def _matches(totals: dict[str, float], above: list[Part], comm: Communicator) -> list[bool]:
    """Tell for each total whether it is the sum of two or more numbers. Collective."""
    shares = []
    for part in above:
        for name in totals:
            numbers = _numbers(part.columns[name], part.marks_of(name))
            shares.append((name, pc.sum(numbers).as_py() or 0, count(pc.not_equal(numbers, 0))))
    sums = dict.fromkeys(totals, 0.0)
    n_terms: Counter[str] = Counter()
    for name, total, n in chain.from_iterable(comm.collect(shares)):
        sums[name] += total
        n_terms[name] += n
    return [
        n_terms[name] > 1 and math.isclose(sums[name], total, rel_tol=_TOLERANCE)
        for name, total in totals.items()
    ]


def _numbers(texts: Any, marks: Marks) -> Any:
    numbers = plain_numbers(texts, marks)
    if numbers is None:
        numbers = read_numbers(split_amounts(without_missing(texts))[0], marks)[0]
    return numbers.cast(pa.float64(), safe=False)
