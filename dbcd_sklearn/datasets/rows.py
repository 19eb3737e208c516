"""Parse pieces of files straight into the arrays of one CSR matrix."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy.sparse import csr_array

from ..kernels.parsing.svmlight import Block, Memory
from .faults import MAX_INDEX, count_lines, explain
from .matrices import as_matrix
from .shares import Piece
from .text import BLOCK_BYTES, LineTooLong, open_text

#: SciPy keeps row pointers and column indices in one type, which is int32 up to this many entries.
MAX_NARROW_ENTRIES = 2**31 - 1
#: Less text than this is parsed before another thread would have woken.
BYTES_PER_THREAD = 2**16
#: glibc may put smaller arrays on its heap, where growing them leaves holes that are never given
#: back. Pages that are not written cost nothing.
FIRST_BYTES = 2**25
#: The width of a batch, which holds any index.
WIDEST = MAX_INDEX + 1

_STATED_BASE = re.compile(rb"# Column indices are (zero|one)-based")


class _Growing:
    """An array whose length changes in place, so that it is never held twice."""

    def __init__(self, dtype: DTypeLike) -> None:
        self._dtype = np.dtype(dtype)
        self._memory = Memory(FIRST_BYTES)

    def view(self) -> NDArray[Any]:
        """The items. No view may be alive when the length changes."""
        return np.frombuffer(memoryview(self._memory), self._dtype)

    def reserve(self, length: int) -> None:
        if self._memory.n_bytes < length * self._dtype.itemsize:
            # The margin keeps the time linear under an allocator that does copy.
            self.cut(length + length // 32)

    def cut(self, length: int) -> None:
        self._memory.reallocate(length * self._dtype.itemsize)


class IndexUse(NamedTuple):
    """What some rows show of their index base."""

    n_rows: int = 0
    n_with_zero: int = 0
    largest: int = -1
    #: The bases that comments state, as scikit-learn writes them.
    stated: frozenset[int] = frozenset()

    def joined(self, other: IndexUse) -> IndexUse:
        return IndexUse(
            self.n_rows + other.n_rows,
            self.n_with_zero + other.n_with_zero,
            max(self.largest, other.largest),
            self.stated | other.stated,
        )


class ParsedRows:
    """The rows read so far, with indices as the files have them."""

    def __init__(self, dtype: np.dtype[Any], lowest: int, highest: int, n_threads: int) -> None:
        self._lowest, self._highest, self._n_threads = lowest, highest, n_threads
        self._labels, self._lengths = _Growing(np.float64), _Growing(np.int32)
        self._indices, self._values = _Growing(np.int32), _Growing(dtype)
        self._n_rows = self._n_entries = 0
        #: By the name of the file.
        self.uses: defaultdict[str, IndexUse] = defaultdict(IndexUse)

    def read(self, piece: Piece, progress: Callable[[int], None] = lambda n_rows: None) -> None:
        """Append the rows of a piece, or raise a ValueError with file, line and cause."""
        for n_rows in self._blocks(piece):
            progress(n_rows)

    def batches(self, piece: Piece) -> Iterator[tuple[Any, NDArray[np.float64]]]:
        """Yield the rows of a piece block by block, and keep none."""
        for n_rows in filter(None, self._blocks(piece)):
            indptr = np.zeros(n_rows + 1, np.int32)
            np.cumsum(self._lengths.view()[:n_rows], out=indptr[1:])
            entries = (
                part.view()[: self._n_entries].copy() for part in (self._values, self._indices)
            )
            X = csr_array((*entries, indptr), shape=(n_rows, WIDEST))
            self._n_rows = self._n_entries = 0
            yield X, self._labels.view()[:n_rows].copy()

    def _blocks(self, piece: Piece) -> Iterator[int]:
        """Append block after block, and yield the number of rows of each."""
        n_lines = 0
        with open_text(piece.path) as text:
            try:
                for lines in text.blocks(piece.start, piece.stop):
                    block = Block(lines, min(self._n_threads, len(lines) // BYTES_PER_THREAD + 1))
                    if (offset := self._append(block)) is not None:
                        cause = explain(block.text, offset, self._lowest, self._highest)
                        line = n_lines + count_lines(lines[:offset])
                        raise ValueError(f"{piece.locate(line)}: {cause}.")
                    n_lines += block.n_lines
                    self._note_base(block, text.name)
                    yield block.n_rows
            except LineTooLong as error:
                raise ValueError(f"{piece.locate(n_lines)}: {error}.") from None

    def finish(self, base: int, n_features: int) -> tuple[Any, NDArray[np.float64]]:
        """Hand over the CSR matrix and the labels."""
        self._labels.cut(self._n_rows)
        self._values.cut(self._n_entries)
        self._indices.cut(self._n_entries)
        narrow = max(self._n_entries, self._n_rows) <= MAX_NARROW_ENTRIES
        indices = self._indices.view() if narrow else _widen(self._indices, self._n_entries)
        if base:
            indices -= base
        indptr = np.zeros(self._n_rows + 1, dtype=indices.dtype)
        np.cumsum(self._lengths.view()[: self._n_rows], out=indptr[1:], dtype=indptr.dtype)
        parts = (self._values.view(), indices, indptr)
        X = as_matrix(csr_array(parts, shape=(self._n_rows, n_features)))
        X.has_canonical_format = True
        return X, self._labels.view()

    def _note_base(self, block: Block, name: str) -> None:
        indices = self._indices.view()[self._n_entries - block.n_entries : self._n_entries]
        n_with_zero = len(indices) - int(np.count_nonzero(indices)) if block.smallest == 0 else 0
        use = IndexUse(block.n_rows, n_with_zero, block.largest, stated_bases(block.text))
        self.uses[name] = self.uses[name].joined(use)

    def _append(self, block: Block) -> int | None:
        """Parse a block. Return the offset of its first bad field, if it has one."""
        row, entry = self._n_rows, self._n_entries
        for array in (self._labels, self._lengths):
            array.reserve(row + block.n_lines)
        for array in (self._indices, self._values):
            array.reserve(entry + block.n_colons + 1)
        fault = block.parse(
            self._lowest,
            self._highest,
            self._labels.view()[row:],
            self._lengths.view()[row:],
            self._indices.view()[entry:],
            self._values.view()[entry:],
        )
        self._n_rows += block.n_rows
        self._n_entries += block.n_entries
        return fault


def stated_bases(text: bytes) -> frozenset[int]:
    """The index bases that comments state, as scikit-learn writes them."""
    words = _STATED_BASE.findall(text) if b"#" in text else []
    return frozenset(int(word == b"one") for word in words)


def _widen(indices: _Growing, length: int) -> NDArray[np.int64]:
    """Convert to int64, shrinking the original on the way."""
    wide = np.empty(length, dtype=np.int64)
    for start in reversed(range(0, length, BLOCK_BYTES)):
        wide[start : start + BLOCK_BYTES] = indices.view()[start:]
        indices.cut(start)
    return wide
