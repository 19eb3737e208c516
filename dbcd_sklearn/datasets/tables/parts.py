"""What the readers of both formats hand on."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .values import Marks


class Part(NamedTuple):
    """A batch of rows from one file."""

    n_rows: int
    #: Arrow's arrays, by the names that the user asked for.
    columns: dict[str, Any]
    #: The columns that are text only because the file has no types.
    untyped: frozenset[str]
    #: How the numbers and dates of a text file's columns are written.
    marks: dict[str, Marks]
    file: str
    #: Names the file and the line or row of one of these rows.
    locate: Callable[[int], str]
    #: Whether these are the first rows that this rank reads of the file.
    is_first: bool = True
    #: What marks the last row as perhaps one of totals; see `totals.label_of_last`.
    last_label: str | None = None
    #: Marks the records that were nothing but separators, if such are kept.
    empty: NDArray[np.bool_] | None = None

    def marks_of(self, name: str) -> Marks:
        return self.marks.get(name, Marks())

    @property
    def n_filled(self) -> int:
        """The number of rows that are not empty records."""
        return self.n_rows - (0 if self.empty is None else int(self.empty.sum()))

    @property
    def n_unpadded(self) -> int:
        """The number of rows up to the last that is not an empty record."""
        if self.empty is None:
            return self.n_rows
        return 0 if self.empty.all() else self.n_rows - int(self.empty[::-1].argmin())

    def head(self, n_rows: int) -> Part:
        """Keep the first rows."""
        columns = {name: column[:n_rows] for name, column in self.columns.items()}
        empty = None if self.empty is None else self.empty[:n_rows]
        return self._replace(n_rows=n_rows, columns=columns, empty=empty)
