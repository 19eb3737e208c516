"""Fit under mpirun with checkpoints in FOLDER, and have the last rank get SIGNAL part way."""

import os
import signal
import sys
from pathlib import Path

from mpi4py import MPI

sys.path.append(str(Path(__file__).parents[1]))

from sharing import make_data, share

from dbcd_sklearn import LinearSVC
from dbcd_sklearn.solver import driver

folder, signal_name = sys.argv[1:]
world, solve_path = MPI.COMM_WORLD, driver.solve_path


def signalled(data, problem, strengths, settings, start, observer):
    def observe(progress):
        if world.rank == world.size - 1 and progress.record.gap < 1e-4:
            os.kill(os.getpid(), getattr(signal, signal_name))
        return observer(progress)

    return solve_path(data, problem, strengths, settings, start, observe)


driver.solve_path = signalled
model = LinearSVC(loss="hinge", C=0.1, tau=0.5, tol=1e-10, backend="mpi", checkpoint_dir=folder)
model.fit(*share(world, "samples", *make_data("wide", 2)))
print("The fit ended by itself.")
