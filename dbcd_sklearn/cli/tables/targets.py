"""The targets, weights and exposures of a table's rows, batch by batch."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...datasets.tables.reader import Batch
from ...distributed import Communicator
from ...preprocessing.columns import floats_of
from ...preprocessing.features import Vectors
from ...preprocessing.missing import MissingCodes
from ..files import warn
from .labels import KnownLabels, Labels


class Targets:
    """Reads the columns that are no features, and counts the rows that lack a target."""

    def __init__(
        self,
        names: list[str],
        roles: dict[str, str],
        missing: MissingCodes,
        labels: Labels | KnownLabels | None,
    ) -> None:
        """`roles` names the columns of the "weight", the "exposure" and the "event", if any."""
        self._names = [*names, roles["event"]] if "event" in roles else names
        self._roles, self._missing, self._labels = roles, missing, labels
        self.n_known = self._n_rows = 0
        self._first: str | None = None

    def of(self, batch: Batch) -> tuple[NDArray[np.bool_], NDArray[Any]]:
        """Mark the rows that have all their targets, and give each row's, or its label's code."""
        if self._labels is not None:
            known, y = self._labels.of(batch)
        else:
            y = np.column_stack([self._floats(batch, name) for name in self._names])
            known = np.asarray(~np.isnan(y).any(axis=1))
        if "event" in self._roles:
            fault = "must be 1 or true for an event, and 0 or false for a censored time"
            _require(np.isnan(y[:, -1]) | np.isin(y[:, -1], (0, 1)), batch, self._names[-1], fault)
        self.n_known += int(np.count_nonzero(known))
        self._n_rows += len(known)
        if self._first is None and not known.all():
            self._first = batch.locate(int(known.argmin()))
        return known, y[:, 0] if y.shape[1:] == (1,) else y

    def per_row(self, batch: Batch, used: Any = True) -> Vectors:
        """Give `sample_weight` and `offset`, which must be sound in the rows that are `used`."""
        found, unused = {}, np.logical_not(used)
        for role in filter(self._roles.get, ("weight", "exposure")):
            values = self._floats(batch, name := self._roles[role])
            _require(unused | ~np.isnan(values), batch, name, f"has no value, and it is the {role}")
            if role == "weight":
                _require(unused | (values >= 0), batch, name, "holds a negative weight")
                found["sample_weight"] = values
            else:
                fault = "holds an exposure that is zero or negative"
                _require(unused | (values > 0), batch, name, fault)
                found["offset"] = np.log(np.where(values > 0, values, 1.0))
        return found

    def _floats(self, batch: Batch, name: str) -> NDArray[np.float64]:
        return floats_of(batch.rows[name], name, self._missing, batch.locate)

    def finish(self, comm: Communicator) -> None:
        """Warn of rows without a target, and refuse to go on without others. Collective."""
        name, mine = " and ".join(map(repr, self._names)), (self._first, self.n_known, self._n_rows)
        firsts, n_known, n_rows = zip(*comm.collect(mine), strict=True)
        if not sum(n_known):
            raise ValueError(f"No row has a value of the target {name}.")
        if any(firsts):
            warn(
                f"Rows without a value of {name} are left out: "
                f"{sum(n_rows) - sum(n_known):,} of them, from {next(filter(None, firsts))}."
            )


def _require(holds: NDArray[np.bool_], batch: Batch, name: str, fault: str) -> None:
    if not holds.all():
        raise ValueError(f"{batch.locate(int(holds.argmin()))}: column {name!r} {fault}.")
