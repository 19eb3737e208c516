"""Ranks and what passes between them. Private; the only place that knows MPI."""

from .agreement import partition_of, require_same, same_data, same_everywhere
from .backend import MPIBackend
from .communicator import ONE_RANK, Communicator, Exchange
from .connection import connect
from .cores import thread_budget
from .launcher import launched, mpi_library
from .overlap import refuse_overlap
from .pipelines import backend_in
from .surroundings import check_callers, check_plans, resolve_partition

__all__ = [
    "ONE_RANK",
    "Communicator",
    "Exchange",
    "MPIBackend",
    "backend_in",
    "check_callers",
    "check_plans",
    "connect",
    "launched",
    "mpi_library",
    "partition_of",
    "refuse_overlap",
    "require_same",
    "resolve_partition",
    "same_data",
    "same_everywhere",
    "thread_budget",
]
