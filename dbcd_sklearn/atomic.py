"""Write a file so that a reader, or a crash, sees the old contents or the new, never a part."""

from __future__ import annotations

import os
import re
import secrets
import shutil
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO

_STANDARD_STREAMS = {"/dev/stdout": 1, "/dev/stderr": 2}


def is_stream(path: str | os.PathLike[str]) -> bool:
    """Tell whether `path` is a device, a pipe or an open descriptor, which cannot be replaced."""
    if _descriptor(path) is not None:
        return True
    # One look only: a file that is removed between two would pass for a stream.
    try:
        return not stat.S_ISREG(os.stat(path).st_mode)
    except (OSError, ValueError):
        return False


@contextmanager
def atomic_write(path: str | os.PathLike[str], mode: int = 0o666) -> Iterator[BinaryIO]:
    """Yield a binary file that takes the place of `path` if the block ends without an error.

    The data goes to ``.<name>.<random>.tmp`` in the same directory, which only a process killed
    outright leaves behind. A stream is written in place. `mode` is that of a new file.
    """
    if is_stream(path):
        descriptor = _descriptor(path)
        # Opening a descriptor by its name would empty the file behind it, such as a job's log.
        with open(path if descriptor is None else os.dup(descriptor), "wb") as file:
            yield file
        return

    target = Path(os.path.realpath(path))
    # The name is cut so that the longest legal target still has a legal draft.
    draft = target.with_name(f".{target.name[:50]}.{secrets.token_hex(6)}.tmp")
    try:
        with open(draft, "xb", opener=partial(os.open, mode=mode)) as file:
            if target.exists():
                with suppress(OSError):  # Some shared file systems have no modes.
                    shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except BaseException as error:
        with suppress(OSError):
            draft.unlink()
        if isinstance(error, OSError) and error.errno and error.filename in (None, str(draft)):
            raise OSError(error.errno, error.strerror, os.fspath(path)) from None
        raise
    sync_directory(target.parent)


def make_private_folder(folder: Path) -> None:
    """Make a folder, and any missing above it, that only their owner can enter."""
    for each in [*reversed([above for above in folder.parents if not above.exists()]), folder]:
        each.mkdir(0o700, exist_ok=True)


def _descriptor(path: str | os.PathLike[str]) -> int | None:
    name = os.path.abspath(path)
    numbered = re.fullmatch(r"/(?:dev|proc/self)/fd/([0-9]{1,9})", name)
    return int(numbered[1]) if numbered else _STANDARD_STREAMS.get(name)


def sync_directory(directory: Path) -> None:
    """Make the rename survive a power cut, on file systems that allow it."""
    with suppress(OSError):
        descriptor = os.open(directory, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
