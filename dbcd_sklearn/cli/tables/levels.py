"""Find a fitted encoder's feature for each row of a column of categories, batch by batch."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...datasets.tables.distinct import Distinct
from ...datasets.tables.reading import as_frame
from ...datasets.tables.storage import Contents, common_type, converted
from ...datasets.tables.streaming import ColumnStream
from ...preprocessing.categories import Places, coded_as_of_old, name_of
from ...preprocessing.table import TableEncoder

#: The values seen are forgotten once they outnumber the model's by so many, as identifiers would.
_SPARE_VALUES = 2**17


class Levels:
    """Names each distinct value of the `j`th column of categories once, and keeps its feature."""

    def __init__(self, encoder: TableEncoder, j: int, column: ColumnStream, has_gaps: bool) -> None:
        """`has_gaps` matters only to a model that has no `numeric_categories_`."""
        self._encoder, self._j, self._column, self._has_gaps = encoder, j, column, has_gaps
        self._places, self._was_numeric = Places(encoder.categories_[j]), False
        self._none = self._table = self._levels([], False)
        self.n_unseen = 0

    def of(self, found: Any) -> NDArray[Any]:
        """Take what the column has read of a batch. -1 is no feature."""
        levels = self._of_codes(found) if self._column.is_coded else self._as_of_old(found)
        self.n_unseen += int(np.count_nonzero(levels < 0))
        return levels

    def _levels(self, names: list[str], numeric: bool) -> NDArray[Any]:
        return self._encoder._levels(self._j, self._places, names, numeric)

    def _of_codes(self, codes: NDArray[Any]) -> NDArray[Any]:
        column = self._column
        if column.was_numeric != self._was_numeric:
            self._table, self._was_numeric = self._none, column.was_numeric
        values = column.distinct.values(len(self._table)).to_numpy(zero_copy_only=False)
        new = self._levels(list(map(name_of, values)), column.was_numeric)
        self._table = table = np.concatenate([self._table, new])
        if len(table) > len(self._encoder.categories_[self._j]) + _SPARE_VALUES:
            column.distinct, self._table = Distinct(), self._none
        return table.take(codes)

    def _as_of_old(self, array: Any) -> NDArray[Any]:
        """Such a model saw whole numbers and booleans as floats if its column had gaps."""
        contents = Contents.of(array)
        if self._has_gaps:
            contents = contents._replace(has_nulls=True, low=0, high=0)
        array = converted(array, common_type(contents, exact=False), exact=False)
        codes, names, _ = coded_as_of_old(as_frame({"values": array}, set())["values"])
        return self._levels(names, False)[codes]
