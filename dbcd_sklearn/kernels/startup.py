"""Loads OpenMP, which looks at its process only once, before any kernel does."""

from __future__ import annotations

import ctypes
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from threadpoolctl import ThreadpoolController

#: Linux's PF_FORKNOEXEC, among the flags of a process.
_FORKED_WITHOUT_EXEC = 0x40


def start_openmp() -> None:
    """Load the kernels' OpenMP so that it sees all the process's cores, and cannot hang."""
    inherited = _mapped_addresses() if _is_forked() else []
    with _on_cores(bound_cores()):
        from . import runtime
    # GNU OpenMP hangs in a forked child if the parent has used it, through any library.
    if any(runtime.openmp_address() in addresses for addresses in inherited):
        runtime.forbid_threads()
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=runtime.forbid_threads)


def _is_forked() -> bool:
    with suppress(OSError, ValueError, IndexError):
        after_name = Path("/proc/self/stat").read_bytes().rpartition(b")")[2]
        return bool(int(after_name.split()[6]) & _FORKED_WITHOUT_EXEC)
    return False


def _mapped_addresses() -> list[range]:
    lines = Path("/proc/self/maps").read_bytes().splitlines()
    return [range(*(int(end, 16) for end in line.split()[0].split(b"-"))) for line in lines]


@cache
def bound_cores() -> frozenset[int]:
    """List the cores over which OpenMP binds its threads; none if it does not bind them.

    The first OpenMP library to load, often scikit-learn's own copy, pins the main thread to one
    of them. From then on only that library knows the rest.
    """
    asked = any(name in os.environ for name in ("OMP_PROC_BIND", "OMP_PLACES", "GOMP_CPU_AFFINITY"))
    if not asked or not hasattr(os, "sched_getaffinity"):
        return frozenset()
    if os.environ.get("OMP_PROC_BIND", "").strip().lower() == "false":
        return frozenset()
    cores = os.sched_getaffinity(0)
    for library in ThreadpoolController().select(user_api="openmp").lib_controllers:
        openmp = library.dynlib
        with suppress(AttributeError):  # Before OpenMP 4.5.
            for place in range(openmp.omp_get_num_places()):
                members = (ctypes.c_int * openmp.omp_get_place_num_procs(place))()
                openmp.omp_get_place_proc_ids(place, members)
                cores.update(members)
    return frozenset(cores)


@contextmanager
def _on_cores(cores: frozenset[int]) -> Iterator[None]:
    """Let this thread run on `cores` in the block. If the block pins it, it stays so."""
    if not cores:
        yield
        return
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, cores)
    try:
        yield
    finally:
        if os.sched_getaffinity(0) == cores:
            os.sched_setaffinity(0, before)


def unpin_thread() -> None:
    """Free a new thread from the one core that it inherits where OpenMP binds threads."""
    if bound_cores():
        from . import runtime

        # OpenMP would pin it again when it first runs a parallel loop.
        runtime.enter_openmp()
        os.sched_setaffinity(0, bound_cores())
