"""Runs rounds over a strategy: computing and sending in turn (PS), or both at once (FP)."""

from __future__ import annotations

from concurrent.futures import Executor
from contextvars import copy_context
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .communicator import Compute, Receive
from .lockstep import Lockstep
from .strategies import Strategy


class StaleExchange:
    """An `Exchange` over MPI. Given a `worker`, it computes there while this thread sends.

    Rounds have no roll call, which would make a ring as slow as an all-reduce. So a rank that
    fails sends zeros until the run is over, and raises then.
    """

    def __init__(
        self, strategy: Strategy, length: int, lockstep: Lockstep, worker: Executor | None
    ) -> None:
        self._strategy = strategy
        self._lockstep = lockstep
        self._worker = worker
        # Reads as zeros but is never written, so the system gives it no memory.
        self._nothing = np.zeros(length)
        self._in_flight = np.empty(length if worker else 0)
        self.delay = strategy.delay + (worker is not None)

    def run(self, n_rounds: int, compute: Compute, receive: Receive) -> None:
        if n_rounds == 0:
            return
        with self._lockstep(f"exchange {self._nothing.size} entries for {n_rounds} rounds"):
            change = self._compute(compute)
            for _ in range(n_rounds - 1):
                if self._worker is None:
                    self._receive(receive, self._spread(change))
                    change = self._compute(compute)
                else:
                    self._in_flight[:] = change
                    # The context carries NumPy's error state.
                    upcoming = self._worker.submit(copy_context().run, self._compute, compute)
                    arrived = self._spread(self._in_flight)
                    change = upcoming.result()
                    self._receive(receive, arrived)
            for last in [change] + [self._nothing] * self._strategy.delay:
                self._receive(receive, self._spread(last))
            self._strategy.reset()

    def _spread(self, change: NDArray[Any]) -> NDArray[Any]:
        # An overflow is for the solver to report; as a warning it could be raised mid-message.
        with np.errstate(all="ignore"):
            return self._strategy.spread(change)

    def _compute(self, compute: Compute) -> NDArray[Any]:
        if self._lockstep.deferred is None:
            try:
                change = compute()
                if change.shape != self._nothing.shape or change.dtype != np.float64:
                    raise ValueError(f"A change must be {self._nothing.size} float64 values.")
                return np.ascontiguousarray(change)
            except BaseException as error:
                self._lockstep.deferred = error
        return self._nothing

    def _receive(self, receive: Receive, arrived: NDArray[Any]) -> None:
        if self._lockstep.deferred is None:
            try:
                receive(arrived)
            except BaseException as error:
                self._lockstep.deferred = error
