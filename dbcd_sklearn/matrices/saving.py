"""Write a matrix to a folder, whole or not at all: at once, or batch by batch."""

from __future__ import annotations

import errno
import json
import os
import re
import secrets
import shutil
import tempfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..atomic import atomic_write, sync_directory
from ..kernels.storage.blocks import Array
from .building import hstack
from .conversion import check_matrix
from .layout import ALIGNMENT, CHECKED_BYTES, DATA_NAME, FORMAT, HEADER, MANIFEST, VERSION
from .strands import Piece, Strands

#: The values that are converted and written at once.
_WRITTEN = 2**20


def save(X: Any, folder: str | os.PathLike[str]) -> None:
    """Write a matrix to a folder, from which `load` maps it.

    Codes are written in the narrowest type that holds them. A matrix that the folder already holds
    is replaced, and other files there are left alone. If anything fails, the folder stays as it
    was. One process saves a matrix, however many ranks will load it.

    Parameters
    ----------
    X : compact matrix, array, memory map or sparse matrix
        What `hstack` takes as a block. It is read in pieces, so it may be larger than memory.
    folder : str or path
        It is made if it does not exist. Its parent must exist.

    Raises
    ------
    ValueError
        If X is not finite, or has a code or an index out of range.
    OSError
        If the folder cannot be written, as when the disk is full.
    """
    with _drafting(folder) as draft:
        writer = FolderWriter(lambda array: lambda: array)
        writer.append(X)
        with _naming(folder):
            writer.write(draft)


@contextmanager
def saving_batches(
    folder: str | os.PathLike[str], read: Callable[[Path], None] = lambda draft: None
) -> Iterator[FolderWriter]:
    """Yield a writer whose batches become the folder's matrix if the block ends without an error.

    Batches wait in a temporary file beside the result, so the disk must hold them twice. `read` is
    shown the finished draft, which no other process can have replaced.
    """
    with _drafting(folder) as draft, ExitStack() as stack:
        with _naming(folder):
            spool = stack.enter_context(tempfile.TemporaryFile(dir=draft, buffering=0))

        def keep(array: Array) -> Piece:
            start, dtype, shape = spool.seek(0, os.SEEK_END), array.dtype, array.shape
            with _naming(folder):
                for part in _in_parts(array, dtype):
                    _write_all(spool, part)
            return lambda: _read_back(spool, start, dtype, shape)

        writer = FolderWriter(keep)
        yield writer
        with _naming(folder):
            writer.write(draft)
            read(draft)


class FolderWriter:
    """Collects batches of rows. `keep` stores an array, and returns the way to get it back."""

    def __init__(self, keep: Callable[[Array], Piece]) -> None:
        self._strands = Strands(keep)
        #: Anything that JSON holds, which `read_folder` gives back.
        self.notes: Any = None

    def append(self, X: Any, **vectors: Any) -> None:
        """Add rows, and for each name a number for each row, such as the target.

        Every batch has the same blocks and names. A field may gain levels from batch to batch.
        """
        X = hstack([X])
        check_matrix(X)
        self._strands.append(X, {name: np.asarray(values) for name, values in vectors.items()})

    def write(self, draft: Path) -> None:
        name = f"data-{secrets.token_hex(6)}.bin"
        with open(draft / name, "xb", buffering=0) as file:
            data = _DataFile(file)
            contents = self._strands.write(data.add)
            os.fsync(file.fileno())
        stored = {"name": name, "bytes": data.size, "crc32": data.checksums}
        manifest = {"format": FORMAT, "version": VERSION, "file": stored, **contents}
        with atomic_write(draft / MANIFEST) as file:
            file.write(json.dumps(manifest | {"notes": self.notes}, indent=1).encode() + b"\n")


