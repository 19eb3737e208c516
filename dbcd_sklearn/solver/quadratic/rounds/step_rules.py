"""The two step rules: which blocks a round updates, and how far."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .... import theory
from ....kernels.descent.sweeps import Sampler
from ....kernels.storage import passes
from ...data.layouts import Layout
from ...spec import Array, Settings
from ..subproblem import Subproblem
from .schedule import (
    bands_might_pay,
    bands_pay,
    blocks_per_round,
    eso_tau,
    n_workers,
    round_cost,
    rounds_per_sweep,
    threads_pay,
)

#: Blocks are shuffled in runs, which grow by one for each so many blocks.
SHUFFLED_RUNS = 4096
#: A run has at most this many blocks.
LONGEST_RUN = 16


def _round_cost(layout: Layout) -> float:
    """The same on all ranks."""
    design, n_entries = layout.design, layout.maximum(layout.design.n_entries)
    comm, sparse = layout.comm, design.matrix.sparse
    return round_cost(n_entries, layout.n_shared, sparse, comm.size, comm.link)


class Search:
    """Workers sweep their parts of a round one block after another; a line search scales the sum.

    A stale exchange has no line search. There each worker counts its own changes `stiffness` times,
    which is safe if all the others make the same ones.
    """

    name = "search"
    frozen = False
    beta = None

    def __init__(
        self,
        settings: Settings,
        layout: Layout,
        n_blocks: int,
        sampler: Sampler,
        subproblem: Subproblem,
    ) -> None:
        self._tau, self._sampler, self._comm = settings.tau, sampler, layout.comm
        self._shuffle, self._crowded = subproblem.shuffle, subproblem.crowded
        self.round_cost, design = _round_cost(layout), layout.design
        own_cost = round_cost(design.n_entries, 0, design.matrix.sparse, 1, layout.comm.link)
        self.n_workers = n_workers(settings, n_blocks, design.lines.nnz, own_cost, self._comm.size)
        self._largest_share = int(layout.maximum(n_blocks))
        self.all_workers = int(layout.total(self.n_workers))
        self.searches = not self._comm.stale
        self.stiffness = 1.0 if self.searches else float(self.all_workers)
        #: Whether the threads might do better as one worker, each on a band of every column.
        self.may_band = settings.tau == "auto" and self._comm.size == 1 and design.lines.increasing
        self.may_band &= subproblem.x.ndim == 1 and bands_might_pay(
            design.lines.nnz, design.lines.n_lines, self.n_workers, design.matrix.sparse
        )

    def plan(self, n_blocks: int, most_blocks: int, work: float, span: float) -> None:
        """Cut a sweep into rounds. `most_blocks` and `work` are over all ranks.

        `span` is the work of the slowest thread, if they sweep in bands.
        """
        tau, one_rank = self._tau, self._comm.size == 1
        idle = isinstance(tau, str) and not threads_pay(work, self.all_workers, self.round_cost)
        self.alone = self.searches and (self.all_workers == 1 or (idle and one_rank))
        self.banded = bands_pay(work, span, self.all_workers, self.round_cost, self.alone)
        self.alone |= self.banded
        if isinstance(tau, str):
            crowded = self._crowded and not one_rank
            n_rounds = rounds_per_sweep(work, self.all_workers, self.round_cost, crowded)
            self.tau = blocks_per_round(1.0 if self.alone else 1 / n_rounds, most_blocks)
        else:
            # A fraction is of the whole share, so a sweep over a few blocks takes few rounds.
            self.tau = blocks_per_round(tau, self._largest_share)
        self.n_rounds = max(1, -(-most_blocks // self.tau))
        self._own_tau = self.tau if isinstance(tau, int) else max(1, -(-n_blocks // self.n_rounds))

    def worth_a_sweep(self, work: float) -> bool:
        """Whether so little work justifies its exchanges. With an explicit `tau` it always does."""
        return self._tau != "auto" or self._comm.size == 1 or work > self.round_cost

    def rounds(self, blocks: Array) -> Iterator[Array]:
        """The blocks of each round of one sweep; for a lone worker, all at once."""
        if self._shuffle:
            blocks = self._shuffled(blocks)
        if self.alone:
            yield blocks
            return
        for start in range(0, self.n_rounds * self._own_tau, self._own_tau):
            yield blocks[start : start + self._own_tau]

    def _shuffled(self, blocks: Array) -> Array:
        """Many blocks are shuffled in short runs, which keeps their reads sequential."""
        run = min(len(blocks) // SHUFFLED_RUNS + 1, LONGEST_RUN)
        starts = np.arange(0, len(blocks), run)
        places = (self._sampler.draw(starts, len(starts))[:, None] + np.arange(run)).ravel()
        return blocks[places[places < len(blocks)]]


class Eso:
    """The paper's Algorithm 1: `tau` random blocks, all from one iterate, shortened by `beta`."""

    name = "eso"
    frozen = True
    alone = banded = may_band = searches = False

    def __init__(self, settings: Settings, layout: Layout, starts: Array, sampler: Sampler) -> None:
        self._sampler, comm = sampler, layout.comm
        #: The theorem needs equal shares, so short ones are padded with empty blocks.
        self.s = max(1, int(layout.maximum(len(starts) - 1)))
        self._pool = np.arange(self.s)
        self.round_cost = _round_cost(layout)
        self.xi = self._measure_xi(layout, starts)
        tau = settings.tau
        if isinstance(tau, str):
            largest = layout.maximum(layout.design.lines.nnz), layout.maximum(settings.n_threads)
            tau = eso_tau(self.s, self.xi, *largest, self.round_cost, comm.size)
        self.tau = blocks_per_round(tau, self.s)
        self.n_rounds = -(-self.s // self.tau)
        self.n_workers = min(settings.n_threads, self.tau)
        self.all_workers = int(layout.total(self.n_workers))
        self.beta = self.stiffness = float(theory.eso_beta(self.xi, self.tau, self.s, comm.size))

    def _measure_xi(self, layout: Layout, starts: Array) -> int:
        """The most blocks of one rank that touch one entry."""
        design = layout.design
        xi = passes.count_blocks(design.lines, starts, design.shift).max(initial=0)
        if design.offset is not None and not design.centred:
            xi += np.count_nonzero(design.offset)
        return int(min(max(layout.maximum(xi), 1), self.s))

    def plan(self, n_blocks: int, most_blocks: int, work: float, span: float) -> None:
        """Nothing to do: every block stays in the pool."""

    def rounds(self, blocks: Array) -> Iterator[Array]:
        for _ in range(self.n_rounds):
            yield self._sampler.draw(self._pool, self.tau)
