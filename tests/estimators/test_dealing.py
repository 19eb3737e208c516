"""Rows go to folds by a seeded hash."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from dbcd_sklearn.distributed import ONE_RANK, MPIBackend, connect
from dbcd_sklearn.estimators.paths.dealing import deal


def strata_of(seed):
    rng = np.random.default_rng(seed)
    return rng.choice(8, rng.integers(2, 200), p=rng.dirichlet(np.full(8, 0.4)))


@pytest.mark.parametrize("seed", range(20))
def test_folds_are_balanced_in_each_stratum_and_in_all(seed):
    strata, n_folds = strata_of(seed), 2 + seed % 6
    folds = deal(strata, 8, n_folds, seed, ONE_RANK)
    assert_array_equal(folds == n_folds, np.bincount(strata)[strata] == 1)
    for rows in (folds, *(folds[strata == k] for k in range(8))):
        assert np.ptp(np.bincount(rows, minlength=n_folds)[:n_folds]) <= 1


def test_the_seed_sets_the_folds_and_a_period_does_not():
    first, second = (deal(np.zeros(5000, int), 1, 5, seed, ONE_RANK) for seed in (0, 2**32 - 1))
    assert np.mean(first == second) == pytest.approx(0.2, abs=0.05)
    assert np.bincount(first[::5]) == pytest.approx(200, abs=50)


def test_ranks_deal_as_one_process_does(world):
    with connect(MPIBackend(comm=world)) as comm:
        for seed in range(5):
            strata = strata_of(seed)
            cuts = np.sort(np.random.default_rng(seed).integers(len(strata), size=world.size - 1))
            rows = np.split(np.arange(len(strata)), cuts)[world.rank]
            alone = deal(strata, 8, 5, seed, ONE_RANK)
            assert_array_equal(deal(strata[rows], 8, 5, seed, comm), alone[rows])
