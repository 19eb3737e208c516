"""Find the rows of sums and averages that start or end a spreadsheet, whatever their labels."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from itertools import product
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from .amounts import split_amounts
from .layout import Layout
from .numbers import cast_all, matching, plain_spelling, without_missing
from .records import Records, fields_of

#: So many rows at either end may be summaries: one of sums and one of averages.
N_SUMMARIES = 2
_TOTAL = re.compile(r"(?i)((grand )?total(s|e| général)?|sum|summe|gesamt|合计|合計)\b:?")
_AVERAGE = re.compile(r"(?i)(average|avg|mean|mittelwert|durchschnitt|moyenne|平均):?")
#: A spreadsheet adds up more digits than it shows.
_TOLERANCE = 1e-3
#: Sums without a label that says so need this many terms, since 3 may follow 1 and 2 by chance.
_MIN_TERMS = 5
#: The rows beside an end that show whether it stands out.
_NEIGHBOURS = 1000
_FLAG = "--keep-totals (keep_totals=)"


def may_be_summaries(records: Records, layout: Layout, at_end: bool) -> bool:
    """Tell cheaply whether the whole file should be checked for the first or last of these rows."""
    if records.n_filled <= 4 * N_SUMMARIES:
        return True
    columns = _columns(records, layout)
    near = slice(-_NEIGHBOURS, None) if at_end else slice(_NEIGHBOURS)
    columns = [column[near][:: -1 if at_end else 1] for column in columns]
    labels = [_label([column[row].as_py() for column in columns]) for row in range(N_SUMMARIES)]
    if any(_TOTAL.fullmatch(label) or _AVERAGE.fullmatch(label) for label in labels):
        return True
    columns = [c for c in columns if matching(c[:N_SUMMARIES], r"^[^a-z]*\d").true_count]
    for mark in _marks(records, layout) if columns else ():
        numbers = np.nan_to_num(_numbers(columns, mark))
        ends, rest = np.abs(numbers[:N_SUMMARIES]).max(axis=0), numbers[N_SUMMARIES:]
        has_both_signs = (rest.min(axis=0) < 0) & (rest.max(axis=0) > 0)
        least = np.where(has_both_signs, np.abs(rest).max(axis=0), np.abs(rest).sum(axis=0))
        if np.any((ends > (1 - _TOLERANCE) * least) & (np.count_nonzero(rest, axis=0) > 1)):
            return True
    return False


def data_lines(
    read: Callable[[], Iterator[Records]],
    layout: Layout,
    where: Callable[[int], str],
    notes: list[str],
    keep_totals: bool,
) -> range:
    """Give the lines from the first row of data to the last, in a file that `read` goes through."""
    first = next(read(), None)
    ends = _Ends([], layout, ".")
    for mark in _marks(first, layout) if first else ():
        ends = _Ends(read(), layout, mark)
        n_rows = len(ends.lines)
        counts = product(range(N_SUMMARIES + 1), repeat=2) if not keep_totals else ()
        for n_first, n_last in sorted(counts, key=sum, reverse=True):
            rows = [*range(n_first), *range(n_rows - n_last, n_rows)]
            if 0 < len(rows) <= n_rows - 2 and ends.are_summaries(rows):
                notes += (
                    f"{where(ends.lines[row])}: the row holds the totals or averages of the "
                    f"others, and was left out. If it is data, give {_FLAG}."
                    for row in rows
                )
                start = ends.lines[n_first - 1] + 1 if n_first else 0
                return range(start, ends.lines[n_rows - n_last - 1] + 1)
    for row in {0, len(ends.lines) - 1} if len(ends.lines) > 1 and not keep_totals else ():
        label = ends.labels[row]
        # A word that other rows have too is a name.
        if _TOTAL.fullmatch(label) and sum(r.text.count(label.encode()) for r in read()) == 1:
            raise ValueError(
                f"{where(ends.lines[row])}: the row is labelled {label!r}, but does not hold the "
                f"sums of the others. Delete it, or if it is data, give {_FLAG}."
            )
    return range(ends.lines[-1] + 1 if ends.lines else 0)


class _Ends:
    """The filled rows at both ends of a file, and what the numbers between them add up to."""

    def __init__(self, blocks: Any, layout: Layout, mark: str) -> None:
        self.lines: list[int] = []
        self.labels: list[str] = []
        self._numbers = np.empty((0, len(layout.names)))
        self._middle = _statistics(self._numbers)
        n = N_SUMMARIES + 1
        for records in filter(lambda each: each.n_filled, blocks):
            columns, lines = _columns(records, layout), records.lines[~records.empty]
            numbers = _numbers(columns, mark)
            outer = [*range(len(lines))[:n], *range(n, len(lines))[-n:]]
            self._add(numbers[n:-n])
            self._numbers = np.vstack([self._numbers, numbers[outer]])
            self.lines += lines[outer].tolist()
            self.labels += map(_label, zip(*(c.take(outer).tolist() for c in columns), strict=True))
            self._add(self._numbers[n:-n])
            self._numbers = np.delete(self._numbers, slice(n, -n), axis=0)
            del self.lines[n:-n], self.labels[n:-n]

    def _add(self, numbers: NDArray[Any]) -> None:
        self._middle = _statistics(numbers, self._middle)

    def are_summaries(self, rows: list[int]) -> bool:
        """Tell whether these rows hold sums or averages of all others, beyond chance."""
        data = np.delete(self._numbers, rows, axis=0)
        sums, n_values, n_terms, largest = _statistics(data, self._middle)
        means, is_proven = sums / np.maximum(n_values, 1), False
        for row in rows:
            values, label = self._numbers[row], self.labels[row]
            is_sum = (
                np.isclose(values, sums, rtol=_TOLERANCE, atol=0) & (n_terms > 1) & (values != 0)
            )
            # An average may be rounded to the digits that it shows.
            digits = np.argmax(
                [np.round(values, k) == values for k in range(7)] + [values == values], axis=0
            )
            is_mean = np.abs(values - means) <= 0.5001 * 10.0**-digits + _TOLERANCE * np.abs(means)
            n_others = np.count_nonzero(np.nan_to_num(values)[~is_sum & ~is_mean])
            # An ordinary row is seldom beyond all others, and seldom matches in two fractions.
            is_fraction = is_sum & (digits > 0)
            telling = is_sum & (
                (np.abs(values) > largest) | (is_fraction & (is_fraction.sum() > 1))
            )
            is_sure = (
                n_terms[telling & (n_terms > 2)].sum() >= _MIN_TERMS and is_sum.sum() > n_others
            )
            is_bare = not label and telling.sum() > 1 and not n_others
            if is_sure or is_bare or (is_sum.any() and _TOTAL.match(label)):
                is_proven = True
            elif is_mean.sum() > np.count_nonzero(~np.isnan(values) & ~is_mean):
                is_proven |= bool(_AVERAGE.fullmatch(label))
            else:
                return False
        return is_proven


def _statistics(numbers: NDArray[Any], before: Any = (0, 0, 0, 0)) -> tuple[Any, ...]:
    """Give each column's sum, its numbers of values and of terms other than 0, and its largest."""
    terms = np.nan_to_num(numbers)
    return (
        before[0] + terms.sum(axis=0),
        before[1] + np.isfinite(numbers).sum(axis=0),
        before[2] + np.count_nonzero(terms, axis=0),
        np.maximum(before[3], np.abs(terms).max(axis=0, initial=0)),
    )


