"""The communicator's collectives, against NumPy on every rank's input."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sharing import assert_same_on_all, chunk_limit

from dbcd_sklearn import MPIBackend
from dbcd_sklearn.distributed import ONE_RANK, connect


def draw(seed, length, dtype=np.float64):
    return np.random.default_rng(seed).integers(0, 20, length).astype(dtype)


@pytest.mark.parametrize("world", [1, 2, 3])
@pytest.mark.parametrize("limit", [1 << 20, 100])
def test_collectives_equal_numpy(world, limit):
    rank, ranks = world.rank, range(world.size)
    with chunk_limit(limit), connect(MPIBackend(world)) as comm:
        assert (comm.rank, comm.size, comm.stale) == (rank, world.size, False)
        for dtype, length in [*(("d", n) for n in (0, 1, 61, 62)), *((t, 35) for t in "efilBQ?")]:
            inputs = np.array([draw(r, length, dtype) for r in ranks])
            values = inputs[rank].copy()
            assert comm.sum(values) is values
            assert_array_equal(values, inputs.sum(axis=0).astype(dtype), strict=True)
            assert_array_equal(comm.max(inputs[rank].copy()), inputs.max(axis=0), strict=True)
            assert_array_equal(comm.broadcast(inputs[rank].copy(), ranks[-1]), inputs[-1])

            uneven = [draw(r, r * length, dtype) for r in ranks]
            assert_array_equal(comm.concatenate(uneven[rank]), np.concatenate(uneven), strict=True)
            table = [[draw([r, to], (r + to) % 3 * length, dtype) for to in ranks] for r in ranks]
            received = comm.all_to_all(table[rank])
            assert received[rank] is table[rank][rank]
            for sender in ranks:
                assert_array_equal(received[sender], table[sender][rank], strict=True)
        for dtype, length in [("d", 0), ("d", 2), ("d", 100), ("f", 333)]:
            total, own = sum(draw(r, length, dtype) for r in ranks), comm.own_slice(length)
            values = draw(rank, length, dtype)
            values[own] = comm.sum_slices(values)
            assert_array_equal(comm.join_slices(values), total, strict=True)
        counts, few = draw(rank, 300, "h"), draw(rank, 5)
        comm.sum_both(counts, few)
        assert_array_equal(counts, sum(draw(r, 300, "h") for r in ranks), strict=True)
        assert_array_equal(few, sum(draw(r, 5) for r in ranks))
        assert comm.collect({"rank": rank}) == [{"rank": r} for r in ranks]


@pytest.mark.parametrize("world", [3, 6])
def test_all_ranks_get_the_same_bits(world):
    rng = np.random.default_rng(world.rank)
    with connect(MPIBackend(world)) as comm:
        for shape in (5, (7, 40), 300_000):
            values = rng.normal(size=shape) * 10.0 ** rng.integers(-8, 8, shape)
            expected = sum(world.allgather(values))
            assert_allclose(comm.sum(values), expected, atol=1e-7)
            assert_same_on_all(world, values)
        odd = world.rank == 1
        values = np.array([-np.nan if odd else 1, 0.0 if odd else -0.0, -1.0 - world.rank, -np.inf])
        assert_array_equal(comm.max(values), [np.nan, 0.0, -1.0, -np.inf])
        assert_same_on_all(world, values)


def test_strings_and_a_mistyped_empty_part_concatenate(world):
    with connect(MPIBackend(world)) as comm:
        part = np.array([["a"], [], ["long", "er"]][comm.rank])
        assert comm.concatenate(part).tolist() == ["a", "long", "er"]


def test_bytes_sent_counts_what_leaves(world):
    with connect(MPIBackend(world)) as comm:
        comm.sum(np.zeros(3))
        comm.sum(np.zeros(100, np.float32))
        assert comm.bytes_sent == 424
        comm.all_to_all([np.zeros(10)] * 3)
        assert comm.bytes_sent == 424 + 160
        comm.broadcast(np.zeros(5), root=1)
        assert comm.bytes_sent == 584 + 40 * (comm.rank == 1)


def test_large_collectives_make_no_copies(world):
    values = np.ones(3_000_000)
    with connect(MPIBackend(world)) as comm:
        tracemalloc.start()
        try:
            comm.sum(values)
            assert tracemalloc.get_traced_memory()[1] < 100_000
            received = comm.all_to_all(np.split(values, 3))
            assert tracemalloc.get_traced_memory()[1] < 2 * received[0].nbytes + 100_000
        finally:
            tracemalloc.stop()


def test_the_users_messages_are_left_alone(world):
    pending = world.isend(("mine", world.rank), (world.rank + 1) % 3)
    with connect(MPIBackend(world)) as comm:
        assert np.sum(comm.all_to_all([np.ones(2)] * 3)) == 6
    assert world.recv() == ("mine", (world.rank - 1) % 3)
    pending.wait()


@pytest.mark.parametrize("world", [2])
def test_communicators_are_freed(world):
    def next_handle():
        duplicate = world.Dup()
        handle = duplicate.py2f()
        duplicate.Free()
        return handle

    seen = set()
    for _ in range(12):
        with connect(MPIBackend(world, exchange="torus")):
            pass
        with pytest.raises(KeyError), connect(MPIBackend(world, exchange="torus")):
            raise KeyError
        seen.add(next_handle())
    # Both MPICH and Open MPI hand out freed handles again.
    assert len(seen) < 8


def test_no_backend_is_one_rank():
    with connect(None) as comm:
        assert comm is ONE_RANK
