"""Keep the batches of a training table as numbers and codes, and learn its encoder from them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ...datasets.shelf import Shelf
from ...datasets.tables.names import Names, listed
from ...datasets.tables.streaming import Batch, TableStream
from ...distributed import Communicator
from ...preprocessing.categories import Places, name_of
from ...preprocessing.features import Features, code_type
from ...preprocessing.missing import MissingCodes
from ...preprocessing.table import KINDS, TableEncoder
from ...preprocessing.terms import Terms
from ..files import note
from .fields import numbers_of, per_row_of
from .targets import LabelCodes, LeftOut, numeric_targets


class Encoding(NamedTuple):
    """All that decides the rows of a fit, besides the files and how they are written."""

    targets: list[str]
    #: Whether the target holds classes.
    has_labels: bool
    #: The columns of the "weight", the "exposure" and the "event", where there are such.
    roles: dict[str, str]
    texts: list[str]
    categories: list[str]
    ignored: list[str]
    missing: list[str]
    min_count: int
    float32: bool


class _Columns:
    """Some columns of the batches on a shelf, which can be gone through again and again."""

    def __init__(self, shelf: Shelf, kept: list[bool]) -> None:
        self._shelf, self._kept = shelf, kept

    def __iter__(self) -> Iterator[NDArray[Any]]:
        return map(self.of, self._shelf)

    def of(self, batch: NDArray[Any]) -> NDArray[Any]:
        return batch if all(self._kept) else np.asfortranarray(batch[:, self._kept])


class Gatherer:
    """Takes batches with `add`. After `learn`, `batches` gives their features."""

    def __init__(self, stream: TableStream, encoding: Encoding, folder: str | None) -> None:
        """The batches wait in `folder`, or without one in memory."""
        self._columns, self._scan, self._encoding = stream.columns, stream.scan, encoding
        names = Names(list(stream.columns), "the table")
        self._targets = [names.names[names.require(name)] for name in encoding.targets]
        self._roles = {role: names.names[names.require(n)] for role, n in encoding.roles.items()}
        self._missing = MissingCodes(encoding.missing)
        self._dtype = np.float32 if encoding.float32 else np.float64
        self._terms = {names.names[names.require(n)]: Terms(self._dtype) for n in encoding.texts}
        others = {*self._targets, *self._roles.values()}
        self._features = [name for name in stream.columns if name not in others]
        as_written = self._targets[0] in self._scan.request.types
        self._labels = LabelCodes(self._targets[0], as_written, self._missing)
        event = [self._roles["event"]] if "event" in self._roles else []
        self.left_out = LeftOut(self._targets + event)
        self._numbers, self._rest = Shelf(folder), Shelf(folder)
        #: The columns other than categories that have a value, and the span of those of times.
        self._filled: set[str] = set()
        self._spans: dict[str, list[float]] = {}
        #: How often each category occurs in the rows that are left out.
        self._unused: dict[str, NDArray[np.int64]] = {}
        #: After `learn`, the name of each code of each column of categories, and each label.
        self.names: dict[str, list[str]] = {}
        self.labels: NDArray[Any] = np.empty(0)

    def _plan(self) -> dict[str, list[str]]:
        """Say what each column is, by its values so far."""
        plan: dict[str, list[str]] = {kind: [] for kind in KINDS}
        for name in self._features:
            column = self._columns[name]
            kind = (
                "categories" if column.is_coded else "times" if column.kind == "time" else "numbers"
            )
            plan["texts" if name in self._terms else kind].append(name)
        return plan

    def add(self, batch: Batch) -> None:
        plan = self._plan()
        quantities = plan["numbers"] + plan["times"]
        numbers = numbers_of(batch, quantities, self._missing)
        if self._encoding.has_labels:
            known, y = self._labels.add(batch)
        else:
            event = self._roles.get("event")
            known, y = numeric_targets(batch, self._targets, event, self._missing)
        per_row = per_row_of(batch, self._roles, self._missing, known)
        self.left_out.add(batch, known)
        self._filled.update(np.array(quantities, object)[~np.isnan(numbers).all(axis=0)])
        codes = {name: batch.columns[name] for name in plan["categories"]}
        texts = {name: batch.columns[name] for name in plan["texts"]}
        self._filled.update(name for name, array in texts.items() if array.null_count < len(array))
        if not known.all():
            for name, found in codes.items():
                before = self._unused.get(name, np.zeros(0, np.int64))
                self._unused[name] = np.bincount(found[~known], minlength=len(before))
                self._unused[name][: len(before)] += before
            numbers = np.asfortranarray(numbers[known])
            codes = {name: found[known] for name, found in codes.items()}
            texts = {name: array.filter(known) for name, array in texts.items()}
            per_row = {name: values[known] for name, values in per_row.items()}
        for name, times in zip(plan["times"], numbers.T[len(plan["numbers"]) :], strict=True):
            seen = np.append(times, self._spans.get(name, [np.nan]))
            self._spans[name] = [float(np.fmin.reduce(seen)), float(np.fmax.reduce(seen))]
        counts = {
            name: self._terms[name].count(pc.fill_null(array, "").to_pylist())
            for name, array in texts.items()
        }
        if len(y):
            self._numbers.put(numbers)
            self._rest.put((codes, counts, y, per_row))

    def learn(self, comm: Communicator) -> TableEncoder:
        """Fit the encoder on the rows of all ranks. Collective."""
        plan, encoding = self._plan(), self._encoding
        filled = self._filled_anywhere(plan["categories"], comm)
        if not filled:
            raise ValueError(
                f"There is no column to learn from, besides {','.join(encoding.targets)!r}."
            )
        self.left_out.finish(comm)
        if encoding.has_labels:
            self.labels = self._labels.finish(self._columns[self._targets[0]].contents, comm)
        kept: dict[str, Any] = {kind: tuple(n for n in plan[kind] if n in filled) for kind in KINDS}
        self._encoder = encoder = TableEncoder(
            **kept, dtype=self._dtype, min_count=encoding.min_count, missing=tuple(encoding.missing)
        )
        self._quantities = _Columns(
            self._numbers, [name in filled for name in plan["numbers"] + plan["times"]]
        )
        self.names = {name: self._names_in(name) for name in encoder.categories}
        categories = ((self.names[name], self._counts_in(name)) for name in encoder.categories)
        numeric = [self._columns[name].kind in ("number", "boolean") for name in encoder.categories]
        terms = [self._terms[name] for name in encoder.texts]
        encoder._learn(self._features, self._quantities, categories, numeric, terms, comm)
        self._remember(encoder, comm)
        return encoder

    def _filled_anywhere(self, categories: list[str], comm: Communicator) -> set[str]:
        """A column without any value has no type, so it could not be read from other files."""
        for name in categories:
            distinct = self._columns[name].distinct
            if distinct.counts[np.asarray(pc.not_equal(distinct.values(), ""))].any():
                self._filled.add(name)
        filled = set().union(*comm.collect(self._filled))
        if empty := [name for name in self._features if name not in filled]:
            note(f"columns without any value are left out: {listed(empty)}.")
        return filled

    def _names_in(self, name: str) -> list[str]:
        values = self._columns[name].distinct.values().to_numpy(zero_copy_only=False)
        return self._encoder._without_missing(list(map(name_of, values)))

    def _counts_in(self, name: str) -> NDArray[np.int64]:
        counts, unused = self._columns[name].distinct.counts.copy(), self._unused.get(name)
        if unused is not None:
            counts[: len(unused)] -= unused
        return counts

    def _remember(self, encoder: Any, comm: Communicator) -> None:
        """Note how the files were written, in plain types, so that models name no other class."""
        encoder.target_ = ",".join(self._encoding.targets)
        encoder.roles_, encoder.header_ = self._roles, self._scan.request.spelling.header
        read = [*encoder.numbers, *self._roles.values()]
        encoder.units_ = {name: unit for name in read if (unit := self._columns[name].unit)}
        encoder.marks_ = {n: self._scan.marks_of(n)._asdict() for n in (*read, *encoder.times)}
        everyone, encoder.spans_ = comm.collect(self._spans), {}
        for name in encoder.times:
            ends = [end for spans in everyone for end in spans.get(name, [np.nan])]
            encoder.spans_[name] = [float(np.fmin.reduce(ends)), float(np.fmax.reduce(ends))]

    def batches(self) -> Iterator[tuple[Features, NDArray[Any], dict[str, NDArray[Any]]]]:
        """Yield the features, the targets or the labels' places, and the weights and offsets.

        There is at least one batch, and each is given up as it is yielded.
        """
        encoder, tables = self._encoder, {}
        for j, (name, size) in enumerate(zip(encoder.categories, encoder._n_levels(), strict=True)):
            levels = encoder._levels(j, Places(encoder.categories_[j]), self.names.pop(name), False)
            # Only values that no row has are without a feature.
            tables[name] = np.maximum(levels, 0).astype(code_type(size, signed=False))
        self._columns.clear()
        if not len(self._rest):
            self._add_no_rows()
        for numbers, rest in zip(self._numbers.drain(), self._rest.drain(), strict=True):
            codes, counts, y, per_row = rest
            numbers = np.require(self._quantities.of(numbers), requirements="W")
            fields = [table.take(codes[name]) for name, table in tables.items()]
            texts = [self._terms[name].weigh(counts[name]) for name in encoder.texts]
            yield encoder._features(numbers, fields, texts), y, per_row

    def _add_no_rows(self) -> None:
        encoder, none = self._encoder, np.empty(0, np.uint8)
        self._quantities = _Columns(self._numbers, [])
        self._numbers.put(np.empty((0, len(encoder.mean_))))
        n_targets = len(self._targets) + ("event" in self._roles)
        y = none if self._encoding.has_labels else np.empty((0, n_targets))
        nothing = {name: pa.chunked_array([], pa.float64()) for name in self._roles.values()}
        per_row = per_row_of(Batch(0, nothing, {}, str), self._roles, self._missing)
        counts = {name: self._terms[name].count([]) for name in encoder.texts}
        self._rest.put((dict.fromkeys(encoder.categories, none), counts, y, per_row))
