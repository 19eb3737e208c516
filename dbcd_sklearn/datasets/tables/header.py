"""Tell the header of a text file from the titles above it and the rows below."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

from .amounts import AMOUNT
from .dates import FORMS
from .names import AS_SEEN, fold, folded
from .numbers import MISSING

_NUMBER = re.compile(r"[-+]?[\d.,]*\d[\d.,]*([eE][-+]?\d+)?$")
_VALUES = [_NUMBER, *map(re.compile, (AMOUNT, *FORMS))]
_YEAR = re.compile(r"(19|20)\d\d")
_UNIT = re.compile(r"[^\d#].{0,15}")
#: What a row of units may hold above a column of text.
_NO_UNIT = re.compile(r"-*|\[.*\]|\(.*\)")


def _is_value(field: str) -> bool:
    seen = field if field.isascii() else fold(field, AS_SEEN)
    return any(form.match(seen) for form in _VALUES)


def reach(row: list[str]) -> int:
    """Count the fields up to the last that holds anything."""
    return next(n for n in range(len(row), 0, -1) if row[n - 1])


class Top:
    """The first records of a file that hold anything, and which of them is the header."""

    def __init__(self, rows: list[list[str]], wanted: Sequence[str], is_first: bool) -> None:
        """If `is_first`, the first record is known to be the header, or to stand for it."""
        self._rows, self._wanted, self._keys = rows, set(wanted), set(map(folded, wanted))
        # Of lengths that are equally common, the later wins, since titles come first.
        self._width = Counter(map(len, reversed(rows))).most_common(1)[0][0]
        usual = [row for row in rows if len(row) == self._width]
        self._reach = max(map(reach, usual))
        columns = zip(*usual[len(usual) // 2 :][-20:], strict=True)
        present = ([field for field in each if field.lower() not in MISSING] for each in columns)
        #: Whether each column holds numbers or dates.
        self._numeric = [2 * sum(map(_is_value, each)) >= max(len(each), 1) for each in present]

        # The header is no lower than the first full row with a number or a date.
        last = next((n for n, row in enumerate(rows) if self._is_data(row)), len(rows) - 1)
        self.place = 0 if is_first else max(range(last + 1), key=self._merit)
        self.names, self.below = rows[self.place], rows[self.place + 1 :]
        #: R writes each row's name before its fields, and none above these in the header.
        longer = [row for row in self.below if len(row) == len(self.names) + 1]
        self.has_row_names = (
            len({row[0] for row in longer}) == len(self.below)
            and any(row[-1] for row in longer)
            and reach(self.names) == max(len(self.names), 2)
        )
        self.names = [""] * self.has_row_names + self.names

    def _is_full(self, row: list[str]) -> bool:
        """A title leaves most fields empty, whereas a header may lack the first name."""
        n_filled = sum(map(bool, row))
        return 2 * n_filled > self._reach or (not row[0] and n_filled == self._reach - 1)

    def _has_names(self, row: list[str]) -> bool:
        """Tell whether a record has a word above numbers or dates."""
        numeric = self._numeric[len(row) == self._width - 1 > 1 :]
        above = (field for field, is_numeric in zip(row, numeric, strict=False) if is_numeric)
        return any(field.lower() not in MISSING and not _is_value(field) for field in above)

    def _is_data(self, row: list[str]) -> bool:
        return self._is_full(row) and not self._has_names(row) and any(map(_is_value, row))

    def _merit(self, place: int) -> tuple[int, ...]:
        row = self._rows[place]
        n_named, has_names = len(self._keys.intersection(map(folded, row))), self._has_names(row)
        is_full = self._is_full(row) and len(row) >= self._width - 1
        is_wordy = has_names or not any(map(_NUMBER.match, row))
        # A row of labels may share names with the header, or differ from it only in case.
        details = (len(self._wanted.intersection(row)), sum(map(bool, row))) if has_names else ()
        return n_named > 0, is_full and is_wordy, has_names, n_named, *details

    def score(self) -> tuple[int, ...]:
        """Say how well this way of splitting the text makes a table."""
        width, rows = reach(self.names), [self.names, *self.below]
        n_fit = sum(reach(r) <= width <= len(r) or len(r) == len(self.names) for r in rows)
        is_named = not self._keys.isdisjoint(map(folded, self.names))
        # Decimal commas split 1,5;2,5 into equal rows too, but leave the true separator in a field.
        is_clean = not any(mark in name for name in self.names for mark in ";\t|")
        is_split = min(width, self._width) > 1
        is_table = is_split and 2 * n_fit >= len(rows)
        return is_named, is_table, is_split, n_fit == len(rows), is_clean, n_fit * is_split, width

    def skips_a_row(self) -> bool:
        """Tell whether a record above the header has as many fields."""
        return any(
            sum(map(bool, r)) >= sum(map(bool, self.names)) for r in self._rows[: self.place]
        )

    def may_be_data(self) -> bool:
        """Tell whether the header looks like the rows below it."""
        if self._has_names(self.names):
            return self.skips_a_row() and not self._keys
        numbers = list(filter(_NUMBER.match, self.names))
        # pandas numbers columns from 0, and a wide table may have one for each year.
        are_years = all(map(_YEAR.fullmatch, numbers)) and numbers == sorted(set(numbers))
        if numbers[1:] and (are_years or numbers == list(map(str, range(len(numbers))))):
            return False
        named = [(place, n) for place, n in enumerate(self.names) if folded(n) in self._keys]
        rows = [row for row in self.below if row != self.names]
        return bool(numbers) or any(row[p : p + 1] == [n] for p, n in named for row in rows)

    def is_blank_separated(self) -> bool:
        """Tell whether a lone column is several, by the names asked for or the numbers below."""
        names, *rows = (row[0].split() for row in (self.names, *self.below))
        if len(self.names) > 1 or len(names) < 2 or folded(self.names[0]) in self._keys:
            return False
        is_even = all(0 <= len(row) - len(names) <= 1 for row in rows)
        return bool(self._keys) or (is_even and any(_NUMBER.match(row[-1]) for row in rows))

    def has_units(self) -> bool:
        """Tell whether the first row has only words above numbers, and nothing above text."""
        if len(self.below) < 3 or not self._has_names(first := self.below[0]):
            return False
        for place, (field, numeric) in enumerate(zip(first, self._numeric, strict=False)):
            is_unit = numeric and _UNIT.fullmatch(field) and not _is_value(field)
            column = [row[place] for row in self.below[1:] if row[place:]] if is_unit else []
            known = [value for value in column if value.lower() not in MISSING]
            is_unit = field not in column and 2 * sum(map(_is_value, known)) > len(known)
            if not (is_unit or field.lower() in MISSING or _NO_UNIT.fullmatch(field)):
                return False
        return True
