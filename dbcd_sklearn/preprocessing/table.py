"""The step with which `dbcd fit` turns a table into features. Model files name this module."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from ..distributed import ONE_RANK, MPIBackend, connect, require_same
from ..upgrades import set_upgraded_state
from .categories import Naming
from .missing import MissingCodes
from .step import rows_are_split

# These need pandas and pyarrow, which the other steps do not.
if TYPE_CHECKING:
    from .batches import Encoder, Learner
    from .roles import Remedies

#: The arguments that name columns, in the order of their features.
KINDS = ("numbers", "times", "categories", "texts")


class TableEncoder(TransformerMixin, BaseEstimator):
    """Turn the columns of a pandas, polars or Arrow table into features, matching them by name.

    If no column is named, each gets the role that `dbcd fit` would give it, from its type.
    Identifiers and columns without a value are then left out, with a warning. If any column is
    named, the others are left out.

    The features are, in order: `numbers` and `times`, standardised, with zero for a missing value;
    a flag for each of those that had missing values in training; a flag for each value of the
    `categories`; and the tf-idf of each of the `texts`. This is the first step of the models that
    `dbcd fit` makes from tables. It needs the extra `tables`.

    Parameters
    ----------
    numbers : sequence of str, default=()
        Columns of numbers or booleans. A duration counts as its seconds.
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
    caseless : sequence of str, default=()
        Those of the `categories` in which values that differ only in case, in the shape of quotes
        and dashes or in a final point are one category, and a spreadsheet's `#N/A` is missing.
    origin : dict, default=None
        What `dbcd fit` records of its files: the "target", the columns that have "roles" such as
        the exposure, whether there was a "header", and the "styles" of numbers and dates.

    Attributes
    ----------
    columns_ : dict
        Only if no column was named: what was chosen for `numbers`, `times`, `categories`, `texts`
        and `caseless`. The other attributes then refer to these.
    mean_, scale_ : ndarray of shape (len(numbers) + len(times),)
        The mean and the standard deviation of each column.
    had_missing_ : ndarray of bool, of shape (len(numbers) + len(times),)
        The columns that have a flag for missing values.
    spans_ : dict
        The first and the last value of each of the `times`.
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
    >>> encoder = TableEncoder().fit(frame)
    >>> encoder.get_feature_names_out()
    array(['area', 'city=Bern', 'city=Lyon'], dtype=object)
    >>> encoder.transform(frame).toarray()
    array([[-1.,  1.,  0.],
           [ 1.,  0.,  1.]])
    """

    feature_names_in_: NDArray[Any]
    n_features_in_: int
    columns_: dict[str, tuple[str, ...]]
    mean_: NDArray[np.float64]
    scale_: NDArray[np.float64]
    had_missing_: NDArray[np.bool_]
    spans_: dict[str, list[float]]
    categories_: list[NDArray[Any]]
    pooled_: NDArray[np.bool_]
    numeric_categories_: NDArray[np.bool_]
    vectorizers_: list[Any]
    #: One for each of the `categories`, if they are not named by `name_of`.
    _namings: Sequence[Naming] = ()
    #: Whether categories that differ only in their blanks or in unseen marks are apart.
    _blanks_count = False
    #: Whether a duration counts in the unit that pandas stores it in, and not in seconds.
    _counts_ticks: bool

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
        caseless: Sequence[str] = (),
        origin: dict[str, Any] | None = None,
    ) -> None:
        self.numbers = numbers
        self.times = times
        self.categories = categories
        self.texts = texts
        self.dtype = dtype
        self.backend = backend
        self.min_count = min_count
        self.missing = missing
        self.caseless = caseless
        self.origin = origin

    __setstate__ = set_upgraded_state

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "categories_")

    def fit(self, X: Any, y: Any = None) -> TableEncoder:
        """Learn from the rows of all ranks."""
        self._learn(X)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """Learn from the rows of all ranks, and return the features of this rank's."""
        (features,) = self._learn(X).features()
        return features.plain()

    def _learn(self, X: Any) -> Learner:
        from .batches import Learner
        from .frames import Frame
        from .reading import columns_of, position
        from .roles import ARGUMENTS
        from .schemas import agree_on_types, named_columns, notes_on_text

        with connect(self.backend) as comm:
            given, frame = self._given_roles(), Frame(X, MissingCodes(self.missing))
            frame.require(given)
            contents = frame.contents(given or named_columns(frame))
            ranks = comm if rows_are_split(self, comm, *contents) else ONE_RANK
            require_same(ranks, self._shared_arguments())
            if not sum(ranks.collect(len(frame))):
                raise ValueError("There is nothing to learn from: the frame has no rows.")
            types = {} if given else agree_on_types(frame, ranks)
            notes = list(notes_on_text(frame, types, ranks))
            learner = Learner(self, types, None, 1, ARGUMENTS)
            learner.add(columns_of(frame, learner.roles, self.origin), position)
            # A copy learns, so that a fit that fails changes nothing.
            new = learner.finish(ranks)
        for note in () if given else (*notes, *learner.notes):
            warnings.warn(note[0].upper() + note[1:], UserWarning, stacklevel=3)
        state = dict(vars(new))
        if given:
            places = {name: place for place, name in enumerate(frame.names)}
            state["feature_names_in_"] = np.fromiter(
                sorted(given, key=lambda n: places[str(n)]), object
            )
        else:
            state["columns_"] = {name: state.pop(name) for name in (*KINDS, "caseless")}
        for name in ("_namings", "_blanks_count", "columns_"):
            self.__dict__.pop(name, None)
        self.__dict__.update(state)
        return learner

    def _shared_arguments(self) -> dict[str, Any]:
        """What ranks that learn together must have in common."""
        return {name: list(getattr(self, name)) for name in KINDS} | {
            "caseless": sorted(map(str, self.caseless)),
            "missing": sorted(MissingCodes(self.missing).names),
            "min_count": self.min_count,
            "dtype": np.dtype(self.dtype).name,
        }

    def transform(self, X: Any) -> Any:
        """Return the features, as a CSR matrix, or as an array if all columns are numbers or times.

        No other rank takes part.
        """
        from .frames import Frame
        from .reading import columns_of, position

        encoder, frame = self.encoder(), Frame(X, MissingCodes(self.missing))
        columns = columns_of(frame, self.roles(), self.origin, self._namings, self._counts_ticks)
        return encoder.encode(columns, position).plain()

    def learner(
        self,
        schema: Any = (),
        folder: str | None = None,
        n_threads: int = 1,
        *,
        remedies: Remedies | None = None,
    ) -> Learner:
        """Start a fit on batches of Arrow columns, which wait in `folder` or else in memory.

        The columns of an Arrow `schema` that no argument names get the role that suits their type.
        Of those, identifiers are left out, and so is any column without a value. Notes and errors
        name this class's arguments, unless other `remedies` are given.
        """
        from .batches import Learner
        from .roles import ARGUMENTS

        types = {field.name: field.type for field in schema}
        return Learner(self, types, folder, n_threads, remedies or ARGUMENTS)

    def encoder(self, n_threads: int = 1) -> Encoder:
        """Start to transform batches of Arrow columns."""
        from .batches import Encoder

        return Encoder(self.named(), n_threads)

    def named(self) -> TableEncoder:
        """Return this fitted encoder, or if it chose its columns, a copy that names them."""
        check_is_fitted(self)
        if not hasattr(self, "columns_"):
            return self
        new = type(self)()
        new.__dict__.update(vars(self) | self.columns_)
        del new.columns_
        return new

    def to_sklearn(self) -> Any:
        """Return a fitted `ColumnTransformer` whose pickle does not name this package.

        The logarithm of the exposure, if `origin` names one, follows the features.
        """
        from .exporting import plain_encoder

        return plain_encoder(self.named())

    def get_feature_names_out(self, input_features: Any = None) -> NDArray[Any]:
        """Name the features, as in `age`, `age is missing`, `city=Paris` and `review: good`."""
        named = self.named()
        numbers = [*named.numbers, *named.times]
        names = numbers + [f"{numbers[j]} is missing" for j in np.flatnonzero(self.had_missing_)]
        for name, values, pooled in zip(
            named.categories, self.categories_, self.pooled_.tolist(), strict=True
        ):
            names += [f"{name}={value}" if value else f"{name} is missing" for value in values]
            names += [f"{name} is rare"] * pooled
        for name, vectorizer in zip(named.texts, self.vectorizers_, strict=True):
            names += [f"{name}: {term}" for term in vectorizer.get_feature_names_out()]
        return np.array(names, dtype=object)

    def groups(self) -> NDArray[np.intp]:
        """Number the features so that those of a column go together, but each term stands alone."""
        check_is_fitted(self)
        n_numbers, n_categories = len(self.mean_), len(self.categories_)
        n_terms = sum(len(vectorizer.vocabulary_) for vectorizer in self.vectorizers_)
        sizes = [*(self.pooled_ + [len(values) for values in self.categories_]), *[1] * n_terms]
        others = np.repeat(n_numbers + np.arange(n_categories + n_terms), np.array(sizes, np.intp))
        return np.concatenate([np.arange(n_numbers), np.flatnonzero(self.had_missing_), others])

    def roles(self) -> dict[str, str]:
        """Give for each column the argument that names it, or that a fit has chosen for it."""
        return (self.named() if hasattr(self, "columns_") else self)._given_roles()

    def _given_roles(self) -> dict[str, str]:
        """Check the arguments, and give for each column the argument that names it."""
        for name in (*KINDS, "missing", "caseless"):
            if isinstance(value := getattr(self, name), str) or not np.iterable(value):
                raise TypeError(f"{name} must be a list, not {value!r}.")
        if not isinstance(self.min_count, Integral) or self.min_count < 1:
            raise ValueError(f"min_count must be a positive integer, not {self.min_count!r}.")
        if np.dtype(self.dtype) not in (np.float32, np.float64):
            raise ValueError(f"dtype must be float32 or float64, not {np.dtype(self.dtype)}.")
        used = [name for kind in KINDS for name in getattr(self, kind)]
        if twice := [name for name, count in Counter(used).items() if count > 1]:
            raise ValueError(f"Column {twice[0]!r} is named twice. Give each column one kind.")
        categories = set(self.categories)
        if others := [name for name in self.caseless if name not in categories]:
            raise ValueError(f"Column {others[0]!r} is caseless, but not among the categories.")
        return {name: kind for kind in KINDS for name in getattr(self, kind)}

    @property
    def _exposure(self) -> str | None:
        roles: Mapping[str, str] = self.origin["roles"] if self.origin else {}
        return roles.get("exposure")

    def _offset_in(self, X: Any) -> NDArray[np.float64]:
        """Give the logarithms of a frame's exposures, which the pipeline's model asks for."""
        from .frames import Frame
        from .reading import exposures_in

        assert self._exposure is not None
        return np.log(exposures_in(Frame(X, MissingCodes(self.missing)), self._exposure))
