"""`dbcd predict --keep`: columns that go from the files to the output as they are."""

from __future__ import annotations

from typing import Any

import pyarrow as pa

from ...datasets.tables.names import Names
from ...datasets.tables.scan import Scan


class Kept:
    """The columns of these `names`, of which some may be among those that are `read` anyway."""

    def __init__(self, names: list[str], read: list[str]) -> None:
        known = Names(read, "the model")
        places = {name: known.find(name) for name in names}
        self._sources = {name: name if at is None else read[at] for name, at in places.items()}
        #: The names under which they are read, and those of them that only the output needs.
        self.sources = list(self._sources.values())
        self.others = [name for name, place in places.items() if place is None]

    def types(self, scan: Scan) -> dict[str, Any]:
        """A column keeps its type if all files agree on it, and is text otherwise."""
        found = {name: scan.types_of(source) for name, source in self._sources.items()}
        return {name: _common(types) for name, types in found.items()}

    def of(self, stored: dict[str, Any], types: dict[str, Any]) -> dict[str, Any]:
        kept = {}
        for name, source in self._sources.items() if stored else ():
            try:
                kept[name] = stored[source].cast(types[name])
            except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
                raise ValueError(
                    f"Column {name!r} cannot be kept, since its type differs between the files: "
                    f"{error}"
                ) from error
        return kept


def _common(types: set[Any]) -> Any:
    types = {kind.value_type if pa.types.is_dictionary(kind) else kind for kind in types}
    types = types - {pa.null()} or types
    if len(types) > 1 and all(map(pa.types.is_signed_integer, types)):
        return pa.int64()
    return types.pop() if len(types) == 1 else pa.large_string()
