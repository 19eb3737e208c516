"""The blocks of columns that a matrix is made of: arrays, CSR and CSC matrices, and codes."""

from __future__ import annotations

import mmap
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array = NDArray[Any]


@dataclass(frozen=True, eq=False)
class Codes:
    """One-hot fields side by side. A negative code sets no column of its field."""

    #: A column for each field.
    codes: Array
    n_levels: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.codes), sum(self.n_levels)

    def fields(self) -> list[tuple[Array, int]]:
        """The codes and the number of levels of each field."""
        return list(zip(self.codes.T, self.n_levels, strict=True))

    def __getitem__(self, rows: Array | slice) -> Codes:
        return Codes(self.codes[rows], self.n_levels)


def arrays_of(block: Any) -> tuple[Array, ...]:
    """The arrays that store a block."""
    if isinstance(block, np.ndarray):
        return (block,)
    return (block.codes,) if isinstance(block, Codes) else (block.data, block.indices, block.indptr)


def is_by_rows(block: Any) -> bool:
    """Whether a block is stored row after row, and not column after column."""
    if not isinstance(block, np.ndarray):
        return isinstance(block, Codes) or block.format == "csr"
    if block.flags.forc:
        return block.flags.c_contiguous
    return block.shape[1] == 1 or block.strides[1] == block.itemsize


def mapped_file(array: Array) -> np.memmap[Any, Any] | None:
    """The whole memory map of which this array is a view, if it is one."""
    owner: Any = array
    # A view by `as_strided` has a link in its chain that is no array.
    while (base := getattr(owner, "base", None)) is not None and not isinstance(base, mmap.mmap):
        owner = base
    return owner if base is not None and isinstance(owner, np.memmap) else None


def is_on_disk(block: Any) -> bool:
    return mapped_file(arrays_of(block)[0]) is not None


def sparse_view(
    layout: str, values: Array, indices: Array, indptr: Array, shape: tuple[int, int]
) -> Any:
    """A "csr" or "csc" matrix of just these arrays, which SciPy's constructor may copy."""
    matrix = (sparse.csr_array if layout == "csr" else sparse.csc_array)(shape, dtype=values.dtype)
    matrix.data, matrix.indices, matrix.indptr = values, indices, indptr
    return matrix


def csr_view(values: Array, indices: Array, indptr: Array, n_columns: int) -> Any:
    return sparse_view("csr", values, indices, indptr, (len(indptr) - 1, n_columns))


def row_view(block: Any, start: int, stop: int) -> Any:
    """These rows of a checked block. Only those of a CSC matrix are copied."""
    if getattr(block, "format", None) != "csr":
        return block[start:stop]
    first, last = block.indptr[start], block.indptr[stop]
    arrays = block.data[first:last], block.indices[first:last]
    return csr_view(*arrays, block.indptr[start : stop + 1] - first, block.shape[1])
