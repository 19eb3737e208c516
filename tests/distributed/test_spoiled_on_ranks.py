"""The gap stays true on spoiled columns, however ranks hold them."""

import warnings

import numpy as np
import pytest
from estimators.spoiled import Draw
from sklearn.base import clone

from dbcd_sklearn import MPIBackend


@pytest.mark.parametrize("tau", ["auto", 0.5])
@pytest.mark.parametrize("partition", ["samples", "features"])
def test_spoiled_columns(world, partition, tau):
    for seed in range(300, 320):
        draw = Draw(seed, tau=tau, n_jobs=1, max_iter=1000 if tau == "auto" else 100)
        axis = partition == "features"
        own = np.array_split(np.arange(draw.X.shape[axis]), world.size)[world.rank]
        rows = slice(None) if axis else own
        fitted = clone(draw.estimator).set_params(
            backend=MPIBackend(comm=world, partition=partition)
        )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* (a|no) duality gap")
            weight = None if draw.weight is None else draw.weight[rows]
            fitted.fit(draw.store(draw.X.take(own, int(axis))), draw.y[rows], weight)
        if seed % world.size == world.rank:
            allowed = ("good",) if tau == "auto" else ("good", "unconverged")
            assert draw.judge(fitted) in allowed, str(draw)
