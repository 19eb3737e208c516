"""Data for the tests on ranks, and ways to share it out."""

from contextlib import contextmanager
from unittest import mock

import numpy as np
import scipy.sparse as sp

from dbcd_sklearn import MPIBackend
from dbcd_sklearn.distributed import wire
from dbcd_sklearn.distributed.lockstep import Lockstep

STRATEGIES = {
    "allreduce": {},
    "allreduce-overlap": {"overlap": True},
    "ring": {"exchange": "ring"},
    "ring-overlap": {"exchange": "ring", "overlap": True},
    "torus": {"exchange": "torus"},
    "torus-overlap": {"exchange": "torus", "overlap": True},
}


def strategy_backend(world, name, **options):
    """The named strategy, on a torus as near to two wide as the ranks allow."""
    width = world.size if world.size % 2 else 2
    return MPIBackend(world, **{"torus_width": width, **STRATEGIES[name], **options})


@contextmanager
def chunk_limit(n_bytes):
    with mock.patch.object(wire, "CHUNK_BYTES", n_bytes):
        yield


def make_data(shape, n_classes=0, seed=0):
    """Dense "tall" or sparse "wide" data, sorted by its target so that shards are unlike."""
    rng = np.random.default_rng(seed)
    if shape == "tall":
        X = rng.normal(size=(150, 9)) * rng.uniform(0.5, 2, 9) + rng.normal(size=9) / 2
    else:
        X = rng.normal(0.3, size=(70, 150)) * (rng.random((70, 150)) < 0.08)
    y = X[:, ::3] @ rng.normal(size=X[:, ::3].shape[1]) + rng.normal(1, 0.7, len(X))
    order = np.argsort(y)
    X, y = X[order], y[order]
    if n_classes:
        y = np.arange(len(y)) * n_classes // len(y)
    return (X if shape == "tall" else sp.csr_array(X)), y


def own(world, length):
    """This rank's part of `length` items: uneven, and from four ranks on, none for rank 1."""
    sizes = np.array([3, 1, 5, 2, 4, 2][: world.size])
    sizes[1:2] *= world.size < 4
    ends = np.r_[0, np.cumsum(sizes) * length // sizes.sum()]
    return slice(ends[world.rank], ends[world.rank + 1])


def share(world, partition, X, *per_row):
    """What this rank passes to `fit`. Under "auto" the rows are split."""
    if partition == "replicated":
        return X, *per_row
    if partition == "features":
        return X[:, own(world, X.shape[1])], *per_row
    rows = own(world, X.shape[0])
    return X[rows], *(None if values is None else values[rows] for values in per_row)


def assert_same_on_all(world, *values):
    mine = [np.asarray(value).tobytes() for value in values]
    assert all(theirs == mine for theirs in world.allgather(mine)), "the ranks' bits differ"


@contextmanager
def counted_collectives():
    """Yield a list that gains an item for each roll call."""
    calls, call = [], Lockstep.__call__

    def counted(lockstep, what, *arguments):
        calls.append(what)
        return call(lockstep, what, *arguments)

    with mock.patch.object(Lockstep, "__call__", counted):
        yield calls
