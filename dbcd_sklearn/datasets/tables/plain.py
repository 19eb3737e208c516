"""Bring the many types of Arrow down to the few in which typed columns are read."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import pyarrow as pa

from .dates import TIME
from .numbers import cast_all
from .schema import CODED

TEXTS = ("string", "large_string", "string_view")
_BYTES = ("binary", "large_binary", "binary_view")


def plain_type(kind: Any, batches: Iterable[Any], text: Any) -> Any:
    """Choose the type in which to read a column, which is `text` for any kind of text.

    Its `batches` are looked at only if they hold bytes, in which old writers store text.
    """
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return TIME
    if str(kind) in _BYTES:
        return text if all(cast_all(each, text) is not None for each in batches) else pa.binary()
    return text if str(getattr(kind, "storage_type", kind)) in TEXTS else kind


def as_plain(array: Any, kind: Any) -> Any:
    """Give a column the type that was chosen for it."""
    if pa.types.is_null(kind):
        return pa.nulls(len(array))
    if array.type == kind:
        return array
    if isinstance(array.type, pa.BaseExtensionType):
        array = array.cast(array.type.storage_type)
    elif kind != CODED and pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    return array.cast(kind, safe=False)
