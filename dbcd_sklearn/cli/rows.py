"""What the readers of both formats hand to the commands."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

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
        per_row = {name: values[rows] for name, values in self.per_row.items()}
        return Sample(self.X[rows], self.y[rows], per_row)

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
    #: The rows that have a target, and its values in them. None if the files have no target.
    known: NDArray[Any] | None
    y: NDArray[Any] | None
    #: As in `Sample`, for all rows.
    per_row: dict[str, NDArray[Any]]
    #: Arrow's arrays of the columns that go to the output.
    kept: dict[str, Any]

    def sample(self) -> Sample:
        """The rows that have a target."""
        assert self.known is not None
        assert self.y is not None
        if self.known.all():
            return Sample(self.X, self.y, self.per_row)
        per_row = {name: values[self.known] for name, values in self.per_row.items()}
        return Sample(self.X[self.known], self.y, per_row)


class Source(Protocol):
    """Files that are read as those of a model's training were."""

    def batches(self) -> Iterator[ModelInput]:
        """Yield this rank's rows. No other rank takes part."""

    def finish(self) -> None:
        """Check what only all rows show, and say what the user should know. Collective."""


def labels_in(y: NDArray[Any]) -> set[Any]:
    return set(y.tolist() if y.dtype == object else np.unique(y).tolist())


def offset_of(per_row: dict[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
    """The arguments that a predicting method takes."""
    return {name: values for name, values in per_row.items() if name == "offset"}
