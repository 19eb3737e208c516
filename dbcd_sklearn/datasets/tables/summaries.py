"""Find the rows of sums and averages that start or end a spreadsheet, whatever their labels."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from .amounts import split_amounts
from .layout import Layout
from .numbers import cast_all, plain_spelling, without_missing
from .records import Records, fields_of

#: So many rows at either end may be summaries: one of sums and one of averages.
N_SUMMARIES = 2
_TOTAL = re.compile(r"(?i)((grand )?total(s|e| général)?|sum|summe|gesamt|合计|合計)\b:?")
_AVERAGE = re.compile(r"(?i)(average|avg|mean|mittelwert|durchschnitt|moyenne|平均):?")
_NUMERAL = re.compile(r"[^a-z]*\d")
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
    columns = [c[-_NEIGHBOURS:][::-1] if at_end else c[:_NEIGHBOURS] for c in columns]
    labels = (_label(columns, row) for row in range(N_SUMMARIES))
    if any(_TOTAL.match(label) or _AVERAGE.fullmatch(label) for label in labels):
        return True
    columns = [c for c in columns if any(_NUMERAL.match(f or "") for f in c[:N_SUMMARIES].tolist())]
    for mark in _marks(records, layout) if columns else ():
        numbers = np.nan_to_num(_numbers(columns, mark))
        ends, rest = np.abs(numbers[:N_SUMMARIES]).max(axis=0), numbers[N_SUMMARIES:]
        if np.any((ends > np.linalg.norm(rest, axis=0)) & (np.count_nonzero(rest, axis=0) > 1)):
            return True
    return False


class _Row(NamedTuple):
    line: int
    label: str
    numbers: NDArray[np.float64]


def data_lines(
    read: Callable[[], Iterator[Records]],
    layout: Layout,
    where: Callable[[int], str],
    notes: list[str],
    keep_totals: bool,
) -> range:
    """Give the lines from the first row of data to the last, in a file that `read` goes through."""
    ends: list[_Row] = []
    for mark in _marks(first, layout) if (first := next(read(), None)) else ():
        ends, moments, n = [], 0, N_SUMMARIES + 1
        for records in filter(lambda each: each.n_filled, read()):
            columns, lines = _columns(records, layout), records.lines[~records.empty]
            moments += _moments(numbers := _numbers(columns, mark))
            outer = [*range(len(lines))[:n], *range(n, len(lines))[-n:]]
            ends += (_Row(int(lines[k]), _label(columns, k), numbers[k]) for k in outer)
            del ends[n:-n]
        for k, row in enumerate(ends):
            # A word that other rows have too is a name, and no label.
            is_word = _TOTAL.match(row.label) or _AVERAGE.fullmatch(row.label)
            if is_word and sum(each.text.count(row.label.encode()) for each in read()) > 1:
                ends[k] = row._replace(label="a name")
        for n_first, n_last in sorted(product(range(n), repeat=2), key=sum, reverse=True):
            rows = ends[:n_first] + ends[len(ends) - n_last :]
            if (
                not keep_totals
                and 0 < n_first + n_last < len(ends) - 1
                and _are_summaries(rows, moments)
            ):
                notes += (
                    f"{where(row.line)}: the row holds the totals or averages of the others, and "
                    f"was left out. If it is data, give {_FLAG}."
                    for row in rows
                )
                return range(
                    ends[n_first - 1].line + 1 if n_first else 0, ends[-n_last - 1].line + 1
                )
    for line, label, _ in (ends[0], ends[-1]) if ends[1:] and not keep_totals else ():
        if _TOTAL.fullmatch(label):
            raise ValueError(
                f"{where(line)}: the row is labelled {label!r}, but does not hold the sums of the "
                f"others. Delete it, or if it is data, give {_FLAG}."
            )
    return range(ends[-1].line + 1 if ends else 0)


def _are_summaries(rows: list[_Row], moments: Any) -> bool:
    """Tell whether these rows hold sums or averages of all others, beyond chance."""
    n_values, n_terms, sums, squares = moments - _moments(np.array([row.numbers for row in rows]))
    means, is_proven = sums / np.maximum(n_values, 1), False
    for _, label, values in rows:
        is_sum = (np.abs(values - sums) < _TOLERANCE * np.abs(values)) & (n_terms > 1)
        # An average may be rounded to the digits that it shows.
        digits = np.sum([np.abs(np.round(values, k) - values) > 0 for k in range(6)], axis=0)
        is_mean = np.abs(values - means) <= 0.5001 * 10.0**-digits + _TOLERANCE * np.abs(means)
        n_others = np.count_nonzero(np.nan_to_num(values)[~is_sum & ~is_mean])
        # An ordinary row seldom outweighs all others, and seldom matches in many digits.
        is_exact = np.abs(values - sums) < 1e-9 * np.abs(values)
        telling = is_sum & ((values**2 > squares) | (digits[is_exact].sum() > 2))
        n_telling = n_terms[telling & (n_terms > 2)].sum()
        is_sure = n_telling >= _MIN_TERMS and is_sum.sum() > n_others
        is_sure |= np.any(telling & is_exact & (n_terms >= 2 * _MIN_TERMS))
        is_bare = label.lower() in ("", "all") and (n_telling or telling.sum() > 1) and not n_others
        if is_sure or is_bare or (is_sum.any() and _TOTAL.match(label)):
            is_proven = True
        elif is_mean.sum() > np.count_nonzero(~np.isnan(values) & ~is_mean):
            is_proven |= bool(_AVERAGE.fullmatch(label))
        else:
            return False
    return is_proven


def _moments(numbers: NDArray[np.float64]) -> Any:
    """Count each column's values and those other than 0, and add up them and their squares."""
    terms = np.nan_to_num(numbers)
    return np.array(
        [each.sum(axis=0) for each in (~np.isnan(numbers), terms != 0, terms, terms**2)]
    )


def _label(columns: list[Any], row: int) -> str:
    """Give a row's first filled field if that is a word for a summary, or else its first field."""
    first = next(filter(None, (column[row].as_py() for column in columns)), "")
    is_word = _TOTAL.match(first) or _AVERAGE.fullmatch(first)
    return str(first if is_word or columns[0][row].is_valid else "")


def _marks(records: Records, layout: Layout) -> str:
    """Give the decimal marks to try. The sums come out right with the true one."""
    has_commas = layout.separator != "," or b'"' in records.text
    return ".," if has_commas else "."


def _columns(records: Records, layout: Layout) -> list[Any]:
    places = {place: place for place in range(len(layout.names))}
    return list(fields_of(records, layout, places, ~records.empty).values())


def _numbers(columns: list[Any], mark: str) -> NDArray[np.float64]:
    """Give the columns as a matrix, with NaN for a field that is no number."""
    texts = pa.concat_arrays(columns)
    numbers = cast_all(texts, pa.float64()) if mark == "." else None
    if numbers is None:
        coded = texts.dictionary_encode()
        values = plain_spelling(split_amounts(without_missing(coded.dictionary))[0], mark)
        numbers = values.cast(pa.float64()).take(coded.indices)
    matrix = np.asarray(numbers.to_numpy(zero_copy_only=False)).reshape(len(columns), -1).T
    # Larger numbers would overflow when squared.
    return np.where(np.abs(matrix) < 1e100, matrix, np.nan)
