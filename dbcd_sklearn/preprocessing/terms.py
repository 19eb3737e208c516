"""tf-idf of a column of text that comes in batches, each of which is split into words once."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn.feature_extraction import text

from ..distributed import Communicator
from .merging import sum_by_key
from .step import adopt
from .text import TfidfVectorizer


class Terms:
    """Counts batches, learns from all of them, and then weighs each batch's counts."""

    def __init__(self, dtype: Any) -> None:
        self._dtype, self._n_documents = dtype, 0
        self._numbers: dict[str, int] = {}
        self._n_having = np.zeros(0, np.int64)
        self._places = np.zeros(0, np.int32)
        self._weighting = text.TfidfTransformer()

    def count(self, documents: Iterable[str]) -> Any:
        """Return how often each document has each term. Terms are numbered as they come."""
        terms, counts = TfidfVectorizer(dtype=self._dtype)._count(documents)
        known = self._numbers
        numbers = np.array([known.setdefault(term, len(known)) for term in terms], np.int32)
        if len(self._n_having) < len(known):
            self._n_having = np.concatenate([self._n_having, np.zeros(len(known), np.int64)])
        self._n_having[numbers] += np.bincount(counts.indices, minlength=len(terms))
        self._n_documents += counts.shape[0]
        return _moved(counts, numbers, len(known))

    def learn(self, comm: Communicator) -> TfidfVectorizer:
        """Return the vectorizer of all ranks' documents. Collective."""
        mine = list(self._numbers)
        terms, n_having = sum_by_key(comm, mine, self._n_having[: len(mine)])
        if not terms:
            raise ValueError("empty vocabulary: no document on any rank has a term.")
        order = sorted(range(len(terms)), key=terms.__getitem__)
        idf = np.log((sum(comm.collect(self._n_documents)) + 1) / (n_having[order] + 1.0)) + 1
        vectorizer = vectorizer_of([terms[place] for place in order], idf, self._dtype)
        self._places = np.array([vectorizer.vocabulary_[term] for term in mine], np.int32)
        self._weighting.idf_ = vectorizer.idf_
        return vectorizer

    def weigh(self, counts: Any) -> Any:
        """Turn what `count` returned into features."""
        counts = _moved(counts, self._places, len(self._weighting.idf_))
        # Or the order in which a row's norm is summed would depend on the batch's other rows.
        counts.sort_indices()
        if not counts.shape[0]:
            return counts
        return sparse.csr_array(self._weighting.transform(counts, copy=False))


def vectorizer_of(terms: list[str], idf: Any, dtype: Any) -> TfidfVectorizer:
    """Make a fitted vectorizer of default settings."""
    stand_in = text.TfidfVectorizer(analyzer=iter, lowercase=False, vocabulary=terms, dtype=dtype)
    stand_in.fit([terms])
    stand_in.idf_, stand_in.fixed_vocabulary_ = np.asarray(idf, dtype), False
    adopt(vectorizer := TfidfVectorizer(dtype=dtype), stand_in)
    return vectorizer


def _moved(counts: Any, places: NDArray[np.int32], width: int) -> Any:
    parts = counts.data, places[counts.indices], counts.indptr
    return sparse.csr_array(parts, shape=(counts.shape[0], width))
