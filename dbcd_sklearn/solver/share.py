"""One rank's share of a working set: whole columns, and the entries that they touch."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..distributed.layout import Localized, localize, split_evenly
from ..distributed.moving import gather_columns
from ..kernels.lines import Lines
from ..kernels.matrix import Matrix
from .design import Design, pick
from .spec import Array
from .subproblem import Subproblem


class Share:
    """The case in which this rank has the columns already."""

    def __init__(self, subproblem: Subproblem) -> None:
        design = subproblem.design
        self.terms, self.ids = subproblem.terms, subproblem.ids
        self.x = subproblem.x.copy()
        lines = design.matrix.columns(self.ids, design.n_threads)
        self.columns = self._uncentred = _as_design(subproblem, lines, slice(None))

    def spread(self, vector: Array) -> Array:
        """From a vector over the design's entries to one over the share's."""
        return vector

    def gather(self) -> Array:
        """The subproblem's `x`."""
        return self.x

    def image(self, step: Array) -> Array:
        """`design[:, ids] @ step`."""
        return self._uncentred.apply(step)

    def centre(self, offset: Array) -> None:
        self.columns = replace(self.columns, offset=offset)


def _as_design(subproblem: Subproblem, lines: Lines, places: Array | slice) -> Design:
    design, ids = subproblem.design, subproblem.ids[places]
    shift, offset = pick(design.shift, ids), pick(design.offset, ids)
    if offset is None and subproblem.centred:
        offset = np.zeros(len(ids))
    return Design(
        Matrix(lines, False),
        design.comm,
        design.n_threads,
        design.n_entries,
        len(ids),
        design.splits_coordinates,
        design.n_shared,
        design.direction,
        shift=shift,
        offset=offset,
        scale=pick(design.scale, ids),
    )


class Mover:
    """Sends each column to one rank when it first joins the working set, and keeps it there.

    Ranks that hold rows go on using them for the passes over all of X, so only the working set
    ever travels.
    """

    def __init__(self, design: Design) -> None:
        self._design = design
        self._owner = np.full(design.n_coordinates, -1, dtype=np.int32)
        self._place = np.full(design.n_coordinates, -1, dtype=np.int64)
        self._lines: Lines | None = None
        self._last: tuple[Array, Localized] | None = None
        heights = design.comm.collect(design.n_entries)
        self.first_row = sum(heights[: design.comm.rank])

    def own_blocks(self, subproblem: Subproblem) -> Array:
        """Find new blocks an owner, levelling the non-zeros, and list those of this rank."""
        comm, ids, terms = self._design.comm, subproblem.ids, subproblem.terms
        firsts = ids[terms.starts[:-1]]
        owners = self._owner[firsts]
        new = np.flatnonzero(owners < 0)
        if len(new) or self._lines is None:
            sizes = np.add.reduceat(subproblem.sizes + 16, terms.starts[:-1])
            loads = np.bincount(owners + 1, sizes, comm.size + 1)[1:]
            runs = np.split(new, split_evenly(sizes[new], loads)[1:-1])
            wanted = [ids[terms.coordinates(run)] for run in runs]
            for rank, columns in enumerate(wanted):
                self._owner[columns] = rank
            self._move([columns[columns < self._design.matrix.n_columns] for columns in wanted])
        return np.flatnonzero(self._owner[firsts] == comm.rank)

    def _move(self, wanted: list[Array]) -> None:
        design = self._design
        # The old working set's renumbered indices make room for the batches in transit.
        self._last = None
        lines = gather_columns(design.matrix, wanted, design.comm, design.n_threads)
        self._lines = lines if self._lines is None else Lines.joined([self._lines, lines])
        end = self._lines.n_lines
        self._place[wanted[design.comm.rank]] = np.arange(end - lines.n_lines, end)

    def lines(self, ids: Array) -> Lines:
        assert self._lines is not None
        return self._lines.take(self._place[ids])

    def localized(self, subproblem: Subproblem, ids: Array) -> Localized:
        if subproblem.exact and (subproblem.centred or self._design.offset is not None):
            # Following the true gradient, an intercept needs all of it.
            lines = self.lines(ids)
            return Localized(lines, slice(None), lines.length)
        if self._last is None or not np.array_equal(self._last[0], subproblem.ids):
            self._last = None
            design = self._design
            # A working set is short-lived, so new indices have to save a fifth of the traffic.
            localized = localize(self.lines(ids), design.comm, design.n_threads, enough=0.8)
            self._last = subproblem.ids, localized
        return self._last[1]


class MovedShare(Share):
    """The case in which ranks hold rows."""

    def __init__(self, subproblem: Subproblem, mover: Mover) -> None:
        self._subproblem, self._mover = subproblem, mover
        blocks = mover.own_blocks(subproblem)
        self._places = subproblem.terms.coordinates(blocks)
        self.terms, self.ids = subproblem.terms.take(blocks), subproblem.ids[self._places]
        self.x = subproblem.x[self._places]
        lines, self._entries, n_shared = mover.localized(subproblem, self.ids)
        self.columns = replace(
            _as_design(subproblem, lines, self._places),
            n_entries=lines.length,
            splits_coordinates=True,
            n_shared=n_shared,
        )

    def spread(self, vector: Array) -> Array:
        return self.columns.comm.concatenate(vector)[self._entries]

    def gather(self) -> Array:
        x = np.zeros(len(self._subproblem.x))
        x[self._places] = self.x
        return self.columns.comm.sum(x)

    def image(self, step: Array) -> Array:
        lines = self._mover.lines(self.ids)
        whole = replace(
            _as_design(self._subproblem, lines, self._places),
            n_entries=lines.length,
            splits_coordinates=True,
            n_shared=lines.length,
        )
        first = self._mover.first_row
        return whole.apply(step[self._places])[first : first + self._subproblem.design.n_entries]
