"""Make sure that the kernels can read a matrix safely."""

from __future__ import annotations

import mmap
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from . import passes
from .blocks import Array, Codes, arrays_of, mapped_file
from .joined import JoinedMatrix, matrix_of
from .matrix import Matrix


def checked_matrix(blocks: Sequence[Any], n_threads: int) -> tuple[list[Any], Matrix]:
    """Check the blocks and wrap them. A sparse one that stores a cell twice is summed in a copy."""
    checked = []
    for block in blocks:
        block, matrix = _checked_and_summed(block, n_threads, finite=True)
        checked.append(block)
    if len(checked) > 1:
        return checked, JoinedMatrix(checked)
    return checked, matrix or matrix_of(checked)


def without_duplicates(blocks: Sequence[Any]) -> list[Any]:
    """The blocks with each cell stored at most once, which the kernels take for granted."""
    return [
        _checked_and_summed(block, 1, finite=False)[0] if sparse.issparse(block) else block
        for block in blocks
    ]


def _checked_and_summed(block: Any, n_threads: int, finite: bool) -> tuple[Any, Matrix | None]:
    matrix = check_block(block, n_threads, finite)
    unsorted = matrix is not None and not matrix.lines.increasing
    if matrix is not None and unsorted and passes.has_duplicates(matrix.lines, n_threads):
        # A sum may overflow a narrower type. The new matrix has no stale record of its order.
        arrays = block.data.astype(np.float64), block.indices.copy(), block.indptr.copy()
        block = type(block)(arrays, shape=block.shape)
        block.sum_duplicates()
        matrix = check_block(block, n_threads, finite)
    return block, matrix


def check_block(X: Any, n_threads: int, finite: bool = True) -> Matrix | None:
    """Raise a ValueError unless a block is safe to read and, if that is asked, finite.

    Any block but codes is returned wrapped, and knows whether its indices increase.
    """
    for array in arrays_of(X):
        check_mapping(array)
    if isinstance(X, Codes):
        check_codes(X)
        return None
    if not isinstance(X, np.ndarray):
        _check_pointers(X)
    matrix = Matrix.of(X)
    is_finite, in_range, matrix.lines.increasing = passes.inspect(matrix.lines, n_threads)
    if not in_range:
        raise ValueError(f"Sparse X of shape {X.shape} has an index that is out of range.")
    if finite and not is_finite:
        if np.isnan(np.min(X if isinstance(X, np.ndarray) else X.data)):
            raise ValueError("Input X contains NaN.")
        raise ValueError(f"Input X contains infinity or a value too large for {X.dtype!r}.")
    return matrix


def check_mapping(array: Array) -> None:
    """Raise a ValueError if the array maps a file that has been cut, whose end would crash."""
    whole = None if array.base is None else mapped_file(array)
    if whole is not None and isinstance(whole.base, mmap.mmap):
        size, needed = whole.base.size(), whole.offset + whole.nbytes
        if size < needed:
            raise ValueError(
                f"The file {whole.filename} was cut after it was opened: it has {size} bytes, and "
                f"the matrix needs {needed}."
            )


def check_codes(block: Codes) -> None:
    """Raise a ValueError if a code names no level of its field."""
    if not len(block.codes):
        return
    tops = block.codes.max(axis=0).tolist()
    for field, (top, n_levels) in enumerate(zip(tops, block.n_levels, strict=True)):
        if top >= n_levels:
            raise ValueError(
                f"The code {top} in row {block.codes[:, field].argmax()} is out of range: its "
                f"field, number {field} of its block, has n_levels={n_levels}."
            )


def _check_pointers(X: Any) -> None:
    indptr = X.indptr
    for array in (indptr, X.indices):
        if array.ndim != 1 or array.dtype not in (np.int32, np.int64):
            raise ValueError(f"Sparse X must have int32 or int64 index arrays, not {array.dtype}.")
    if (
        len(indptr) != X.shape[X.format != "csr"] + 1
        or indptr[0] != 0
        or indptr[-1] > min(len(X.data), len(X.indices))
        or (indptr[1:] < indptr[:-1]).any()
    ):
        raise ValueError(
            f"Sparse X of shape {X.shape} has an index pointer (indptr) that is out of range, "
            "out of order or of the wrong length."
        )
