"""The two step rules: which blocks a round updates, and how far."""

from __future__ import annotations

import math
from collections.abc import Iterator
from copy import copy
from dataclasses import replace

import numpy as np

from .. import theory
from ..kernels import passes
from ..kernels.sweeps import Sampler
from .design import Design
from .metric import Metric
from .share import Share
from .spec import Array, Settings
from .subproblem import Subproblem

# The cost model of `tau="auto"`, in stored values swept.
_THREAD_LATENCY = 10_000
_RANK_LATENCY = 60_000


def _thread_cost(columns: Design) -> float:
    # Dense values are swept several times faster.
    return _THREAD_LATENCY * (1 if columns.matrix.sparse else 10) + 1.5 * columns.n_entries


def round_cost(share: Share) -> float:
    """What a round costs besides its updates: the paper's `T_2`. The same on all ranks."""
    columns = share.columns
    if columns.comm.size == 1:
        return _thread_cost(columns)
    n_entries = columns.coordinate_max(columns.n_entries)
    sending = _RANK_LATENCY + 3 * columns.n_shared
    return 1.5 * n_entries + sending * math.log2(columns.comm.size)


def blocks_per_round(tau: int | float, n_blocks: int) -> int:
    """An explicit `tau` as a count."""
    count = math.ceil(tau * n_blocks - 1e-9) if isinstance(tau, float) and tau <= 1 else int(tau)
    return max(1, min(count, n_blocks))


