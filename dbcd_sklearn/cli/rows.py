"""What the readers of both formats hand to the commands."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..distributed import Communicator

#: A model is applied to so many rows at a time, which bounds the memory of all that follows.
SLICE_ROWS = 2**15


class Sample(NamedTuple):
    """This rank's rows to fit or to validate on."""

    X: Any
    y: NDArray[Any]
    #: `sample_weight` and `offset`, where there are such.
    per_row: dict[str, NDArray[Any]]

    def rows(self, rows: Any) -> Sample:
        return Sample(self.X[rows], self.y[rows], rows_of(self.per_row, rows))

    def slices(self) -> Iterator[Sample]:
        return (self.rows(slice(i, i + SLICE_ROWS)) for i in range(0, len(self.y), SLICE_ROWS))

    def classes(self, comm: Communicator) -> NDArray[Any]:
        """The sorted labels of all ranks. Collective."""
        found: set[Any] = set()
        for start in range(0, len(self.y), SLICE_ROWS):
            found |= labels_in(self.y[start : start + SLICE_ROWS])
        return np.array(sorted(set().union(*comm.collect(found))), self.y.dtype)


class Training(NamedTuple):
    """The rows of a fit, and what its model must remember of the files."""

    sample: Sample
    encoder: Any
    #: Attributes for the estimator.
    learnt: dict[str, Any]


class ModelInput(NamedTuple):
    """A batch of rows that a fitted model is applied to."""

    X: Any
    #: Which rows have a target, and its values. None if the files have no target.
    known: Any
    y: Any
    #: As in `Sample`.
    per_row: dict[str, NDArray[Any]]
    #: Arrow's arrays of the columns that go to the output.
    kept: dict[str, Any]

    def sample(self) -> Sample:
        """The rows that have a target."""
        whole = Sample(self.X, self.y, self.per_row)
        return whole if self.known.all() else whole.rows(self.known)


def rows_of(columns: dict[str, Any], rows: Any) -> dict[str, Any]:
    return {name: values[rows] for name, values in columns.items()}


def labels_in(y: NDArray[Any]) -> set[Any]:
    return set(y.tolist() if y.dtype == object else np.unique(y).tolist())


def offset_of(per_row: dict[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
    """The arguments that a predicting method takes."""
    return {name: values for name, values in per_row.items() if name == "offset"}
