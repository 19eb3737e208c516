"""The count of a fit's work."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..distributed.communicator import Communicator
from .costs import SWEEP_OVERHEAD

#: A square matrix that the solver chose to build or factorise uses at most so much of `max_iter`.
FACTORISATION_PASSES = 3


@dataclass
class Meter:
    """The work of one fit, over all ranks, counted in stored values and never by a clock."""

    pass_size: float
    n_ranks: int = 1
    #: What reading one stored value costs, for all outputs together.
    breadth: float = 1.0
    passes: float = 0.0
    #: The part of `passes` that does not count against `max_iter`.
    waived: float = 0.0
    #: The passes that `max_iter` still allowed at the last check.
    left: float = math.inf
    #: The effort at which the present method is to hand over.
    allowed: float = math.inf
    #: Sweeps, iterations and checks, each of which adds Python's overhead.
    calls: int = 0
    #: Rounds of block updates, be there one worker or more.
    rounds: int = 0
    #: The times that ranks or threads have added up their changes.
    exchanges: int = 0
    #: What the last step ran.
    method: str = "search"
    tau: int = 0
    beta: float | None = None

    @property
    def effort(self) -> float:
        """All work so far, in values. Methods are compared by this."""
        return self.passes * self.pass_size * self.breadth + self.calls * SWEEP_OVERHEAD

    def restart(self) -> None:
        self.passes = self.waived = 0.0
        self.calls = self.rounds = self.exchanges = 0

    def add(self, n_values: float) -> None:
        """Count a read of so many stored values."""
        self.passes += n_values / self.pass_size

    def add_sum(self) -> None:
        """Count a vector or a matrix that all ranks have summed."""
        self.exchanges += self.n_ranks > 1

    def add_rounds(self, n_rounds: int, n_workers: float) -> None:
        """Count rounds of so many workers, on all ranks together."""
        self.rounds += n_rounds
        self.exchanges += n_rounds if n_workers > 1 else 0

    def add_factorisation(self, work: float) -> None:
        """Count work on a square matrix."""
        passes = work / self.breadth / self.pass_size
        self.passes += passes
        self.waived += max(passes - FACTORISATION_PASSES, 0.0)

    def absorb(self, other: Meter) -> None:
        """Count the work of a step that this fit has shared with others."""
        self.passes, self.waived = self.passes + other.passes, self.waived + other.waived
        self.calls, self.exchanges = self.calls + other.calls, self.exchanges + other.exchanges
        self.method, self.tau, self.beta = other.method, other.tau, other.beta

    def adopt(self, comm: Communicator, rank: int) -> None:
        """Take over the counts of a rank that has worked alone. Collective."""
        vars(self).update(comm.collect(vars(self))[rank])
