"""Which entries of the weights are heavy and which light, and which ranks keep them."""

from __future__ import annotations

import numpy as np

from ...distributed.communicator import Communicator
from ...distributed.ghosts import Ghosts
from ..spec import Array
from .tier_rules import least_heavy_load

#: One worker has no heavy features unless they make up this share of a row's squared norm. Their
#: gains make a sweep 1.5 times as dear.
SHARED_NORM = 0.5


class TierEntries:
    """All ranks keep every heavy entry. With ghosts, a rank keeps the light ones that it touches.

    Its image has the entries of its rows, the constant's, and then the heavy ones that it lacks.
    """

    def __init__(
        self,
        load: Array,
        row_size: float,
        smooth: bool,
        n_workers: int,
        comm: Communicator,
        ghosts: Ghosts | None,
    ) -> None:
        """`load` is that of this rank's rows, with the constant's last. Collective."""
        self._comm, self._ghosts, stored = comm, ghosts, load[:-1]
        if ghosts is None:
            comm.sum(load)
            own = comm.own_slice(len(load))
        else:
            ghosts.sum(stored, load[-1:])
            own = slice(ghosts.n_ghosts, -1 if comm.rank else None)
        heavy = load > least_heavy_load(load[own], row_size, smooth, comm)
        heavy[-1] |= ghosts is not None and load[-1] > 0
        if n_workers == 1 and stored @ (stored / (stored + 2)) < SHARED_NORM * stored.sum():
            heavy[:-1] = False
        light = ~heavy & (load > 0)
        #: Places in the image, and its length.
        self.heavy, self.light, self.length = heavy.nonzero()[0], light.nonzero()[0], len(load)
        #: The part of the light entries that this rank counts, and their number on all ranks.
        self.own_light, self.n_light = comm.own_slice(len(self.light)), len(self.light)
        if ghosts is not None:
            self._own_heavy = own.start + heavy[own].nonzero()[0]
            self._number_heavy(np.append(ghosts.entries, -1))
            self._ghosts = ghosts = ghosts.restricted(light[:-1])
            self.own_light = slice(ghosts.n_ghosts, len(self.light))
            self.n_light = sum(comm.collect(len(self.light) - ghosts.n_ghosts))
        self.heavy_load, self.light_load = self.heavy_of(load), load[self.light]

    def _number_heavy(self, names: Array) -> None:
        """List the heavy entries by owner. `names` are the same on every rank that has an entry."""
        listed = self._comm.concatenate(names[self._own_heavy])
        _, here, there = np.intersect1d(names[self.heavy], listed, True, return_indices=True)
        places = np.full(len(listed), -1)
        places[there] = self.heavy[here]
        lacking = np.flatnonzero(places < 0)
        places[lacking] = self.length + np.arange(len(lacking))
        self.heavy, self.length = places, self.length + len(lacking)

    def heavy_of(self, vector: Array) -> Array:
        """All heavy entries of a vector over this rank's rows and the constant. Collective."""
        if self._ghosts is None:
            return vector[self.heavy].astype(np.float64)
        return self._comm.concatenate(vector[self._own_heavy].astype(np.float64))

    def sum_light(self, values: Array) -> Array:
        """Sum a value for each light entry over the ranks that keep it, in place."""
        return (self._ghosts or self._comm).sum(values)
