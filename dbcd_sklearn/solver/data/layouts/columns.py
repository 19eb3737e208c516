"""Ranks split the coordinates. All keep the shared entries, and each keeps some of the others."""

from __future__ import annotations

from collections.abc import Iterator
from typing import SupportsFloat

import numpy as np

from ....distributed.communicator import Communicator
from ....distributed.ghosts import Ghosts
from ....distributed.placement import Localized
from ...rounding import is_flat
from ...spec import Array
from ..design import Design
from .base import Layout
from .whole import Whole


def with_whole_columns(design: Design, comm: Communicator, placed: Localized) -> Layout:
    """The layout of ranks that each have some columns, be there one rank or more."""
    if placed.ghosts is not None:
        return _GhostedColumns(design, placed.ghosts)
    return (Columns if comm.size > 1 else Whole)(design, comm, placed.entries, placed.n_shared)


class Columns(Layout):
    sums_gram = False

    def __init__(
        self, design: Design, comm: Communicator, entries: Array | slice, n_shared: int
    ) -> None:
        super().__init__(design, comm, entries, n_shared)
        if comm.rank:
            self.counted = slice(n_shared, design.matrix.n_rows)

    def coordinate_total(self, *values: SupportsFloat) -> list[float]:
        return self.comm.sum(np.array(values, float)).tolist()

    def coordinate_max(self, value: SupportsFloat) -> float:
        return self.maximum(value)

    def join(self, values: Array) -> Array:
        return self.comm.concatenate(values)

    def own_part(self, n_own: int) -> slice:
        start = sum(self.comm.collect(n_own)[: self.comm.rank])
        return slice(start, start + n_own)

    def apply(self, x: Array, ids: Array | None = None) -> Array:
        design = self.design
        if x.ndim == 2:
            return self.comm.sum(design.apply(x, ids))
        image, along = design.split_product(x, ids)
        self._add_up(image)
        return design.join_product(image, 0.0 if design.offset is None else self.total(along))

    def _add_up(self, image: Array) -> None:
        self.comm.sum(image[: self.n_shared])

    def adjoint(self, vector: Array, ids: Array | None = None) -> Array:
        design = self.design
        along = None if design.offset is None else self.entry_sum(vector, design.direction)
        return design.adjoint(vector, ids, along)

    def each_column(self, ids: Array) -> Iterator[Array]:
        own = self.own_part(len(ids))
        return (self.apply(unit[own].copy(), ids) for unit in np.eye(len(self.join(ids))))

    def gram(self, ids: Array, weights: Array | None, n_known: int = 0) -> Array:
        design, rows = self.design, []
        factors = np.ones(design.n_entries) if weights is None else weights
        for image in self.each_column(ids):
            image += self.intercept_for(image, weights)
            rows.append(self.join(self.adjoint(image * factors, ids)))
        gram = np.array(rows)
        if design.centred:
            mass, shift = self.mass(weights) or 1.0, design.scaled_shift(ids)
            squares = self.join(self.adjoint(factors, ids)) ** 2 / mass
            shift = self.join(np.zeros(len(ids)) if shift is None else shift)
            flat = is_flat(gram.diagonal(), squares, shift, mass)
            gram[flat] = gram[:, flat] = 0
        return gram[n_known:]


class _GhostedColumns(Columns):
    """Each rank keeps only the entries that it touches. Rank 0 counts the constant feature's."""

    def __init__(self, design: Design, ghosts: Ghosts) -> None:
        super().__init__(design, ghosts.comm, ghosts.entries, 0)
        self._ghosts = ghosts
        self.counted = slice(ghosts.n_ghosts, design.matrix.n_rows if ghosts.comm.rank else None)

    def _add_up(self, image: Array) -> None:
        self._ghosts.sum(image)
