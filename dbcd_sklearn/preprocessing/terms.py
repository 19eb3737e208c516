"""tf-idf of documents that come in batches, with the same bits however they are split."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import chain
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn.feature_extraction import text

from ..distributed import Communicator
from .merging import sum_by_key
from .step import options_of

_WEIGHTING = ("norm", "use_idf", "smooth_idf", "sublinear_tf")


class Terms:
    """Counts batches, fits a vectorizer on all of them, and then weighs each batch's counts."""

    def __init__(self, vectorizer: Any) -> None:
        self._model, self._n_documents = vectorizer, 0
        #: Terms are numbered as they come. Each has its number of documents and of occurrences.
        self.seen: dict[str, int] = {}
        self._sums = np.zeros((0, 2))

    def count(self, documents: Iterable[Any]) -> Any:
        """Return how often each document has each of the terms that were `seen`."""
        (terms, counts), seen = _count(self._model, documents), self.seen
        numbers = np.array([seen.setdefault(term, len(seen)) for term in terms], np.int32)
        if len(self._sums) < len(seen):
            self._sums = np.concatenate([self._sums, np.zeros((len(seen), 2))])
        for column, weights in enumerate((None, counts.data)):
            self._sums[numbers, column] += np.bincount(counts.indices, weights, len(terms))
        self._n_documents += counts.shape[0]
        return _moved(counts, numbers, len(seen))

    def learn(self, comm: Communicator) -> Any:
        """Return the vectorizer's stand-in, fitted on the documents of all ranks. Collective."""
        model, n_documents = self._model, sum(comm.collect(self._n_documents))
        if model.vocabulary is None:
            terms, sums = self._choose(n_documents, comm)
        else:
            terms, sums = [*self.seen], comm.sum(self._sums[: len(self.seen)].copy())
        options = {name: getattr(model, name) for name in _WEIGHTING}
        merged = text.TfidfVectorizer(
            analyzer=iter, lowercase=False, vocabulary=terms, dtype=model.dtype, **options
        ).fit([terms])
        self._weighting = text.TfidfTransformer(**options).fit(merged.transform([terms]))
        if model.use_idf:
            merged.idf_ = self._weighting.idf_ = idf_of(sums[:, 0], n_documents, merged)
        merged.fixed_vocabulary_ = model.vocabulary is not None
        self._places = np.array([merged.vocabulary_.get(term, -1) for term in self.seen], np.int32)
        return merged

    def weigh(self, counts: Any) -> Any:
        """Turn what `count` returned into features."""
        kept = np.flatnonzero(self._places[: counts.shape[1]] >= 0)
        counts = counts if len(kept) == counts.shape[1] else counts[:, kept]
        counts = _moved(counts, self._places[kept], self._weighting.n_features_in_)
        # Or the order in which a row's norm is summed would depend on the batch's other rows.
        counts.sort_indices()
        return self._weighting.transform(counts, copy=False) if counts.shape[0] else counts

    def _choose(self, n_documents: int, comm: Communicator) -> tuple[list[Any], NDArray[Any]]:
        """Return the terms of all ranks that meet the limits, in order, and their sums."""
        model = self._model
        if not sum(comm.collect(len(self.seen))):
            raise ValueError("empty vocabulary: no document on any rank has a term.")
        least, most = (
            limit if isinstance(limit, Integral) else limit * n_documents
            for limit in (model.min_df, model.max_df)
        )
        if most < least:
            raise ValueError("max_df corresponds to fewer documents than min_df.")
        terms, sums = sum_by_key(
            comm,
            [*self.seen],
            self._sums[: len(self.seen)],
            keep=lambda sums: (least <= sums[:, 0]) & (sums[:, 0] <= most),
        )
        if not terms:
            raise ValueError("After pruning, no terms remain. Lower min_df, or raise max_df.")
        order = np.array(sorted(range(len(terms)), key=terms.__getitem__))
        if model.max_features is not None and len(terms) > model.max_features:
            # The same sort as scikit-learn's breaks ties as it does. That depends on the
            # processor, so one rank decides.
            commonest = np.argsort(-sums[order, 1].astype(model.dtype))[: model.max_features]
            order = order[comm.broadcast(np.sort(commonest))]
        return [terms[place] for place in order.tolist()], sums[order]


def idf_of(n_having: NDArray[Any], n_documents: int, stand_in: Any) -> NDArray[Any]:
    """Give the inverse document frequencies, with a fitted stand-in's smoothing and type."""
    extra = int(stand_in.smooth_idf)
    return np.asarray(np.log((n_documents + extra) / (n_having + extra)) + 1, stand_in.idf_.dtype)


def _count(model: Any, documents: Iterable[Any]) -> tuple[list[Any], Any]:
    """Return some documents' terms, and how often each of them has each."""
    if isinstance(documents, str):
        raise ValueError("Expected an iterable of documents, but got one string.")
    options = {name: v for name, v in options_of(model).items() if name not in _WEIGHTING}
    if model.vocabulary is not None:
        counter = text.CountVectorizer(**options)
        counts = counter.fit_transform(documents)
        return counter.get_feature_names_out().tolist(), counts

    # A fit on nothing, so that scikit-learn checks the arguments.
    analyse = text.CountVectorizer(**{**options, "vocabulary": [""]}).fit([]).build_analyzer()
    # scikit-learn refuses documents without any term, but other ranks may have some.
    analysed, n_blank = map(analyse, documents), 0
    for found in map(list, analysed):
        if found:
            counter = text.CountVectorizer(analyzer=iter, binary=model.binary, dtype=model.dtype)
            counts = counter.fit_transform(chain([()] * n_blank, [found], analysed))
            return counter.get_feature_names_out().tolist(), counts
        n_blank += 1
    return [], sparse.csr_array((n_blank, 0), dtype=model.dtype)


def _moved(counts: Any, places: NDArray[np.int32], width: int) -> Any:
    parts = counts.data, places[counts.indices], counts.indptr
    return type(counts)(parts, shape=(counts.shape[0], width))
