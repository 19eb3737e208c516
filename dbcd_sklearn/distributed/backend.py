"""The user's choice of ranks, data layout and exchange strategy."""

from __future__ import annotations

from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from ..upgrades import set_upgraded_state
from .communicator import Link

PARTITIONS = ("auto", "samples", "features", "replicated")
EXCHANGES = ("allreduce", "ring", "torus")
#: What is assumed between nodes: 10 Gbit/s Ethernet.
NETWORK = Link(latency=5e-5, bandwidth=1.25e9)


class MPIBackend(BaseEstimator):
    """Run a fit on the ranks of an MPI communicator.

    Every rank calls `fit` with the same arguments, and ends with the same whole model.
    `backend="mpi"` is short for `MPIBackend()`. A search can tune the parameters below, as in
    `backend__exchange`.

    Parameters
    ----------
    comm : mpi4py.MPI.Intracomm, default=None
        The ranks that share the fit; None is `COMM_WORLD`. A fit works on a duplicate, so its
        messages never meet yours. Clones and copies keep the communicator. A pickle does not:
        it loads with `comm=None`, also where there is no MPI.
    partition : {"auto", "samples", "features", "replicated"}, default="auto"
        What each rank passes to `fit`: its own rows of X and y ("samples"); its own columns of X,
        in rank order, and all of y ("features"); or the same whole X and y ("replicated").
        "auto" is "replicated" if X and y are identical on all ranks and "samples" if both differ.
        It refuses the same X with a different y, and a different X with a y that is the same
        but for rounding.
    exchange : {"allreduce", "ring", "torus"}, default="allreduce"
        How a round's changes spread: summed over all ranks at once, handed from neighbour to
        neighbour, or summed within groups whose first ranks form a ring.
    overlap : bool, default=False
        Whether to compute the next round while the last one's messages move.
    torus_width : int, default=2
        Ranks in each group of the torus. It must divide the number of ranks.
    latency : float, default=None
        Seconds that a message takes between two ranks. With `bandwidth` it steers the choice of
        method and of `tau="auto"`. None is 0 if all ranks are on one node, and else 5e-5.
    bandwidth : float, default=None
        Bytes in a second between two ranks. None is no limit on one node, and else 1.25e9,
        which is 10 Gbit/s. Neither is ever measured, so that a seed fixes the result.

    Examples
    --------
    >>> from dbcd_sklearn import MPIBackend
    >>> MPIBackend(partition="samples", exchange="ring")
    MPIBackend(exchange='ring', partition='samples')
    """

    def __init__(
        self,
        comm: Any = None,
        partition: str = "auto",
        exchange: str = "allreduce",
        overlap: bool = False,
        torus_width: int = 2,
        latency: float | None = None,
        bandwidth: float | None = None,
    ) -> None:
        self.comm = comm
        self.partition = partition
        self.exchange = exchange
        self.overlap = overlap
        self.torus_width = torus_width
        self.latency = latency
        self.bandwidth = bandwidth

    # A communicator is a handle to live processes: it can be shared, but not copied or stored.
    def __copy__(self) -> MPIBackend:
        return type(self)(**self.get_params(deep=False))

    def __deepcopy__(self, memo: dict[int, Any]) -> MPIBackend:
        return self.__copy__()

    def __sklearn_clone__(self) -> MPIBackend:
        return self.__copy__()

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "comm": None}

    __setstate__ = set_upgraded_state


def link_of(backend: MPIBackend, one_node: bool) -> Link:
    """The link that the backend states, or else the one that is assumed."""
    assumed = Link() if one_node else NETWORK
    return Link(
        assumed.latency if backend.latency is None else float(backend.latency),
        assumed.bandwidth if backend.bandwidth is None else float(backend.bandwidth),
    )


def as_backend(backend: object) -> MPIBackend:
    """Spell out a `backend` argument other than None."""
    if isinstance(backend, MPIBackend):
        return backend
    if isinstance(backend, str) and backend == "mpi":
        return MPIBackend()
    raise ValueError(f"backend must be None, 'mpi' or an MPIBackend; got {backend!r}.")


def check_backend(backend: MPIBackend, n_ranks: int) -> None:
    """Refuse options that mean nothing, or do not suit this number of ranks."""
    for name, choices in (("partition", PARTITIONS), ("exchange", EXCHANGES)):
        value = getattr(backend, name)
        if not isinstance(value, str) or value not in choices:
            raise ValueError(f"MPIBackend's {name} must be one of {choices}; got {value!r}.")
    if not isinstance(backend.overlap, bool | np.bool_):
        raise ValueError(f"MPIBackend's overlap must be True or False; got {backend.overlap!r}.")
    latency, bandwidth = backend.latency, backend.bandwidth
    if not (latency is None or (isinstance(latency, Real) and 0 <= float(latency) < np.inf)):
        raise ValueError(
            f"MPIBackend's latency must be None or seconds, 0 or more; got {latency!r}."
        )
    if not (bandwidth is None or (isinstance(bandwidth, Real) and float(bandwidth) > 0)):
        raise ValueError(
            f"MPIBackend's bandwidth must be None or bytes a second, above 0; got {bandwidth!r}."
        )
    width = backend.torus_width
    if isinstance(width, bool) or not isinstance(width, Integral) or width < 1:
        raise ValueError(f"MPIBackend's torus_width must be a positive integer; got {width!r}.")
    if backend.exchange == "torus" and n_ranks % width:
        raise ValueError(
            f"torus_width={width} does not divide the number of ranks, {n_ranks}. "
            "Choose a width that does, or exchange='ring'."
        )
