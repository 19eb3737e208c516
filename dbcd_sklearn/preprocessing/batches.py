"""How a `TableEncoder` learns from batches of Arrow columns, and how it encodes them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..datasets.shelf import Shelf
from ..datasets.tables.names import AS_SEEN, listed
from ..datasets.tables.numbers import MISSING as NA_WORDS
from ..distributed import Communicator
from .categories import CASELESS, MISSING, Places, merged_spellings, name_of
from .columns import NUMERIC, Distinct, Locate, documents_of, floats_of, kind_in
from .features import Features, code_type
from .merging import sum_by_key
from .missing import MissingCodes
from .moments import moments
from .roles import Remedies, WholeNumbers, identifies_rows, is_named_like_id, role_of
from .step import adopt
from .terms import Terms
from .text import TfidfVectorizer

if TYPE_CHECKING:
    from .table import TableEncoder

#: The values seen are forgotten once they outnumber the model's by so many, as identifiers would.
_SPARE_VALUES = 2**17


class Learner:
    """Takes batches with `add`. `finish` fits an encoder, and then `features` encodes them."""

    def __init__(
        self,
        model: TableEncoder,
        schema: Mapping[str, Any],
        folder: str | None,
        n_threads: int,
        remedies: Remedies,
    ) -> None:
        self._model, self._n_threads, self._may_drop = model, n_threads, bool(schema)
        named, self._remedies = model._given_roles(), remedies
        self._chosen = {
            name: role_of(name, t, remedies) for name, t in schema.items() if name not in named
        }
        self._roles = dict.fromkeys(schema, "") | named | self._chosen
        words = [name for name in self._chosen if kind_in(schema[name]) == "text"]
        self._caseless = {*model.caseless, *words}
        self._missing = MissingCodes(model.missing)
        self._quantities = self._having("numbers") + self._having("times")
        self._distinct = {name: Distinct() for name in self._having("categories")}
        self._terms = {n: Terms(TfidfVectorizer(dtype=model.dtype)) for n in self._having("texts")}
        self._ids = {
            name: WholeNumbers()
            for name, role in self._chosen.items()
            if role == "numbers" and is_named_like_id(name)
        }
        self._numbers, self._rest = Shelf(folder), Shelf(folder)
        #: The columns of text that have a value, and those of categories that came as numbers.
        self._filled: set[str] = set()
        self._numeric: set[str] = set()
        #: For each column of categories, `finish` gives each code its name and then its feature.
        self._levels: dict[str, NDArray[Any]] = {}
        #: What the user should know of the rules that have applied, after `finish`.
        self.notes: list[str] = []

    @property
    def roles(self) -> dict[str, str]:
        """For each column that `add` needs, the encoder's argument for its role."""
        return dict(self._roles)

    def _having(self, role: str) -> list[str]:
        return [name for name, own in self._roles.items() if own == role]

    def add(self, columns: Any, locate: Locate) -> None:
        """Keep a batch as numbers, codes and counts of words. Every rank adds at least one."""
        numbers = _numbers(
            columns, self._having("numbers"), self._having("times"), self._missing, locate
        )
        for name, ids in self._ids.items():
            ids.add(columns[name], numbers[:, self._quantities.index(name)])
        arrays = [columns[name] for name in self._distinct]
        codes = _map(self._n_threads, Distinct.add, self._distinct.values(), arrays)
        self._numeric.update(n for n in self._distinct if kind_in(columns[n].type) in NUMERIC)
        counts = {}
        for name, terms in self._terms.items():
            counts[name] = terms.count(documents := documents_of(columns[name], self._missing))
            self._filled.update([name] * any(documents))
        self._numbers.put(numbers)
        self._rest.put((dict(zip(self._distinct, codes, strict=True)), counts))

    def finish(self, comm: Communicator) -> TableEncoder:
        """Return a new encoder that is fitted on the rows of all ranks. Collective."""
        mean, scale, n_missing, ranges = moments(self._numbers, len(self._quantities), comm)
        filled = set().union(*comm.collect(self._filled))
        filled.update(np.array(self._quantities, object)[np.isfinite(scale)])
        ids = [name for name, numbers in self._ids.items() if numbers.identify_rows(comm)]
        learnt = {}
        for name in list(self._distinct):
            values, counts = learnt[name] = self._count(name, comm)
            present = values != MISSING
            filled.update([name] * bool(present.any()))
            if name in self._chosen and identifies_rows(present.sum(), counts[present].sum()):
                ids.append(name)
        if self._may_drop:
            self._drop([name for name in self._roles if name not in filled], ids)

        roles = {
            role: tuple(self._having(role)) for role in ("numbers", "times", "categories", "texts")
        }
        roles["caseless"] = tuple(name for name in roles["categories"] if name in self._caseless)
        arguments = self._model.get_params(deep=False) | (roles if self._may_drop else {})
        self._fitted = new = type(self._model)(**arguments)
        new.feature_names_in_ = np.array(list(self._roles), object)
        new.n_features_in_, new._counts_ticks = len(self._roles), False
        self._kept = np.array([name in self._roles for name in self._quantities], bool)
        new.mean_, new.scale_ = mean[self._kept], scale[self._kept]
        new.had_missing_ = n_missing[self._kept] > 0
        new.spans_ = {name: ranges[self._quantities.index(name)].tolist() for name in new.times}
        self._learn_categories(new, [learnt.pop(name) for name in new.categories], comm)
        new.vectorizers_ = [TfidfVectorizer(dtype=new.dtype) for _ in new.texts]
        for name, vectorizer in zip(new.texts, new.vectorizers_, strict=True):
            try:
                adopt(vectorizer, self._terms[name].learn(comm))
            except ValueError as error:
                raise ValueError(f"Column {name!r} cannot be used as text: {error}") from error
        return new

    def _count(self, name: str, comm: Communicator) -> tuple[Any, Any]:
        """Give a column's categories on all ranks, and the number of rows of each."""
        distinct = self._distinct.pop(name)
        names = list(map(name_of, distinct.values()))
        self._levels[name] = np.array(names, object)
        found, counts = sum_by_key(comm, names, distinct.counts, keep=lambda counts: counts > 0)
        folding = CASELESS if name in self._caseless else AS_SEEN
        found, counts, notes = merged_spellings(
            name, found, counts, self._missing.names, folding, self._remedies.keep_spellings
        )
        self.notes += notes
        return np.array(found, object), counts

    def _drop(self, empty: list[str], ids: list[str]) -> None:
        """A column without any value has no type, so it could not be read from other files."""
        if empty:
            self.notes.append(f"columns without any value are left out: {listed(empty)}.")
        for name in ids:
            remedy = self._remedies.use_numbers if name in self._ids else self._remedies.use_words
            self.notes.append(
                f"column {name!r} is left out, since nearly every row has its own value, as with "
                f"names and ids. {remedy}"
            )
        for name in (*empty, *ids):
            del self._roles[name]
        if not self._roles:
            raise ValueError(f"There is no column to learn from: {self.notes[-1]}")

    def _learn_categories(self, new: TableEncoder, learnt: list[Any], comm: Communicator) -> None:
        frequent = [values[counts >= new.min_count] for values, counts in learnt]
        new.categories_ = [np.array(sorted(values), object) for values in frequent]
        new.pooled_ = np.array([(counts < new.min_count).any() for _, counts in learnt], bool)
        numeric = set().union(*comm.collect(self._numeric))
        new.numeric_categories_ = np.array([name in numeric for name in new.categories], bool)
        names, self._levels = self._levels, {}
        for j, name in enumerate(new.categories):
            levels = Levels(new, j)
            # Only values that no row has are without a feature.
            found = np.maximum(levels.of_names(names.pop(name).tolist(), False), 0)
            self._levels[name] = found.astype(code_type(levels.size, signed=False))

    def features(self) -> Iterator[Features]:
        """Yield the features of each batch that was added, and give up its room."""
        for numbers, (codes, counts) in zip(self._numbers.drain(), self._rest.drain(), strict=True):
            numbers = numbers if self._kept.all() else np.asfortranarray(numbers[:, self._kept])
            fields = [table.take(codes[name]) for name, table in self._levels.items()]
            texts = [sparse.csr_array(self._terms[n].weigh(counts[n])) for n in self._fitted.texts]
            yield _features(self._fitted, np.require(numbers, requirements="W"), fields, texts)


