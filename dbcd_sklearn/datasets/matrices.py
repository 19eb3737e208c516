"""The sparse type that the public functions return."""

from __future__ import annotations

import warnings
from typing import Any

import scipy.sparse as sp


def as_matrix(array: Any) -> Any:
    """View a sparse array as SciPy's older matrix type, for as long as SciPy has one.

    Callers rely on that type, in which `*` is the matrix product. They did not choose it, so they
    are spared SciPy's warning that it is deprecated.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        matrix = getattr(sp, f"{array.format}_matrix", None)
        if matrix is None:
            return array
        return matrix((array.data, array.indices, array.indptr), shape=array.shape)
