"""However unevenly X is passed, ranks get even work and add a bounded amount of memory."""

import gc
import tracemalloc
import warnings
from functools import cache
from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from dbcd_sklearn import ElasticNet, ElasticNetCV, GroupLasso, Lasso, LinearSVC, MPIBackend
from dbcd_sklearn.distributed import connect
from dbcd_sklearn.distributed.moving import Handover, deal_columns
from dbcd_sklearn.distributed.placement import level_columns, level_rows
from dbcd_sklearn.kernels.storage import passes
from dbcd_sklearn.kernels.storage.matrix import Matrix
from dbcd_sklearn.solver.quadratic.rounds.workers import Workers


def lopsided(world, partition, X, y):
    """Rank 0 passes nine tenths of the rows or columns."""
    length = X.shape[partition == "features"]
    ends = np.r_[0, np.linspace(0.9 * length, length, world.size)].astype(int)
    own = slice(ends[world.rank], ends[world.rank + 1])
    return (X[:, own], y) if partition == "features" else (X[own], y[own])


def stored(X, by_rows):
    if sp.issparse(X):
        return X.tocsr() if by_rows else X.tocsc()
    return np.array(X, order="C" if by_rows else "F")


@cache
def heavy(kind):
    """float32, where indices weigh most. "angular" has entries that only one rank touches."""
    rng = np.random.default_rng(0)
    shape = {"angular": (2000, 2000), "dense": (1400, 2000), "tall": (12_000, 150)}[kind]
    X = rng.standard_normal(shape, dtype=np.float32)
    if kind == "angular":
        X = sp.block_diag([sp.csr_array(block[:, :500]) for block in np.split(X, 4)], "csr")
    elif kind == "tall":
        X = sp.csr_array(X)
    return X, np.sign(X @ rng.normal(size=shape[1]))


#: All have dense solutions, so every column has to move.
HUNGRY = {
    "net": lambda n: ElasticNet(1e-2, l1_ratio=1e-3),
    "net cv": lambda n: ElasticNetCV(alphas=[1e-2], l1_ratio=1e-3, cv=2),
    "scattered groups": lambda n: GroupLasso(np.arange(n) % (n // 2), 1e-4),
    "svm": lambda n: LinearSVC(C=1e-3),
}


@pytest.mark.parametrize("world", [4])
@pytest.mark.parametrize("partition", ["samples", "features"])
@pytest.mark.parametrize(
    ("kind", "by_rows", "name"),
    [
        ("angular", True, "net"),
        ("angular", False, "net cv"),
        ("angular", True, "scattered groups"),
        ("angular", False, "svm"),
        ("dense", True, "net"),
        ("dense", False, "svm"),
        ("tall", False, "net"),
    ],
)
def test_a_fit_adds_less_than_two_and_a_half_shards(world, partition, kind, by_rows, name):
    """Vectors are short here, so the bound holds with them included."""
    X, y = heavy(kind)
    shard = (X.nnz * 8 if sp.issparse(X) else X.nbytes) / world.size
    model = HUNGRY[name](X.shape[1])
    model.set_params(backend=MPIBackend(world, partition), max_iter=12, working_set=False)
    model.set_params(tau="auto" if kind == "tall" else 1.0)
    X, y = lopsided(world, partition, X, y)
    X = stored(X, by_rows)
    # What only the cycle collector would free counts as held.
    gc.disable()
    tracemalloc.start()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            model.fit(X, y)
        added = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
        gc.enable()
    assert np.count_nonzero(model.coef_) > 0.9 * model.coef_.size
    assert max(world.allgather(added)) / shard < 2.5


@cache
def skewed_text():
    """Frequent words and long documents come first."""
    rng = np.random.default_rng(0)
    chance = 6 * np.outer(np.arange(1, 301) ** -0.4, np.arange(1, 1201) ** -0.6)
    X = sp.csr_array(rng.random(chance.shape) * (rng.random(chance.shape) < chance))
    return X, np.sign(rng.normal(size=300))


@pytest.mark.parametrize("world", [4])
@pytest.mark.parametrize("partition", ["samples", "features"])
@pytest.mark.parametrize(
    "model", [Lasso(4e-3), GroupLasso(3, 6e-3), LinearSVC(C=0.01, loss="hinge")], ids=repr
)
def test_blocks_are_shared_out_by_non_zeros(world, partition, model):
    X, y = skewed_text()
    model.set_params(tau=1.0, working_set=False, tol=1e-9, random_state=0)
    expected = clone(model).fit(X, y).coef_
    run = np.array_split(np.arange(X.shape[partition == "features"]), world.size)[world.rank]
    X, y = (X[:, run], y) if partition == "features" else (X[run], y[run])
    loads, start = [], Workers.__init__

    def record(workers, *arguments):
        start(workers, *arguments)
        # The Lasso counts a column as 16 values more than it stores, for its step.
        lines = workers.layout.design.lines
        loads.append(lines.nnz + 16 * lines.n_lines * by_steps)

    by_steps = partition == "samples" and not isinstance(model, LinearSVC)
    with mock.patch.object(Workers, "__init__", record):
        model.set_params(backend=MPIBackend(world, partition)).fit(X, y)
    assert_allclose(model.coef_, expected, atol=1e-3)
    passed, swept = np.array(world.allgather((X.nnz, loads[0]))).T
    assert passed.max() > 1.5 * passed.mean()
    assert swept.max() < 1.2 * swept.mean()


@pytest.mark.parametrize("world", [2, 5])
def test_dealt_columns_arrive_whole_and_in_order(world):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        whole = rng.normal(size=(7, 40)) * (rng.random((7, 40)) < 0.5)
        holders = np.sort(rng.integers(world.size, size=40) * rng.integers(2, size=40))
        owners = rng.integers(world.size, size=40)
        X = whole[:, holders == world.rank]
        X = stored(sp.csr_array(X) if seed % 3 else X, by_rows=(seed + world.rank) % 2)
        if seed % 3 == 2 and world.rank % 2:
            X.indices, X.indptr = X.indices.astype(np.int64), X.indptr.astype(np.int64)
        with connect(MPIBackend(world)) as comm:
            lines = deal_columns(Matrix.of(X), owners[holders == world.rank], comm, 1)
        found = [passes.dots(lines, unit, 1) for unit in np.eye(7)]
        assert_array_equal(found, whole[:, owners == world.rank])


@pytest.mark.parametrize("world", [4])
def test_values_follow_their_rows_and_come_back(world):
    rows = np.split(np.arange(100.0), [70, 70, 95])[world.rank]
    with connect(MPIBackend(world)) as comm:
        handover = Handover(level_rows(np.full(len(rows), 3), comm), comm)
        moved = handover.forward(rows)
        assert_array_equal(moved, np.arange(25) + 25 * world.rank)
        assert_array_equal(handover.back(moved), rows)


def test_columns_move_only_if_uneven_or_if_a_group_is_split():
    holders, sizes = np.repeat([0, 1], [5, 4]), np.full(9, 10)
    assert_array_equal(level_columns(sizes, None, holders, 2), holders)
    assert_array_equal(
        level_columns(sizes, np.array([2, 0, 2, 0, 0, 1, 3, 3, 1]), holders, 2), holders
    )
    split = np.array([0, 0, 1, 1, 2, 2, 3, 3, 3])
    assert level_columns(sizes, split, holders, 2).tolist() == [0, 0, 0, 0, 1, 1, 1, 1, 1]
    sizes[0] = 90
    assert level_columns(sizes, None, holders, 2).tolist() == [0] + [1] * 8
