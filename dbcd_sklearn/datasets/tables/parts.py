"""What the readers of both formats hand on."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from .values import Marks


class Part(NamedTuple):
    """The rows that this rank has read from one file."""

    n_rows: int
    #: Arrow's arrays, by the names that the user asked for.
    columns: dict[str, Any]
    #: The columns that are text only because the file has no types.
    untyped: frozenset[str]
    marks: Marks
    file: str
    #: Names the file and the line or row of one of these rows.
    locate: Callable[[int], str]
    #: Whether no other part holds earlier rows of a text file.
    opens_file: bool = True
    #: What marks the last row as perhaps one of totals; see `totals.label_of_last`.
    last_label: str | None = None


#: Is told of each batch of rows that has been read.
Progress = Callable[[int], None]
