"""Batches that wait for a later pass, in memory or in a temporary file."""

from __future__ import annotations

import mmap
import pickle
import tempfile
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from itertools import accumulate
from typing import IO, Any

#: Arrays start at multiples of so many bytes.
_ALIGNMENT = 64


class Shelf:
    """Items in order. With a `folder` they are kept there, in a file that has no name."""

    def __init__(self, folder: str | None = None) -> None:
        self._folder, self._n_items = folder, 0
        self._items: deque[Any] = deque()
        self._file: IO[bytes] | None = None

    def __len__(self) -> int:
        return self._n_items

    def put(self, item: Any) -> None:
        if self._folder is None:
            self._items.append(_mapped(item))
        else:
            try:
                self._file = self._file or tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
                pickle.dump(item, self._file, pickle.HIGHEST_PROTOCOL)
                self._file.flush()
            except OSError as error:
                raise OSError(error.errno, error.strerror, self._folder) from None
        self._n_items += 1

    def __iter__(self) -> Iterator[Any]:
        """Go through the items, once all have been put."""
        if self._file is None:
            yield from self._items
        else:
            self._file.seek(0)
            yield from (pickle.load(self._file) for _ in range(self._n_items))

    def drain(self) -> Iterator[Any]:
        """Go through the items for the last time, giving back their room."""
        while self._items:
            yield self._items.popleft()
        yield from self
        self.close()

    def close(self) -> None:
        if self._file is not None:
            # After a full disk, closing fails to write the same bytes again.
            with suppress(OSError):
                self._file.close()
        self._file, self._n_items = None, 0
        self._items.clear()

    __del__ = close


def _mapped(item: Any) -> Any:
    """Copy an item's arrays into a map of their own, which the system gets back when they go.

    On the heap, freed batches would leave holes that the solver's long vectors cannot use.
    """
    buffers: list[pickle.PickleBuffer] = []
    outline = pickle.dumps(item, 5, buffer_callback=buffers.append)
    arrays = [buffer.raw() for buffer in buffers]
    starts = [0, *accumulate(len(array) + -len(array) % _ALIGNMENT for array in arrays)]
    if not starts[-1]:
        return item
    room = memoryview(mmap.mmap(-1, starts[-1], flags=mmap.MAP_PRIVATE))
    copies = [
        room[start : start + len(array)] for start, array in zip(starts, arrays, strict=False)
    ]
    for copy, array in zip(copies, arrays, strict=True):
        copy[:] = array
    return pickle.loads(outline, buffers=copies)
