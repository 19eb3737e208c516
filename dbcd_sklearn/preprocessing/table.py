"""The step with which `dbcd fit` turns a table into features. Model files name this module."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from ..distributed import ONE_RANK, Communicator, MPIBackend, connect
from ..upgrades import set_upgraded_state
from .categories import MISSING, Coded, Naming, Places, coded, name_of
from .features import Features, code_type
from .merging import sum_by_key
from .missing import MissingCodes
from .moments import moments
from .step import rows_are_split
from .terms import Terms

#: The arguments that name columns, in the order of their features.
KINDS = ("numbers", "times", "categories", "texts")


class TableEncoder(TransformerMixin, BaseEstimator):
    """Turn the columns of a pandas frame into features, matching them by name.

    The features are, in order: `numbers` and `times`, standardised, with zero for a missing value;
    a flag for each of those that had missing values in training; a flag for each value of the
    `categories`; and the tf-idf of each of the `texts`. Other columns are left out. This is the
    first step of the models that `dbcd fit` makes from tables.

    Parameters
    ----------
    numbers : sequence of str, default=()
        Columns of numbers or booleans.
    times : sequence of str, default=()
        Columns of dates and times, which count as the seconds since 1970.
    categories : sequence of str, default=()
        Columns of any type, of which each value gets a feature. So does a missing value.
    texts : sequence of str, default=()
        Columns of free text.
    dtype : numpy.float64 or numpy.float32, default=numpy.float64
        The type of the features.
    backend : "mpi" or MPIBackend, default=None
        If given, every rank calls `fit` with its own rows, of which there may be none. The features
        are the same to the last bit on any number of ranks.
    min_count : int, default=1
        The categories of a column that occur in fewer rows share one feature. Values that training
        did not have then set that feature too. Otherwise they set none.
    missing : sequence, default=()
        Values that stand for a missing one in any column, such as -999 or "unknown".

    Attributes
    ----------
    mean_, scale_ : ndarray of shape (len(numbers) + len(times),)
        The mean and the standard deviation of each column.
    had_missing_ : ndarray of bool, of shape (len(numbers) + len(times),)
        The columns that have a flag for missing values.
    categories_ : list of ndarray
        The sorted names of each column's categories. The empty name is a missing value.
    pooled_ : ndarray of bool, of shape (len(categories),)
        The columns that have one more feature, for their rare values.
    vectorizers_ : list of TfidfVectorizer
        One for each of the `texts`.

    Examples
    --------
    >>> import pandas as pd
    >>> from dbcd_sklearn.preprocessing import TableEncoder
    >>> frame = pd.DataFrame({"area": [50.0, 70.0], "city": ["Bern", "Lyon"]})
    >>> encoder = TableEncoder(numbers=["area"], categories=["city"]).fit(frame)
    >>> encoder.get_feature_names_out()
    array(['area', 'city=Bern', 'city=Lyon'], dtype=object)
    >>> encoder.transform(frame).toarray()
    array([[-1.,  1.,  0.],
           [ 1.,  0.,  1.]])
    """

    # What `dbcd fit` notes of its files, as it is for an encoder that was fitted on a frame.
    roles_: Mapping[str, str] = MappingProxyType({})
    header_ = True
    units_: Mapping[str, str] | None = None
    marks_: Mapping[str, dict[str, Any]] = MappingProxyType({})
    spans_: Mapping[str, list[float]] = MappingProxyType({})
    #: One for each of the `categories`, if they are not named by `name_of`.
    _namings: Sequence[Naming] = ()

    def __init__(
        self,
        numbers: Sequence[str] = (),
        times: Sequence[str] = (),
        categories: Sequence[str] = (),
        texts: Sequence[str] = (),
        dtype: Any = np.float64,
        backend: str | MPIBackend | None = None,
        *,
        min_count: int = 1,
        missing: Sequence[Any] = (),
    ) -> None:
        self.numbers = numbers
        self.times = times
        self.categories = categories
        self.texts = texts
        self.dtype = dtype
        self.backend = backend
        self.min_count = min_count
        self.missing = missing

    __setstate__ = set_upgraded_state

    def __sklearn_clone__(self) -> TableEncoder:
        # Without its exposures, a search would fit and score another model.
        clone: TableEncoder = super().__sklearn_clone__()
        if self._exposure is not None:
            clone.roles_ = {"exposure": self._exposure}
        return clone

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "categories_")

    def fit(self, X: Any, y: Any = None) -> TableEncoder:
        """Learn from the rows of all ranks."""
        self.fit_transform(X)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """Learn from the rows of all ranks, and return the features of this rank's."""
        # A copy learns, so that a fit that fails changes nothing.
        new = TableEncoder(**self.get_params(deep=False))
        with connect(self.backend) as comm:
            used = self._check_arguments()
            _check_frame(X, used)
            ranks = comm if rows_are_split(self, comm, X) else ONE_RANK
            if not sum(ranks.collect(len(X))):
                raise ValueError("There is nothing to learn from: the frame has no rows.")
            numbers, columns = self._numbers(X), [coded(X[name]) for name in self.categories]
            names = [self._without_missing(column.names) for column in columns]
            sizes = [np.bincount(c.codes, minlength=len(c.names)) for c in columns]
            terms = [Terms(self.dtype) for _ in self.texts]
            documents = (self._documents(X[name]) for name in self.texts)
            counts = list(map(Terms.count, terms, documents))
            numeric = [column.numeric for column in columns]
            new._learn(list(X), [numbers], zip(names, sizes, strict=True), numeric, terms, ranks)
        self.__dict__.pop("_namings", None)
        self.__dict__.update(new.__dict__)
        texts = list(map(Terms.weigh, terms, counts))
        return self._features(numbers, self._codes(columns), texts).plain()

    def transform(self, X: Any) -> Any:
        """Return the features, as a CSR matrix, or as an array if all columns are numbers or times.

        No other rank takes part.
        """
        check_is_fitted(self)
        _check_frame(X, self.feature_names_in_)
        columns = [coded(X[name], self._naming(j)) for j, name in enumerate(self.categories)]
        codes = self._codes(columns)
        return self._features(self._numbers(X), codes, self._tfidf(X)).plain()

    def get_feature_names_out(self, input_features: Any = None) -> NDArray[Any]:
        """Name the features, as in `age`, `age is missing`, `city=Paris` and `review: good`."""
        check_is_fitted(self)
        numbers = [*self.numbers, *self.times]
        names = numbers + [f"{numbers[j]} is missing" for j in np.flatnonzero(self.had_missing_)]
        for name, values, pooled in zip(
            self.categories, self.categories_, self.pooled_.tolist(), strict=True
        ):
            names += [f"{name}={value}" if value else f"{name} is missing" for value in values]
            names += [f"{name} is rare"] * pooled
        for name, vectorizer in zip(self.texts, self.vectorizers_, strict=True):
            names += [f"{name}: {term}" for term in vectorizer.get_feature_names_out()]
        return np.array(names, dtype=object)

    def groups(self) -> NDArray[np.intp]:
        """Number the features so that those of a column go together, but each term stands alone."""
        check_is_fitted(self)
        n_numbers, n_categories = len(self.mean_), len(self.categories_)
        n_terms = sum(len(vectorizer.vocabulary_) for vectorizer in self.vectorizers_)
        sizes = self._n_levels() + [1] * n_terms
        others = np.repeat(n_numbers + np.arange(n_categories + n_terms), np.array(sizes, np.intp))
        return np.concatenate([np.arange(n_numbers), np.flatnonzero(self.had_missing_), others])

    def _check_arguments(self) -> list[str]:
        """Return the columns that are used."""
        for name in (*KINDS, "missing"):
            if isinstance(value := getattr(self, name), str) or not np.iterable(value):
                raise TypeError(f"{name} must be a list, not {value!r}.")
        if not isinstance(self.min_count, Integral) or self.min_count < 1:
            raise ValueError(f"min_count must be a positive integer, not {self.min_count!r}.")
        if np.dtype(self.dtype) not in (np.float32, np.float64):
            raise ValueError(f"dtype must be float32 or float64, not {np.dtype(self.dtype)}.")
        if not (used := [name for kind in KINDS for name in getattr(self, kind)]):
            raise ValueError(f"No column is named. Give some of {', '.join(KINDS)}.")
        if twice := [name for name, count in Counter(used).items() if count > 1]:
            raise ValueError(f"Column {twice[0]!r} is named twice. Give each column one kind.")
        return used

    def _learn(
        self,
        columns: Sequence[str],
        numbers: Iterable[NDArray[np.float64]],
        categories: Iterable[tuple[list[str], NDArray[Any]]],
        numeric: list[bool],
        terms: list[Terms],
        comm: Communicator,
    ) -> None:
        """Learn from batches of numbers, and from the names of categories and their counts."""
        width = len(self.numbers) + len(self.times)
        self.mean_, self.scale_, n_missing = moments(numbers, width, comm)
        self.had_missing_ = n_missing > 0

        self.categories_, pooled = [], []
        for names, counts in categories:
            names, counts = sum_by_key(comm, names, counts, keep=lambda counts: counts > 0)
            frequent = np.array(names, object)[counts >= self.min_count]
            self.categories_.append(np.array(sorted(frequent), object))
            pooled.append(len(frequent) < len(names))
        self.pooled_ = np.array(pooled, bool)
        self.numeric_categories_ = np.any(comm.collect(numeric), axis=0)

        self.vectorizers_ = []
        for name, found in zip(self.texts, terms, strict=True):
            try:
                self.vectorizers_.append(found.learn(comm))
            except ValueError as error:
                raise ValueError(f"Column {name!r} cannot be used as text: {error}") from error

        used = {name for kind in KINDS for name in getattr(self, kind)}
        self.feature_names_in_ = np.array([name for name in columns if name in used], dtype=object)
        self.n_features_in_ = len(used)

    @property
    def _exposure(self) -> str | None:
        return self.roles_.get("exposure")

    def _offset_in(self, X: Any) -> NDArray[np.float64]:
        """Give the logarithms of a frame's exposures, which the pipeline's model asks for."""
        name = self._exposure
        assert name is not None
        if name not in X.columns:
            raise ValueError(
                f"The frame lacks the column {name!r}, which is this model's exposure. Add it, "
                "with 1 in every row for the rate of one unit."
            )
        _check_frame(X, [name])
        exposures = self._floats(X, name, False)
        if not (sound := np.isfinite(exposures) & (exposures > 0)).all():
            row = int(sound.argmin())
            raise ValueError(
                f"Column {name!r} is the exposure, so it needs a number above zero in every row. "
                f"The row at position {row} has {X[name].iloc[row]}."
            )
        return np.log(exposures)

    def _naming(self, j: int) -> Naming | None:
        return self._namings[j] if self._namings else None

    def _n_levels(self) -> list[int]:
        sizes = zip(self.categories_, self.pooled_.tolist(), strict=True)
        return [len(values) + pooled for values, pooled in sizes]

    def _without_missing(self, names: list[str]) -> list[str]:
        codes = MissingCodes(self.missing).names
        return [MISSING if name in codes else name for name in names] if codes else names

    def _levels(self, j: int, known: Places, names: list[str], numeric: bool) -> NDArray[Any]:
        """Give each name's feature in the `j`th column of categories, or -1 for none."""
        numeric = bool(numeric or self.numeric_categories_[j])
        places = known.of(self._without_missing(names), numeric)
        if self.pooled_[j]:
            places[places < 0] = len(self.categories_[j])
        return places.astype(code_type(self._n_levels()[j], signed=True))

    def _codes(self, columns: list[Coded]) -> list[NDArray[Any]]:
        return [
            self._levels(j, Places(self.categories_[j]), names, numeric)[codes]
            for j, (codes, names, numeric) in enumerate(columns)
        ]

    def _numbers(self, X: Any) -> NDArray[np.float64]:
        numbers = np.empty((len(X), len(self.numbers) + len(self.times)), order="F")
        for j, name in enumerate([*self.numbers, *self.times]):
            numbers[:, j] = self._floats(X, name, j >= len(self.numbers))
        return numbers

    def _floats(self, X: Any, name: str, is_time: bool) -> NDArray[np.float64]:
        import pandas as pd

        column, codes = X[name], MissingCodes(self.missing)
        if codes.names and column.dtype.kind == "O":
            column = column.astype(object).mask(column.isin(codes.names), None)
        try:
            if is_time:
                since = pd.to_datetime(column, utc=True) - pd.Timestamp(0, unit="s", tz="UTC")
                column = since.dt.total_seconds()
            return codes.blanked(column.to_numpy(np.float64, na_value=np.nan), is_time)
        except (ValueError, TypeError) as error:
            kind = "times" if is_time else "numbers"
            raise ValueError(f"Column {name!r} does not hold {kind}: {error}") from error

    def _documents(self, column: Any) -> list[str]:
        documents: list[str] = column.astype(object).where(column.notna(), "").map(str).tolist()
        codes = MissingCodes(self.missing).names
        return (
            ["" if name_of(text) in codes else text for text in documents] if codes else documents
        )

    def _tfidf(self, X: Any) -> list[Any]:
        return [
            sparse.csr_array(
                vectorizer.transform(self._documents(X[name]))
                if len(X[name])
                else (0, len(vectorizer.vocabulary_))
            )
            for name, vectorizer in zip(self.texts, self.vectorizers_, strict=True)
        ]

    def _features(
        self, numbers: NDArray[np.float64], codes: list[NDArray[Any]], texts: list[Any]
    ) -> Features:
        """Standardise `numbers` in place, and put them beside the other kinds."""
        missing = np.isnan(numbers)
        numbers -= self.mean_
        numbers /= self.scale_
        numbers[missing] = 0
        flags = missing[:, self.had_missing_]
        return Features(
            numbers.astype(self.dtype, copy=False), flags, codes, self._n_levels(), texts
        )


def _check_frame(X: Any, names: Iterable[str]) -> None:
    if not (hasattr(X, "iloc") and hasattr(X, "columns")):
        raise TypeError(f"This model takes a pandas frame, not {type(X).__name__}.")
    counts = Counter(X.columns)
    for name in names:
        if counts[name] != 1:
            fault = "has more than one" if counts[name] else "lacks the"
            raise ValueError(f"The frame {fault} column {name!r}.")
