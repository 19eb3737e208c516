"""tf-idf with the vocabulary and the document frequencies of all ranks."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn.feature_extraction import text
from sklearn.utils.validation import check_array

from ..distributed import ONE_RANK, Communicator, partition_of
from ..matrices.missing import refuse_masked
from ..upgrades import set_upgraded_state
from .step import (
    adopt,
    agree_on_columns,
    init_with_backend,
    is_empty_share,
    joined,
    like_empty,
    n_rows_of,
    options_of,
    rows_are_split,
)
from .terms import Terms, idf_of


class TfidfTransformer(text.TfidfTransformer, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """scikit-learn's `TfidfTransformer`, with the document frequencies of all ranks' rows.

    It has that class's arguments, attributes and methods, and one more argument.

    Parameters
    ----------
    backend : "mpi" or MPIBackend, default=None
        If given, every rank calls `fit` with its own rows, of which there may be none. All end
        with the state of one process that saw all the rows.

    Examples
    --------
    >>> from dbcd_sklearn.preprocessing import TfidfTransformer
    >>> TfidfTransformer().fit([[1, 0], [2, 1]]).idf_.round(2)
    array([1.  , 1.41])
    """

    __init__ = init_with_backend(text.TfidfTransformer)
    __setstate__ = set_upgraded_state

    def fit(self, X: Any, y: Any = None) -> TfidfTransformer:
        """Learn the inverse document frequencies from counts of terms."""
        if self.backend is None:
            refuse_masked(X=X)
            return super().fit(X, y)
        with joined(self) as comm:
            _refuse_split_columns(self, comm)
            ranks = comm if rows_are_split(self, comm, X, y) else ONE_RANK
            merged = _weighting(options_of(self), X, ranks)
        adopt(self, merged)
        return self

    def transform(self, X: Any, copy: bool = True) -> Any:
        """Weigh counts. No other rank takes part."""
        if is_empty_share(self, X):
            return like_empty(X, self.n_features_in_)
        return super().transform(X, copy)


class TfidfVectorizer(text.TfidfVectorizer):
    """scikit-learn's `TfidfVectorizer`, with the vocabulary of all ranks' documents.

    It has that class's arguments, attributes and methods, and one more argument. `min_df`,
    `max_df` and `max_features` go by the counts over all ranks.

    Parameters
    ----------
    backend : "mpi" or MPIBackend, default=None
        If given, every rank calls `fit` with its own documents, of which there may be none. All
        end with the state of one process that saw all the documents.

    Examples
    --------
    >>> from dbcd_sklearn.preprocessing import TfidfVectorizer
    >>> TfidfVectorizer(min_df=2).fit(["good film", "bad film"]).get_feature_names_out()
    array(['film'], dtype=object)
    """

    __init__ = init_with_backend(text.TfidfVectorizer)
    __setstate__ = set_upgraded_state

    def fit(self, raw_documents: Any, y: Any = None) -> TfidfVectorizer:
        """Learn the vocabulary and its inverse document frequencies."""
        if self.backend is None:
            return super().fit(raw_documents, y)
        self.fit_transform(raw_documents, y)
        return self

    def fit_transform(self, raw_documents: Any, y: Any = None) -> Any:
        """Learn, and return the matrix of this rank's documents, reading each only once."""
        if self.backend is None:
            return super().fit_transform(raw_documents, y)
        with joined(self) as comm:
            _refuse_split_columns(self, comm)
            counts = (terms := Terms(self)).count(raw_documents)
            is_split = rows_are_split(self, comm, [*terms.seen], counts, y)
            merged, X = terms.learn(comm if is_split else ONE_RANK), terms.weigh(counts)
        adopt(self, merged)
        return X if X.shape[0] else X.toarray()

    def transform(self, raw_documents: Any) -> Any:
        """Turn documents into rows. No other rank takes part."""
        if is_empty_share(self, raw_documents):
            # Dense, because a ColumnTransformer cannot stack sparse blocks that have no rows.
            return np.empty((0, len(self.vocabulary_)), self.dtype)
        return super().transform(raw_documents)


def _refuse_split_columns(step: Any, comm: Communicator) -> None:
    if partition_of(step.backend, comm) == "features":
        raise ValueError(
            f"{type(step).__name__} needs whole rows, so it cannot work with partition='features'."
        )


def _weighting(options: dict[str, Any], counts: Any, comm: Communicator) -> Any:
    """Fit a stand-in for `TfidfTransformer` on the counts of all ranks."""
    n_rows = n_rows_of(counts)
    local = None
    if n_rows != 0:
        with np.errstate(divide="ignore"):  # A term that is absent here may be on another rank.
            local = text.TfidfTransformer(**options).fit(counts)
    merged = agree_on_columns(comm, local)
    if merged.use_idf:
        found = np.zeros(merged.n_features_in_) if local is None else _n_documents_with(counts)
        n_documents = sum(comm.collect(n_rows or 0))
        merged.idf_ = idf_of(comm.sum(found), n_documents, merged)
    return merged


def _n_documents_with(counts: Any) -> NDArray[np.float64]:
    """Count each column's stored entries."""
    counts = sparse.csr_array(check_array(counts, accept_sparse="csr"))
    return np.bincount(counts.indices, minlength=counts.shape[1]).astype(np.float64)
