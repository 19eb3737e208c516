"""The `dbcd` command. Private."""

from __future__ import annotations

import signal
from collections.abc import Sequence


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code, which is the same on all ranks."""
    try:
        # Loading scikit-learn takes long enough for a Ctrl-C to land in it.
        from .command import run
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    return run(arguments)
