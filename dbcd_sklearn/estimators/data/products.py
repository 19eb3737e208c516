"""Products with X for the work around a fit, in float64 and without a float64 copy of X."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from scipy import sparse
from sklearn import get_config

from ...kernels.storage.blocks import is_by_rows
from ...matrices.block_matrix import BlockMatrix, blocks_of, product
from ...solver.spec import Array

#: Entries of a float32 matrix that are widened at a time.
_CHUNK = 2**18


def has_float_product(X: Any) -> bool:
    """Whether X is an array or a sparse matrix of floats, which NumPy or SciPy multiplies."""
    return not isinstance(X, BlockMatrix) and X.dtype.kind == "f"


def multiply_transposed(X: Any, factor: Array) -> Array:
    """Return `X.T @ factor`, as `multiply` would."""
    return multiply(X.T, factor) if has_float_product(X) else product(blocks_of(X), factor, True)


def multiply(X: Any, factor: Array) -> Array:
    """Return `X @ factor`. The indices of a sparse X must have been checked."""
    factor = np.asarray(factor, dtype=np.float64)
    if not has_float_product(X):
        return product(blocks_of(X), factor)
    if X.dtype == np.float64 or X.size <= _CHUNK:
        return np.asarray(X @ factor)
    result = np.zeros(X.shape[:1] + factor.shape[1:])
    by_rows = is_by_rows(X)
    length = X.shape[0 if by_rows else 1]
    # A chunk of columns adds to the whole result, so it should be no smaller than the result.
    step = max(1, length * max(_CHUNK, 0 if by_rows else result.size) // X.size)
    for start in range(0, length, step):
        part = slice(start, start + step)
        if by_rows:
            result[part] = X[part] @ factor
        else:
            result += X[:, part] @ factor[part]
    return result


def as_csr(coef: Any) -> Any:
    """Return coefficients as the CSR type that scikit-learn is set to give, while SciPy has it."""
    if get_config().get("sparse_interface") == "sparray":
        return sparse.csr_array(coef)
    with warnings.catch_warnings():
        # The user did not choose the type that SciPy is retiring.
        warnings.simplefilter("ignore", DeprecationWarning)
        return getattr(sparse, "csr_matrix", sparse.csr_array)(coef)
