"""What can be known of the launcher and the MPI library without starting MPI."""

from __future__ import annotations

import os
import subprocess
import sys

#: Each launcher's names for the rank and the number of ranks, which some do not state. Slurm is
#: last, because an mpirun inside a Slurm step knows better.
_VARIABLES = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("JSM_NAMESPACE_RANK", "JSM_NAMESPACE_SIZE"),
    ("PMI_ID", "PMI_SIZE"),  # MPICH's `mpirun -pmi-port`.
    ("PALS_RANKID", "PMI_SIZE"),
    ("ALPS_APP_PE", "PMI_SIZE"),
    ("PMIX_RANK", "PMI_SIZE"),
    ("FLUX_TASK_RANK", "FLUX_JOB_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)
_ASK_LIBRARY = """
import mpi4py
mpi4py.rc.initialize = False
from mpi4py import MPI
library = MPI.Get_library_version().strip(chr(0)).splitlines()[0].partition(",")[0]
print(*library.split(), f"(mpi4py {mpi4py.__version__})")
"""


def launched() -> tuple[int, int]:
    """Give this process's rank and the number of ranks as its launcher states them, or (0, 1).

    Where a launcher states only the rank, only MPI knows their number, and it is given as at
    least 2 so that MPI is asked.
    """
    rank, size = _stated()
    return rank, max(rank + 1, 2) if size is None else size


def fewest_ranks() -> int:
    """Count the ranks that the launcher has started for certain."""
    rank, size = _stated()
    return rank + 1 if size is None else size


def _stated() -> tuple[int, int | None]:
    for rank_name, size_name in _VARIABLES:
        rank, size = (os.environ.get(name, "") for name in (rank_name, size_name))
        if rank.isdecimal() and size.isdecimal():
            return int(rank), int(size)
        if rank.isdecimal() and not _left_to_slurm(rank_name):
            return int(rank), None
    sizes = (os.environ.get(name, "") for _, name in _VARIABLES)
    return 0, next((int(size) for size in sizes if size.isdecimal()), 1)


def _left_to_slurm(rank_name: str) -> bool:
    """A batch script has a rank but is no step, and a step that uses PMIx states its size too."""
    if rank_name == "PMIX_RANK" and "SLURM_STEP_NUM_TASKS" in os.environ:
        return os.environ.get("PMIX_NAMESPACE", "slurm").startswith("slurm")
    return rank_name == "SLURM_PROCID"


def mpi_library() -> str:
    """Name the MPI library that a fit would use, or say why there is none."""
    # In another process, since loading a broken library can end the one that tries.
    try:
        asked = subprocess.run(
            [sys.executable, "-c", _ASK_LIBRARY], capture_output=True, text=True, timeout=30
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return f"unknown ({type(error).__name__})"
    if asked.returncode == 0:
        return asked.stdout.strip()
    if "No module named 'mpi4py'" in asked.stderr:
        return "none (mpi4py is not installed)"
    return "none (mpi4py cannot load an MPI library)"
