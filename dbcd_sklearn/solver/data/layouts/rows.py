"""Ranks split the entries, and all know every coordinate. Only a working set's columns travel."""

from __future__ import annotations

from functools import cached_property
from typing import SupportsFloat

import numpy as np

from ....distributed.communicator import ONE_RANK, Communicator
from ....distributed.moving import gather_columns
from ....distributed.placement import Localized, localize, split_evenly
from ....kernels.storage.lines import Lines
from ...costs import BLOCK_OVERHEAD
from ...spec import Array, ranges
from ..design import Design
from .base import Layout, LocalColumns
from .columns import Columns
from .whole import Whole

#: Renumbering the entries does not pay if ranks share more than this fraction of them.
MOST_SHARED = 0.8
#: Rank 0 receives at most this many values at once, which are 24 MB.
GATHERED_BATCH = 2e6


class Rows(Layout):
    def __init__(self, design: Design, comm: Communicator) -> None:
        super().__init__(design, comm)
        heights = comm.collect(design.n_entries)
        self.height, self.first_row = sum(heights), sum(heights[: comm.rank])
        self._mover: Mover | None = None

    def coordinate_total(self, *values: SupportsFloat) -> list[float]:
        return self.comm.broadcast(np.array(values, float)).tolist()

    def apply(self, x: Array, ids: Array | None = None) -> Array:
        if x.ndim == 2:
            return self.design.apply(x, ids)
        return self.design.join_product(*self.design.split_product(x, ids, pack=False))

    def adjoint(self, vector: Array, ids: Array | None = None) -> Array:
        return self.comm.sum(self.design.adjoint(vector, ids))

    def squares(self, weights: Array | None) -> Array:
        return self.comm.sum(self.design.squares(weights))

    def gram(self, ids: Array, weights: Array | None, n_known: int = 0) -> Array:
        sums = np.ascontiguousarray(self.design.gram_sums(ids, weights, n_known))
        return self.design.finish_gram(self.comm.sum(sums), ids, n_known)

    def local_columns(
        self, ids: Array, starts: Array, sizes: Array, all_entries: bool
    ) -> LocalColumns:
        self._mover = self._mover or Mover(self.design, self.comm, self.comm.size)
        return _MovedColumns(self, self._mover, ids, starts, sizes, all_entries)

    def with_design(self, design: Design) -> Layout:
        return Rows(design, self.comm)

    def on_first_rank(self) -> Layout:
        return self._on_first_rank

    @cached_property
    def _on_first_rank(self) -> Layout:
        return _OnFirstRank(self.design, self.comm)


class _OnFirstRank(Rows):
    """A small working set is sent to rank 0, which then sweeps it with no exchange at all."""

    def local_columns(
        self, ids: Array, starts: Array, sizes: Array, all_entries: bool
    ) -> LocalColumns:
        self._mover = self._mover or Mover(self.design, self.comm, n_owners=1)
        return _GatheredColumns(self, self._mover, ids, starts, sizes, True)


def _places(starts: Array, blocks: Array) -> Array:
    return ranges(starts[blocks], starts[blocks + 1] - starts[blocks])


class Mover:
    """Sends each column to one rank when it first joins a working set, and keeps it there."""

    def __init__(self, design: Design, comm: Communicator, n_owners: int) -> None:
        self._design, self._comm, self._n_owners = design, comm, n_owners
        self._owner = np.full(design.n_coordinates, -1, dtype=np.int32)
        self._place = np.full(design.n_coordinates, -1, dtype=np.int64)
        self._lines: Lines | None = None
        self._last: tuple[Array, Localized] | None = None

    def own_blocks(self, ids: Array, starts: Array, sizes: Array) -> Array:
        """Find new blocks an owner, levelling the non-zeros, and list those of this rank."""
        comm, firsts = self._comm, ids[starts[:-1]]
        owners = self._owner[firsts]
        new = np.flatnonzero(owners < 0)
        if len(new) or self._lines is None:
            sizes = np.add.reduceat(sizes + BLOCK_OVERHEAD, starts[:-1])
            loads = np.bincount(owners + 1, sizes, self._n_owners + 1)[1:]
            runs = np.split(new, split_evenly(sizes[new], loads)[1:-1])
            runs += [new[:0]] * (comm.size - self._n_owners)
            wanted = [ids[_places(starts, run)] for run in runs]
            for rank, columns in enumerate(wanted):
                self._owner[columns] = rank
            self._move([columns[columns < self._design.matrix.n_columns] for columns in wanted])
        return np.flatnonzero(self._owner[firsts] == comm.rank)

    def _move(self, wanted: list[Array]) -> None:
        # The old working set's renumbered indices make room for the batches in transit.
        self._last = None
        design, batch = self._design, GATHERED_BATCH * (self._n_owners == 1)
        lines = gather_columns(design.matrix, wanted, self._comm, design.n_threads, batch)
        self._lines = lines if self._lines is None else Lines.joined([self._lines, lines])
        end = self._lines.n_lines
        self._place[wanted[self._comm.rank]] = np.arange(end - lines.n_lines, end)

    def whole(self, own: Array) -> Localized:
        assert self._lines is not None
        return Localized(self._lines.take(self._place[own]), slice(None), self._lines.length)

    def localized(self, ids: Array, own: Array) -> Localized:
        """This rank's columns `own` of the working set `ids`, over the entries that they touch."""
        if self._last is None or not np.array_equal(self._last[0], ids):
            self._last = None
            lines, n_threads = self.whole(own).lines, self._design.n_threads
            self._last = ids, localize(lines, self._comm, n_threads, MOST_SHARED)
        return self._last[1]


class _MovedColumns(LocalColumns):
    def __init__(
        self, rows: Rows, mover: Mover, ids: Array, starts: Array, sizes: Array, all_entries: bool
    ) -> None:
        self._rows, self._mover, self._n_coordinates = rows, mover, len(ids)
        self.blocks = mover.own_blocks(ids, starts, sizes)
        self.places = _places(starts, self.blocks)
        self.ids = own = ids[self.places]
        self.layout = self._layout(mover.whole(own) if all_entries else mover.localized(ids, own))

    def _layout(self, columns: Localized) -> Layout:
        design = self._rows.design.of_columns(columns.lines, self.ids, columns.lines.length)
        return Columns(design, self._rows.comm, columns.entries, columns.n_shared)

    def spread(self, vector: Array) -> Array:
        whole = self._rows.comm.concatenate(vector.ravel()).reshape(-1, *vector.shape[1:])
        return whole[self.layout.entries]

    def gather(self, x: Array) -> Array:
        whole = np.zeros((self._n_coordinates, *x.shape[1:]))
        whole[self.places] = x
        return self._rows.comm.sum(whole)

    def image(self, step: Array) -> Array:
        first, image = self._rows.first_row, self._whole_image(step[self.places])
        return image[first : first + self._rows.design.n_entries]

    def _whole_image(self, own_step: Array) -> Array:
        return self._layout(self._mover.whole(self.ids)).apply(own_step)


class _GatheredColumns(_MovedColumns):
    def _layout(self, columns: Localized) -> Layout:
        design = self._rows.design.of_columns(columns.lines, self.ids, columns.lines.length)
        return Whole(design, ONE_RANK)

    def _whole_image(self, own_step: Array) -> Array:
        return self._rows.comm.broadcast(self.layout.apply(own_step))
