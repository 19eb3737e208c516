"""The formats of `dbcd predict`. Each rank renders its batches, and one writes them all.

What `render` returns can be pickled, and `write` gets at least one such batch.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, BinaryIO

from numpy.typing import NDArray

#: Whatever would end a line inside a label is written as its escape, such as `\n`.
_ESCAPES = {ord(end): ascii(end)[1:-1] for end in "\n\r\v\f\x1c\x1d\x1e\x85\u2028\u2029"}


class TextFormat:
    """One line for each row, with blanks between its numbers."""

    def render(self, results: NDArray[Any], kept: dict[str, Any]) -> bytes:
        """Spell numbers in the fewest digits that read back exactly, whole ones as integers."""
        part = results.tolist()
        rows: Iterable[str]
        rows = map(str, part) if results.ndim == 1 else (" ".join(map(str, row)) for row in part)
        if results.dtype.kind in "OU":
            rows = (row.translate(_ESCAPES) for row in rows)
        lines = "\n".join(rows) + "\n"
        if results.dtype.kind == "f":
            lines = lines.replace(".0\n", "\n").replace(".0 ", " ")
        return lines.encode()

    def write(self, rendered: Iterable[bytes], file: BinaryIO) -> None:
        file.writelines(rendered)