class Levels:
    """Finds the features of the `j`th column of categories. It names each distinct value once."""

    def __init__(self, model: TableEncoder, j: int) -> None:
        self._known, self._pooled = model.categories_[j], bool(model.pooled_[j])
        usual = () if model._blanks_count else AS_SEEN
        self.folding = CASELESS if model.categories[j] in model.caseless else usual
        self._places = Places(self._known, self.folding, MissingCodes(model.missing).names)
        self._numeric = bool(model.numeric_categories_[j])
        self.naming = model._namings[j] if model._namings else None
        self.size, self.n_unseen = len(self._known) + self._pooled, 0
        self._code_type = code_type(self.size, signed=True)
        self._forget("text")

    def _forget(self, kind: str) -> None:
        self._distinct, self._kind, self._table = Distinct(), kind, np.zeros(0, self._code_type)

    def of(self, array: Any) -> NDArray[Any]:
        """Give each row's feature, or -1 for none."""
        kind = kind_in(array.type)
        if kind != self._kind or len(self._table) > self.size + _SPARE_VALUES:
            self._forget(kind)
        codes = self._distinct.add(array)
        values = self._distinct.values(len(self._table))
        if self.naming is None:
            new = self.of_names(list(map(name_of, values)), kind in NUMERIC)
        else:
            new = self.of_names([self.naming(value, kind) for value in values], False)
        self._table = np.concatenate([self._table, new])
        levels = self._table.take(codes)
        self.n_unseen += int(np.count_nonzero(levels < 0))
        return levels

    def of_names(self, names: list[str], numeric: bool) -> NDArray[Any]:
        places = self._places.of(names, numeric or self._numeric)
        if self.folding is CASELESS:
            # Among codes such as 007, the reader has taken NA for missing in training.
            unseen = np.flatnonzero(places < 0).tolist()
            if gaps := [place for place in unseen if names[place].lower() in NA_WORDS]:
                places[gaps] = self._places.of([MISSING], False)
        if self._pooled:
            places[places < 0] = len(self._known)
        return places.astype(self._code_type)


