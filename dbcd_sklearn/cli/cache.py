"""`dbcd fit --cache`: encoded rows on disk, which are used again while the files are unchanged.

Each rank writes its rows as a saved matrix in a folder of its own, so ranks need no shared disk.
"""

from __future__ import annotations

import hashlib
import json
import os
import re
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ..atomic import is_stream, make_private_folder
from ..datasets.shares import in_turns, require_same_files
from ..datasets.tables.files import File, list_files
from ..datasets.text import STDIN, name_of
from ..distributed import Communicator
from ..matrices.layout import DATA_NAME, MANIFEST
from ..matrices.loading import Folder, read_folder
from ..matrices.saving import saving_batches
from .files import report, warn

#: Raise it when the same files and options would give other rows or notes.
VERSION = 3
_HASHED_BYTES = 2**22

#: Batches of a matrix and its vectors, and what JSON is to keep beside them.
Encoded = tuple[Iterable[tuple[Any, dict[str, Any]]], Any]


def cached(
    options: Namespace, settings: dict[str, Any], encode: Callable[[], Encoded], comm: Communicator
) -> Folder:
    """Map this rank's rows, which `encode` makes unless the cache has them. Collective.

    `settings` holds all that decides the rows, besides the contents of the files.
    """
    folder, (digests, stamps) = _prepare(options), _identify(options.files, comm)
    # As JSON gives it back, with lists for tuples.
    key = json.loads(json.dumps({"version": VERSION, "files": digests, "settings": settings}))
    if (found := _load(folder, key, comm)) is not None:
        report(options, f"The files are unchanged, so their rows come from {options.cache}.")
        for message in found.notes["warnings"]:
            warn(message)
        return found._replace(notes=found.notes["learnt"])

    with _recording_warnings() as said:
        batches, learnt = encode()
    report(options, f"Writing the rows to {options.cache}...")
    make_private_folder(part := _part(folder, comm.rank))
    # Another command may replace the part at any time, so the rows are mapped from the draft.
    mapped: list[Folder] = []
    with saving_batches(part, lambda draft: mapped.append(read_folder(draft))) as writer:
        with suppress(OSError):  # Some shared file systems have no modes.
            part.chmod(0o700)
        for X, vectors in batches:
            writer.append(X, **vectors)
        if any(comm.collect(_identify(options.files, comm) != (digests, stamps))):
            warn("The files changed while they were read, so the cache will not be used again.")
            key = None
        writer.notes = {"key": key, "parts": comm.size, "warnings": said, "learnt": learnt}
    if comm.rank == 0:
        _remove_parts(folder, comm.size)
    return mapped[0]._replace(notes=mapped[0].notes["learnt"])


@contextmanager
def _recording_warnings() -> Iterator[list[str]]:
    """List the warnings that are shown, so that a run that reads no file can repeat them."""
    said: list[str] = []
    show = warnings.showwarning

    def record(message: Any, *details: Any, **more: Any) -> None:
        said.append(str(message))
        show(message, *details, **more)

    with warnings.catch_warnings():
        warnings.showwarning = record
        yield said


def _part(folder: Path, rank: int) -> Path:
    return folder / f"part-{rank}"


def _prepare(options: Namespace) -> Path:
    folder = Path(options.cache)
    for path in options.files:
        if os.path.isdir(path):
            if folder.resolve().is_relative_to(os.path.realpath(path)):
                raise ValueError(f"{folder}: the cache would be among the input files of {path}.")
        elif path == STDIN or is_stream(path):
            raise ValueError(f"{name_of(path)}: --cache needs files that can be read again.")
    try:
        make_private_folder(folder)
    except OSError as error:
        cause = f"this cannot be the folder of the cache ({error.strerror})"
        raise OSError(error.errno, cause, options.cache) from error
    return folder


def _identify(paths: list[str], comm: Communicator) -> tuple[list[Any], list[int]]:
    """Give the digests of the files, which a copy keeps, and when each last changed. Collective.

    The times show an edit that was undone.
    """
    files = list_files(paths)
    require_same_files([file.path for file in files], comm)
    stamps = [os.stat(file.path).st_ctime_ns for file in files]
    return in_turns(_digest, files, comm), stamps


def _digest(file: File) -> list[Any]:
    digest = hashlib.sha256()
    with open(file.path, "rb") as stream:
        while block := stream.read(_HASHED_BYTES):
            digest.update(block)
    return [digest.hexdigest(), file.keys]


def _load(folder: Path, key: Any, comm: Communicator) -> Folder | None:
    """Find the parts that as many ranks wrote, or else share the part that one process wrote."""
    for number, n_parts in dict.fromkeys([(comm.rank, comm.size), (0, 1)]):
        found = fault = None
        try:
            found = read_folder(_part(folder, number))
        except FileNotFoundError:
            pass
        except ValueError as error:
            fault = str(error)
        notes = found.notes if found and isinstance(found.notes, dict) else {}
        fits = (notes.get("key"), notes.get("parts")) == (key, n_parts)
        faults, all_fit = zip(*comm.collect((fault, fits)), strict=True)
        if any(faults):
            warn(f"The cache is written again. {next(filter(None, faults))}")
            return None
        if found and all(all_fit):
            return found if n_parts == comm.size else _share(found, comm)
    return None


def _share(whole: Folder, comm: Communicator) -> Folder:
    n_rows = whole.X.shape[0]
    rows = slice(n_rows * comm.rank // comm.size, n_rows * (comm.rank + 1) // comm.size)
    return Folder(whole.X[rows], {name: v[rows] for name, v in whole.vectors.items()}, whole.notes)


def _remove_parts(folder: Path, first: int) -> None:
    """Free the room of the parts that a run on more ranks left."""
    for part in folder.glob("part-*/"):
        if part.name[5:].isdecimal() and int(part.name[5:]) >= first:
            with suppress(OSError):
                data = [path for path in part.iterdir() if re.fullmatch(DATA_NAME, path.name)]
                for path in [part / MANIFEST, *data] if data else ():
                    path.unlink()
                part.rmdir()
