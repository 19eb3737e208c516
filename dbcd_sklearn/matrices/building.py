"""Make compact matrices from the caller's arrays, without a copy."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..kernels.storage.blocks import Array, Codes
from ..kernels.storage.inspection import check_codes, check_mapping
from .block_matrix import BlockMatrix, blocks_of
from .conversion import read_matrix
from .missing import has_masked, refuse_masked

#: The kernels number a compact matrix's columns in 32 bits.
MOST_COLUMNS = 2**31 - 1


def one_hot(codes: ArrayLike, n_levels: int | ArrayLike | None = None) -> BlockMatrix:
    """Return the one-hot columns of categories, stored as their integer codes.

    The codes are not copied, so a row takes only their bytes: one for each field of ``uint8``.

    Parameters
    ----------
    codes : array-like of int, of shape (n_samples,) or (n_samples, n_fields)
        Each row's level in each field, counted from 0. A negative code sets no column. A memory
        map stays on disk.
    n_levels : int or array-like of shape (n_fields,), default=None
        The number of columns of every field, or of each. None is one more than the field's largest
        code. Give it for test rows and on ranks, whose fields must have the same sizes.

    Returns
    -------
    X : compact matrix of shape (n_samples, sum(n_levels))
        The fields' columns, in order. It has `shape`, ``X[rows]``, ``X @ w`` and ``tocsr()``.

    Raises
    ------
    ValueError
        If the codes are not integers, or one is not below its field's `n_levels`.

    Examples
    --------
    >>> from dbcd_sklearn import matrices
    >>> matrices.one_hot([2, 0, -1]).tocsr().toarray()
    array([[0., 0., 1.],
           [1., 0., 0.],
           [0., 0., 0.]])
    """
    array = _read_codes(codes)
    if n_levels is None:
        tops = array.max(axis=0).tolist() if len(array) else [-1] * array.shape[1]
        block = Codes(array, tuple(max(top + 1, 0) for top in tops))
    else:
        block = Codes(array, _read_levels(n_levels, array.shape[1]))
        check_codes(block)
    _check_width(block.shape[1])
    if array.dtype == np.uint64:
        # Every code is now known to be small.
        block = Codes(array.view(np.int64), block.n_levels)
    return BlockMatrix([block])


def _read_codes(codes: ArrayLike) -> Array:
    if has_masked(codes):
        raise ValueError("codes has masked entries. Fill them with -1, which sets no column.")
    array = np.asarray(codes)
    if array.size and array.dtype.kind not in "iu":
        raise ValueError(f"codes must be integers, not {array.dtype}. Write a missing one as -1.")
    if array.ndim not in (1, 2):
        raise ValueError(f"codes must have one or two dimensions; its shape is {array.shape}.")
    check_mapping(array)
    if array.dtype.kind not in "iu":
        array = array.astype(np.int64)
    if not (array.dtype.isnative and array.flags.aligned):
        array = array.astype(array.dtype.newbyteorder("="))
    return array[:, None] if array.ndim == 1 else array


def _read_levels(n_levels: Any, n_fields: int) -> tuple[int, ...]:
    refuse_masked(n_levels=n_levels)
    levels = np.asarray(n_levels)
    if levels.size and (levels.dtype.kind not in "iu" or levels.min() < 0):
        raise ValueError(f"n_levels must be whole numbers that are not negative, not {n_levels!r}.")
    if levels.shape not in ((), (n_fields,)):
        raise ValueError(
            f"n_levels must be one number, or one for each of the {n_fields} fields; its shape is "
            f"{levels.shape}."
        )
    return tuple(np.broadcast_to(levels, n_fields).tolist())


def _check_width(n_columns: int) -> None:
    if n_columns > MOST_COLUMNS:
        raise ValueError(
            f"A compact matrix can have at most {MOST_COLUMNS} columns, and this one would have "
            f"{n_columns}. Codes must count the levels from 0, and not be hashes or identifiers."
        )


def hstack(blocks: Iterable[Any]) -> BlockMatrix:
    """Join matrices side by side. Each keeps its own type and storage.

    Parameters
    ----------
    blocks : sequence of arrays, memory maps, sparse matrices and compact matrices
        Each has two dimensions and the same number of rows. Arrays, CSR and CSC of float64,
        float32, int8, uint8 or bool are not copied. Other types are converted to float64, and
        other sparse formats to CSR. Entries that a sparse block stores for one cell add up.

    Returns
    -------
    X : compact matrix of shape (n_samples, n_features)
        It has `shape`, ``X[rows]``, ``X @ w`` and ``tocsr()``.

    Raises
    ------
    ValueError
        If there is no block, or the blocks differ in their numbers of rows.

    Examples
    --------
    >>> from dbcd_sklearn import matrices
    >>> X = matrices.hstack([[[0.5], [1.5]], matrices.one_hot([1, 0])])
    >>> X @ [2, 10, 20]
    array([21., 13.])
    """
    if hasattr(blocks, "shape") or sparse.issparse(blocks):
        raise TypeError("hstack takes a list of matrices, and not one matrix.")
    parts = [read_matrix(block, may_be_empty=True, keep_view=True) for block in blocks]
    if not parts:
        raise ValueError("hstack needs at least one block.")
    for number, part in enumerate(parts):
        if part.shape[0] != parts[0].shape[0]:
            raise ValueError(
                f"The blocks must have the same number of rows, but block 0 has "
                f"{parts[0].shape[0]} and block {number} has {part.shape[0]}."
            )
    _check_width(sum(part.shape[1] for part in parts))
    flat = [block for part in parts for block in blocks_of(part)]
    return BlockMatrix([block for block in flat if block.shape[1]] or flat[:1])