class _DataFile:
    """Arrays one after another, with a checksum for each `CHECKED_BYTES`."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self.size = file, 0
        self.checksums: list[int] = []
        self._write(memoryview(HEADER))

    def add(self, pieces: Iterator[Array], dtype: np.dtype[Any]) -> dict[str, Any]:
        """Write the pieces end to end as one array, and return where it is."""
        self._write(memoryview(bytes(-self.size % ALIGNMENT)))
        dtype, offset = dtype.newbyteorder("<"), self.size
        for piece in pieces:
            for part in _in_parts(piece, dtype):
                self._write(part)
        count = (self.size - offset) // dtype.itemsize
        return {"dtype": dtype.name, "offset": offset, "count": count}

    def _write(self, data: memoryview) -> None:
        _write_all(self._file, data)
        while data:
            if self.size % CHECKED_BYTES == 0:
                self.checksums.append(0)
            part = data[: CHECKED_BYTES - self.size % CHECKED_BYTES]
            self.checksums[-1] = zlib.crc32(part, self.checksums[-1])
            self.size, data = self.size + len(part), data[len(part) :]


def _in_parts(array: Array, dtype: np.dtype[Any]) -> Iterator[memoryview]:
    """The bytes of an array in this type, row after row."""
    step = max(_WRITTEN * len(array) // max(array.size, 1), 1)
    for start in range(0, len(array), step):
        yield np.ascontiguousarray(array[start : start + step], dtype).ravel().view(np.uint8).data


def _write_all(file: BinaryIO, data: memoryview) -> None:
    while data:
        data = data[file.write(data) :]


def _read_back(file: BinaryIO, start: int, dtype: np.dtype[Any], shape: tuple[int, ...]) -> Array:
    file.seek(start)
    return np.fromfile(file, dtype, int(np.prod(shape))).reshape(shape)


@contextmanager
def _naming(folder: str | os.PathLike[str]) -> Iterator[None]:
    """Let an error of the file system name the caller's folder, and not a draft in it."""
    try:
        yield
    except OSError as error:
        if not error.errno:
            raise
        raise OSError(error.errno, error.strerror, os.fspath(folder)) from None


@contextmanager
def _drafting(folder: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield an empty directory, whose files become the folder's if the block ends without an error.

    The directory is ``.matrix.<random>.tmp``, which only a process killed outright leaves behind.
    """
    target = Path(os.path.realpath(folder))
    with _naming(folder):
        exists = target.exists()
        _data_name(target)
        draft = (target if exists else target.parent) / f".matrix.{secrets.token_hex(6)}.tmp"
        draft.mkdir()
    try:
        yield draft
        with _naming(folder):
            if exists or not _become(draft, target):
                _replace_files(draft, target)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _become(draft: Path, target: Path) -> bool:
    """Make the draft the folder, unless another process has filled that meanwhile."""
    try:
        draft.rename(target)
    except OSError as error:
        if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):
            raise
        return False
    sync_directory(target.parent)
    return True


def _replace_files(draft: Path, target: Path) -> None:
    """The manifest goes last, in one step. Those who have mapped the old data keep it."""
    old, new = _data_name(target), _data_name(draft)
    assert new is not None
    # A private matrix stays private. Some shared file systems have no modes.
    for before, after in ((MANIFEST, MANIFEST), (old or MANIFEST, new)):
        with suppress(OSError):
            shutil.copymode(target / before, draft / after)
    (draft / new).rename(target / new)
    try:
        (draft / MANIFEST).replace(target / MANIFEST)
    except OSError:
        (target / new).unlink()
        raise
    sync_directory(target)
    if old is not None:
        with suppress(OSError):
            (target / old).unlink()


def _data_name(folder: Path) -> str | None:
    """The data file that the folder's manifest names. A damaged manifest may name none."""
    try:
        text = (folder / MANIFEST).read_text(errors="replace")
    except FileNotFoundError:
        return None
    try:
        content = json.loads(text)
        is_ours = isinstance(content, Mapping) and content.get("format") == FORMAT
    except ValueError:
        is_ours = FORMAT in text or any(re.fullmatch(DATA_NAME, n) for n in os.listdir(folder))
    if not is_ours:
        raise FileExistsError(f"{folder / MANIFEST} belongs to another program.")
    name = re.search(DATA_NAME, text)
    return name and name[0]
