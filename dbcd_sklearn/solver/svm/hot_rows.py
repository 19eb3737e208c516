"""Sweep again, on one worker, the few rows of the SVM's dual that moved most for their size.

Late in a fit most of the error sits in nearly equal samples. Workers that each hold one of a pair
both correct it, and overshoot for ever. On 8 ranks, `LinearSVC(C=3)` on the science groups of
news20 takes 14 passes and 45 MB a rank with these sweeps, and 21 passes and 71 MB without.
"""

from __future__ import annotations

import math

import numpy as np

from ...distributed.communicator import Communicator
from ...kernels.storage import packing
from ...kernels.storage.lines import Lines
from ...kernels.svm import tiers
from ..costs import BLOCK_OVERHEAD
from ..spec import Array

#: One worker sweeps this share of its rows again.
HOT_SHARE = 0.025
#: It does so if they made this share of all moves.
HOT_MOVES = 0.15
#: They are swept this many times.
HOT_SWEEPS = 10


def hot_share(n_workers: float) -> float:
    return HOT_SHARE / math.sqrt(n_workers)


def sweep_hot_rows(
    workers: tiers.TierWorkers,
    rows: Lines,
    x: Array,
    table: Array,
    active: Array,
    follow: Array,
    n_workers: float,
    comm: Communicator,
) -> float:
    """Update `x`, and the image and the views of `workers`. Returns the work."""
    moves = workers.last_steps[active] ** 2
    count = int(len(active) * hot_share(n_workers))
    rates = moves / (rows.sizes()[active] + BLOCK_OVERHEAD)
    places = np.argpartition(-rates, count)[:count] if count else active[:0]
    in_hot, in_all = comm.sum(np.array([moves[places].sum(), moves.sum()])).tolist()
    if not in_hot > HOT_MOVES * in_all:
        return 0.0
    own = np.sort(active[places[moves[places] > 0]])
    hot, terms = rows.take(own), np.vstack([x[own], table.take(own, axis=1)])
    first = sum(comm.collect(len(own))[: comm.rank])
    if comm.size > 1:
        hot = _from_all_ranks(hot, comm)
        terms = np.ascontiguousarray(comm.concatenate(terms.T.ravel()).reshape(-1, 6).T)
    new = terms[0].copy()
    if comm.rank == 0:
        workers.solve_apart(hot, new, terms[1:], follow, HOT_SWEEPS)
    x[own] = comm.broadcast(new)[first : first + len(own)]
    workers.add_rows(hot, new - terms[0])
    return (HOT_SWEEPS + 1.0) * hot.nnz


def _from_all_ranks(rows: Lines, comm: Communicator) -> Lines:
    values, indices = map(comm.concatenate, packing.flatten(rows, packing.index_type(rows.length)))
    if not rows.index_bytes:
        return Lines.dense(values.reshape(-1, rows.length))
    ends = np.cumsum(comm.concatenate(rows.sizes()))
    return Lines.sparse(values, indices, np.concatenate([[0], ends]), rows.length)
