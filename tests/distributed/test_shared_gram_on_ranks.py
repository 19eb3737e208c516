"""Ranks that hold rows add up the sums from which folds and targets are solved."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.base import clone

from dbcd_sklearn import ElasticNetCV, Lasso, MPIBackend


@pytest.mark.parametrize("store", [np.asarray, sparse.csc_array], ids=["dense", "csc"])
@pytest.mark.parametrize("outlier", [0, 99999999])
def test_uneven_shares_of_rows(world, store, outlier):
    rng = np.random.default_rng(0)
    X, weight = rng.normal(size=(300, 8)), rng.integers(0, 3, 300)
    Y = X @ rng.normal(size=(8, 6)) + rng.normal(size=(300, 6))
    X[:, 0] += 1e6
    X[1, 1], weight[1] = outlier, 1
    # Rank 0 has no rows.
    rows = slice(*np.r_[0, np.linspace(0, 300, world.size)].astype(int)[world.rank :][:2])
    for model, y, name in [
        (ElasticNetCV(alphas=[0.3, 0.01], cv=3, standardize=True, tol=1e-10), Y[:, 0], "mse_path_"),
        (Lasso(0.05, tol=1e-10), Y, "coef_"),
    ]:
        shared = clone(model).set_params(backend=MPIBackend(world, partition="samples"))
        shared.fit(store(X[rows]), y[rows], weight[rows])
        alone = model.set_params(precompute=False).fit(X, y, weight)
        assert_allclose(getattr(shared, name), getattr(alone, name), rtol=1e-3, atol=1e-6)
