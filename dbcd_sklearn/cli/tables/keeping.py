"""`dbcd predict --keep`: columns that go from the files to the output as they are."""

from __future__ import annotations

from typing import Any

import pyarrow as pa

from ...datasets.tables.names import Names
from ...datasets.tables.reader import Batch, Table


class Kept:
    """The columns of these `names`, of which some may be among those that are `read` anyway."""

    def __init__(self, names: list[str], read: list[str]) -> None:
        known = Names(read, "the model")
        places = {name: known.find(name) for name in names}
        self._sources = {name: name if at is None else read[at] for name, at in places.items()}
        #: The names under which they are read, and those of them that only the output needs.
        self.sources = list(self._sources.values())
        self.others = [name for name, place in places.items() if place is None]
        self._types: dict[str, Any] = {}

    def of(self, batch: Batch, table: Table) -> dict[str, Any]:
        """A column keeps its type if all files agree on it, and is text otherwise."""
        self._types = self._types or {n: _common(table.types_of(n)) for n in self.sources}
        kept = {}
        for name, source in self._sources.items():
            array, kind = batch.stored[source], self._types[source]
            try:
                kept[name] = array if array.type == kind else spelled_uuids(array).cast(kind)
            except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
                raise ValueError(
                    f"Column {name!r} cannot be kept, since its type differs between the files: "
                    f"{error}"
                ) from error
        return kept


def spelled_uuids(array: Any) -> Any:
    """Write UUIDs as text, which Arrow does not. Any other array stays as it is."""
    if getattr(array.type, "extension_name", None) != "arrow.uuid":
        return array
    return pa.array([value and str(value) for value in array.to_pylist()], pa.large_string())


def _common(types: set[Any]) -> Any:
    types = {kind.value_type if pa.types.is_dictionary(kind) else kind for kind in types}
    types = types - {pa.null()} or types
    if len(types) > 1 and all(map(pa.types.is_signed_integer, types)):
        return pa.int64()
    return types.pop() if len(types) == 1 else pa.large_string()
