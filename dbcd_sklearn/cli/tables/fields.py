"""The numbers of a batch, and its weights and exposures. A fault is named by its line."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...datasets.tables.dialect import Spelling
from ...datasets.tables.storage import as_floats
from ...datasets.tables.streaming import Batch
from ...datasets.tables.values import TIME
from ...preprocessing.missing import MissingCodes


def spelling_of(options: Namespace, header: bool = True) -> Spelling:
    given = options.separator, options.decimal, options.day_first, options.quotes, options.encoding
    return Spelling(*given, header and options.header is not False)


def require(holds: NDArray[np.bool_], batch: Batch, name: str, fault: str) -> None:
    if not holds.all():
        raise ValueError(f"{batch.locate(int(holds.argmin()))}: column {name!r} {fault}.")


def floats_of(batch: Batch, name: str, missing: MissingCodes) -> NDArray[np.float64]:
    """A column of numbers, booleans or times, with NaN for a missing value."""
    array = batch.columns[name]
    values = missing.blanked(as_floats(array), array.type == TIME)
    require(~np.isinf(values), batch, name, "holds an infinite number")
    return values


def numbers_of(batch: Batch, names: list[str], missing: MissingCodes) -> NDArray[np.float64]:
    numbers = np.empty((batch.n_rows, len(names)), order="F")
    for j, name in enumerate(names):
        numbers[:, j] = floats_of(batch, name, missing)
    return numbers


def per_row_of(
    batch: Batch, roles: dict[str, str], missing: MissingCodes, used: Any = True
) -> dict[str, NDArray[np.float64]]:
    """Give `sample_weight` and `offset`, which must be sound in the rows that are `used`."""
    per_row, unused = {}, np.logical_not(used)
    if (name := roles.get("weight")) is not None:
        per_row["sample_weight"] = weights = floats_of(batch, name, missing)
        require(unused | ~np.isnan(weights), batch, name, "has no value, and it is the weight")
        require(unused | (weights >= 0), batch, name, "holds a negative weight")
    if (name := roles.get("exposure")) is not None:
        exposures = floats_of(batch, name, missing)
        require(unused | ~np.isnan(exposures), batch, name, "has no value, and it is the exposure")
        require(unused | (exposures > 0), batch, name, "holds an exposure that is zero or negative")
        per_row["offset"] = np.log(np.where(exposures > 0, exposures, 1.0))
    return per_row


def events_of(batch: Batch, name: str, missing: MissingCodes) -> NDArray[np.float64]:
    events = floats_of(batch, name, missing)
    fault = "must be 1 or true for an event, and 0 or false for a censored time"
    require(np.isnan(events) | (events == 0) | (events == 1), batch, name, fault)
    return events
