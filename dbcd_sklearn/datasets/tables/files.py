"""From the paths that the user gave to the files behind them."""

from __future__ import annotations

import os
import shutil
import stat
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from typing import NamedTuple
from urllib.parse import unquote

from ..text import STDIN, name_of, open_binary

#: What Hive and Spark name the folder of rows whose key is missing.
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


class File(NamedTuple):
    """A regular file."""

    path: str
    #: What messages call it.
    name: str
    #: Columns that its folders give it, as in `year=2024/`.
    keys: dict[str, str | None]


def list_files(paths: list[str], stack: ExitStack | None = None) -> list[File]:
    """Open up folders. A pipe is copied to a file that lasts as long as `stack`, if any."""
    files = []
    for path in paths:
        mode = os.stat(0 if path == STDIN else path).st_mode
        if stat.S_ISDIR(mode):
            found = list(_within(path, {}))
            if not found:
                raise ValueError(f"{path}: the folder has no files.")
            files += found
        elif stat.S_ISREG(mode) and path != STDIN:
            files.append(File(path, path, {}))
        elif stack is not None:
            copy = stack.enter_context(tempfile.NamedTemporaryFile())  # noqa: SIM115
            with open_binary(path) as pipe:
                shutil.copyfileobj(pipe, copy)
            copy.flush()
            files.append(File(copy.name, name_of(path), {}))
        else:
            raise ValueError(f"{name_of(path)}: only a regular file can be shared among ranks.")
    return files


def _within(folder: str, keys: dict[str, str | None]) -> Iterator[File]:
    for name in sorted(os.listdir(folder)):
        path = os.path.join(folder, name)
        key, equals, value = name.partition("=")
        # Writers keep their checksums, logs and marks of success under such names.
        if name.startswith((".", "_")) and not (equals and os.path.isdir(path)):
            if name == "_delta_log":
                raise ValueError(
                    f"{folder}: this is a Delta table, whose files include rows that were deleted. "
                    "Export it as Parquet."
                )
        elif os.path.isdir(path):
            own = {unquote(key): None if value == _NO_VALUE else unquote(value)} if equals else {}
            yield from _within(path, keys | own)
        else:
            yield File(path, path, keys)
