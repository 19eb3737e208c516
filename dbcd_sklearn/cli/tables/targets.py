"""The targets of a table's rows, batch by batch. Rows without one are left out."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ...datasets.tables.reading import as_frame
from ...datasets.tables.storage import Contents, common_type, converted, kind_of
from ...datasets.tables.streaming import Batch
from ...distributed import Communicator
from ...preprocessing.missing import MissingCodes
from ..files import warn
from .fields import events_of, floats_of
from .labels import training_labels


class LeftOut:
    """Counts the rows that lack a target."""

    def __init__(self, names: list[str]) -> None:
        self._name = " and ".join(map(repr, names))
        self.n_known = self._n_rows = 0
        self._first: str | None = None

    def add(self, batch: Batch, known: NDArray[np.bool_]) -> None:
        self.n_known += int(np.count_nonzero(known))
        self._n_rows += len(known)
        if self._first is None and not known.all():
            self._first = batch.locate(int(known.argmin()))

    def finish(self, comm: Communicator) -> None:
        """Warn of them, and refuse to go on without others. Collective."""
        mine = self._first, self.n_known, self._n_rows
        firsts, n_known, n_rows = zip(*comm.collect(mine), strict=True)
        if not sum(n_known):
            raise ValueError(f"No row has a value of the target {self._name}.")
        if any(firsts):
            warn(
                f"Rows without a value of {self._name} are left out: "
                f"{sum(n_rows) - sum(n_known):,} of them, from {next(filter(None, firsts))}."
            )


def numeric_targets(
    batch: Batch, names: list[str], event: str | None, missing: MissingCodes
) -> tuple[NDArray[np.bool_], NDArray[np.float64]]:
    """Mark the rows that have all their targets, and give those, with a column for each."""
    for name in names:
        if kind_of(batch.columns[name].type) not in ("number", "boolean"):
            _refuse_values(batch, name, "numbers. For classes, choose a classifier.")
    columns = [floats_of(batch, name, missing) for name in names]
    y = np.column_stack(columns + ([] if event is None else [events_of(batch, event, missing)]))
    known = np.asarray(~np.isnan(y).any(axis=1))
    return known, y if known.all() else y[known]


def _refuse_values(batch: Batch, name: str, needs: str) -> None:
    array = batch.columns[name]
    if array.null_count < len(array):
        row = pc.index(pc.is_valid(array), True).as_py()
        raise ValueError(
            f"{batch.locate(row)}: the target {name!r} holds {str(array[row].as_py())!r}, but "
            f"this model needs {needs}"
        )
    batch.columns[name] = pa.chunked_array([pa.nulls(len(array))])


class LabelCodes:
    """Labels as places in a list, whose type is settled once all have been seen."""

    def __init__(self, name: str, as_written: bool, missing: MissingCodes) -> None:
        self._name, self._as_written, self._missing = name, as_written, missing
        self._found: list[Any] = []
        self._n_found = 0

    def add(self, batch: Batch) -> tuple[NDArray[np.bool_], NDArray[Any]]:
        """Mark the rows that have a label, and give their places."""
        array = batch.columns[self._name]
        kind = kind_of(array.type)
        if not self._as_written and (kind == "time" or pa.types.is_duration(array.type)):
            _refuse_values(batch, self._name, "labels.")
        if kind in ("number", "time"):
            known = ~np.isnan(floats_of(batch, self._name, self._missing))
        else:
            known = np.asarray(pc.is_valid(array))
        if not known.any():
            return known, np.empty(0, np.uint8)
        array = array if known.all() else array.filter(known)
        self._found.append(found := array.unique())
        places = np.asarray(pc.index_in(array, found)) + self._n_found
        self._n_found += len(found)
        return known, places.astype(np.min_scalar_type(self._n_found))

    def finish(self, contents: Contents, comm: Communicator) -> NDArray[Any]:
        """Give the label at each place, in the type of all ranks' `contents`. Collective."""
        common = common_type(contents, exact=True)
        found = pa.chunked_array([converted(each, common, True) for each in self._found], common)
        column = as_frame({self._name: found}, set())[self._name]
        return training_labels(column, self._as_written, comm)
