"""The `dbcd` command. Private."""

from __future__ import annotations

import os
import signal
from collections.abc import Sequence

#: Arrow's own allocator reserves a gigabyte, which counts against `ulimit -d`, and keeps pages that
#: the solver needs after the files are read. Arrow reads this variable when it is first imported.
ARROW_ALLOCATOR = "ARROW_DEFAULT_MEMORY_POOL", "system"


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code, which is the same on all ranks."""
    os.environ.setdefault(*ARROW_ALLOCATOR)
    try:
        # Loading scikit-learn takes long enough for a Ctrl-C to land in it.
        from .command import run
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    return run(arguments)
