"""The `paths` argument of the readers."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import Any, TypeAlias

from .text import STDIN

Paths: TypeAlias = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]


def check_paths(paths: Any) -> list[str]:
    """Turn one path or several into a list of strings."""
    one = (
        isinstance(paths, str | bytes) or hasattr(paths, "read") or not isinstance(paths, Iterable)
    )
    given = [paths] if one else list(paths)
    if not given:
        raise ValueError("paths is empty: there is no file to read.")
    names = []
    for path in given:
        if not isinstance(path, str | bytes | os.PathLike):
            raise TypeError(f"paths must be a path or a list of paths, not {type(path).__name__}.")
        name = os.fsdecode(path)
        # pathlib shortens "./-", the usual way to name such a file, to "-".
        names.append(f"./{name}" if name == STDIN and isinstance(path, os.PathLike) else name)
    if names.count(STDIN) > 1:
        raise ValueError(f"Standard input can be read only once, but {STDIN!r} is given twice.")
    return names
