"""One rank holds everything."""

from __future__ import annotations

from typing import SupportsFloat

import numpy as np

from ...spec import Array
from .base import Layout


class Whole(Layout):
    def total(self, value: SupportsFloat) -> float:
        return float(value)

    maximum = coordinate_max = total

    def entry_sum(self, values: Array, weights: Array | None = None) -> float:
        if values.ndim == 1:
            return float(np.add.reduce(values) if weights is None else values.dot(weights))
        return super().entry_sum(values, weights)

    def gram(self, ids: Array, weights: Array | None, n_known: int = 0) -> Array:
        return self.design.gram(ids, weights, n_known)
