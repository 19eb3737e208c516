"""tf-idf with the vocabulary and the document frequencies of all ranks."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import chain
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn.feature_extraction import text
from sklearn.utils.validation import check_array

from ..distributed import ONE_RANK, Communicator, partition_of
from ..matrices.missing import refuse_masked
from ..upgrades import set_upgraded_state
from .merging import sum_by_key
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

_WEIGHTING = ("norm", "use_idf", "smooth_idf", "sublinear_tf")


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
        return self._learn(raw_documents, y)

    def _learn(self, raw_documents: Any, y: Any = None) -> Any:
        """Give the same bits however the documents are split, also without a backend."""
        with joined(self) as comm:
            _refuse_split_columns(self, comm)
            terms, counts = self._count(raw_documents)
            ranks = comm if rows_are_split(self, comm, terms, counts, y) else ONE_RANK
            if self.vocabulary is None:
                terms, counts = _in_vocabulary(self._choose(terms, counts, ranks), terms, counts)
            options = {name: getattr(self, name) for name in _WEIGHTING}
            weighting = _weighting(options, counts, ranks)
            merged = text.TfidfVectorizer(
                analyzer=iter, lowercase=False, vocabulary=terms, dtype=self.dtype, **options
            ).fit([terms])
            if self.use_idf:
                merged.idf_ = weighting.idf_
            merged.fixed_vocabulary_ = self.vocabulary is not None
            X = weighting.transform(counts, copy=False) if counts.shape[0] else counts.toarray()
        adopt(self, merged)
        return X

    def transform(self, raw_documents: Any) -> Any:
        """Turn documents into rows. No other rank takes part."""
        if is_empty_share(self, raw_documents):
            # Dense, because a ColumnTransformer cannot stack sparse blocks that have no rows.
            return np.empty((0, len(self.vocabulary_)), self.dtype)
        return super().transform(raw_documents)

    def _count(self, documents: Iterable[Any]) -> tuple[list[Any], Any]:
        """Return this rank's terms, and how often each of its documents has each."""
        if isinstance(documents, str):
            raise ValueError("Expected an iterable of documents, but got one string.")
        options = {name: v for name, v in options_of(self).items() if name not in _WEIGHTING}
        if self.vocabulary is not None:
            counter = text.CountVectorizer(**options)
            counts = counter.fit_transform(documents)
            return counter.get_feature_names_out().tolist(), counts

        # A fit on nothing, so that scikit-learn checks the arguments.
        analyse = text.CountVectorizer(**{**options, "vocabulary": [""]}).fit([]).build_analyzer()
        # scikit-learn refuses documents without any term, but other ranks may have some.
        analysed, n_blank = map(analyse, documents), 0
        for found in map(list, analysed):
            if found:
                counter = text.CountVectorizer(analyzer=iter, binary=self.binary, dtype=self.dtype)
                counts = counter.fit_transform(chain([()] * n_blank, [found], analysed))
                return counter.get_feature_names_out().tolist(), counts
            n_blank += 1
        return [], sparse.csr_array((n_blank, 0), dtype=self.dtype)

    def _choose(self, terms: list[Any], counts: Any, comm: Communicator) -> list[Any]:
        """Return the terms of all ranks that meet the limits, in order."""
        n_documents, n_terms = np.sum(comm.collect(counts.shape), axis=0)
        if not n_terms:
            raise ValueError("empty vocabulary: no document on any rank has a term.")
        least, most = (
            limit if isinstance(limit, Integral) else limit * n_documents
            for limit in (self.min_df, self.max_df)
        )
        if most < least:
            raise ValueError("max_df corresponds to fewer documents than min_df.")
        mine = [np.bincount(counts.indices, weights, len(terms)) for weights in (None, counts.data)]
        terms, sums = sum_by_key(
            comm,
            terms,
            np.column_stack(mine).astype(np.float64),
            keep=lambda sums: (least <= sums[:, 0]) & (sums[:, 0] <= most),
        )
        if not terms:
            raise ValueError("After pruning, no terms remain. Lower min_df, or raise max_df.")
        order = np.array(sorted(range(len(terms)), key=terms.__getitem__))
        if self.max_features is not None and len(terms) > self.max_features:
            # The same sort as scikit-learn's breaks ties as it does. That depends on the
            # processor, so one rank decides.
            commonest = np.argsort(-sums[order, 1].astype(self.dtype))[: self.max_features]
            order = order[comm.broadcast(np.sort(commonest))]
        return [terms[place] for place in order.tolist()]


def _refuse_split_columns(step: Any, comm: Communicator) -> None:
    if partition_of(step.backend, comm) == "features":
        raise ValueError(
            f"{type(step).__name__} needs whole rows, so it cannot work with partition='features'."
        )


def _in_vocabulary(vocabulary: list[Any], terms: list[Any], counts: Any) -> tuple[list[Any], Any]:
    """Move the columns of this rank's terms to their places in the vocabulary of all."""
    places = {term: place for place, term in enumerate(vocabulary)}
    targets = np.fromiter(
        (places.get(term, -1) for term in terms), counts.indices.dtype, len(terms)
    )
    kept = np.flatnonzero(targets >= 0)
    counts = counts[:, kept]
    parts = (counts.data, targets[kept][counts.indices], counts.indptr)
    counts = type(counts)(parts, shape=(counts.shape[0], len(vocabulary)))
    # Or the order in which a row's norm is summed would depend on the rank's other rows.
    counts.sort_indices()
    return vocabulary, counts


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
        extra = int(merged.smooth_idf)
        idf = np.log((sum(comm.collect(n_rows or 0)) + extra) / (comm.sum(found) + extra)) + 1
        merged.idf_ = idf.astype(merged.idf_.dtype)
    return merged


def _n_documents_with(counts: Any) -> NDArray[np.float64]:
    """Count each column's stored entries."""
    counts = sparse.csr_array(check_array(counts, accept_sparse="csr"))
    return np.bincount(counts.indices, minlength=counts.shape[1]).astype(np.float64)
