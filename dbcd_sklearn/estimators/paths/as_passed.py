"""X and y as the caller passed them, for the splitters and scorers that the caller wrote."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NoReturn

import numpy as np
from scipy import sparse

from ...solver import Dataset
from ...solver.spec import Array


class ShapeOnly:
    """Stands for an X that ranks split, or that would have to be copied, until it is read."""

    ndim = 2

    def __init__(self, n_rows: int, n_columns: int) -> None:
        self.shape = n_rows, n_columns

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, *args: Any, **options: Any) -> NoReturn:
        raise TypeError("Only the shape of this X is at hand.")

    __array__ = __getitem__


def has_names(values: Any) -> bool:
    """Whether this is a data frame, a series or a structured array."""
    fields = getattr(getattr(values, "dtype", None), "names", None)
    return hasattr(values, "iloc") or hasattr(values, "columns") or fields is not None


def as_passed(passed: Any, checked: Any) -> Any:
    """Return the caller's own object if checking it has dropped names, and else the checked one."""
    return passed if has_names(passed) else checked


def gathered(data: Dataset, X: Any, y: Any, restore: Callable[[Array], Array]) -> tuple[Any, Any]:
    """Join the ranks' shares of X and y, on every rank. Collective.

    `restore` is `Statement.as_passed`, for a y that is not the caller's own.
    """
    if data.partition != "replicated":
        X, y = _joined(data, X, y)
    return X, y if has_names(y) else restore(y)


def _joined(data: Dataset, X: Any, y: Any) -> tuple[Any, Any]:
    shares = data.comm.collect((X.tocsr() if hasattr(X, "tocsr") else X, y))
    of_X, of_y = zip(*shares, strict=True)
    if data.partition == "features":
        return _stacked(of_X, axis=1), y
    return _stacked(of_X, axis=0), _stacked(of_y, axis=0)


def _stacked(shares: Sequence[Any], axis: int) -> Any:
    parts = [part for part in shares if part.shape[axis]]
    if any(map(sparse.issparse, parts)):
        stack: Any = sparse.hstack if axis else sparse.vstack
        return stack([sparse.csr_array(part) for part in parts], format="csr")
    if all(hasattr(part, "iloc") for part in parts):
        import pandas as pd

        # Rows are matched by their places, whatever their labels.
        return pd.concat(
            [part.set_axis(parts[0].index) if axis else part for part in parts], axis=axis
        )
    if all(hasattr(part, "vstack") for part in parts):  # These are frames of Polars.
        return reduce(lambda a, b: a.hstack(b) if axis else a.vstack(b), parts)
    return np.concatenate(parts, axis=axis)
