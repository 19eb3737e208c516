"""One-hot encoding with the categories of all ranks."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn import preprocessing

from ..distributed import Communicator
from ..matrices.missing import refuse_masked
from ..upgrades import set_upgraded_state
from .merging import sum_by_key
from .step import (
    adopt,
    agree_on_columns,
    init_with_backend,
    is_empty_share,
    joined,
    n_rows_of,
    options_of,
    rows_are_split,
)

_Plain = preprocessing.OneHotEncoder


class OneHotEncoder(preprocessing.OneHotEncoder):
    """scikit-learn's `OneHotEncoder`, with the categories of all ranks' rows.

    It has that class's arguments, attributes and methods, and one more argument. `min_frequency`
    and `max_categories` go by the counts over all ranks.

    Parameters
    ----------
    backend : "mpi" or MPIBackend, default=None
        If given, every rank calls `fit` with its own rows, of which there may be none. All end
        with the state of one process that saw all the rows.

    Examples
    --------
    >>> from dbcd_sklearn.preprocessing import OneHotEncoder
    >>> OneHotEncoder().fit([["red"], ["blue"]]).categories_
    [array(['blue', 'red'], dtype=object)]
    """

    __init__ = init_with_backend(preprocessing.OneHotEncoder)
    __setstate__ = set_upgraded_state

    def fit(self, X: Any, y: Any = None) -> OneHotEncoder:
        """Learn the categories of each column."""
        if self.backend is None:
            refuse_masked(X=X)
            return super().fit(X, y)
        with joined(self) as comm:
            split = rows_are_split(self, comm, X, y)
            merged = self._merged(X, comm) if split else _Plain(**options_of(self)).fit(X)
        adopt(self, merged)
        return self

    def transform(self, X: Any) -> Any:
        """Encode. No other rank takes part."""
        if is_empty_share(self, X):
            # Dense, because a ColumnTransformer cannot stack sparse blocks that have no rows.
            return np.empty((0, len(self.get_feature_names_out())), self.dtype)
        return super().transform(X)

    def _merged(self, X: Any, comm: Communicator) -> Any:
        options = options_of(self)
        # A trial fit, so that scikit-learn checks the arguments that no stand-in below is given.
        _Plain(**{**options, "categories": "auto", "drop": None}).fit([[0]])
        groups = self.min_frequency is not None or self.max_categories is not None

        local, counts = None, None
        if n_rows_of(X) != 0:
            unknown = "error" if self.handle_unknown == "error" else "ignore"
            local = _Plain(categories=self.categories, handle_unknown=unknown).fit(X)
            sizes = [len(found) for found in local.categories_]
            used = local.transform(X).indices if groups else np.empty(0, np.intp)
            counts = np.split(np.bincount(used, minlength=sum(sizes)), np.cumsum(sizes)[:-1])
        first = agree_on_columns(comm, local)
        n_rows = sum(comm.collect(n_rows_of(X) or 0))

        categories, frequent = [], []
        for j, shared in enumerate(first.categories_):
            mine = shared[:0] if local is None else local.categories_[j]
            count = np.zeros(0, np.int64) if counts is None else counts[j]
            if isinstance(self.categories, str):
                shared, count = _merge_categories(mine, count, comm)
            else:
                count = comm.sum(count.copy() if len(count) else np.zeros(len(shared), np.int64))
            categories.append(shared)
            frequent.append(self._frequent(count, n_rows) if groups else np.arange(0))

        merged = _having(options, categories, frequent, groups)
        if hasattr(first, "feature_names_in_"):
            merged.feature_names_in_ = first.feature_names_in_
        return merged

    def _frequent(self, counts: NDArray[Any], n_rows: int) -> NDArray[np.intp]:
        """Find the categories that get a column of their own."""
        least = self.min_frequency or 0
        frequent = np.flatnonzero(
            counts >= (least if isinstance(least, Integral) else least * n_rows)
        )
        # One column is kept for the rest. Of categories that tie, the later ones win.
        if self.max_categories is not None and len(frequent) >= self.max_categories:
            return np.argsort(counts, kind="stable")[len(counts) + 1 - self.max_categories :]
        return frequent


def _merge_categories(
    mine: NDArray[Any], counts: NDArray[Any], comm: Communicator
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return a column's categories in scikit-learn's order, and their counts."""
    dtypes = [dtype for dtype, size in comm.collect((mine.dtype, len(mine))) if size]
    kinds = {"f" if dtype.kind in "biuf" else dtype.kind for dtype in dtypes}
    dtype = np.result_type(*dtypes) if len(kinds) == 1 else np.dtype(object)
    keys, counts = sum_by_key(comm, mine.astype(dtype).tolist(), counts)
    column = np.fromiter(keys, dtype, len(keys))[:, np.newaxis]
    # This sorts them, and joins the ranks' NaNs, which no dictionary takes for equal.
    sorter = _Plain().fit(column)
    return sorter.categories_[0], np.bincount(sorter.transform(column).indices, counts)


def _having(
    options: dict[str, Any],
    categories: list[NDArray[Any]],
    frequent: list[NDArray[np.intp]],
    groups: bool,
) -> Any:
    """Fit a stand-in on rows that hold each frequent category once, and no other category."""
    listed = [[_as_object(value) for value in column] for column in categories]
    rows = np.full((max(1, *map(len, frequent)), len(listed)), object())
    for j, places in enumerate(frequent):
        rows[: len(places), j] = [listed[j][place] for place in places]
    drop = options["drop"]
    changes = {
        "categories": listed,
        "drop": [_as_object(value) for value in drop] if np.ndim(drop) == 1 else drop,
        "handle_unknown": "ignore",
        "min_frequency": 1 if groups else None,
        "max_categories": None,
    }
    stand_in = _Plain(**{**options, **changes}).fit(rows)
    stand_in.categories_ = categories
    return stand_in


def _as_object(value: Any) -> Any:
    """In stated categories of objects, scikit-learn counts only `np.nan`, and refuses bytes."""
    if isinstance(value, float | np.floating) and np.isnan(value):
        return np.nan
    return value.decode("latin-1") if isinstance(value, bytes) else value
