"""Hand out the solutions of a batch to tasks that ask for them one problem at a time."""

from __future__ import annotations

import math
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from .. import driver
from ..data.dataset import Dataset
from ..spec import Observer, Problem, Progress, Settings, Solution, State

#: States a problem, and where its path starts.
Member = Callable[[], tuple[Problem, State | None]]


class _Piece:
    """Problems that are solved together, as far along the path as any of them has asked."""

    def __init__(
        self, data: Dataset, members: Sequence[Member], strengths: list[float], settings: Settings
    ) -> None:
        problems, starts = zip(*(member() for member in members), strict=True)
        self.waiting = [deque[tuple[Solution, tuple[str, ...]]]() for _ in problems]
        self._news: list[list[str]] = [[] for _ in problems]
        self._observers: dict[int, Observer | None] = {}
        observers = [self._observer(k) for k in range(len(problems))]
        alike = [replace(each, typical_weight=problems[0].sample_weight) for each in problems]
        self._steps = driver.solve_paths(data, alike, strengths, settings, starts, observers)

    def _observer(self, k: int) -> Observer:
        def observe(progress: Progress) -> bool:
            if (live := self._observers.get(k)) is not None:
                return live(progress)
            self._news[k] += progress.news
            return False

        return observe

    def next(self, k: int, observer: Observer | None) -> Solution:
        """Only the problem that has to wait is watched as it goes. Others show their last check."""
        if watched := not self.waiting[k]:
            self._observers = {k: observer}
            for waiting, news, solution in zip(
                self.waiting, self._news, next(self._steps), strict=True
            ):
                waiting.append((solution, tuple(news)))
                news.clear()
        solution, told = self.waiting[k].popleft()
        if observer is not None and not watched:
            observer(
                Progress(solution.history[-1], solution.threshold, lambda: solution.state, told)
            )
        return solution


class Batches:
    """Cuts problems that have the same strengths into pieces of at most `width`."""

    def __init__(
        self, data: Dataset, members: Sequence[Member], width: int, n_threads: int
    ) -> None:
        self._data, self._members, self._n_threads = data, members, n_threads
        self._width = math.ceil(len(members) / math.ceil(len(members) / width))
        self._pieces: dict[int, _Piece] = {}
        self._unfinished = set(range(len(members)))
        # A piece uses all threads, so tasks that run side by side wait for each other.
        self._lock = threading.Lock()

    def solve_path(
        self,
        index: int,
        problem: Problem,
        strengths: Sequence[float],
        settings: Settings,
        start: State | None = None,
        observer: Observer | None = None,
    ) -> Iterator[Solution]:
        """Do as `driver.solve_path`. The problem and its start are those of the member `index`."""
        del problem, start
        place = index % self._width
        first, stop = index - place, index - place + self._width
        for n_left in reversed(range(len(strengths))):
            with self._lock, self._data.comm.out_of_turn():
                if first not in self._pieces:
                    request = list(strengths), replace(settings, n_threads=self._n_threads)
                    self._pieces[first] = _Piece(self._data, self._members[first:stop], *request)
                solution = self._pieces[first].next(place, observer)
                if not n_left:
                    self._unfinished.remove(index)
                    if self._unfinished.isdisjoint(range(first, stop)):
                        del self._pieces[first]
            yield solution
