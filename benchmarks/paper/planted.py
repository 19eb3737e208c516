"""Run Algorithm 1 on a planted Lasso, and follow an error far below the objective's rounding."""

from __future__ import annotations

import time
from itertools import repeat
from typing import Any

import numpy as np

from benchmarks.synthetic import size_of
from dbcd_sklearn import MPIBackend
from dbcd_sklearn.datasets import make_block_angular_lasso
from dbcd_sklearn.distributed import Communicator, connect
from dbcd_sklearn.solver import Dataset, Problem, Settings, solve_path

Run = dict[str, Any]
_MOST_POINTS = 1000


def error_of(instance: Any, coef: np.ndarray, comm: Communicator) -> float:
    """F - F* on the paper's scale, as a sum of terms that are never negative."""
    difference = (coef - instance.coef)[instance.columns]
    moved = np.flatnonzero(difference)
    image = comm.sum(instance.X[:, moved] @ difference[moved])
    slack = np.sum(instance.alpha * np.abs(coef) - instance.correlation * coef)
    return float(image @ image / 2 + len(image) * slack)


def descend(sizes: dict[str, int], orders: float, plans: list[dict[str, Any]]) -> list[Run]:
    """Generate an instance, and run each plan on it until the error has fallen by `orders`.

    A plan has a `tau` and the `passes` between two readings of the error, during which the clock
    is stopped. It may have a `seed` and arguments of `MPIBackend`.
    """
    instance = make_block_angular_lasso(**sizes, random_state=0, backend="mpi")
    return [_descend(instance, orders, **plan) for plan in plans]


def _now(comm: Communicator) -> float:
    """The time at which the last rank gets here."""
    comm.collect(None)
    return time.perf_counter()


def _descend(
    instance: Any, orders: float, tau: int, passes: int, seed: int = 0, **route: Any
) -> Run:
    problem = Problem("squared", instance.y, fit_intercept=False)
    # The gap stalls at rounding, so it must not end the fit. Instead, a path that repeats one
    # strength hands out the iterate after every few passes, and goes on from it.
    settings = Settings(0.0, passes, tau, step="eso", working_set=False, seed=seed)
    with connect(MPIBackend(partition="features", **route)) as comm:
        seconds, rounds, errors = [0.0], [0], [error_of(instance, 0 * instance.coef, comm)]
        resumed = _now(comm)
        data = Dataset(instance.X, comm, "features")
        for solution in solve_path(data, problem, repeat(instance.alpha, _MOST_POINTS), settings):
            seconds.append(seconds[-1] + _now(comm) - resumed)
            rounds.append(rounds[-1] + solution.rounds)
            errors.append(error_of(instance, solution.state.coef, comm))
            if errors[-1] <= errors[0] * 10.0**-orders:
                break
            resumed = _now(comm)
        else:
            raise RuntimeError(f"The error fell only from {errors[0]:.1e} to {min(errors):.1e}.")
        row_nnz = np.bincount(instance.X.indices)
        return {
            "seconds": seconds,
            "rounds": rounds,
            "errors": errors,
            "tau": solution.tau,
            "beta": solution.beta,
            "ranks": comm.size,
            "s": max(comm.collect(instance.X.shape[1])),
            "xi": max(comm.collect(int(row_nnz.max()))),
            "rows": max(comm.collect(np.count_nonzero(row_nnz))),
            "column_nnz": instance.X.nnz / instance.X.shape[1],
            "bytes": sum(comm.collect(size_of(instance.X))),
        }


def cost_to_fall(run: Run, orders: float, unit: str) -> float:
    """The "rounds" or "seconds" to fall by `orders`, interpolated between readings."""
    fallen = np.maximum.accumulate(np.log10(run["errors"][0] / np.array(run["errors"])))
    return float(np.interp(orders, fallen, run[unit]))
