"""Bring the caller's X into a form that the kernels read, without changing it.

An X that is already in such a form passes untouched: scikit-learn's general checks would cost more
than a tiny fit, and a pass over a large X. `check_matrix` reads its values.
"""

from __future__ import annotations

import copy
import reprlib
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils.validation import check_array

from ..kernels.storage.blocks import Array, mapped_file
from ..kernels.storage.inspection import check_block, check_mapping
from .block_matrix import BlockMatrix, blocks_of
from .missing import refuse_missing

_FLOATS = (np.dtype(np.float64), np.dtype(np.float32))
_VALUES = (*_FLOATS, np.dtype(np.int8), np.dtype(np.uint8))
_BYTES = (*_VALUES[2:], np.dtype(bool))
_INDICES = (np.dtype(np.int32), np.dtype(np.int64))


def read_matrix(X: Any, may_be_empty: bool = False, keep_view: bool = False) -> Any:
    """Return X as a `BlockMatrix`, or as an array, CSR or CSC of floats or of single bytes.

    An array is made contiguous. A view that has contiguous rows or columns is left as it is under
    `keep_view`, and if it is of a file.
    """
    if type(X) is not np.ndarray and _is_lazy(X):
        warnings.warn(
            "X is a Dask collection, which is computed and gathered into this one process. For "
            "data that does not fit here, let MPI ranks each read a share, or use matrices.save.",
            UserWarning,
            stacklevel=2,
        )
        X = X.compute()
    if type(X) is not np.ndarray and hasattr(X, "iloc") and hasattr(X, "columns"):
        X = _unwrap_sparse_frame(X)
    if type(X) is not np.ndarray and (sparse.issparse(X) or isinstance(X, BlockMatrix)):
        X = X if isinstance(X, BlockMatrix) else _read_sparse(X)
        if not may_be_empty and 0 in X.shape:
            raise ValueError(f"X must have at least one row and column; its shape is {X.shape}.")
        return X
    if not (type(X) is np.ndarray and X.ndim == 2 and X.size and X.dtype in _VALUES):
        refuse_missing(X, "X")
        least = 0 if may_be_empty else 1
        try:
            X = check_array(
                # A data frame without columns has no dtype for check_array to go by.
                np.asarray(X) if getattr(X, "size", None) == 0 else X,
                dtype=_byte_type(X) or [np.float64, np.float32],
                ensure_all_finite=False,
                ensure_min_samples=least,
                ensure_min_features=least,
                input_name="X",
            )
        except (ValueError, TypeError):
            if hasattr(X, "collect_schema") and hasattr(X, "collect"):
                raise TypeError("X is a lazy frame. Pass X.collect() instead.") from None
            _refuse_words(X)
            raise
        X = _as_numbers(X)
    flags = X.flags
    if flags.aligned and flags.forc:
        return X
    has_lines = flags.aligned and (X.itemsize in X.strides or X.shape[1] == 1)
    return X if has_lines and (keep_view or mapped_file(X) is not None) else X.copy(order="K")


def _refuse_words(X: Any) -> None:
    """Name the first column of a pandas, polars or Arrow table that has text which is no number."""
    for name, column in _columns_of(X):
        values = np.asarray(column)
        for value in values if values.dtype.kind in "OSU" else ():
            if isinstance(value, str | bytes) and not _is_number(value):
                raise ValueError(
                    f"Column {name!r} holds words, such as {reprlib.repr(str(value))}, but this "
                    "estimator takes numbers. Put dbcd_sklearn.preprocessing.TableEncoder before "
                    "it, as in make_pipeline(TableEncoder(), estimator)."
                ) from None


def _columns_of(X: Any) -> Iterable[tuple[Any, Any]]:
    if hasattr(X, "column_names"):
        # An Arrow table may have two columns of one name.
        return zip(X.column_names, X.columns, strict=True)
    if hasattr(X, "iter_columns"):
        return ((column.name, column) for column in X.iter_columns())
    return X.items() if hasattr(X, "iloc") and X.ndim == 2 else ()


def _is_number(text: str | bytes) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _is_lazy(X: Any) -> bool:
    """Go by Dask's protocol. An xarray has the method too, and no graph unless Dask holds it."""
    return hasattr(type(X), "__dask_graph__") and X.__dask_graph__() is not None


