"""Arrow's columns as the floats, documents and codes that features are made of."""

from __future__ import annotations

from collections.abc import Callable
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ..datasets.tables.dates import TIME
from ..datasets.tables.frames import as_floats
from ..datasets.tables.plain import TEXTS
from ..datasets.tables.schema import kind_of
from ..kernels.parsing.vocabulary import Vocabulary
from .categories import name_of, text_of
from .missing import MissingCodes

#: Says where a row of a batch comes from, for an error.
Locate = Callable[[int], str]
#: The kinds of values that count as numbers. They have no spelling, so that 1.50 matches 1.5.
NUMERIC = ("number", "boolean")


def floats_of(
    array: Any, name: str, missing: MissingCodes, locate: Locate, are_times: bool = False
) -> NDArray[np.float64]:
    """Give numbers, booleans or seconds as finite floats, with NaN for a missing value."""
    values = missing.blanked(as_floats(array), are_times)
    if (infinite := np.isinf(values)).any():
        row = int(infinite.argmax())
        raise ValueError(f"{locate(row)}: column {name!r} holds an infinite number.")
    return values


def documents_of(array: Any, missing: MissingCodes) -> list[str]:
    texts: list[str] = pc.fill_null(array.cast(pa.large_string()), "").to_pylist()
    codes = missing.names
    return ["" if name_of(text) in codes else text for text in texts] if codes else texts


def kind_in(kind: Any) -> str:
    """Extend `kind_of` from the reader's types to all of Arrow's."""
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return "time"
    return "text" if str(kind) in TEXTS else kind_of(kind)


def type_shown(array: Any) -> Any:
    """Give a column's type, or the null type if it has no value, since readers then give it any."""
    is_empty = array.null_count == len(array)
    if not is_empty and pa.types.is_floating(array.type):
        is_empty = all(np.isnan(np.asarray(part)).all() for part in (array[:1], array))
    return pa.null() if is_empty else array.type


class Distinct:
    """The values seen so far, as the text that stands for them in a CSV file. "" is missing."""

    def __init__(self) -> None:
        self._vocabulary = Vocabulary()
        self._counts = np.zeros(0, np.int64)

    def __len__(self) -> int:
        return len(self._vocabulary)

    @property
    def counts(self) -> NDArray[np.int64]:
        """The rows that have each value. A file's dictionary may list values that none has."""
        return self._counts[: len(self)]

    def values(self, first: int = 0) -> NDArray[Any]:
        """Give the values from the code `first` on."""
        offsets, text = self._vocabulary.strings(first)
        buffers = [None, pa.py_buffer(offsets), pa.py_buffer(text)]
        return np.asarray(pa.Array.from_buffers(pa.large_string(), len(offsets) - 1, buffers))

    def add(self, column: Any) -> NDArray[Any]:
        """Count a column's rows, and return their codes in the narrowest type."""
        codes = [self._add(chunk) for chunk in getattr(column, "chunks", [column]) if len(chunk)]
        return codes[0] if len(codes) == 1 else np.concatenate([np.zeros(0, np.uint8), *codes])

    def _add(self, array: Any) -> NDArray[Any]:
        array = array.cast(pa.float64()) if array.type == pa.float16() else array
        if kind_in(array.type) in ("number", "time", "boolean"):
            array = array.dictionary_encode()
        if not pa.types.is_dictionary(array.type):
            codes = self._codes(_spelled(array))
            np.add.at(self._counts, codes, 1)
            return codes
        values, indices = _spelled(array.dictionary), array.indices
        if indices.null_count:
            indices = pc.fill_null(indices.cast(pa.int32()), len(values))
            values = pa.concat_arrays([values, pa.array([""], values.type)])
        places, codes = indices.to_numpy().astype(np.intp), self._codes(values)
        np.add.at(self._counts, codes, np.bincount(places, minlength=len(values)))
        return codes.take(places)

    def _codes(self, texts: Any) -> NDArray[Any]:
        texts = pc.fill_null(texts, "") if texts.null_count else texts
        _, ends, text = texts.buffers()
        offsets = np.frombuffer(ends, np.int32 if texts.type == pa.string() else np.int64)
        offsets = offsets[texts.offset : texts.offset + len(texts) + 1]
        codes = self._vocabulary.add(offsets, np.frombuffer(text or b"", np.uint8))
        if len(self._counts) < len(self):
            self._counts = np.concatenate([self._counts, np.zeros(len(self), np.int64)])
        return codes.astype(np.min_scalar_type(len(self)))


def _spelled(array: Any) -> Any:
    """Write values of any type as text."""
    if array.type in (pa.string(), pa.large_string()):
        return array
    if kind_in(array.type) == "time":
        array = array.cast(TIME, safe=False)
    if pa.types.is_floating(array.type):
        # Adding zero takes the sign off a zero.
        array = pc.if_else(pc.is_nan(array), None, pc.add(array, pa.scalar(0.0, array.type)))
    if kind_of(array.type) in ("number", "time", "boolean") or pa.types.is_time(array.type):
        return array.cast(pa.string())
    values = (pd.Timedelta(v) if isinstance(v, timedelta) else v for v in array.to_pylist())
    return pa.array(list(map(text_of, values)), pa.large_string())
