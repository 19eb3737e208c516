"""Find a fitted encoder's feature for each row of a column of categories, batch by batch."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...datasets.tables.distinct import Distinct
from ...datasets.tables.streaming import ColumnStream
from ...preprocessing.categories import Places, named
from ...preprocessing.table import TableEncoder

#: The values seen are forgotten once they outnumber the model's by so many, as identifiers would.
_SPARE_VALUES = 2**17


class Levels:
    """Names each distinct value of the `j`th column of categories once, and keeps its feature."""

    def __init__(self, encoder: TableEncoder, j: int, column: ColumnStream) -> None:
        self._encoder, self._j, self._column = encoder, j, column
        self._places, self._kind = Places(encoder.categories_[j]), "text"
        self._none = self._table = self._levels([])
        self.n_unseen = 0

    def of(self, codes: NDArray[Any]) -> NDArray[Any]:
        """Take what the column has read of a batch. -1 is no feature."""
        column = self._column
        if column.last_kind != self._kind:
            self._table, self._kind = self._none, column.last_kind
        new = self._levels(column.distinct.values(len(self._table)).to_numpy(zero_copy_only=False))
        self._table = table = np.concatenate([self._table, new])
        if len(table) > len(self._encoder.categories_[self._j]) + _SPARE_VALUES:
            column.distinct, self._table = Distinct(), self._none
        levels = table.take(codes)
        self.n_unseen += int(np.count_nonzero(levels < 0))
        return levels

    def _levels(self, values: Any) -> NDArray[Any]:
        encoder, j = self._encoder, self._j
        return encoder._levels(j, self._places, *named(values, self._kind, encoder._naming(j)))
