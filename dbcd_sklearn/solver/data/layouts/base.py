"""What a method may ask of a design that is spread over ranks."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, SupportsFloat

import numpy as np

from ....distributed.communicator import Communicator
from ...spec import Array
from ...squares import summed_panel
from ..design import Design


class Layout(ABC):
    """The whole of `A`, of which this rank has the part `design`.

    Every method is collective, so all ranks must call a layout in the same order; a `Design` never
    is. Vectors cover this rank's entries or coordinates.
    """

    #: Whether a Gram matrix takes one exchange, and not one for each coordinate.
    sums_gram = True

    def __init__(
        self,
        design: Design,
        comm: Communicator,
        entries: Array | slice = slice(None),
        n_shared: int = 0,
    ) -> None:
        self.design, self.comm = design, comm
        #: The shard's rows that are this rank's entries. All ranks keep the first `n_shared`.
        self.entries, self.n_shared = entries, n_shared
        #: The entries that this rank answers for in a sum over all entries.
        self.counted = slice(None)
        #: The entries that one of this rank's columns spans, on all ranks together.
        self.height = design.n_entries

    def total(self, value: SupportsFloat) -> float:
        """The sum of one number from each rank."""
        return float(self.comm.sum(np.array([value], float))[0])

    def maximum(self, value: SupportsFloat) -> float:
        """The largest of one number from each rank."""
        return float(self.comm.max(np.array([value], float))[0])

    def entry_sum(self, values: Array, weights: Array | None = None) -> float:
        """The weighted sum over all ranks' entries, and over all outputs."""
        own = values[self.counted]
        if weights is None:
            return self.total(own.sum())
        if weights.ndim < own.ndim:
            return self.total((weights[self.counted] @ own).sum())
        return self.total(np.vdot(own, weights[self.counted]))

    def output_sums(self, values: Array, weights: Array | None = None) -> Any:
        """The same for each output: a number, or with many outputs a row."""
        if values.ndim == 1:
            return self.entry_sum(values, weights)
        return self.comm.sum((np.ones(len(values)) if weights is None else weights) @ values)

    def mass(self, weights: Array | None) -> float:
        """`direction @ (weights * direction)` over all ranks."""
        design = self.design
        if design.direction is not None:
            return self.entry_sum(design.direction**2, weights)
        if weights is not None:
            return self.entry_sum(weights)
        return self.total(len(range(design.n_entries)[self.counted]))

    def intercept_for(self, change: Array, weights: Array | None) -> Any:
        """What a free intercept adds to a change of the predictions, under these curvatures."""
        if not self.design.centred:
            return 0.0
        return -self.output_sums(change, weights) / (self.mass(weights) or 1.0)

    def coordinate_total(self, *values: SupportsFloat) -> list[float]:
        """From sums over this rank's coordinates to sums over all, the same on every rank."""
        return self.comm.agree([*map(float, values)])

    def coordinate_max(self, value: SupportsFloat) -> float:
        """From the largest over this rank's coordinates to that over all."""
        return self.comm.agree(float(value))

    def join(self, values: Array) -> Array:
        """From values for some of this rank's coordinates to those of all ranks."""
        return values

    def own_part(self, n_own: int) -> slice:
        """Where this rank's values lie in the result of `join`."""
        return slice(None)

    def apply(self, x: Array, ids: Array | None = None) -> Array:
        """`A[:, ids] @ x`."""
        return self.design.apply(x, ids)

    def adjoint(self, vector: Array, ids: Array | None = None) -> Array:
        """`A[:, ids].T @ vector`."""
        return self.design.adjoint(vector, ids)

    def each_column(self, ids: Array) -> Iterator[Array]:
        """The columns of the joined coordinates, one at a time, over this rank's entries."""
        design = self.design
        local = design.of_columns(
            design.matrix.columns(ids, design.n_threads), ids, design.n_entries
        )
        return (local.apply(np.ones(1), place) for place in np.arange(len(ids))[:, None])

    def squares(self, weights: Array | None) -> Array:
        """The weighted sum of squares of each column, without its offset."""
        return self.design.squares(weights)

    @abstractmethod
    def gram(self, ids: Array, weights: Array | None, n_known: int = 0) -> Array:
        """`Design.gram`, over the joined coordinates."""

    def gram_change(self, ids: Array, weights: Array) -> Array:
        """`gram` of columns that are not centred, for weights of both signs. Needs `sums_gram`."""
        sums = self.design.gram_sums(ids, weights, 0)
        sums -= self.design.gram_sums(ids, -weights, 0)
        return self.design.finish_gram(summed_panel(sums, self.comm), ids, 0, finds_flat=False)

    def single_gram(self, ids: Array, weights: Array | None) -> Array:
        """`gram` to seven digits, if it is within the range of float32. Needs `sums_gram`."""
        sums = self.design.gram_sums(ids, weights, 0, True)
        sums = summed_panel(sums, self.comm, np.float32)
        diagonal = sums.diagonal()
        if not (diagonal.max() < 1e30 and diagonal[diagonal != 0].min(initial=1) > 1e-20):
            return self.gram(ids, weights)
        return self.design.finish_gram(sums, ids, 0)

    def local_columns(
        self, ids: Array, starts: Array, sizes: Array, all_entries: bool
    ) -> LocalColumns:
        """Give each block of a working set to one rank, with its whole columns.

        Block `b` is `ids[starts[b]:starts[b + 1]]`, and `sizes` is what each column stores.
        `all_entries` keeps on every rank the entries that its columns do not touch.
        """
        design = self.design
        lines = design.matrix.columns(ids, design.n_threads)
        return LocalColumns(self.with_design(design.of_columns(lines, ids, design.n_entries)), ids)

    def on_rank(self, rank: int) -> Layout:
        """This layout, but with `local_columns` giving one rank all blocks, if ranks hold rows."""
        return self

    def with_design(self, design: Design) -> Layout:
        """The same layout, of other columns over the same entries."""
        return type(self)(design, self.comm, self.entries, self.n_shared)

    def with_offset(self, offset: Array) -> Layout:
        return self.with_design(replace(self.design, offset=offset))


class LocalColumns:
    """One rank's blocks of a working set. This class is the case in which it had them already."""

    #: Which of the working set's blocks these are, and which of its coordinates; None is all.
    blocks: Array | None = None
    places: Array | slice = slice(None)

    def __init__(self, layout: Layout, ids: Array) -> None:
        self.layout, self.ids = layout, ids

    def begin(self) -> None:
        """To be called between the last `spread` and the first sweep."""

    def spread(self, vector: Array) -> Array:
        """From a vector over the entries of the whole design to one over those of `layout`."""
        return vector

    def gather(self, x: Array) -> Array:
        """From values for these coordinates to those of the working set."""
        return x

    def image(self, step: Array) -> Array:
        """The working set's columns times `step`, over the entries of the whole design."""
        return self.layout.apply(step)
