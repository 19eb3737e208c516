"""The count of a fit's work."""

from __future__ import annotations

from dataclasses import dataclass

from ..distributed.communicator import Communicator


@dataclass
class Meter:
    """The work of one fit, over all ranks, counted in stored values and never by a clock."""

    pass_size: float
    passes: float = 0.0
    exchanges: int = 0
    #: What the last step ran.
    method: str = "search"
    tau: int = 0
    beta: float | None = None

    def add(self, work: float) -> None:
        self.passes += work / self.pass_size

    def adopt_first(self, comm: Communicator) -> None:
        """Take over the counts of rank 0, which has worked alone. Collective."""
        vars(self).update(comm.collect(vars(self))[0])
