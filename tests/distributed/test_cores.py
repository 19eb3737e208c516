"""The thread budget, on machines that the tests make up."""

import os
from unittest import mock

import numpy as np
import pytest
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

from dbcd_sklearn import MPIBackend
from dbcd_sklearn.distributed import ONE_RANK, connect, connection, cores, thread_budget


def machine(own=range(16), node=16, quota=None, **environment):
    """Patch in a node of `node` cores, of which this process may use `own`."""
    return (
        mock.patch.multiple(
            cores,
            own_cores=lambda: frozenset(own),
            max_threads=lambda: len(own),
            cpu_quota=lambda: quota,
            _node_size=lambda: node,
        ),
        mock.patch.dict(os.environ, environment, clear=True),
    )


@pytest.mark.parametrize(
    ("facts", "n_jobs", "expected"),
    [
        ({}, None, 16),
        ({}, -1, 16),
        ({}, -3, 14),
        ({}, -99, 1),
        ({"own": range(2)}, 5, 5),
        ({"own": range(4)}, None, 4),
        ({"quota": 2.5}, None, 3),
        ({"quota": 0.1}, None, 1),
        ({"OMP_NUM_THREADS": "6,2"}, None, 6),
        ({"OMP_NUM_THREADS": "64"}, None, 16),
        ({"OMP_NUM_THREADS": "many"}, None, 16),
        ({"LOKY_MAX_CPU_COUNT": "3"}, -1, 3),
        ({"MPI_LOCALNRANKS": "4"}, None, 4),
        ({"OMPI_COMM_WORLD_LOCAL_SIZE": "4", "own": range(4)}, None, 4),
        ({"MPI_LOCALNRANKS": "4", "quota": 8}, None, 2),
        ({"MPI_LOCALNRANKS": "32"}, None, 1),
    ],
)
def test_budget(facts, n_jobs, expected):
    hardware, environment = machine(**facts)
    with hardware, environment:
        assert thread_budget(n_jobs, ONE_RANK) == expected


@pytest.mark.parametrize("n_jobs", [0, 1.5, "2", True])
def test_bad_n_jobs(n_jobs):
    with pytest.raises(ValueError, match="n_jobs"):
        thread_budget(n_jobs, ONE_RANK)


@pytest.mark.parametrize("world", [4])
@pytest.mark.parametrize(
    ("binding", "expected"), [("none", 4), ("socket", 4), ("own", 4), ("two", 2)]
)
def test_ranks_share_their_node(world, binding, expected):
    width, start = {
        "none": (16, 0),
        "socket": (8, world.rank // 2 * 8),
        "own": (4, world.rank * 4),
        "two": (2, world.rank * 2),
    }[binding]
    own = frozenset(range(start, start + width))
    with (
        mock.patch.object(connection, "own_cores", lambda: own),
        connect(MPIBackend(world)) as comm,
    ):
        # A node larger than the job's allocation must not raise the budget.
        hardware, environment = machine(own, node=128)
        with hardware, environment:
            assert thread_budget(None, comm) == expected


@pytest.mark.parametrize("nodes", ["aab", "abb", "abc", "aaa"])
def test_ranks_make_the_same_calls_when_only_some_nodes_are_crowded(world, nodes):
    """MPI does not match a blocking collective with a nonblocking one, so a mix of them hangs."""
    with (
        mock.patch("mpi4py.MPI.Get_processor_name", lambda: nodes[world.rank]),
        mock.patch.object(connection, "own_cores", lambda: frozenset([0])),
        connect(MPIBackend(world)) as comm,
    ):
        assert comm.sum(np.ones(1000)).tolist() == [3] * 1000
        assert comm.broadcast(np.full(1000, comm.rank), 2).tolist() == [2] * 1000


def test_threadpoolctl_limits_it():
    with threadpool_limits(1):
        assert thread_budget(None, ONE_RANK) == 1


def test_joblibs_threads_get_one_each():
    hardware, environment = machine()
    with hardware, environment:
        calls = [delayed(thread_budget)(None, ONE_RANK)] * 2
        assert Parallel(2, backend="threading")(calls) == [1, 1]
        assert Parallel(1)(calls) == [16, 16]


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/", {"cpu.max": "max 100000"}, None),
        ("0::/job/step", {"job/cpu.max": "150000 100000", "job/step/cpu.max": "max 100000"}, 1.5),
        ("0::/not/mounted", {"cpu.max": "200000 100000"}, 2),
        (
            "5:memory:/job\n4:cpu,cpuacct:/job",
            {
                "cpu,cpuacct/job/cpu.cfs_quota_us": "300000",
                "cpu,cpuacct/job/cpu.cfs_period_us": "100000",
                "cpu,cpuacct/cpu.cfs_quota_us": "-1",
                "cpu,cpuacct/cpu.cfs_period_us": "100000",
            },
            3,
        ),
        *(
            (
                f"3:cpuset:/\n4:{listed}:/job",
                {
                    f"{folder}/job/cpu.cfs_quota_us": "50000",
                    f"{folder}/job/cpu.cfs_period_us": "100000",
                },
                0.5,
            )
            for listed in ("cpuacct,cpu", "cpu,cpuacct", "cpu")
            for folder in ("cpu,cpuacct", "cpuacct,cpu", "cpu")
        ),
    ],
)
def test_quota_of_control_groups(tmp_path, groups, files, expected):
    tree = {"proc/self/cgroup": groups, **{f"sys/fs/cgroup/{k}": v for k, v in files.items()}}
    for name, text in tree.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert cores.cpu_quota(str(tmp_path)) == expected