class Search:
    """Workers sweep their parts of a round one block after another; a line search scales the sum.

    A stale exchange has no line search. There each worker counts its own changes `boost` times,
    which is safe if all the others make the same ones.
    """

    name = "search"
    frozen = False
    beta = None

    def __init__(
        self, settings: Settings, share: Share, sampler: Sampler, subproblem: Subproblem
    ) -> None:
        self._tau, self._sampler = settings.tau, sampler
        self._shuffle, self._crowded = subproblem.shuffle, subproblem.crowded
        columns = share.columns
        self._comm, self.n_workers = columns.comm, settings.n_threads
        self.round_cost = round_cost(share)
        if not isinstance(settings.tau, str):
            count = blocks_per_round(settings.tau, share.terms.n_blocks)
            self.n_workers = min(self.n_workers, count)
        elif self._comm.size > 1 and columns.lines.nnz < 2 * _thread_cost(columns):
            self.n_workers = 1
        self._largest_share = int(columns.coordinate_max(share.terms.n_blocks))
        self.all_workers = int(columns.total(self.n_workers))
        self.searches = not self._comm.stale
        self.boost = 1.0 if self.searches else float(self.all_workers)

    def plan(self, n_blocks: int, most_blocks: int, work: float) -> None:
        """Cut a sweep into rounds. `most_blocks` and `work` are over all ranks."""
        tau = self._tau
        # Workers that do not see each other's steps need about half as many sweeps again.
        saving = work * (1 - 1.5 / self.all_workers)
        idle = isinstance(tau, str) and saving < 3 * self.round_cost
        self.alone = self.searches and (self.all_workers == 1 or (idle and self._comm.size == 1))
        if isinstance(tau, str):
            # Rounds cost time, and so do the extra sweeps that long rounds bring.
            ratio = work / self.all_workers / self.round_cost
            n_rounds = 1 if self.alone else min(max(int(math.sqrt(ratio / 2)), 1), 32)
            if self._crowded and self._comm.size > 1:
                # Ranks that all correct the same few entries can need ten times the sweeps.
                n_rounds = max(n_rounds, min(int(5 * math.sqrt(ratio)), 4))
            self.tau = blocks_per_round(1 / n_rounds, most_blocks)
        else:
            # A fraction is of the whole share, so a sweep over a few blocks takes few rounds.
            self.tau = blocks_per_round(tau, self._largest_share)
        self.n_rounds = max(1, -(-most_blocks // self.tau))
        self._own_tau = self.tau if isinstance(tau, int) else max(1, -(-n_blocks // self.n_rounds))

    def worth_a_sweep(self, work: float) -> bool:
        """Whether so little work justifies its exchanges. With an explicit `tau` it always does."""
        return self._tau != "auto" or self._comm.size == 1 or work > self.round_cost

    def rounds(self, blocks: Array) -> Iterator[Array]:
        """The blocks of each round of one sweep."""
        if self._shuffle:
            blocks = self._shuffled(blocks)
        if self.alone:
            # Nothing happens between the rounds of a lone worker, so they run in one call.
            yield blocks
            return
        for start in range(0, self.n_rounds * self._own_tau, self._own_tau):
            yield blocks[start : start + self._own_tau]

    def _shuffled(self, blocks: Array) -> Array:
        """Many blocks are shuffled in short runs, which keeps their reads sequential."""
        run = min(len(blocks) // 4096 + 1, 16)
        starts = np.arange(0, len(blocks), run)
        places = (self._sampler.draw(starts, len(starts))[:, None] + np.arange(run)).ravel()
        return blocks[places[places < len(blocks)]]

    def damp_intercept(self, metric: Metric) -> Metric:
        """`damped_weights` for the one entry that no line stores, which costs nothing."""
        damped = copy(metric)
        assert metric.columns.direction is not None
        damped.mass += (self.all_workers - 1) * metric.columns.direction[-1] ** 2
        return damped

    def damped_weights(self, metric: Metric) -> Array:
        """Weights that count a worker's change to an entry as often as others will repeat it.

        All workers see the same error in an entry that many blocks touch, and all correct it.
        Left alone, that makes the line search cut every step.
        """
        columns, curvature = metric.columns, metric.diagonal()
        reach = 1 / np.where(curvature > 0, curvature, np.inf) / self.n_rounds
        load = np.zeros(columns.n_entries)
        load[: columns.lines.length] = passes.combine_powers(
            columns.lines, reach, 2, columns.n_threads
        )
        columns.comm.sum(load[: columns.n_shared])
        if columns.offset is not None and columns.direction is not None:
            load += columns.total(reach @ columns.offset**2) * columns.direction**2
        weights = np.ones(columns.n_entries) if metric.weights is None else metric.weights
        load *= weights
        others = np.full(columns.n_entries, self.all_workers - 1.0)
        others[columns.n_shared : columns.lines.length] = self.n_workers - 1
        return weights * (1 + others * load / (load + 0.5))


class Eso:
    """The paper's Algorithm 1: `tau` random blocks, all from one iterate, shortened by `beta`."""

    name = "eso"
    frozen = True
    alone = searches = False

    def __init__(self, settings: Settings, share: Share, sampler: Sampler, centred: bool) -> None:
        self._sampler, self._share, self._centred = sampler, share, centred
        columns, starts = share.columns, share.terms.starts
        comm = columns.comm
        #: The theorem needs equal shares, so short ones are padded with empty blocks.
        self.s = max(1, int(columns.coordinate_max(share.terms.n_blocks)))
        self._pool = np.arange(self.s)
        self.round_cost = round_cost(share)
        self.xi = self._measure_xi(share, starts)
        tau = settings.tau
        if isinstance(tau, str):
            block_cost = (columns.coordinate_max(columns.lines.nnz) + 1) / self.s + 16
            n_threads = columns.coordinate_max(settings.n_threads)
            ratio = block_cost / n_threads / self.round_cost
            tau = max(1, round(theory.optimal_tau(self.s, self.xi, comm.size, ratio)))
        self.tau = blocks_per_round(tau, self.s)
        self.n_rounds = -(-self.s // self.tau)
        self.n_workers = min(settings.n_threads, self.tau)
        self.beta = self.boost = float(theory.eso_beta(self.xi, self.tau, self.s, comm.size))

    def _measure_xi(self, share: Share, starts: Array) -> int:
        """The most blocks of one rank that touch one entry."""
        columns = share.columns
        xi = passes.count_blocks(columns.lines, starts, columns.shift).max(initial=0)
        if columns.offset is not None and not self._centred:
            xi += np.count_nonzero(columns.offset)
        return int(min(max(columns.coordinate_max(xi), 1), self.s))

    def plan(self, n_blocks: int, most_blocks: int, work: float) -> None:
        """Nothing to do: every block stays in the pool."""

    def rounds(self, blocks: Array) -> Iterator[Array]:
        for _ in range(self.n_rounds):
            yield self._sampler.draw(self._pool, self.tau)

    def curvature(self, metric: Metric) -> Metric:
        """The metric that gives the paper's `L_i`."""
        if not self._centred or self.xi == self.s:
            return metric
        # Centred columns are dense, which `xi` does not allow for. But centring only shrinks the
        # Hessian, so the uncentred curvatures are valid with it.
        columns = replace(metric.columns, offset=np.zeros(metric.columns.n_coordinates))
        squares = metric.squares * (metric.diagonal() > 0)
        return Metric(columns, metric.weights, squares, metric.lift)