class Encoder:
    """Gives the features of one batch after another, and counts what training did not have."""

    def __init__(self, model: TableEncoder, n_threads: int) -> None:
        self._model, self._n_threads = model, n_threads
        self._missing = MissingCodes(model.missing)
        self._levels = [Levels(model, j) for j in range(len(model.categories))]
        #: For each column of times, the rows that lie further outside training's than those span.
        self.n_far = dict.fromkeys(model.spans_, 0)

    @property
    def n_unseen(self) -> dict[str, int]:
        """For each column of categories, the rows that have set no feature."""
        return dict(zip(self._model.categories, (e.n_unseen for e in self._levels), strict=True))

    def encode(self, columns: Any, locate: Locate) -> Features:
        model = self._model
        numbers = _numbers(columns, model.numbers, model.times, self._missing, locate)
        for name, (first, last) in model.spans_.items():
            times = numbers[:, len(model.numbers) + list(model.times).index(name)]
            # A date that never varied has no coefficient.
            if last > first:
                is_far = (times < 2 * first - last) | (times > 2 * last - first)
                self.n_far[name] += int(is_far.sum())
        arrays = [columns[name] for name in model.categories]
        codes = _map(self._n_threads, Levels.of, self._levels, arrays)
        texts = [
            sparse.csr_array(
                vectorizer.transform(documents_of(columns[name], self._missing))
                if len(numbers)
                else (0, len(vectorizer.vocabulary_))
            )
            for name, vectorizer in zip(model.texts, model.vectorizers_, strict=True)
        ]
        return _features(model, numbers, codes, texts)


def _map(n_threads: int, function: Callable[..., Any], *arguments: Iterable[Any]) -> list[Any]:
    with ThreadPoolExecutor(n_threads) as pool:
        return list((pool.map if n_threads > 1 else map)(function, *arguments))


def _numbers(
    columns: Any, numbers: Any, times: Any, missing: MissingCodes, locate: Locate
) -> NDArray[np.float64]:
    n_rows = len(next(iter(columns.values())) if isinstance(columns, Mapping) else columns)
    found = np.empty((n_rows, len(numbers) + len(times)), order="F")
    for j, name in enumerate([*numbers, *times]):
        found[:, j] = floats_of(columns[name], name, missing, locate, j >= len(numbers))
    return found


def _features(
    model: TableEncoder, numbers: NDArray[np.float64], codes: list[Any], texts: list[Any]
) -> Features:
    """Standardise `numbers` in place, and put them beside the other kinds."""
    missing = np.isnan(numbers)
    numbers -= model.mean_
    numbers /= model.scale_
    numbers[missing] = 0
    sizes = [
        len(v) + pooled for v, pooled in zip(model.categories_, model.pooled_.tolist(), strict=True)
    ]
    flags = missing[:, model.had_missing_]
    return Features(numbers.astype(model.dtype, copy=False), flags, codes, sizes, texts)