def _byte_type(X: Any) -> type | None:
    """The type of an array or a data frame, if all its values take one byte."""
    dtypes = set(X.dtypes) if hasattr(X, "iloc") and X.ndim == 2 else {getattr(X, "dtype", None)}
    dtype = dtypes.pop() if len(dtypes) == 1 else None
    return dtype.type if isinstance(dtype, np.dtype) and dtype in _BYTES else None


def _as_numbers(array: Array) -> Array:
    """Return booleans as bytes of 0 and 1, and any other array as it is."""
    if array.dtype != bool:
        return array
    check_mapping(array)
    # Some libraries write True as 255.
    stored = array.view(np.uint8)
    return stored if stored.max(initial=0) <= 1 else np.minimum(stored, 1)


def _unwrap_sparse_frame(frame: Any) -> Any:
    """Return the matrix of a pandas frame whose columns are all sparse, and any other as it is."""
    dtypes = set(frame.dtypes)
    if not frame.size or not all(hasattr(dtype, "fill_value") for dtype in dtypes):
        return frame
    # A sparse column may leave out another value than zero, such as NaN.
    if all(dtype.kind in "fiub" and np.array_equal(dtype.fill_value, 0) for dtype in dtypes):
        return frame.sparse.to_coo().tocsc()
    return frame.sparse.to_dense()


def _read_sparse(X: Any) -> Any:
    if X.ndim != 2:
        raise ValueError(f"X must have two dimensions; its shape is {X.shape}. Reshape your data.")
    if X.dtype.kind not in "fiub":
        raise ValueError(f"X must hold real numbers, not {X.dtype}.")
    if X.format not in ("csr", "csc"):
        _check_convertible(X)
        X = _as_csr(X)
    if X.indices.dtype.kind not in "iu" or X.indptr.dtype.kind not in "iu":
        raise ValueError("The indices of a sparse X must be integers.")
    if X.dtype == bool:
        X = copy.copy(X)
        X.data = _as_numbers(X.data)
    value_type = X.data.dtype if X.data.dtype in _VALUES else _FLOATS[0]
    matching = X.indices.dtype == X.indptr.dtype and X.indices.dtype in _INDICES
    index_type = X.indices.dtype if matching else _INDICES[1]
    # SciPy's astype would sum the caller's duplicates in place, and trust the indices to do so.
    result = X
    for name, dtype in (("data", value_type), ("indices", index_type), ("indptr", index_type)):
        part = getattr(X, name)
        if part.dtype != dtype or not (part.flags.c_contiguous and part.flags.aligned):
            result = copy.copy(result)
            setattr(result, name, np.array(part, dtype=dtype))
    return result


def _as_csr(X: Any) -> Any:
    """SciPy sums a COO matrix's duplicates in their own type, which integers may overflow."""
    rows = X.tocsr()
    if X.format != "coo" or X.dtype.kind == "f" or rows.nnz == X.nnz:
        return rows
    wide = copy.copy(X)
    wide.data = X.data.astype(np.float64)
    return wide.tocsr()


def _check_convertible(X: Any) -> None:
    """Refuse the structures that would make SciPy's conversion to CSR leave its buffers."""
    if X.format == "coo":
        for index, length in zip((X.row, X.col), X.shape, strict=True):
            if index.shape != X.data.shape:
                raise ValueError("The indices and values of the sparse X differ in length.")
            if index.size and not 0 <= index.min() <= index.max() < length:
                raise ValueError(f"X has a sparse index out of range for its shape {X.shape}.")
    elif X.format == "bsr":
        try:
            copy.copy(X).check_format(full_check=True)
        except ValueError as error:
            raise ValueError(f"X has a sparse index out of range: {error}") from None
        if (np.diff(X.indptr) < 0).any():
            raise ValueError("X has a sparse index pointer that decreases.")
    elif X.format == "lil":
        lengths = list(map(len, X.rows))
        if len(lengths) != X.shape[0] or lengths != list(map(len, X.data)):
            raise ValueError("The indices and values of the sparse X differ in length.")
    elif X.format == "dia" and len(X.offsets) != len(X.data):
        raise ValueError("The offsets and values of the sparse X differ in length.")


def check_matrix(X: Any, n_threads: int = 1) -> None:
    """Raise a ValueError unless what `read_matrix` returned is finite and safe to read."""
    for block in blocks_of(X):
        check_block(block, n_threads)
