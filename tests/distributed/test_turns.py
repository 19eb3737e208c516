"""Problems that run together share their messages, and get the results that they would alone."""

from functools import partial
from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sharing import assert_same_on_all, counted_collectives, make_data, share
from sklearn.base import clone
from solving import overridden

import dbcd_sklearn as dbcd
from dbcd_sklearn.distributed import connect


def job(comm, k):
    """Its collectives differ in number and kind from those of other jobs."""
    found = [comm.home]
    for step in range(k + 1):
        found += comm.sum(np.full(3 + 70 * k, comm.rank + step, "df"[k % 2])).tolist()
        found += comm.max(np.array([comm.rank * (-1.0) ** k])).tolist()
        found += comm.broadcast(np.array([-0.0, comm.rank + 0.1]), k % comm.size).tolist()
        found += comm.collect((k, comm.rank))
        comm.line_up()
    return found + comm.concatenate(np.arange(5000 * k * comm.rank))[-3:].tolist()


def test_jobs_together_equal_jobs_in_order(world):
    with connect(dbcd.MPIBackend(world)) as comm:
        with counted_collectives() as apart:
            expected = [[k % 3, *job(comm, k)[1:]] for k in range(7)]
        with counted_collectives() as together:
            found = comm.together([partial(job, comm, k) for k in range(7)])
    assert repr(found) == repr(expected)
    assert len(together) < len(apart) / 2


def test_no_other_job_runs_during_a_block_out_of_turn(world):
    order = []

    def build(k):
        with comm.out_of_turn():
            order.append(k)
            comm.sum(np.ones(1))
            order.append(k)

    with connect(dbcd.MPIBackend(world)) as comm:
        comm.together([partial(build, k) for k in range(3)])
    assert order == [0, 0, 1, 1, 2, 2]


def test_an_error_in_one_job_on_one_rank_ends_all_jobs_on_all_ranks(world):
    ended = []

    def work(k):
        try:
            comm.sum(np.ones(2))
            if (k, comm.rank) == (1, 2):
                raise KeyError("lost")
            comm.sum(np.ones(2))
        finally:
            ended.append(k)

    with pytest.raises(KeyError, match="On rank 2"), connect(dbcd.MPIBackend(world)) as comm:
        comm.together([partial(work, k) for k in range(3)])
    assert sorted(ended) == [0, 1, 2]


MODELS = {
    "folds": (dbcd.LassoCV(alphas=8, tol=1e-9, precompute=False), "wide", 0),
    "folds of one Gram matrix": (dbcd.LassoCV(alphas=8, tol=1e-9), "tall", 0),
    "classes under an L1 term": (dbcd.LinearSVC("l1", C=0.5, tol=1e-9), "wide", 6),
    "classes of a hinge": (dbcd.LinearSVC(loss="hinge", tol=1e-7, max_iter=10**5), "tall", 6),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_fits_problems_share_their_collectives(world, name):
    model, shape, n_classes = MODELS[name]
    X, y = make_data(shape, n_classes)
    expected = clone(model).fit(X, y)
    model = clone(model).set_params(backend=dbcd.MPIBackend(world), n_jobs=1, random_state=0)
    with overridden(n_together=lambda *_: 1), counted_collectives() as apart:
        model.fit(*share(world, "samples", X, y))
    with counted_collectives() as together:
        model.fit(*share(world, "samples", X, y))
    scores = getattr(model, "decision_function", model.predict)
    assert_allclose(scores(X), X @ expected.coef_.T + expected.intercept_, atol=5e-3)
    assert_same_on_all(world, model.coef_, model.intercept_)
    assert len(together) < (0.95 if "Gram" in name else 0.7) * len(apart)


def test_the_collectives_of_a_batch_hardly_grow_with_its_classes(world):
    rng, counts = np.random.default_rng(world.rank), []
    X = rng.normal(size=(3000, 80))
    for n_classes in (4, 24):
        model = dbcd.LinearSVC(backend=dbcd.MPIBackend(world), n_jobs=1)
        with counted_collectives() as calls:
            assert model.fit(X, X[:, :n_classes].argmax(axis=1)).converged_
        counts.append(len(calls))
    assert counts[1] < 2.5 * counts[0]


@pytest.mark.parametrize("l1_ratio", [0.0, 0.5])
def test_ranks_that_round_differently_end_with_the_same_model(world, l1_ratio):
    """Rank 1 stands for another processor: its inner products are off in the last digit."""
    X, y = make_data("wide", 3)
    model = dbcd.LogisticRegression(l1_ratio=l1_ratio, tol=1e-8, n_jobs=1)
    expected, vdot = clone(model).fit(X, y).coef_, np.vdot
    error = 1 + 2e-16 * (world.rank == 1)
    with (
        overridden(arithmetic=lambda: str(error)),
        mock.patch.object(np, "vdot", lambda u, v: vdot(u, v) * error),
    ):
        model.set_params(backend=dbcd.MPIBackend(world)).fit(*share(world, "samples", X, y))
    assert_allclose(model.coef_, expected, atol=1e-3)
    assert_array_equal(world.allgather(model.coef_), [model.coef_] * 3)
