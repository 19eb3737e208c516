"""Runs a fit's paths from, and into, a folder of checkpoints."""

from __future__ import annotations

import os
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import replace
from pathlib import Path
from types import TracebackType
from typing import Any

import numpy as np

from ..atomic import make_private_folder
from ..distributed import ONE_RANK
from ..solver import Dataset
from ..solver.spec import Observer, Problem, Progress, Settings, Solution, State
from .archive import Archive, pack_solution, pack_state, unpack_solution, unpack_state
from .fingerprint import matrix_fingerprint, problem_key, share_start
from .termination import Terminated, Termination

_PERIOD_VARIABLE = "DBCD_CHECKPOINT_SECONDS"
#: By default saves are this many seconds apart, or more where they would take over 2% of the time.
_SHORTEST_PERIOD = 5.0
_WORK_PER_SAVE = 50
_WRITE_ATTEMPTS = 100

_awaiting_removal: ContextVar[list[Path] | None] = ContextVar("awaiting_removal", default=None)


@contextmanager
def deferred_removal() -> Iterator[None]:
    """Keep the checkpoints of the fits in this block until it, too, ends without an error."""
    paths: list[Path] = []
    token = _awaiting_removal.set(paths)
    try:
        yield
    finally:
        _awaiting_removal.reset(token)
    _remove(paths)


def _remove(paths: list[Path]) -> None:
    later = _awaiting_removal.get()
    if later is not None:
        later.extend(paths)
        return
    for path in paths:
        # A process killed while it wrote has left a draft.
        for file in (path, *path.parent.glob(f".{path.name}.*.tmp")):
            file.unlink(missing_ok=True)


class Checkpoints:
    """The checkpoints of one fit: a file for each path, which rank 0 alone reads and writes.

    Collective, and meant for use inside `connect`, which spreads rank 0's errors. `X` is the
    matrix from which `data` was made.
    """

    def __init__(self, directory: str | os.PathLike[str], X: Any, data: Dataset) -> None:
        self.data = data
        self.period = _stated_period()
        self.termination = Termination()
        self._directory = Path(directory).absolute()
        self._paths: list[Path] = []
        if data.comm.rank == 0:
            prepare_folder(self._directory)
        column_comm = data.comm if data.partition == "features" else ONE_RANK
        fingerprint = matrix_fingerprint(X, data.sample_comm, column_comm)
        self._data_key = f"{data.n_samples} {data.n_features} {fingerprint}"
        first = share_start(data.sample_comm, X.shape[0])
        #: This rank's rows among all.
        self.rows = slice(first, first + X.shape[0])

    def __enter__(self) -> Checkpoints:
        self.termination.install()
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        try:
            # Also keeps the files if another rank has failed since the last collective.
            if error is None and self.data.comm.max(np.array([self.termination.requested]))[0]:
                self.termination.requested = True
        finally:
            if not self.termination.requested:
                self.termination.restore()
            # Asked again, since the signal may have come in between.
            if self.termination.requested:
                self.termination.deliver()
        if error is None and self.data.comm.rank == 0:
            _remove(self._paths)

    def solve_path(
        self,
        problem: Problem,
        strengths: Sequence[float],
        settings: Settings,
        start: State | None,
        observer: Observer | None,
        solver: Callable[..., Iterator[Solution]],
    ) -> Iterator[Solution]:
        """Do as `solver`, but replay what was finished and resume the rest."""
        key = problem_key(self._data_key, self.data.sample_comm, problem, strengths, settings)
        path = self._directory / f"dbcd-{key}.npz"
        self._paths.append(path)
        saver = _Saver(self, path, Archive(key, np.array(strengths, dtype=np.float64)))
        saver.load()
        for solution in saver.finished():
            start = solution.state
            yield solution
        remaining = strengths[len(saver.archive.finished) :]
        if len(remaining) == 0:
            return

        def observe(progress: Progress) -> bool:
            saver.on_check(progress)
            return observer is not None and observer(progress)

        solutions = solver(problem, remaining, settings, saver.current() or start, observe)
        while True:
            with self.termination.postponed():
                following = next(solutions, None)
                if following is None:
                    return
                saver.on_solution(following)
            yield following


