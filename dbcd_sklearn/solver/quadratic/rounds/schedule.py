"""How a sweep is cut into rounds, and how many threads share them."""

from __future__ import annotations

import math

from .... import theory
from ....distributed.communicator import Link
from ...costs import BLOCK_OVERHEAD, THREAD_LATENCY, wire_cost
from ...spec import Settings

#: A sweep visits this many dense values in the time of one sparse value.
DENSE_SPEED = 10
#: Merging and applying an entry of the shared vector costs this many values.
MERGE_COST = 1.5
#: A message costs this many values, for each doubling of the ranks.
RANK_LATENCY = 60_000
#: Each entry in it costs this many.
SEND_COST = 3
#: Workers who do not see each other's steps need this many sweeps for each of one worker.
BLIND_SWEEPS = 1.5
#: Adding up the threads' bands of one column costs this many values.
BAND_LATENCY = 50
#: Cutting columns into bands pays from a working set as large as this many such sums.
LEAST_BANDED = 4000
#: Columns are split among threads only if a sweep then takes at most this share of its time.
BAND_GAIN = 0.85
#: A sweep uses threads if they save the cost of this many rounds.
LEAST_SAVING = 3
#: One of several ranks uses threads if its columns store the cost of this many rounds.
LEAST_THREADED = 2
#: A sweep has at most this many rounds.
MOST_ROUNDS = 32
#: Ranks that all touch the same few entries need at least this many rounds.
CROWDED_ROUNDS = 4
#: They get this many times the root of a worker's work over a round's cost, up to that.
CROWDED_RATE = 5
#: A stale exchange runs this many rounds between two drains, for each round of delay.
STALE_ROUNDS = 4
#: A resting block drops out if its slack is over the longest step divided by this.
SHRINK = 10
#: Progress is slow if a sweep moves more than this share of the one before.
SLOW = 0.15


def round_cost(n_entries: float, n_shared: int, sparse: bool, n_ranks: int, link: Link) -> float:
    """What a round costs besides its updates: the paper's `T_2`."""
    if n_ranks == 1:
        return THREAD_LATENCY * (1 if sparse else DENSE_SPEED) + MERGE_COST * n_entries
    sending = RANK_LATENCY + SEND_COST * n_shared + wire_cost(link, 2, 8 * n_shared)
    return MERGE_COST * n_entries + sending * math.log2(n_ranks)


def blocks_per_round(tau: int | float, n_blocks: int) -> int:
    """An explicit `tau` as a count."""
    count = math.ceil(tau * n_blocks - 1e-9) if isinstance(tau, float) and tau <= 1 else int(tau)
    return max(1, min(count, n_blocks))


def n_workers(settings: Settings, n_blocks: int, stored: int, cost: float, n_ranks: int) -> int:
    """The threads of a rank whose blocks store so many values. `cost` is a round's on one rank."""
    if not isinstance(settings.tau, str):
        return min(settings.n_threads, blocks_per_round(settings.tau, n_blocks))
    return 1 if n_ranks > 1 and stored < LEAST_THREADED * cost else settings.n_threads


def threads_pay(work: float, n_workers: int, cost: float) -> bool:
    """Whether a sweep of so much work repays the `cost` of a round."""
    return work * (1 - BLIND_SWEEPS / n_workers) >= LEAST_SAVING * cost


def band_latency(sparse: bool) -> int:
    return BAND_LATENCY * (1 if sparse else DENSE_SPEED)


def bands_might_pay(stored: int, n_columns: int, n_threads: int, sparse: bool) -> bool:
    least_span = stored / n_threads + n_columns * band_latency(sparse)
    return stored >= LEAST_BANDED * band_latency(sparse) and least_span < BAND_GAIN * stored


def bands_pay(work: float, span: float, n_workers: int, cost: float, alone: bool) -> bool:
    """Whether a sweep in bands, of which the longest take `span`, beats the other ways.

    On eight threads, an L1 SVM of news20 takes 33 passes in bands, and 52 in rounds.
    """
    n_rounds = rounds_per_sweep(work, n_workers, cost, False)
    other = work if alone else BLIND_SWEEPS * work / n_workers + n_rounds * cost
    return span + THREAD_LATENCY < min(other, BAND_GAIN * work)


def rounds_per_sweep(work: float, n_workers: int, cost: float, crowded_ranks: bool) -> int:
    """Rounds cost time, and so do the extra sweeps that long rounds bring."""
    ratio = work / n_workers / cost
    n_rounds = min(max(int(math.sqrt(ratio / 2)), 1), MOST_ROUNDS)
    # Ranks that all correct the same few entries can need ten times the sweeps.
    least = min(int(CROWDED_RATE * math.sqrt(ratio)), CROWDED_ROUNDS)
    return max(n_rounds, least) if crowded_ranks else n_rounds


def eso_tau(s: int, xi: int, stored: float, n_threads: float, cost: float, n_ranks: int) -> int:
    """The paper's best `tau` for `s` blocks on each rank, which store so many values."""
    block_cost = (stored + 1) / s + BLOCK_OVERHEAD
    return max(1, round(theory.optimal_tau(s, xi, n_ranks, block_cost / n_threads / cost)))
