"""The step with which `dbcd fit` turns a table into features. Model files name this module."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from ..distributed import MPIBackend, connect
from .categories import Coded, coded, coded_as_of_old, places_among
from .merging import sum_by_key
from .moments import mean_and_scale
from .text import TfidfVectorizer


class TableEncoder(TransformerMixin, BaseEstimator):
    """Turn the columns of a frame into features, matching them by name.

    The features are, in order: `numbers` and `times`, standardised, with zero for a missing value;
    a flag for each of those that had missing values in training; a flag for each value of the
    `categories`; and the tf-idf of each of the `texts`. Unlike a `ColumnTransformer`, it makes no
    Python object for a field and no second copy of the result. The features are the same to the
    last bit on any number of ranks, each of which passes its own rows.
    """

    def __init__(
        self,
        numbers: tuple[str, ...] = (),
        times: tuple[str, ...] = (),
        categories: tuple[str, ...] = (),
        texts: tuple[str, ...] = (),
        dtype: Any = np.float64,
        backend: MPIBackend | None = None,
    ) -> None:
        self.numbers = numbers
        self.times = times
        self.categories = categories
        self.texts = texts
        self.dtype = dtype
        self.backend = backend

    def fit(self, X: Any, y: Any = None) -> TableEncoder:
        """Learn from the rows of all ranks."""
        self.fit_transform(X)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """Learn from the rows of all ranks, and return the features of this rank's."""
        with connect(self.backend) as comm:
            numbers = self._numbers(X)
            self.mean_ = self.scale_ = np.empty(0)
            self.had_missing_ = np.any(comm.collect(np.isnan(numbers).any(axis=0)), axis=0)
            if numbers.shape[1]:
                self.mean_, self.scale_ = mean_and_scale(numbers, comm)

            columns = [coded(X[name]) for name in self.categories]
            self.categories_ = [
                np.array(sorted(sum_by_key(comm, names, np.zeros(len(names)))[0]), dtype=object)
                for _, names, _ in columns
            ]
            self.numeric_categories_ = np.any(comm.collect([c.numeric for c in columns]), axis=0)

            self.vectorizers_, texts = [], []
            for name in self.texts:
                vectorizer = TfidfVectorizer(dtype=self.dtype, backend=self.backend)
                try:
                    texts.append(vectorizer._learn(_documents(X[name])))
                except ValueError as error:
                    raise ValueError(f"Column {name!r} cannot be used as text: {error}") from error
                self.vectorizers_.append(vectorizer.set_params(backend=None))

            used = {*self.numbers, *self.times, *self.categories, *self.texts}
            self.feature_names_in_ = np.array([name for name in X if name in used], dtype=object)
            self.n_features_in_ = len(used)
            return self._assemble(numbers, columns, texts)[0]

    def transform(self, X: Any) -> Any:
        """Return the features. No other rank takes part."""
        return self.encode(X)[0]

    def encode(self, X: Any) -> tuple[Any, NDArray[np.int64]]:
        """Return the features, and for each of the `categories` the rows with an unseen value."""
        check_is_fitted(self)
        if not isinstance(X, pd.DataFrame):
            raise TypeError(f"This model takes a pandas frame, not {type(X).__name__}.")
        if absent := [name for name in self.feature_names_in_ if name not in X]:
            raise ValueError(f"The frame lacks the column {absent[0]!r}.")
        texts = [
            vectorizer.transform(_documents(X[name]))
            if len(X)
            else np.empty((0, len(vectorizer.vocabulary_)))
            for name, vectorizer in zip(self.texts, self.vectorizers_, strict=True)
        ]
        code = coded if hasattr(self, "numeric_categories_") else coded_as_of_old
        return self._assemble(self._numbers(X), [code(X[name]) for name in self.categories], texts)

    def get_feature_names_out(self, input_features: Any = None) -> NDArray[Any]:
        """Name the features, as in `age`, `age is missing`, `city=Paris` and `review: good`."""
        check_is_fitted(self)
        numbers = [*self.numbers, *self.times]
        names = numbers + [f"{numbers[j]} is missing" for j in np.flatnonzero(self.had_missing_)]
        for name, values in zip(self.categories, self.categories_, strict=True):
            names += [f"{name}={value}" if value else f"{name} is missing" for value in values]
        for name, vectorizer in zip(self.texts, self.vectorizers_, strict=True):
            names += [f"{name}: {term}" for term in vectorizer.get_feature_names_out()]
        return np.array(names, dtype=object)

    def groups(self) -> NDArray[np.intp]:
        """Number the features so that those of a column go together, but each term stands alone."""
        n_numbers, n_categories = len(self.mean_), len(self.categories_)
        n_terms = sum(len(vectorizer.vocabulary_) for vectorizer in self.vectorizers_)
        sizes = [len(values) for values in self.categories_] + [1] * n_terms
        others = np.repeat(n_numbers + np.arange(n_categories + n_terms), np.array(sizes, np.intp))
        return np.concatenate([np.arange(n_numbers), np.flatnonzero(self.had_missing_), others])

    def _numbers(self, X: Any) -> NDArray[np.float64]:
        numbers = np.empty((len(X), len(self.numbers) + len(self.times)), order="F")
        for j, name in enumerate([*self.numbers, *self.times]):
            column = X[name]
            if j >= len(self.numbers):
                since = pd.to_datetime(column, utc=True) - pd.Timestamp(0, unit="s", tz="UTC")
                column = since.dt.total_seconds()
            numbers[:, j] = column.to_numpy(np.float64, na_value=np.nan)
        return numbers

    def _assemble(
        self, numbers: NDArray[Any], columns: list[Coded], texts: list[Any]
    ) -> tuple[Any, NDArray[np.int64]]:
        """Build the matrix, overwriting `numbers` and emptying `columns` on the way."""
        missing = np.isnan(numbers)
        numbers -= self.mean_
        numbers /= self.scale_
        numbers[missing] = 0
        flags = missing[:, self.had_missing_]
        unseen = np.zeros(len(columns), np.int64)
        if not columns and not texts:
            dense = np.hstack([numbers, flags]) if flags.shape[1] else numbers
            return dense.astype(self.dtype, copy=False), unseen

        # Every row has one entry for each number, flag and column of categories.
        n_rows, n_dense = len(numbers), numbers.shape[1] + flags.shape[1]
        shape = (n_rows, n_dense + len(columns))
        index_type = np.int32 if shape[0] * shape[1] < 2**31 else np.int64
        values, indices = np.ones(shape, self.dtype), np.empty(shape, index_type)
        values[:, : numbers.shape[1]], values[:, numbers.shape[1] : n_dense] = numbers, flags
        indices[:, :n_dense] = np.arange(n_dense)
        width, was_numeric = n_dense, getattr(self, "numeric_categories_", [False] * len(columns))
        for j, known in enumerate(self.categories_):
            codes, names, numeric = columns.pop(0)
            places = places_among(known.tolist(), names, numeric or was_numeric[j])
            indices[:, n_dense + j] = (width + np.maximum(places, 0)).astype(index_type)[codes]
            if (places < 0).any():
                values[:, n_dense + j] = seen = (places >= 0)[codes]
                unseen[j] = n_rows - np.count_nonzero(seen)
            width += len(known)
        starts = np.arange(n_rows + 1, dtype=index_type) * shape[1]
        X = sparse.csr_array((values.ravel(), indices.ravel(), starts), shape=(n_rows, width))
        if n_dense or unseen.any():
            X.eliminate_zeros()
        if texts:
            X = sparse.hstack([X, *map(sparse.csr_array, texts)], "csr", self.dtype)
        return X, unseen


def _documents(column: Any) -> list[str]:
    return column.astype(object).where(column.notna(), "").map(str).tolist()
