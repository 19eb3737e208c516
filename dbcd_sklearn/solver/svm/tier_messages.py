"""Sum the tiers' changes over the ranks, in as few bits as the accuracy allows.

For `LinearSVC` on a million clicks and 8 ranks at 10 Gbit/s, a rank sends 33 MB. Without 16 bits
for the heavy entries it sends 49 MB, and without them for the light ones 37.5 MB.
"""

from __future__ import annotations

import math

import numpy as np

from ...distributed.communicator import Communicator, Link
from ...kernels.descent import vectors
from ...kernels.svm.tiers import HEADER
from ..costs import wire_cost
from ..spec import Array
from .tier_entries import TierEntries

#: Changes travel as float32 from this `tol` up.
SINGLE_MESSAGE_TOL = 1e-5
#: Rounding a round's change to 16 bits may cost this share of it.
COARSE_ERROR = 0.05
#: 16-bit changes may take this share of the distance between weights that `tol` allows.
ROUNDED_SHARE = 0.05
#: The place in a round's message of the workers' curvature on the heavy entries.
_OWN = 2


def steers_coarsely(n_heavy: int, n_rounds: int, n_ranks: int, link: Link) -> bool:
    """Whether rounds send 16 bits for a heavy entry. Their sweep then needs an exact sum."""
    rounding = n_ranks * math.sqrt(n_ranks * n_heavy / 12) / 2**15
    saved = wire_cost(link, 0, 2 * n_heavy * n_rounds)
    return rounding <= COARSE_ERROR and saved > wire_cost(link, 2, 4 * n_heavy)


class Messages:
    """A round's message is `HEADER` sums, and then the change of the heavy entries."""

    def __init__(self, comm: Communicator, tol: float) -> None:
        self._comm = comm
        #: Whether changes travel in less than float64.
        self.short = comm.size > 1 and tol >= SINGLE_MESSAGE_TOL
        #: A bound on the norm of what rounding to integers has added to the image.
        self.drift = self._last_drift = 0.0
        self._root: Array | None = None

    def begin_step(self, gap: float) -> None:
        # In units of the gap nothing overflows float32.
        self.unit = self._reach = math.sqrt(gap) or 1.0

    def extrapolate(self, factor: float) -> None:
        """Momentum repeats the rounding errors of the move that it extends."""
        last, self._last_drift = self._last_drift, self.drift
        self.drift += factor * max(self.drift - last, 0.0)

    def begin_sweep(self, follow: Array, n_rounds: int) -> None:
        comm = self._comm
        coarse = self.short and steers_coarsely(len(follow), n_rounds, comm.size, comm.link)
        self._root = np.sqrt(follow) if coarse else None

    def sum_round(self, message: Array) -> tuple[list[float], Array]:
        """All ranks' sums and change. What this leaves in `message` is for `sum_sweep`."""
        sums, change, unit = message[:HEADER], message[HEADER:], self.unit
        if self._root is not None:
            # Integers only steer the next rounds, so the last round's size will do as their range.
            most = (2**15 - 1) // self._comm.size
            grain = self._reach / most
            counts = vectors.quantised(change, self._root, 1 / grain, most)
            self._comm.sum_both(counts, sums)
            self._reach = math.sqrt(sums[_OWN]) or self._reach
            return sums.tolist(), counts * (grain / self._root)
        if self.short:
            sums /= unit
            self._sum_single(message)
            sums *= unit
        else:
            self._comm.sum(message)
        return sums.tolist(), change

    def sum_sweep(self, change: Array) -> Array:
        """All ranks' heavy change, from a combination of what the rounds left in their messages."""
        return change if self._root is None else self._sum_single(change)

    def _sum_single(self, values: Array) -> Array:
        values[:] = self._comm.sum((values / self.unit).astype(np.float32))
        values *= self.unit
        return values

    def sum_light(self, light: Array, entries: TierEntries, threshold: float) -> None:
        """Over a network, sum 16-bit integers while their rounding is far within the threshold."""
        comm = self._comm
        if self.short and comm.link.bandwidth < math.inf:
            largest = max(light.max(initial=0), -light.min(initial=0))
            grain = comm.max(np.array([largest], float))[0] / (2**15 // comm.size - 1 or math.nan)
            error = grain * self.unit * comm.size / 2 * math.sqrt(entries.n_light)
            if 0 < error + self.drift <= ROUNDED_SHARE * math.sqrt(max(2 * threshold, 0)):
                light[:] = entries.sum_light(
                    np.rint(light / np.float32(grain or 1)).astype(np.int16)
                )
                light *= grain
                self.drift += error
                return
        entries.sum_light(light)
