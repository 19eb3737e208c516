"""How many threads this process may run without crowding its node."""

from __future__ import annotations

import math
import os
import threading
from contextlib import suppress
from functools import cache
from itertools import product
from numbers import Integral
from pathlib import Path

from joblib.parallel import get_active_backend

from ..kernels.runtime import max_threads
from ..kernels.startup import bound_cores
from .communicator import Communicator
from .ranks import MPICommunicator

#: Where launchers state how many ranks they started on this node.
_LOCAL_SIZES = (
    "MPI_LOCALNRANKS",
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "PALS_LOCAL_SIZE",
)


def thread_budget(n_jobs: int | None, comm: Communicator) -> int:
    """Turn `n_jobs` into a number of threads. Not collective.

    A positive number is taken as it is. None and -1 are the cores that this process may use, -2
    is one fewer, and so on.
    """
    if n_jobs is None:
        return _available(comm)
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise ValueError(f"n_jobs must be None or an integer other than 0; got {n_jobs!r}.")
    return int(n_jobs) if n_jobs > 0 else max(_available(comm) + 1 + int(n_jobs), 1)


def own_cores() -> frozenset[int]:
    """List the cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return bound_cores() or frozenset(os.sched_getaffinity(0))
    return frozenset(range(os.cpu_count() or 1))


def fair_share(cores: frozenset[int], neighbours: list[frozenset[int]]) -> int:
    """Count a rank's cores, when each is split evenly among the ranks that may run on it."""
    share = sum(1 / max(sum(core in other for other in neighbours), 1) for core in cores)
    return int(share + 1e-9)


def _available(comm: Communicator) -> int:
    if threading.current_thread() is not threading.main_thread() and _in_joblib_worker():
        return 1
    # OpenMP's own limit follows threadpoolctl, and the variable that joblib sets for its
    # processes. It read that variable only once, though.
    limits = [max_threads(), *_stated("OMP_NUM_THREADS", "LOKY_MAX_CPU_COUNT")]
    neighbours = comm.neighbours if isinstance(comm, MPICommunicator) else []
    cores = own_cores()
    limits.append(fair_share(cores, neighbours) if neighbours else len(cores))
    n_ranks = max([1, len(neighbours), *_stated(*_LOCAL_SIZES)])
    if n_ranks > 1:
        # Also counts ranks outside this fit, whose binding is unknown.
        limits.append(_node_size() // n_ranks)
    quota = cpu_quota()
    if quota is not None:
        limits.append(math.ceil(quota) // n_ranks)
    return max(min(limits), 1)


def _in_joblib_worker() -> bool:
    """joblib sets no limit for its worker threads, and does not say how many there are."""
    return bool(get_active_backend()[0].nesting_level)


def _stated(*names: str) -> list[int]:
    values = (os.environ.get(name, "").partition(",")[0].strip() for name in names)
    return [int(value) for value in values if value.isdecimal() and int(value) > 0]


def _node_size() -> int:
    """Count the cores of the machine or container, by those of its first process."""
    with suppress(AttributeError, OSError):
        return len(os.sched_getaffinity(1) | own_cores())
    return os.cpu_count() or 1


@cache
def cpu_quota(root: str = "/") -> float | None:
    """Find the tightest CPU quota, in cores, of this process's control groups and their parents.

    `joblib.cpu_count` reads only the root group, and so misses the quota of a job or a service.
    """
    mount = Path(root, "sys/fs/cgroup")
    quotas = []
    with suppress(OSError, ValueError):
        for line in Path(root, "proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if controllers and "cpu" not in controllers.split(","):
                continue
            group = Path(name.lstrip("/"))
            files = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
            # Version 1 may list the controllers in another order than its folder's name does.
            tops = [top for top in mount.iterdir() if "cpu" in top.name.split(",")]
            for top, level in product(tops if controllers else [mount], (group, *group.parents)):
                folder = top / level
                # No file, "max" and -1 all mean that this level sets no quota.
                with suppress(OSError, ValueError):
                    text = " ".join((folder / file).read_text() for file in files)
                    allowed, period = map(int, text.split())
                    if allowed > 0:
                        quotas.append(allowed / period)
    return min(quotas, default=None)
