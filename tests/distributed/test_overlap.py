"""Ranks that each drew their rows from the whole table are refused, and honest shares are not."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from sklearn.model_selection import train_test_split

from dbcd_sklearn import Lasso, LinearSVC, MPIBackend, matrices


@pytest.mark.parametrize("n_rows", [120, 30_000])
def test_rows_that_each_rank_split_at_random_are_refused(world, n_rows):
    rng, ranks = np.random.default_rng(0), MPIBackend(world)
    X, y = rng.normal(size=(n_rows, 5)), rng.normal(size=n_rows)
    codes, words = rng.integers(20, size=(n_rows, 6)), np.where(y > 0, "yes", "no")
    binary = matrices.one_hot(codes, [20] * 6)
    rows = train_test_split(np.arange(n_rows), random_state=world.rank)[0]
    for model, matrix, target in [
        (Lasso(backend=ranks), X, y),
        (Lasso(backend=ranks), np.asfortranarray(X + 1e6, np.float32), y),
        (Lasso(backend=ranks), sp.csc_array(X * (X > 0)), np.c_[y, y]),
        (LinearSVC(backend=ranks), binary, words),
        (LinearSVC(backend=ranks), binary.tocsr(), y > 0),
    ]:
        with pytest.raises(ValueError, match=r"mostly the same rows.*random_state"):
            model.fit(matrix[rows], target[rows])

    everyone = np.concatenate(world.allgather(rows))
    stated = Lasso(1e-3, tol=1e-12, backend=MPIBackend(world, "samples")).fit(X[rows], y[rows])
    assert_allclose(stated.coef_, Lasso(1e-3, tol=1e-12).fit(X[everyone], y[everyone]).coef_, 1e-4)


def test_discrete_rows_that_coincide_by_chance_are_fitted(world):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        n_rows, n_bits = int(10 ** rng.uniform(1.5, 4.3)), rng.integers(2, 15)
        X = (rng.random((n_rows, n_bits)) < rng.uniform(0.1, 0.5)).astype(float)
        y = X[:, 0] + (rng.random(n_rows) < 0.1)
        if seed % 2:
            order = np.lexsort(X.T)
            X, y = X[order], y[order]
        cuts = np.sort(rng.integers(n_rows, size=world.size - 1))
        rows = np.split(np.arange(n_rows), cuts)[world.rank]
        if seed % 4 == 0:
            rows = np.arange(world.rank, n_rows, world.size)
        found = Lasso(0.01, tol=1e-10, backend=MPIBackend(world))
        found.fit(sp.csr_array(X[rows]) if seed % 3 else X[rows], y[rows])
        assert_allclose(found.predict(X), Lasso(0.01, tol=1e-10).fit(X, y).predict(X), atol=1e-3)