def _label(fields: Any) -> str:
    """Give a row's first filled field if that is a word for a summary, or else its first field."""
    first = next(filter(None, fields), "")
    return str(first if _TOTAL.match(first) or _AVERAGE.fullmatch(first) else fields[0] or "")


def _marks(records: Records, layout: Layout) -> str:
    """Give the decimal marks to try. The sums come out right with the true one."""
    has_commas = layout.separator != "," or b'"' in records.text
    return ".," if has_commas else "."


def _columns(records: Records, layout: Layout) -> list[Any]:
    return fields_of(records, layout, range(len(layout.names)), ~records.empty)


def _numbers(columns: list[Any], mark: str) -> NDArray[np.float64]:
    """Give the columns as a matrix, with NaN for a field that is no number."""
    texts = pa.concat_arrays(columns)
    numbers = cast_all(texts, pa.float64()) if mark == "." else None
    if numbers is None:
        coded = texts.dictionary_encode()
        values = plain_spelling(split_amounts(without_missing(coded.dictionary))[0], mark)
        numbers = values.cast(pa.float64()).take(coded.indices)
    matrix = np.asarray(numbers.to_numpy(zero_copy_only=False)).reshape(len(columns), -1).T
    return np.where(np.isfinite(matrix), matrix, np.nan)
