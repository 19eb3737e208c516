"""Codes such as -999 that stand for a missing value, as numbers, times and names."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime, timezone
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .categories import name_of


class MissingCodes:
    """What some codes mean in each kind of column."""

    def __init__(self, codes: Iterable[Any]) -> None:
        self.names = set(map(name_of, codes))
        self.numbers: list[float] = []
        #: Seconds since 1970.
        self.times: list[float] = []
        for name in sorted(self.names):
            with suppress(ValueError), np.errstate(over="ignore"):
                # A column of float32 holds the code with other digits.
                self.numbers += dict.fromkeys([float(name), float(np.float32(name))])
                continue
            with suppress(ValueError):
                moment = datetime.fromisoformat(name).replace(tzinfo=timezone.utc)
                self.times.append(moment.timestamp())

    def blanked(self, values: NDArray[np.float64], are_times: bool = False) -> NDArray[np.float64]:
        """Return the values with NaN for the codes."""
        codes = self.times if are_times else self.numbers
        return np.where(np.isin(values, codes), np.nan, values) if codes else values
