"""The choices of the tiers: when they run, on how many threads, in how many rounds.

The load of an entry counts the rows whose curvature it would make up.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...distributed.communicator import Communicator, Link
from ..costs import LONGEST_ROUND, THREAD_LATENCY, wire_cost
from ..spec import Array

#: A thread pays on a squared hinge if it sweeps this many values for each entry of its view.
SMOOTH_THREAD = 6
#: It needs this many on a plain hinge.
HINGE_THREAD = 16
#: Rows are shuffled in runs of about this many values, which are read in order.
RUN_VALUES = 4000
#: A sweep shuffles at least this many runs.
LEAST_RUNS = 1500
#: Entries are heavy from the first of these loads that will do. The last is for a plain hinge.
HEAVY_LOADS = (3.0, 1.0, 0.3, 0.1)
#: Along the mean row, the light entries may have this many rows' curvatures.
LIGHT_STIFFNESS = 2
#: The proximal term has this weight for each unit of load.
DAMPING = 0.03
#: A sweep on threads has this many rounds, times the root of the workers.
THREAD_ROUNDS = 3
#: A sweep on ranks has this many, or twice as many within one node, where messages are cheap.
RANK_ROUNDS = 6
#: It never has fewer than this.
LEAST_RANK_ROUNDS = 4
#: The messages of its rounds may cost as much as this many sweeps.
WIRE_SWEEPS = 4
#: Dropped rows of a plain hinge are checked again when the gap has fallen this many times.
HINGE_FALL = 1e3
#: Those of a squared hinge are checked after this fall.
SQUARED_HINGE_FALL = 1e6
#: Within this many thresholds of the end, that check waits for the end.
NEARLY_DONE = 5
#: The true gap is first taken to be this multiple of the one that sweeps see.
FIRST_TRUST = 0.5
#: Checks correct that multiple, down to this.
LEAST_TRUST = 0.3
#: They correct it up to this.
MOST_TRUST = 10


def tier_threads(n_threads: int, stored: int, n_entries: int, smooth: bool) -> int:
    needed = (SMOOTH_THREAD if smooth else HINGE_THREAD) * (n_entries + 2 * THREAD_LATENCY)
    return max(1, min(n_threads, stored // needed))


def run_length(n_rows: int, stored: int) -> int:
    return max(1, min(RUN_VALUES * n_rows // max(stored, 1), n_rows // LEAST_RUNS))


def least_heavy_load(loads: Array, row_size: float, smooth: bool, comm: Communicator) -> float:
    """Many mild entries add up to one stiff direction, so the light tier must not be too large.

    Each rank gives the loads of its own entries.
    """
    mild, choices = loads[loads > HEAVY_LOADS[-1] / 3], HEAVY_LOADS[: -1 if smooth else None]
    sums = [loads.sum(), *(np.square(mild[mild <= least]).sum() for least in choices)]
    total, *squares = comm.sum(np.array(sums, float))
    enough = [row_size * each <= LIGHT_STIFFNESS * total for each in squares[:-1]]
    return choices[[*enough, True].index(True)]


def _wanted_rounds(n_workers: int, n_ranks: int) -> int:
    return int((THREAD_ROUNDS if n_ranks == 1 else RANK_ROUNDS) * math.sqrt(n_workers))


def proximal_weight(n_rounds: int, n_workers: int, n_ranks: int) -> float:
    """Workers clash more in long rounds, so a sweep of fewer rounds than wanted is damped more.

    That halves the passes of four rounds on 8 ranks.
    """
    return DAMPING * max(_wanted_rounds(n_workers, n_ranks) / n_rounds * (n_workers > 1), 1)


def tier_rounds(work: float, n_workers: int, n_heavy: int, n_ranks: int, link: Link) -> int:
    least = math.ceil(work / n_workers / LONGEST_ROUND) or 1
    wanted = _wanted_rounds(n_workers, n_ranks)
    if n_ranks == 1:
        return least if n_workers == 1 else max(least, wanted)
    wire = wire_cost(link, 2, 4 * n_heavy) * math.log2(n_ranks)
    affordable = WIRE_SWEEPS * work / n_workers / wire if wire else math.inf
    return max(least, LEAST_RANK_ROUNDS, int(min(wanted * (1 if link.latency else 2), affordable)))


class TierGoal(NamedTuple):
    """When sweeps, which see each row's gap as they pass it, ask for a check."""

    trust: float
    fall: float
    tol: float

    @classmethod
    def after(cls, gap: float, estimate: float, smooth: bool, tol: float) -> TierGoal:
        """`gap` is the last check's, and `estimate` what the sweeps took it for, if any ran."""
        trust = min(max(gap / estimate, LEAST_TRUST), MOST_TRUST) if estimate else FIRST_TRUST
        return cls(trust, SQUARED_HINGE_FALL if smooth else HINGE_FALL, tol)

    def is_met(self, estimate: float, distance: float, first: float, objective: float) -> bool:
        """`estimate` is the losses' share of the gap, and `distance` the proximal term's."""
        expected, threshold = self.trust * estimate + distance, self.tol * objective
        fallen = not (estimate + distance) * self.fall > first
        return expected <= threshold or (fallen and not expected <= NEARLY_DONE * threshold)
