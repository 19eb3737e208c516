"""Ranks split the entries, and all know every coordinate. Only a working set's columns travel."""

from __future__ import annotations

import numpy as np

from ....distributed.communicator import ONE_RANK, Communicator
from ....distributed.moving import gather_columns
from ....distributed.placement import Localized, localize, split_evenly
from ....kernels.storage.lines import Lines
from ....kernels.storage.matrix import Matrix
from ...costs import BLOCK_OVERHEAD
from ...spec import Array, ranges
from ...squares import summed_panel
from ..design import Design
from ..size import PACKING_ROOM, WORKING_ROOM
from .base import Layout, LocalColumns
from .columns import Columns
from .whole import Whole

#: Renumbering the entries does not pay if ranks share more than this fraction of them.
MOST_SHARED = 0.8
#: The one rank that takes a working set receives at most this many values at once, which are 24 MB.
GATHERED_BATCH = 2e6
#: Any rank has room for this many in transit.
SMALL_BATCH = 1e5


class Rows(Layout):
    def __init__(self, design: Design, comm: Communicator, spread: Spread) -> None:
        super().__init__(design, comm)
        self._spread = spread
        self.height, self.first_row = sum(spread.heights), sum(spread.heights[: comm.rank])
        #: The last working set, and this rank's columns of it over the entries that they touch.
        self._localized: tuple[Array, Localized] | None = None

    def apply(self, x: Array, ids: Array | None = None) -> Array:
        if x.ndim == 2:
            return self.design.apply(x, ids)
        return self.design.join_product(*self.design.split_product(x, ids, pack=False))

    def adjoint(self, vector: Array, ids: Array | None = None) -> Array:
        return self.comm.sum(self.design.adjoint(vector, ids))

    def squares(self, weights: Array | None) -> Array:
        return self.comm.sum(self.design.squares(weights))

    def gram(self, ids: Array, weights: Array | None, n_known: int = 0) -> Array:
        sums = self.design.gram_sums(ids, weights, n_known)
        return self.design.finish_gram(summed_panel(sums, self.comm), ids, n_known)

    def local_columns(
        self, ids: Array, starts: Array, sizes: Array, all_entries: bool
    ) -> LocalColumns:
        mover = self._spread.mover(None)
        blocks = mover.own_blocks(ids, starts, sizes)
        own = ids[_places(starts, blocks)]
        columns = mover.whole(own)
        room = self.design.matrix.room * WORKING_ROOM / PACKING_ROOM
        if not all_entries and sizes.sum() <= self.comm.size * room:
            if self._localized is None or not np.array_equal(self._localized[0], ids):
                self._localized = None
                n_threads = self.design.n_threads
                self._localized = ids, localize(columns.lines, self.comm, n_threads, MOST_SHARED)
            columns = self._localized[1]
        return _MovedColumns(self, mover, ids, starts, blocks, columns)

    def with_design(self, design: Design) -> Layout:
        return Rows(design, self.comm, self._spread)

    def on_rank(self, rank: int) -> Layout:
        return _OnOneRank(self.design, self.comm, self._spread, rank)


class _OnOneRank(Rows):
    """A small working set is sent to one rank, which then sweeps it with no exchange at all."""

    def __init__(self, design: Design, comm: Communicator, spread: Spread, rank: int) -> None:
        super().__init__(design, comm, spread)
        self.rank = rank

    def local_columns(
        self, ids: Array, starts: Array, sizes: Array, all_entries: bool
    ) -> LocalColumns:
        mover = self._spread.mover(self.rank)
        blocks = mover.own_blocks(ids, starts, sizes)
        columns = mover.whole(ids[_places(starts, blocks)])
        return _GatheredColumns(self, mover, ids, starts, blocks, columns)


def _places(starts: Array, blocks: Array) -> Array:
    return ranges(starts[blocks], starts[blocks + 1] - starts[blocks])


class Spread:
    """How the rows of a matrix lie on the ranks, and where its columns have been sent.

    All problems on the matrix share it, so a column is copied once however many need it.
    """

    def __init__(self, matrix: Matrix, comm: Communicator, n_threads: int) -> None:
        self.matrix, self.comm, self.n_threads = matrix, comm, n_threads
        self.heights = comm.collect(matrix.n_rows)
        self._movers: dict[int | None, Mover] = {}

    def mover(self, owner: int | None) -> Mover:
        """That which sends all columns to this rank; or with None, evenly to all."""
        if owner not in self._movers:
            self._movers[owner] = Mover(self, owner)
        return self._movers[owner]


class Mover:
    """Sends each column to one rank when it first joins a working set, and keeps it there."""

    def __init__(self, spread: Spread, owner: int | None) -> None:
        self._matrix, self._comm, self._n_threads = spread.matrix, spread.comm, spread.n_threads
        self._heights, self.owner, n = spread.heights, owner, spread.matrix.n_columns + 1
        self._owners, self._place = np.full(n, -1, np.int32), np.full(n, -1, np.int64)
        self._sizes = np.zeros(n, np.int64)
        self._lines: Lines | None = None

    def own_blocks(self, ids: Array, starts: Array, sizes: Array) -> Array:
        """Find new blocks an owner, levelling the non-zeros, and list those of this rank."""
        comm, firsts = self._comm, ids[starts[:-1]]
        owners = self._owners[firsts]
        new = np.flatnonzero(owners < 0)
        if len(new) or self._lines is None:
            self._sizes[ids], runs = sizes, [new[:0]] * comm.size
            if self.owner is None:
                sizes = np.add.reduceat(sizes + BLOCK_OVERHEAD, starts[:-1])
                loads = np.bincount(owners + 1, sizes, comm.size + 1)[1:]
                runs = np.split(new, split_evenly(sizes[new], loads)[1:-1])
            else:
                runs[self.owner] = new
            wanted = [ids[_places(starts, run)] for run in runs]
            for rank, columns in enumerate(wanted):
                self._owners[columns] = rank
            with comm.out_of_turn():
                self._move([columns[columns < self._matrix.n_columns] for columns in wanted])
        return np.flatnonzero(self._owners[firsts] == comm.rank)

    def _move(self, wanted: list[Array]) -> None:
        allowed = SMALL_BATCH if self.owner is None else GATHERED_BATCH
        ranks = self._heights, self._comm, self._n_threads
        lines = gather_columns(self._matrix, wanted, self._sizes, *ranks, allowed)
        self._lines = lines if self._lines is None else Lines.joined([self._lines, lines])
        end = self._lines.n_lines
        self._place[wanted[self._comm.rank]] = np.arange(end - lines.n_lines, end)

    def whole(self, own: Array) -> Localized:
        assert self._lines is not None
        return Localized(self._lines.take(self._place[own]), slice(None), self._lines.length)


class _MovedColumns(LocalColumns):
    def __init__(
        self, rows: Rows, mover: Mover, ids: Array, starts: Array, blocks: Array, columns: Localized
    ) -> None:
        self._rows, self._mover, self._n_coordinates = rows, mover, len(ids)
        self.blocks, self.places = blocks, _places(starts, blocks)
        self.ids = ids[self.places]
        self.layout = self._layout(columns)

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
        return self._rows.comm.broadcast(self.layout.apply(own_step), self._mover.owner or 0)

    def begin(self) -> None:
        self._rows.comm.line_up()
