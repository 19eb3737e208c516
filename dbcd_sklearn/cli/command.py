"""Joins the ranks, lets one of them speak, and turns errors into exit codes."""

from __future__ import annotations

import io
import os
import signal
import subprocess
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout

from ..distributed import ONE_RANK, Communicator, connect, launched
from .evaluate import evaluate
from .export import export
from .fit import fit
from .options import mpi_choice, parse
from .predict import predict
from .show import show
from .usage import UsageError

FAILED = 1
MISUSED = 2
#: If rank 0 cannot load MPI either, it has said so and ended the job within this time.
_GRACE_SECONDS = 10.0
#: Ranks that have not met by then may never do so, because only this one runs the command.
_PATIENCE_SECONDS = 20.0
_ALONE = "If this process is to work alone, give --mpi no."
_WATCH = """
import select, sys
if not select.select([0], [], [], float(sys.argv[1]))[0]:
    print(sys.argv[2], file=sys.stderr)
"""


class _Stranded(Exception):
    """This rank cannot load MPI."""


class _Voice(ExitStack):
    """Hides what any rank but 0 prints."""

    def __init__(self) -> None:
        super().__init__()
        self.rank = 0

    def assume(self, rank: int) -> None:
        self.close()
        self.rank = rank
        if rank:
            self.enter_context(redirect_stdout(io.StringIO()))
            self.enter_context(redirect_stderr(io.StringIO()))


def run(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    choice = mpi_choice(arguments)
    rank, n_ranks = (0, 1) if choice == "no" else launched()
    with _Voice() as voice, warnings.catch_warnings():
        voice.assume(rank)
        warnings.showwarning = lambda message, *_: _say("warning", str(message))
        try:
            return _dispatch(arguments, choice == "yes" or n_ranks != 1, voice)
        except UsageError as error:
            _say("error", str(error))
            return MISUSED
        except _Stranded as error:
            voice.assume(0)
            _end_job(rank, str(error))
            return FAILED
        except KeyboardInterrupt:
            _say("error", "interrupted")
            return 128 + signal.SIGINT
        except BrokenPipeError:
            # The reader has left, as `head` does. Python must not try to flush to it again.
            os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
            return 128 + signal.SIGPIPE
        except Exception as error:
            if sys.flags.dev_mode:
                raise
            _say("error", _describe(error))
            return FAILED


def _dispatch(arguments: Sequence[str] | None, together: bool, voice: _Voice) -> int:
    misuse = None
    try:
        options = parse(arguments)
    except SystemExit:  # After --help or --version, which need no MPI.
        return 0
    except UsageError as error:
        misuse = error
    else:
        if options.command == "show":
            return show(options)
    with ExitStack() as stack:
        comm = _join(stack, voice) if together else ONE_RANK
        # Inside the block, so that a rank with bad arguments does not leave others waiting.
        if misuse is not None:
            raise misuse
        if options.command == "export":
            return export(options, comm)
        if options.verbose is None:
            options.verbose = sys.stderr.isatty()
        command = {"fit": fit, "predict": predict, "evaluate": evaluate}[options.command]
        return command(options, comm)


def _join(stack: ExitStack, voice: _Voice) -> Communicator:
    """Meet the other ranks. Whatever goes wrong, say how to do without them."""
    note = f"dbcd: note: still waiting for the other ranks to start. {_ALONE}"
    try:
        with _saying_if_slow(note, _PATIENCE_SECONDS * (2 if voice.rank else 1)):
            comm = stack.enter_context(connect("mpi"))
    except ImportError as error:
        raise _Stranded(f"{str(error).rstrip('.')}. {_ALONE}") from error
    except RuntimeError as error:
        # MPI does not know of the other ranks, so none of them can speak for this one.
        voice.assume(0)
        raise RuntimeError(f"{error} {_ALONE}") from error
    # Not every launcher tells a process its rank.
    voice.assume(comm.rank)
    return comm


@contextmanager
def _saying_if_slow(note: str, seconds: float) -> Iterator[None]:
    """Print a note if the block takes too long. Starting MPI holds the GIL, so no thread can."""
    watcher = [sys.executable, "-I", "-S", "-c", _WATCH, str(seconds), note]
    with subprocess.Popen(watcher, stdin=subprocess.PIPE, start_new_session=True):
        yield


def _end_job(rank: int, cause: str) -> None:
    """Fail without a way to tell the other ranks, which may be waiting for this one."""
    if rank:
        time.sleep(_GRACE_SECONDS)
    _say("error", f"On rank {rank}: {cause}" if rank else cause)
    # MPICH's launcher overlooks a rank that exits before it has started MPI, but not a killed one.
    if "PMI_FD" in os.environ:
        signal.raise_signal(signal.SIGTERM)


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename is not None:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, MemoryError):
        return f"out of memory. {error}"
    if isinstance(error, ValueError | OSError | RuntimeError | ImportError):
        return str(error)
    return f"{type(error).__name__}: {error}"


def _say(kind: str, message: str) -> None:
    print(f"dbcd: {kind}: {' '.join(message.split())}", file=sys.stderr, flush=True)