class _Saver:
    """One path's file, and the clock that says when to write it."""

    def __init__(self, store: Checkpoints, path: Path, archive: Archive) -> None:
        self._store = store
        self._data = store.data
        self._path = path
        self.archive = archive
        self._cut_short = False
        self._wind_clock(0.0)

    def load(self) -> None:
        """Take over what an earlier run saved, if anything."""
        data, content = self._data, b""
        found = False
        if data.comm.rank == 0:
            with suppress(FileNotFoundError):
                content, found = self._path.read_bytes(), True
        if not data.comm.collect(found)[0]:
            return
        content = data.comm.concatenate(np.frombuffer(content, dtype=np.uint8)).tobytes()
        try:
            saved = Archive.parse(content, self.archive.key, data.n_samples, data.n_features)
            same = np.allclose(saved.strengths, self.archive.strengths, rtol=1e-11, atol=0)
        except Exception as error:
            raise ValueError(
                f"The checkpoint {self._path} is damaged or unreadable: {error}. It has been left "
                "as it is; delete it to start this fit afresh."
            ) from error
        if same:
            self.archive = saved

    def finished(self) -> Iterator[Solution]:
        for entry in self.archive.finished:
            solution = unpack_solution(entry, self._data.n_features)
            yield replace(solution, state=self._own_rows(solution.state))

    def current(self) -> State | None:
        if self.archive.current is None:
            return None
        return self._own_rows(unpack_state(self.archive.current, self._data.n_features))

    def on_check(self, progress: Progress) -> None:
        due = time.monotonic() >= self._due
        # Clocks differ, and the signal may have reached only one rank.
        due, ending = self._data.comm.sum(np.array([due, self._store.termination.requested], float))
        if (due or ending) and not self._cut_short:
            started = time.monotonic()
            state = self._all_rows(progress.snapshot())
            # A point that has overflowed must not replace a good one.
            if all(np.isfinite(part).all() for part in state if part is not None):
                self.archive.current = pack_state(state)
            self._write(started)
        if ending:
            self._store.termination.requested = True
            raise Terminated

    def on_solution(self, solution: Solution) -> None:
        # A solution that an observer stopped is no answer to replay, and what follows starts there.
        self._cut_short |= solution.status == "stopped"
        if self._cut_short:
            return
        started, archive = time.monotonic(), self.archive
        if archive.finished:
            # Dual variables only serve as a start, and are as long as the samples.
            archive.finished[-1].pop("dual", None)
        archive.finished.append(
            pack_solution(replace(solution, state=self._all_rows(solution.state)))
        )
        archive.current = None
        if len(archive.finished) == len(archive.strengths):
            self._write(started)

    def _write(self, started: float) -> None:
        if self._data.comm.rank == 0:
            # An equal fit that ends now takes our draft for a dead process's, and removes it.
            for attempts_left in reversed(range(_WRITE_ATTEMPTS)):
                try:
                    self.archive.write(self._path)
                    break
                except FileNotFoundError:
                    if not attempts_left:
                        raise
        # A launcher kills all ranks when one ends, so none may go on before the file is safe.
        self._data.comm.collect(None)
        self._wind_clock(time.monotonic() - started)

    def _wind_clock(self, save_seconds: float) -> None:
        period = self._store.period
        if period is None:
            period = max(_SHORTEST_PERIOD, _WORK_PER_SAVE * save_seconds)
        self._due = time.monotonic() + period

    def _all_rows(self, state: State) -> State:
        if state.dual is None:
            return state
        return state._replace(dual=self._data.sample_comm.concatenate(state.dual))

    def _own_rows(self, state: State) -> State:
        return state if state.dual is None else state._replace(dual=state.dual[self._store.rows])


def _stated_period() -> float | None:
    text = os.environ.get(_PERIOD_VARIABLE)
    if not text:
        return None
    with suppress(ValueError):
        if float(text) >= 0:
            return float(text)
    raise ValueError(f"{_PERIOD_VARIABLE} must be a number of seconds, 0 or more; got {text!r}.")


def prepare_folder(directory: Path) -> None:
    """Find out now, and not after hours of work, whether checkpoints can be written."""
    try:
        make_private_folder(directory)
        tempfile.TemporaryFile(dir=directory).close()
    except OSError as error:
        raise type(error)(
            f"Checkpoints cannot be written to the folder {directory}: {error.strerror}."
        ) from error
