"""Deal rows to folds by a seeded hash, so that the order of a file does not shape the folds."""

from __future__ import annotations

import numpy as np
from sklearn.utils import murmurhash3_32

from ...distributed.communicator import Communicator
from ...solver.spec import Array


def deal(strata: Array, n_strata: int, n_folds: int, seed: int, comm: Communicator) -> Array:
    """Return the fold of each of this rank's rows. Collective.

    The rows of a stratum are numbered through the ranks in order, so any number of ranks gives the
    same folds. Each run of `n_folds` numbers has a row in every fold, and its hash says which.
    A row that is alone in its stratum gets `n_folds`: no model could learn it from other rows.
    """
    counts = np.array(comm.collect(np.bincount(strata, minlength=n_strata)))
    totals, before = counts.sum(axis=0), counts[: comm.rank].sum(axis=0)
    folds, first = np.full(len(strata), n_folds, np.min_scalar_type(n_folds)), 0
    for stratum in np.flatnonzero(totals > 1):
        runs, places = np.divmod(before[stratum] + np.arange(counts[comm.rank, stratum]), n_folds)
        turns = murmurhash3_32((first + runs).astype(np.int32), seed, positive=True)
        # The rows that fill no run go on where those of the strata before ended.
        turns[runs == totals[stratum] // n_folds] = first % n_folds
        folds[strata == stratum] = (places + turns) % n_folds
        first += totals[stratum]
    return folds
