"""The matrix that `one_hot`, `hstack` and `load` return."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NoReturn

import numpy as np
from scipy import sparse

from ..kernels.storage import outputs, packing
from ..kernels.storage.blocks import Array, Codes, arrays_of, csr_view, row_view
from ..kernels.storage.inspection import check_block, check_mapping, without_duplicates
from ..kernels.storage.joined import matrix_of, rows_of
from ..kernels.storage.matrix import Matrix
from .missing import refuse_masked
from .pickling import put_together, taken_apart


class BlockMatrix:
    """Blocks of columns side by side, each in its own storage and never written.

    It has `shape`, `X[rows]`, `X @ w` and `tocsr()`. Make one with `one_hot`, `hstack` or `load`.
    """

    ndim = 2
    #: NumPy's operators then raise a TypeError, and do not take this for an array of objects.
    __array_ufunc__ = None

    def __init__(self, blocks: Iterable[Any]) -> None:
        self.blocks = tuple(blocks)
        self.shape: tuple[int, int] = (
            self.blocks[0].shape[0],
            sum(block.shape[1] for block in self.blocks),
        )

    @property
    def stored_arrays(self) -> list[Array]:
        return [array for block in self.blocks for array in arrays_of(block)]

    @property
    def dtype(self) -> np.dtype[Any]:
        """float32 if every block is, and else float64. Coefficients are of this type."""
        single = all(arrays_of(block)[0].dtype == np.float32 for block in self.blocks)
        return np.dtype(np.float32 if single else np.float64)

    @property
    def size(self) -> int:
        """The number of stored values and codes."""
        return sum(arrays_of(block)[0].size for block in self.blocks)

    @property
    def nbytes(self) -> int:
        """The bytes of all blocks, in memory or on disk."""
        return sum(array.nbytes for array in self.stored_arrays)

    def __repr__(self) -> str:
        return f"<compact matrix of shape {self.shape} in {self.nbytes:,} bytes>"

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, taken_apart(self.blocks)

    def __array__(self, *args: Any, **options: Any) -> NoReturn:
        raise TypeError(
            "A compact matrix is not an array, and only the estimators of dbcd_sklearn read it. "
            "Call its tocsr() for a SciPy matrix."
        )

    def __getitem__(self, key: Any) -> BlockMatrix:
        """Select rows by a slice, numbers or a mask. Only a slice without a step makes no copy."""
        rows = _read_rows(key, self.shape[0])
        return BlockMatrix(_rows_of_block(block, rows) for block in self.blocks)

    def __matmul__(self, other: Any) -> Array:
        """Multiply by a vector, or by a matrix, in float64."""
        refuse_masked(factor=other)
        factor = np.asarray(other.toarray() if sparse.issparse(other) else other)
        if factor.dtype.kind not in "fiub":
            raise TypeError(f"A compact matrix multiplies real numbers, not {factor.dtype}.")
        if factor.ndim not in (1, 2) or len(factor) != self.shape[1]:
            raise ValueError(f"The shapes {self.shape} and {factor.shape} cannot be multiplied.")
        self._check()
        return product(self.blocks, factor)

    def tocsr(self) -> Any:
        """Return a copy as a `scipy.sparse.csr_array` of type `dtype`, with no stored zeros."""
        self._check()
        rows = rows_of(without_duplicates(self.blocks))
        index_type = packing.index_type(max(rows.nnz, rows.length))
        values, indices = packing.flatten(rows, index_type)
        if not rows.index_bytes:
            return sparse.csr_array(values.reshape(self.shape), dtype=self.dtype)
        indptr = np.concatenate([[0], rows.sizes().cumsum()]).astype(index_type)
        result = csr_view(values.astype(self.dtype, copy=False), indices, indptr, self.shape[1])
        result.sum_duplicates()
        result.eliminate_zeros()
        return result

    def _check(self) -> None:
        for block in self.blocks:
            check_block(block, 1, finite=False)


def _unpickled(*parts: Any) -> BlockMatrix:
    return BlockMatrix(put_together(*parts))


def blocks_of(X: Any) -> tuple[Any, ...]:
    """The blocks of any X that `read_matrix` returns."""
    return X.blocks if isinstance(X, BlockMatrix) else (X,)


def product(blocks: Sequence[Any], factor: Array, transposed: bool = False) -> Array:
    """`X @ factor` or `X.T @ factor` for checked blocks, with no copy of them."""
    matrix = matrix_of(without_duplicates(blocks))
    return _product(matrix.transposed() if transposed else matrix, factor)


def product_of_rows(blocks: Sequence[Any], rows: Array, factor: Array) -> Array:
    """`X[rows] @ factor` for checked blocks and the numbers of some rows, with no copy of those."""
    matrix = matrix_of(without_duplicates(blocks))
    if not matrix.by_rows:
        return _product(matrix, factor)[rows]
    return _product(Matrix(matrix.lines.take(np.ascontiguousarray(rows, np.int64)), True), factor)


def _product(matrix: Matrix, factor: Array) -> Array:
    if len(factor) != matrix.n_columns:
        raise ValueError(f"{len(factor)} coefficients do not fit {matrix.n_columns} columns.")
    if factor.ndim == 1 or factor.shape[1] == 1:
        vector = np.require(factor.ravel(), np.float64, ["C", "A"])
        return matrix.times(vector, 1).reshape(matrix.n_rows, *factor.shape[1:])
    # The kernels for several vectors take them in fours.
    width = factor.shape[1]
    padded = np.zeros((len(factor), max(-(-width // 4) * 4, 4)))
    padded[:, :width] = factor
    result = (outputs.dots if matrix.by_rows else outputs.combine)(matrix.lines, padded, 1)
    return np.ascontiguousarray(result[:, :width])


def _read_rows(key: Any, n_rows: int) -> Array | slice:
    """Return a slice with both ends and no step, or the numbers of the rows."""
    if isinstance(key, tuple):
        whole = [part is ... or (isinstance(part, slice) and part == slice(None)) for part in key]
        if len(key) not in (1, 2) or not all(whole[1:]) or key[0] is ...:
            raise IndexError("Only the rows of a compact matrix can be selected, as in X[rows].")
        key = key[0]
    if isinstance(key, slice):
        start, stop, step = key.indices(n_rows)
        return slice(start, max(start, stop)) if step == 1 else np.arange(start, stop, step)
    refuse_masked(rows=key)
    rows = np.asarray(key)
    if rows.dtype == bool:
        if rows.shape != (n_rows,):
            raise IndexError(f"A mask of shape {rows.shape} does not fit {n_rows} rows.")
        return np.flatnonzero(rows)
    if rows.ndim > 1 or (rows.size and rows.dtype.kind not in "iu"):
        raise IndexError("Rows are selected by a slice, by integers or by a mask.")
    for end in (rows.min(), rows.max()) if rows.size else ():
        if not -n_rows <= int(end) < n_rows:
            raise IndexError(f"Row {end} is out of range for {n_rows} rows.")
    return rows.astype(np.int64).ravel() % max(n_rows, 1)


def _rows_of_block(block: Any, rows: Array | slice) -> Any:
    if sparse.issparse(block):
        check_block(block, 1, finite=False)
    else:
        check_mapping(arrays_of(block)[0])
    if isinstance(rows, slice):
        return row_view(block, rows.start, rows.stop)
    if isinstance(block, np.ndarray | Codes) or block.format != "csr":
        return block[rows]
    lines = Matrix.of(block).lines.take(rows)
    index_type = packing.index_type(max(lines.nnz, lines.length))
    indptr = np.concatenate([[0], lines.sizes().cumsum()]).astype(index_type)
    return csr_view(*packing.flatten(lines, index_type), indptr, lines.length)
