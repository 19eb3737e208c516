"""Joins the ranks, lets one of them speak, and turns errors into exit codes."""

from __future__ import annotations

import io
import os
import signal
import sys
import time
import warnings
from collections.abc import Sequence
from contextlib import ExitStack, redirect_stderr, redirect_stdout

from ..distributed import connect, launched
from .fit import fit
from .options import UsageError, parse
from .predict import predict

FAILED = 1
MISUSED = 2
#: If rank 0 cannot load MPI either, it has said so and ended the job within this time.
_GRACE_SECONDS = 10.0


class _Stranded(Exception):
    """This rank cannot load MPI."""


def run(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    rank, n_ranks = launched()
    stderr = sys.stderr
    with ExitStack() as stack:
        if rank:
            stack.enter_context(redirect_stdout(io.StringIO()))
            stack.enter_context(redirect_stderr(io.StringIO()))
        stack.enter_context(warnings.catch_warnings())
        warnings.showwarning = lambda message, *_: _say("warning", str(message))
        try:
            return _dispatch(arguments, "mpi" if n_ranks > 1 else None)
        except UsageError as error:
            _say("error", str(error))
            return MISUSED
        except _Stranded as error:
            with redirect_stderr(stderr):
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


def _dispatch(arguments: Sequence[str] | None, backend: str | None) -> int:
    misuse = None
    try:
        options = parse(arguments)
    except SystemExit:  # After --help or --version, which need no MPI.
        return 0
    except UsageError as error:
        misuse = error
    with ExitStack() as stack:
        try:
            comm = stack.enter_context(connect(backend))
        except ImportError as error:
            raise _Stranded(error) from error
        # Inside the block, so that a rank with bad arguments does not leave others waiting.
        if misuse is not None:
            raise misuse
        if options.verbose is None:
            options.verbose = sys.stderr.isatty()
        return fit(options, comm) if options.command == "fit" else predict(options, comm)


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
