"""A column of categories as integer codes, with each distinct value spelled once."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ...kernels.parsing.vocabulary import Vocabulary
from .storage import kind_of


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

    def values(self, first: int = 0) -> Any:
        """Give the values from the code `first` on, as Arrow's strings."""
        offsets, text = self._vocabulary.strings(first)
        buffers = [None, pa.py_buffer(offsets), pa.py_buffer(text)]
        return pa.Array.from_buffers(pa.large_string(), len(offsets) - 1, buffers)

    def add(self, column: Any) -> NDArray[Any]:
        """Count the rows of a chunked array, and return their codes in the narrowest type."""
        codes = [self._add(chunk) for chunk in column.chunks if len(chunk)]
        return codes[0] if len(codes) == 1 else np.concatenate(codes)

    def _add(self, array: Any) -> NDArray[Any]:
        if kind_of(array.type) != "text":
            array = _spelled(array)
        if not pa.types.is_dictionary(array.type):
            codes = self._codes(array)
            np.add.at(self._counts, codes, 1)
            return codes
        values, indices = array.dictionary, array.indices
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
    """Write typed values as text, most of them as a dictionary."""
    kind = array.type
    if pa.types.is_null(kind):
        return array.cast(pa.string())
    if kind in (pa.float32(), pa.float64()):
        # Adding zero takes the sign off a zero.
        array = pc.if_else(pc.is_nan(array), None, pc.add(array, pa.scalar(0.0, kind)))
    elif kind == pa.float16() or not (
        kind_of(kind) in ("number", "time", "boolean") or pa.types.is_time(kind)
    ):
        values = array.to_pandas()
        return pa.array(list(map(str, values)), pa.string(), mask=values.isna().to_numpy())
    coded = array.dictionary_encode()
    return pa.DictionaryArray.from_arrays(coded.indices, coded.dictionary.cast(pa.string()))
