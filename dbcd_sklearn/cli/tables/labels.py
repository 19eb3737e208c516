"""A table's labels: the classes that they make, and how they compare with a model's."""

from __future__ import annotations

import re
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ...datasets.tables.names import AS_SEEN
from ...datasets.tables.numbers import MISSING
from ...datasets.tables.reader import AS_STORED, Batch
from ...distributed import Communicator
from ...preprocessing.categories import CASELESS, Places, keys_of, merged_spellings, name_of
from ...preprocessing.columns import Distinct, floats_of, kind_in
from ...preprocessing.merging import sum_by_key
from ...preprocessing.missing import MissingCodes
from .remedies import OPTIONS

#: A label that is predicted as it is written, but for a plus or zeros after a point.
_WHOLE = re.compile(r"([-+]?(?:0|[1-9]\d*))(?:\.0*)?", re.ASCII)


class Labels:
    """Gives each label a code. What the codes stand for is settled once all have been seen."""

    def __init__(self, name: str, missing: MissingCodes, wanted: str | None) -> None:
        """`wanted` is the type that an option has given the column, if any."""
        self._name, self._missing, self._wanted = name, missing, wanted
        self._folding = AS_SEEN if wanted == AS_STORED else CASELESS
        self._distinct, self._is_known = Distinct(), np.zeros(0, bool)

    def of(self, batch: Batch) -> tuple[NDArray[np.bool_], NDArray[Any]]:
        """Mark the rows that have a label, and give each row's code."""
        array = batch.rows[self._name]
        kind, stored = kind_in(array.type), batch.stored.get(self._name, array)
        if self._wanted != AS_STORED:
            is_time = kind == "time" or pa.types.is_duration(array.type)
            is_wrong = np.asarray(pc.is_valid(array)) & is_time
            if kind == "number":
                numbers = floats_of(array, self._name, self._missing, batch.locate)
                is_wrong = numbers % 1 > 0
                if self._wanted is None and kind_in(stored.type) == "text":
                    array = pc.if_else(np.isnan(numbers), None, stored)
            if is_wrong.any():
                raise ValueError(
                    f"{batch.locate(row := int(is_wrong.argmax()))}: the target {self._name!r} "
                    f"holds {str(stored[row].as_py())!r}, but this model needs labels, not "
                    "continuous values. Choose a regressor, or give the column to --category."
                )
        codes = self._distinct.add(array)
        names = list(map(name_of, self._distinct.values(len(self._is_known))))
        keys = keys_of(names, self._missing.names, self._folding)
        self._is_known = np.append(self._is_known, np.array(list(map(bool, keys)), bool))
        return self._is_known[codes], codes

    def classes(self, kind: Any, comm: Communicator) -> tuple[Any, NDArray[Any], list[str]]:
        """Give the sorted classes of a column of this type, each code's place, and notes.

        It is collective.
        """
        values, stored = self._distinct.values().tolist(), kind_in(kind)
        names = list(map(name_of, values))
        missing, folding = self._missing.names, self._folding
        found, counts = sum_by_key(comm, names, self._distinct.counts, lambda counts: counts > 0)
        found, _, notes = merged_spellings(
            self._name, found, counts, missing, folding, OPTIONS.keep_spellings
        )
        found = list(filter(None, found))
        # Files may spell one label in two ways, such as 1 and 1.0, of which the first is kept.
        mine = list(zip(names, values if stored == "text" else names, strict=True))
        written = dict(sorted(chain.from_iterable(comm.collect(mine)), reverse=True))
        labels = np.array([written[name] for name in found], object)
        if stored == "boolean":
            labels = labels == "True"
        elif stored == "number" and all(wholes := list(map(_WHOLE.fullmatch, found))):
            numbers = np.array([int(whole[1]) for whole in wholes if whole], object)
            for dtype in [kind.to_pandas_dtype()] if pa.types.is_integer(kind) else ["u8", "i8"]:
                if np.iinfo(dtype).min <= min(numbers) and max(numbers) <= np.iinfo(dtype).max:
                    labels = numbers.astype(dtype)
        classes, places = np.unique(labels, return_inverse=True)
        places = places[Places(found, folding, missing).of(names, False)]
        return classes, places.astype(np.min_scalar_type(len(classes))), notes


class KnownLabels(NamedTuple):
    """Gives labels as a fitted model has its `classes`."""

    name: str
    missing: MissingCodes
    classes: NDArray[Any]

    @property
    def by_name(self) -> bool:
        """Tell whether the classes are text, or numbers that a float would round."""
        return self.classes.dtype.kind not in "biuf" or np.abs(self.classes * 1.0).max() >= 2**53

    def of(self, batch: Batch) -> tuple[NDArray[np.bool_], NDArray[Any]]:
        """Mark the rows that have a label, and give each row's."""
        array = batch.rows[self.name]
        if not self.by_name:
            y = floats_of(array, self.name, self.missing, batch.locate)
            return ~np.isnan(y), y
        codes = (distinct := Distinct()).add(array)
        names = list(map(name_of, distinct.values()))
        known = list(map(name_of, self.classes.tolist()))
        places = Places(known).of(names, kind_in(array.type) in ("number", "boolean"))
        places = np.where(places < 0, Places(known, CASELESS).of(names, False), places)
        is_known = (places >= 0) | ~np.isin(keys_of(names, self.missing.names, CASELESS), MISSING)
        labels = np.where(places < 0, np.array(names, object), self.classes.astype(object)[places])
        if self.classes.dtype.kind not in "OU":
            is_known &= np.array([bool(_WHOLE.fullmatch(name)) for name in names], bool)
            labels = np.where(is_known, labels, 0).astype(self.classes.dtype)
        return is_known[codes], labels[codes]
