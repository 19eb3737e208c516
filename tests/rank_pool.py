"""A standing set of MPI ranks that runs test functions, since starting ranks takes seconds.

The tests' process writes each call to a file. Ranks run this module, and write back how it went.
"""

import contextlib
import importlib
import inspect
import os
import pickle
import sys
import time
import traceback
import warnings
from pathlib import Path

N_RANKS = 6
TIMEOUT = 120
#: After one rank has failed a test, the others may be waiting for it.
GRACE = 3


class RankPool:
    """Starts the ranks when they are first needed, and again after a test has left them stuck."""

    def __init__(self, folders, started):
        self._folders, self._started = folders, started
        self._stack = contextlib.ExitStack()
        self._process = None

    def run(self, n_ranks, function, arguments):
        """Call `function(world, **arguments)` on the first ranks, and raise if any of them does."""
        if self._process is None:
            self._folder, self._n_calls = self._folders.mktemp("ranks"), 0
            launch = self._started(
                N_RANKS, [__file__, self._folder, os.getpid()], {"OMP_NUM_THREADS": "1"}
            )
            self._process = self._stack.enter_context(launch)
        self._n_calls += 1
        folder = str(Path(inspect.getfile(function)).parent)
        call = n_ranks, folder, function.__module__, function.__name__, arguments
        publish(self._folder / f"{self._n_calls}.call", pickle.dumps(call))

        files = [self._folder / f"{self._n_calls}.{rank}" for rank in range(n_ranks)]
        deadline = time.monotonic() + TIMEOUT
        while True:
            outcomes = {rank: file.read_text() for rank, file in enumerate(files) if file.exists()}
            failures = [f"rank {rank}: {text}" for rank, text in outcomes.items() if text]
            if len(outcomes) == n_ranks and not failures:
                return
            if failures:
                deadline = min(deadline, time.monotonic() + GRACE)
            if len(outcomes) == n_ranks:
                raise AssertionError(failures[0])
            if time.monotonic() > deadline or self._process.poll() is not None:
                self.close()
                logs = [log.read_text() for log in sorted(self._folder.glob("*.log"))]
                summary = f"Only ranks {sorted(outcomes)} of {n_ranks} returned."
                raise AssertionError("\n".join([summary, *failures[:1], *logs]))
            time.sleep(0.005)

    def close(self):
        self._stack.close()
        self._process = None


def publish(path, content):
    draft = path.with_name(f"{path.name}.draft")
    draft.write_bytes(content)
    draft.rename(path)


def serve(folder, tests_pid):
    import faulthandler
    import signal

    from mpi4py import MPI

    rank = MPI.COMM_WORLD.rank
    # Nobody reads the launcher's pipes while tests run, so they must not fill.
    log = os.open(folder / f"{rank}.log", os.O_WRONLY | os.O_CREAT)
    os.dup2(log, 1)
    os.dup2(log, 2)
    faulthandler.enable()
    faulthandler.register(signal.SIGTERM, chain=True)
    worlds = {n: MPI.COMM_WORLD.Split(rank < n) for n in range(1, N_RANKS + 1)}
    importlib.import_module("sklearn.linear_model")
    warnings.simplefilter("error")

    for number in range(1, sys.maxsize):
        call = folder / f"{number}.call"
        while not call.exists():
            os.kill(tests_pid, 0)  # Raises if the tests were killed, so no rank is left behind.
            time.sleep(0.01)
        n_ranks, home, module, name, arguments = pickle.loads(call.read_bytes())
        if home not in sys.path:
            sys.path.append(home)
        if rank < n_ranks:
            outcome = ""
            try:
                getattr(importlib.import_module(module), name)(worlds[n_ranks], **arguments)
            except BaseException:
                outcome = traceback.format_exc()
            publish(folder / f"{number}.{rank}", outcome.encode())


if __name__ == "__main__":
    serve(Path(sys.argv[1]), int(sys.argv[2]))
