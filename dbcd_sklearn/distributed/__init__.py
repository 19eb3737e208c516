"""Ranks and what passes between them. Private; the only place that knows MPI."""

from .agreement import partition_of, require_same, resolve_partition, same_everywhere
from .backend import MPIBackend
from .communicator import ONE_RANK, Communicator, Exchange
from .connection import connect
from .cores import thread_budget
from .launcher import launched, mpi_library
from .pipelines import warn_of_steps_without_backend

__all__ = [
    "ONE_RANK",
    "Communicator",
    "Exchange",
    "MPIBackend",
    "connect",
    "launched",
    "mpi_library",
    "partition_of",
    "require_same",
    "resolve_partition",
    "same_everywhere",
    "thread_budget",
    "warn_of_steps_without_backend",
]
