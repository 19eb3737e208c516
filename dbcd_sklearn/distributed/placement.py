"""Which rank is to hold what, and which entries of the shared vector ranks have in common."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..kernels.storage import packing
from ..kernels.storage.lines import Lines
from .communicator import Communicator
from .ghosts import Ghosts

Array = NDArray[Any]

#: Blocks stay where the user put them unless a rank has more than this many times the mean. Moving
#: them takes time, and can make shared entries of those that only one rank touched.
_TOLERATED_LOAD = 1.25
#: A rank's mean target may be off by so many standard errors, and so many standard deviations.
_CHANCE, _TOLERATED_SKEW = 4, 0.1


def split_evenly(sizes: Array, loads: Array) -> Array:
    """Bounds of one run of items for each rank, which level the ranks' present `loads`."""
    total = float(sizes.sum())
    ranked = np.sort(loads)
    level = np.min((total + np.cumsum(ranked)) / np.arange(1, len(loads) + 1))
    ends = np.cumsum(np.maximum(level - loads, 0))
    bounds = np.searchsorted(np.cumsum(sizes) - sizes / 2, ends)
    bounds[-1] = len(sizes)
    return np.concatenate([[0], bounds])


def is_even(loads: Array) -> bool:
    return bool(loads.max() <= _TOLERATED_LOAD * loads.mean())


def owners_of_runs(bounds: Array) -> Array:
    """For each item, the rank whose run it lies in."""
    return np.repeat(np.arange(len(bounds) - 1, dtype=np.int32), np.diff(bounds))


def level_rows(sizes: Array, comm: Communicator) -> Array | None:
    """A new owner for each of this rank's rows, or None if the ranks are even already.

    The rows keep their overall order.
    """
    loads = np.array(comm.collect(int(sizes.sum()) + len(sizes)))
    if is_even(loads):
        return None
    middles = loads[: comm.rank].sum() + np.cumsum(sizes + 1) - (sizes + 1) / 2
    return (middles * comm.size / loads.sum()).astype(np.int32)


def are_unlike(targets: Array, comm: Communicator) -> bool:
    """Whether the ranks' mean targets differ by more than chance, as when rows are sorted."""
    own = len(targets), float(targets.sum()), float(targets @ targets)
    counts, sums, squares = np.array(comm.collect(own)).T
    mean = sums.sum() / counts.sum()
    variance = squares.sum() / counts.sum() - mean**2
    allowed = variance * (_CHANCE**2 * counts + (_TOLERATED_SKEW * counts) ** 2)
    return bool(((sums - counts * mean) ** 2 > allowed).any() and variance > 0)


def mix_rows(n_rows: int, comm: Communicator) -> Array:
    """A new owner for each of this rank's rows, at random but the same in every fit."""
    owners = (np.arange(n_rows, dtype=np.int32) + comm.rank) % comm.size
    return np.random.default_rng(comm.rank).permutation(owners)


def level_columns(sizes: Array, groups: Array | None, holders: Array | None, n_ranks: int) -> Array:
    """An owner for every column, such that the ranks are even and no group is split.

    `holders` are the ranks that have the columns now, if just one has each.
    """
    loads = sizes + 1
    if groups is None:
        if holders is not None and is_even(np.bincount(holders, loads, n_ranks)):
            return holders
        return owners_of_runs(split_evenly(loads, np.zeros(n_ranks)))
    firsts = np.unique(groups, return_index=True)[1]
    order = np.argsort(firsts)
    whole = holders is not None and np.array_equal(holders[firsts][groups], holders)
    kept = holders[firsts[order]] if holders is not None and whole else None
    owners = np.empty(len(firsts), dtype=np.int32)
    owners[order] = level_columns(np.bincount(groups, loads)[order] - 1, None, kept, n_ranks)
    return owners[groups]


class Localized(NamedTuple):
    """Lines over the entries that one rank keeps: those that are shared, then its own."""

    lines: Lines
    #: The original number of each kept entry.
    entries: Array | slice
    n_shared: int
    #: If there are any, they take the place of the shared entries.
    ghosts: Ghosts | None = None


def _touched(lines: Lines, n_threads: int) -> Array:
    return packing.count_indices(lines, n_threads).max(axis=0) > 0


def _maybe_touched(lines: Lines, n_threads: int) -> Array:
    """Which entries the lines may touch: all, if a few of the lines touch nearly all already."""
    stride = lines.nnz // (8 * lines.length + 1)
    if stride > 3:
        few = lines.take(np.arange(0, lines.n_lines, stride))
        if _touched(few, n_threads).mean() > 0.99:
            return np.ones(lines.length, dtype=bool)
    return _touched(lines, n_threads)


def localize(lines: Lines, comm: Communicator, n_threads: int, enough: float = 1.0) -> Localized:
    """Renumber each rank's lines so that the entries touched by several ranks come first.

    Only that prefix of a vector is ever sent. Entries that no rank touches go to rank 0. A dense
    line touches every entry, and lines that share the fraction `enough` are left as they are.
    """
    everything = Localized(lines, slice(None), lines.length)
    if not lines.index_bytes:
        return everything
    touched = _maybe_touched(lines, n_threads)
    n_ranks = comm.sum(touched.astype(np.uint8 if comm.size < 256 else np.int32))
    shared = np.flatnonzero(n_ranks > 1)
    if len(shared) >= enough * lines.length:
        return everything
    own = (n_ranks == 1) & touched
    if comm.rank == 0:
        own |= n_ranks == 0
    entries = np.concatenate([shared, np.flatnonzero(own)])
    return Localized(_renumbered(lines, entries), entries, len(shared))


def with_ghosts(lines: Lines, touched: Array, comm: Communicator) -> Localized:
    """Renumber each rank's sparse lines over the entries that they touch, if that sends less."""
    if (ghosts := Ghosts.of(touched, comm)) is None:
        return Localized(lines, slice(None), lines.length)
    return Localized(_renumbered(lines, ghosts.entries), ghosts.entries, 0, ghosts)


def _renumbered(lines: Lines, entries: Array) -> Lines:
    new_index = np.empty(lines.length, dtype=np.int32)
    new_index[entries] = np.arange(len(entries), dtype=np.int32)
    return packing.renumber(lines, new_index, len(entries))
