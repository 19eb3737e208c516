"""Starts MPI, and opens and closes the ranks of one fit."""

from __future__ import annotations

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from .agreement import require_same
from .backend import MPIBackend, as_backend, check_backend
from .communicator import ONE_RANK, Communicator
from .cores import own_cores
from .launcher import fewest_ranks
from .ranks import MPICommunicator
from .surroundings import repeat_refusal
from .wire import wait

#: The open connections, outermost first, each with the communicator that it duplicates.
_open: list[tuple[Any, MPICommunicator]] = []


def connect(backend: object) -> AbstractContextManager[Communicator]:
    """Open the ranks of `backend` for a block. An error in it on one rank is raised on all."""
    if backend is None:
        return nullcontext(ONE_RANK)
    return _connect(as_backend(backend))


@contextmanager
def _connect(backend: MPIBackend) -> Iterator[Communicator]:
    repeat_refusal()
    mpi = _start_mpi()
    parent = _parent(mpi, backend)
    if parent.Get_size() == 1:
        check_backend(backend, 1)
        alone = Communicator()
        alone.stale = _is_stale(backend)
        yield alone
        return
    with _failing_together(mpi, parent) as comm:
        check_backend(backend, comm.size)
        require_same(comm, {"backend": backend})
        comm.stale = _is_stale(backend)
        comm.choose_exchange(backend)
        comm.find_neighbours(own_cores(), backend)
        yield comm


def _is_stale(backend: MPIBackend) -> bool:
    return backend.exchange != "allreduce" or bool(backend.overlap)


@contextmanager
def _failing_together(mpi: Any, parent: Any) -> Iterator[MPICommunicator]:
    enclosing = [comm for other, comm in _open if other == parent]
    if enclosing:
        # A rank that failed in the enclosing block will never come to duplicate.
        with enclosing[-1].lockstep("connect"):
            pass
    duplicate, request = parent.Idup()
    wait(request)
    comm = MPICommunicator(mpi, duplicate)
    _open.append((parent, comm))
    previous = signal.getsignal(signal.SIGINT)
    ours = [signal.default_int_handler, *(each.lockstep.interrupt for _, each in _open)]
    if previous in ours:
        signal.signal(signal.SIGINT, comm.lockstep.interrupt)
    try:
        try:
            yield comm
        except BaseException as error:
            shared = comm.lockstep.fail(error)
            if shared is error:
                raise
            raise shared from error
        with comm.lockstep("finish"):
            pass
    finally:
        if signal.getsignal(signal.SIGINT) == comm.lockstep.interrupt:
            signal.signal(signal.SIGINT, previous)
        _open.remove((parent, comm))
        comm.close()


def _start_mpi() -> Any:
    """Import mpi4py, which starts MPI, if this is a place where it can work."""
    if multiprocessing.parent_process() is not None:
        raise RuntimeError(
            "An MPI fit cannot run in a worker of a process pool, which is not one of the ranks. "
            "Give the enclosing search or loop n_jobs=None, or the estimator backend=None."
        )
    if threading.current_thread() is not threading.main_thread():
        raise RuntimeError(
            "An MPI fit must run in the main thread, so that all ranks fit in the same order. "
            "Give the enclosing search or loop n_jobs=None, or the estimator backend=None."
        )
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise ImportError(
            "The MPI backend needs mpi4py and an MPI library. Run `pip install mpi4py`, then load "
            "your cluster's MPI or run `pip install mpich`. To fit in one process, use "
            f"backend=None. The import failed with: {str(error).partition(os.linesep)[0]}"
        ) from error
    if not MPI.Is_initialized() or MPI.Is_finalized():
        raise RuntimeError("MPI is not running: fit between MPI.Init_thread() and MPI.Finalize().")
    return MPI


def _parent(mpi: Any, backend: MPIBackend) -> Any:
    """Find the communicator that the user means."""
    n_launched = fewest_ranks()
    if n_launched > 1 and mpi.COMM_WORLD.Get_size() == 1:
        raise RuntimeError(
            f"The launcher started {n_launched} ranks, but MPI sees only one, so each would fit a "
            "model of its own. The launcher and mpi4py come from mismatched MPI installs: use the "
            f"launcher of {mpi.get_vendor()[0]}, which mpi4py loaded, or install mpi4py for the "
            "launcher's MPI."
        )
    if backend.comm is None:
        return mpi.COMM_WORLD
    if not isinstance(backend.comm, mpi.Intracomm) or backend.comm == mpi.COMM_NULL:
        raise ValueError(
            "MPIBackend's comm must be None or a live mpi4py intracommunicator that includes "
            f"this rank; got {backend.comm!r}."
        )
    return backend.comm
