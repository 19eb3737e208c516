"""Rows that a model was not fitted on, over all ranks, and its linear scores there."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.utils import _safe_indexing

from ...distributed.communicator import Communicator
from ...matrices.block_matrix import BlockMatrix, product_of_rows
from ...solver.spec import Array
from ..data.products import multiply
from ..fitting.session import Session
from .as_passed import as_passed, gathered

#: This many stored values of X are copied at a time.
_CHUNK = 2**19
#: Picking a dense matrix's columns pays if at most this share of them is used.
_FEW_COLUMNS = 1 / 8


class HeldOut(NamedTuple):
    """This rank's share of some rows. Ranks split them as they split the training data."""

    session: Session
    X: Any
    #: Which rows of X these are, with any repeats; None for all.
    rows: Array | None
    y: Array
    #: The arguments of `fit` that have an entry for each of these rows, by name.
    per_row: Mapping[str, Array]
    #: X and y as the caller passed them, before `rows` are picked.
    passed: tuple[Any, Any] = (None, None)

    @classmethod
    def of_fold(
        cls, session: Session, counts: Array, passed: tuple[Any, Any] = (None, None)
    ) -> HeldOut:
        """Take each of the session's rows as often as `counts` says."""
        rows = np.flatnonzero(counts)
        rows = rows.repeat(counts[rows].astype(np.intp))
        per_row = {name: values[rows] for name, values in session.per_row.items()}
        return cls(session, session.X, rows, session.y[rows], per_row, passed)

    def whole(self, restore: Callable[[Array], Array]) -> tuple[Any, Any]:
        """Return X and y of these rows over all ranks, in the caller's form. Collective."""
        X, y = as_passed(self.passed[0], self.X), as_passed(self.passed[1], self.y)
        if self.rows is not None:
            X = X[self.rows] if X is self.X else _safe_indexing(X, self.rows)
            y = y if y is self.y else _safe_indexing(y, self.rows)
        return gathered(self.session.data, X, y, restore)

    def linear_scores(self, coefs: Array, intercepts: Array) -> Array:
        """Return this rank's rows, offsets added, with a column for each of `coefs`. Collective."""
        comm, width = self.session.data.comm, self.X.shape[1]
        if self.session.data.partition == "features":
            first = sum(comm.collect(width)[: comm.rank])
            scores = comm.sum(np.ascontiguousarray(self._times(coefs[:, first : first + width].T)))
        else:
            scores = self._times(coefs.T)
        scores += intercepts
        if "offset" in self.per_row:
            scores += self.per_row["offset"][:, None]
        return scores

    def _times(self, factor: Array) -> Array:
        X, rows, used = self.X, self.rows, np.flatnonzero(factor.any(axis=1))
        picks_columns = isinstance(X, np.ndarray) and len(used) <= _FEW_COLUMNS * len(factor)
        factor = np.ascontiguousarray(factor[used] if picks_columns else factor)
        if rows is None and not picks_columns:
            return multiply(X, factor)
        if rows is not None and isinstance(X, BlockMatrix):
            return product_of_rows(X.blocks, rows, factor)
        if sparse.issparse(X) and X.format == "csc":  # Picking any rows would read them all.
            return multiply(X, factor)[rows]
        rows = np.arange(X.shape[0]) if rows is None else rows
        row_size = X.nnz / max(X.shape[0], 1) if sparse.issparse(X) else len(factor)
        step = int(_CHUNK / (row_size + 1)) + 1
        scores = np.empty((len(rows), factor.shape[1]))
        for start in range(0, len(rows), step):
            part = rows[start : start + step]
            chunk = X[np.ix_(part, used)] if picks_columns else X[part]
            scores[start : start + step] = multiply(chunk, factor)
        return scores


def joined(comm: Communicator, values: Array) -> Array:
    """Join the ranks' rows of an array. The dtype of a rank without rows means nothing."""
    if comm.size == 1:
        return values
    if set(comm.collect(values.dtype.str)) in ({"<f8"}, {"<i8"}):
        return comm.concatenate(values.ravel()).reshape(-1, *values.shape[1:])
    return np.concatenate([part for part in comm.collect(values) if len(part)] or [values])
