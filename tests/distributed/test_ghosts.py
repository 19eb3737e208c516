"""Ranks that keep only the features of their rows: the sums, and the models that use them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sharing import assert_same_on_all, chunk_limit, share
from sklearn.base import clone
from solving import overridden

import dbcd_sklearn as dbcd
from dbcd_sklearn.distributed import connect
from dbcd_sklearn.distributed.ghosts import Ghosts
from dbcd_sklearn.solver.plan import forced

ALWAYS = {"SECOND_MESSAGE": -np.inf, "LEAST_SLICED": 0}


@pytest.mark.parametrize("world", [2, 5])
@pytest.mark.parametrize("shape", [(), (4,)])
def test_a_sum_with_ghosts_equals_a_dense_one(world, shape):
    rng = np.random.default_rng(0)
    touched = rng.random((world.size, 300)) < np.linspace(0, 1, 300) ** 2
    touched[1] &= world.size < 5
    values = (rng.integers(1, 9, (*shape, *touched.shape)) * touched).T.swapaxes(0, 1) * 1.0
    kept = rng.random(300) < 0.5
    with overridden(**ALWAYS), chunk_limit(64), connect(dbcd.MPIBackend(world)) as comm:
        ghosts = Ghosts.of(touched[comm.rank], comm)
        owned = comm.concatenate(ghosts.entries[ghosts.n_ghosts :])
        assert sorted(owned) == list(range(300))
        assert_array_equal(
            np.isin(range(300), ghosts.entries)[touched.any(0)], touched[comm.rank, touched.any(0)]
        )
        for each in (ghosts, ghosts.restricted(kept[ghosts.entries])):
            before, local = comm.bytes_sent, values[comm.rank, each.entries]
            assert_array_equal(each.sum(local), values.sum(axis=0)[each.entries])
            sent = sum(comm.collect(comm.bytes_sent - before))
            assert sent == 2 * sum(comm.collect(local[: each.n_ghosts].nbytes))


def rare_words(n_classes):
    """Most columns store one or two values, and the first ones are frequent."""
    rng = np.random.default_rng(0)
    chance = np.minimum(3 / np.arange(1, 901) + 0.002, 0.7)
    X = rng.uniform(0.5, 1.5, (400, 900)) * (rng.random((400, 900)) < chance)
    scores = X @ rng.normal(size=(900, n_classes)) + rng.normal(size=(400, n_classes))
    return sparse.csr_array(X), scores.argmax(axis=1)


MODELS = {
    "hinge": (dbcd.LinearSVC(loss="hinge", C=0.1, max_iter=10**5), 2, "tiers"),
    "no intercept": (dbcd.LinearSVC(C=0.1, fit_intercept=False), 3, "tiers"),
    "tube": (dbcd.LinearSVR(C=0.1, epsilon=0.1, max_iter=10**5), 3, "tiers"),
    "primal svm": (dbcd.LinearSVC(C=0.1, standardize=True), 2, "iterations"),
    "ridge": (dbcd.LogisticRegression(), 2, "iterations"),
    "net": (dbcd.LogisticRegression(l1_ratio=0.5), 2, "iterations"),
    "softmax": (dbcd.LogisticRegression(standardize=True, C=0.01), 4, "iterations"),
    "softmax net": (dbcd.LogisticRegression(l1_ratio=0.5), 4, "iterations"),
}


@pytest.mark.parametrize("world", [4])
@pytest.mark.parametrize("name", MODELS)
def test_ghosts_give_the_model_of_one_process(world, name):
    model, n_classes, method = MODELS[name]
    X, y = rare_words(n_classes)
    model = clone(model).set_params(tol=1e-8, n_jobs=1, random_state=0)
    expected, sent = clone(model).fit(X, y).coef_, []
    model.set_params(backend=dbcd.MPIBackend(world))
    limits = {"GATHERED_VALUES": 0, "HEAVY_LOAD": 1, "DEALT_CELLS": 0, **ALWAYS}
    for second_message in (np.inf, -np.inf):
        with forced(method), overridden(**limits | {"SECOND_MESSAGE": second_message}):
            model.fit(*share(world, "samples", X, y))
        assert model.converged_
        assert_allclose(model.coef_, expected, atol=2e-3)
        assert_same_on_all(world, model.coef_, model.intercept_)
        history = model.history_[0] if isinstance(model.history_, list) else model.history_
        sent.append(history["bytes"][-1] / history["passes"][-1])
    assert method != "tiers" or sent[1] < sent[0]
