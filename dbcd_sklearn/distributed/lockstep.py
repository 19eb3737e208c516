"""Keeps ranks in step, so that they fail together and never wait for one that has left.

Every collective starts with a roll call: one small sum of the same length whatever follows. A rank
that has failed answers the next roll call with a flag, so it need not know what the others were
about to do. What follows a roll call must not raise.
"""

from __future__ import annotations

import contextlib
import pickle
import sys
import traceback
import zlib
from types import FrameType, TracebackType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .wire import Wire, wait

#: How many numbers can ride on a roll call, which then is the whole of a short sum.
RIDERS = 124
#: They follow a flag of failure, the code of the collective, its square, and the bytes sent.
_HEAD = 4


class _Report(NamedTuple):
    """An exception, in a form that any rank can read."""

    #: Its class and base classes, each pickled alone because some may not load elsewhere.
    classes: tuple[bytes, ...]
    name: str
    message: str

    @classmethod
    def of(cls, error: BaseException) -> _Report:
        classes = []
        for base in type(error).__mro__:
            if issubclass(base, BaseException) and base not in (Exception, BaseException):
                with contextlib.suppress(Exception):
                    classes.append(pickle.dumps(base))
        return cls(tuple(classes), type(error).__name__, str(error))

    def rebuild(self, rank: int) -> BaseException:
        """Make the nearest kind of exception that will carry a message."""
        place = f"On rank {rank}: "
        for pickled in self.classes:
            with contextlib.suppress(Exception):
                error: BaseException = pickle.loads(pickled)(place + (self.message or self.name))
                if place in str(error):
                    return error
        return RuntimeError(f"{place}{self.name}: {self.message}")


class Lockstep:
    """`with lockstep(what):` calls the roll, and then guards the messages of the block."""

    def __init__(self, wire: Wire) -> None:
        self._wire = wire
        self._answer = np.zeros(_HEAD + RIDERS)
        self._tally = np.zeros(_HEAD + RIDERS)
        self._in_flight = False
        #: What all ranks have raised. No message is sent after it.
        self._failure: BaseException | None = None
        #: This rank's own error, kept until its messages are through.
        self.deferred: BaseException | None = None

    def __call__(self, what: str, riders: NDArray[Any] | None = None) -> Lockstep:
        """Check that all ranks are about to do `what`, and sum `riders` in place."""
        if self._failure is not None:
            raise self._failure
        code = zlib.crc32(what.encode()) & 0xFFFF
        answer, traffic = self._answer, self._wire.traffic
        if riders is not None:
            answer[_HEAD : _HEAD + riders.size] = riders
            traffic.bytes_sent += riders.nbytes
        answer[0], answer[1], answer[2], answer[3] = 0, code, code * code, traffic.bytes_sent
        self._in_flight = True
        failed, codes, squares, n_bytes = self._call_roll()
        traffic.all_bytes_sent = int(n_bytes)
        if failed:
            raise self._share(None)
        # The codes are equal just if they have no variance, which every rank can see.
        if int(codes) ** 2 != int(squares) * self._wire.size:
            raise self._out_of_step(what)
        if riders is not None:
            riders[:] = self._tally[_HEAD : _HEAD + riders.size]
        return self

    def __enter__(self) -> None:
        pass

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        if error is not None:
            self._abort(error)
        self._in_flight = False
        if self.deferred is not None:
            deferred, self.deferred = self.deferred, None
            raise deferred

    def interrupt(self, signum: int, frame: FrameType | None) -> None:
        """Handle Ctrl-C, but never between two messages that belong together."""
        if not self._in_flight:
            raise KeyboardInterrupt
        self.deferred = KeyboardInterrupt()

    def fail(self, error: BaseException) -> BaseException:
        """Tell the other ranks of this one's error, and return what all are to raise."""
        if self._failure is not None:
            return error
        if self._in_flight:
            self._abort(error)
        self._in_flight = True
        self._answer[0] = 1
        self._call_roll()
        return self._share(error)

    def _call_roll(self) -> list[float]:
        wire = self._wire
        wait(wire.comm.Iallreduce(self._answer, self._tally, wire.mpi.SUM), wire.spin)
        counts: list[float] = self._tally[:_HEAD].tolist()
        return counts

    def _share(self, error: BaseException | None) -> BaseException:
        reports = self._wire.comm.allgather(None if error is None else _Report.of(error))
        if error is not None and all(report == reports[0] for report in reports):
            return self._settle(error)
        rank = next(rank for rank, report in enumerate(reports) if report is not None)
        shared: BaseException = reports[rank].rebuild(rank)
        shared.__cause__ = error
        return self._settle(shared)

    def _out_of_step(self, what: str) -> BaseException:
        doing = self._wire.comm.allgather(what)
        other = next(rank for rank, step in enumerate(doing) if step != doing[0])
        return self._settle(
            RuntimeError(
                f"The ranks are out of step: rank 0 is at '{doing[0]}' and rank {other} at "
                f"'{doing[other]}'. All must make the same calls in the same order."
            )
        )

    def _settle(self, failure: BaseException) -> BaseException:
        self._failure, self._in_flight = failure, False
        return failure

    def _abort(self, error: BaseException) -> None:
        """End the job: others are inside a message that this rank cannot finish or take back."""
        # The command silences `sys.stderr` on all ranks but one.
        traceback.print_exception(error, file=sys.__stderr__)
        self._wire.comm.Abort(1)
