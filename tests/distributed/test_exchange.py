"""The ring, the torus and overlap deliver each change once, when the paper says."""

import threading
import time

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sharing import STRATEGIES, chunk_limit, strategy_backend

from dbcd_sklearn import MPIBackend
from dbcd_sklearn.distributed import connect

STALE = [name for name in STRATEGIES if name != "allreduce"]


def buffer_bytes(holder):
    """The arrays of an exchange and its strategy, but for the zeros that are never written."""
    parts = {name: part for name, part in vars(holder).items() if name != "_nothing"}
    inner = [parts[name] for name in ("_strategy", "_ring") if parts.get(name)]
    arrays = [part for part in parts.values() if isinstance(part, np.ndarray)]
    return sum(array.nbytes for array in arrays) + sum(map(buffer_bytes, inner))


def arrival_rounds(comm, exchange, n_rounds):
    """Send a mark for each (rank, round). Returns the step at which each arrives here, or -1."""
    change, arrivals, sent = np.zeros((comm.size, n_rounds)), [], iter(range(n_rounds))

    def compute():
        change.fill(0)
        change[comm.rank, next(sent)] = 1
        return change.ravel()

    exchange.run(n_rounds, compute, lambda arrived: arrivals.append(arrived.copy()))
    assert next(sent, None) is None
    arrivals = np.reshape(arrivals, (-1, comm.size, n_rounds))
    assert set(arrivals.flat) <= {0, 1}
    once = np.ones((comm.size, n_rounds))
    once[comm.rank] = 0
    assert_array_equal(arrivals.sum(axis=0), once)
    return np.where(once, arrivals.argmax(axis=0), -1) if len(arrivals) else -np.ones_like(once)


@pytest.mark.parametrize("world", [1, 2, 3, 4, 6])
@pytest.mark.parametrize("name", STALE)
def test_each_change_reaches_each_rank_once(world, name):
    with chunk_limit(128), connect(strategy_backend(world, name)) as comm:
        assert comm.stale
        for n_rounds in (1, 8):
            exchange = comm.open_exchange(comm.size * n_rounds)
            for _ in range(2):
                steps = arrival_rounds(comm, exchange, n_rounds)
        if comm.size > 1:
            lateness = (steps - np.arange(8)).max() + name.endswith("overlap")
            assert max(comm.collect(lateness)) == exchange.delay


@pytest.mark.parametrize("world", [6])
@pytest.mark.parametrize("width", [1, 2, 3, 6])
def test_a_change_moves_one_group_a_round(world, width):
    with connect(MPIBackend(world, exchange="torus", torus_width=width)) as comm:
        steps = arrival_rounds(comm, comm.open_exchange(6 * 4), 4)
    for sender in set(range(6)) - {world.rank}:
        hops = (world.rank // width - sender // width) % (6 // width)
        assert_array_equal(steps[sender], np.arange(4) + max(hops - 1, 0))


@pytest.mark.parametrize("world", [3, 5])
def test_the_ring_follows_the_papers_formulas(world):
    C, c, n_rounds = world.size, world.rank, 12
    padded = np.zeros((C + n_rounds, C, 4))
    padded[C:] = np.random.default_rng(0).normal(size=(n_rounds, C, 4))
    G, g, expected = np.zeros((C, 4)), np.zeros((C, 4)), []
    for k in range(C, C + n_rounds):
        expected.append(g[c])
        G = np.roll(G, 1, axis=0) - padded[k - C] + padded[k]
        g = g + padded[k] + np.roll(G, 1, axis=0) - padded[k - C + 1]

    shared, seen = np.zeros(4), []

    def compute():
        seen.append(shared.copy())
        change = padded[C + len(seen) - 1, c].copy()
        np.add(shared, change, out=shared)
        return change

    with connect(MPIBackend(world, exchange="ring")) as comm:
        comm.open_exchange(4).run(n_rounds, compute, lambda sums: np.add(shared, sums, out=shared))
    assert_allclose(seen, expected, atol=1e-13)
    assert_allclose(shared, padded.sum(axis=(0, 1)), atol=1e-13)


@pytest.mark.parametrize("world", [1, 4])
@pytest.mark.parametrize("name", STALE)
def test_nothing_to_send(world, name):
    calls = []
    with connect(strategy_backend(world, name)) as comm:
        exchange = comm.open_exchange(0)
        exchange.run(0, pytest.fail, pytest.fail)
        exchange.run(3, lambda: calls.append(1) or np.empty(0), lambda arrived: None)
        assert (len(calls), comm.bytes_sent) == (3, 0)


@pytest.mark.parametrize("world", [4])
@pytest.mark.parametrize("name", [name for name in STALE if name.endswith("overlap")])
def test_overlap_computes_while_messages_move(world, name):
    """The second round will not end until the first one's message has left."""
    change, starts, busy = np.ones(300_000), [], threading.Event()

    def compute():
        busy.set()
        starts.append(threading.current_thread())
        deadline = time.monotonic() + 60
        while len(starts) == 2 and comm.bytes_sent < change.nbytes:
            assert time.monotonic() < deadline, "no message moved while this round ran"
            time.sleep(0.001)
        busy.clear()
        return change

    def receive(arrived):
        assert not busy.is_set()
        assert threading.current_thread() is threading.main_thread()

    with connect(strategy_backend(world, name)) as comm:
        comm.open_exchange(len(change)).run(2, compute, receive)
    assert not starts[1].is_alive()


@pytest.mark.parametrize("world", [6])
@pytest.mark.parametrize(
    ("name", "vectors"),
    [("ring", 6), ("ring-overlap", 7), ("torus", 4), ("allreduce-overlap", 2)],
)
def test_buffers_against_table_2(world, name, vectors):
    """Beside `g` and its change, the paper holds C vectors on a ring and C / r on a torus."""
    length = 10_000
    with chunk_limit(80), connect(strategy_backend(world, name)) as comm:
        held = max(comm.collect(buffer_bytes(comm.open_exchange(length))))
    assert 0 <= held - vectors * 8 * length <= 80
