"""Run the problems of a batch in turns, so that one message carries a collective of each.

A problem runs until it needs the other ranks, and then the next takes its turn. When all are
waiting, their messages leave together. The order is fixed, and so the same on every rank.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextvars import copy_context
from typing import Any, Generic, TypeVar

from greenlet import greenlet

T = TypeVar("T")
M = TypeVar("M")


class Turns(Generic[M]):
    def __init__(self, deliver: Callable[[list[M]], None]) -> None:
        """`deliver` sends some messages, and leaves the answers in them."""
        self._deliver, self._scheduler = deliver, greenlet.getcurrent()
        #: The index of the job that is running.
        self.current = 0

    def wait(self, message: M | None) -> None:
        """Return once the message is delivered; or, with none, once every job waits with none."""
        self._scheduler.switch(message)

    def run(self, jobs: Sequence[Callable[[], T]]) -> list[T]:
        """List what the jobs return. An error in one ends them all."""
        coroutines = [greenlet(job) for job in jobs]
        for coroutine in coroutines:
            # The context carries NumPy's error state.
            coroutine.gr_context = copy_context()
        outcomes: list[Any] = [None] * len(jobs)
        ready = list(range(len(jobs)))
        try:
            while ready:
                for self.current in ready:
                    outcomes[self.current] = coroutines[self.current].switch()
                live = [k for k, coroutine in enumerate(coroutines) if not coroutine.dead]
                if ready := [k for k in live if outcomes[k] is not None]:
                    self._deliver([outcomes[k] for k in ready])
                ready = ready or live
        finally:
            for coroutine in coroutines:
                while not coroutine.dead:
                    coroutine.throw()
        return outcomes
