"""Check a saved matrix and map it, read-only."""

from __future__ import annotations

import errno
import json
import os
import re
import zlib
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from ..distributed import ONE_RANK, Communicator, MPIBackend, connect, require_same
from ..kernels.storage.blocks import Array, Codes, csr_view
from .block_matrix import BlockMatrix
from .building import MOST_COLUMNS
from .conversion import check_matrix
from .layout import ALIGNMENT, CHECKED_BYTES, DATA_NAME, FORMAT, MANIFEST, VERSION

_VALUES = ("float64", "float32", "int8", "uint8")
_INDICES = ("int32", "int64")
_CODES = ("int8", "uint8", "int16", "uint16", "int32", "uint32")
_NUMBERS = (*_VALUES, *_CODES, "int64", "uint64", "float16", "bool")


def load(folder: str | os.PathLike[str], backend: str | MPIBackend | None = None) -> BlockMatrix:
    """Map a matrix that `save` wrote. It stays on disk, and may be larger than memory.

    The file is read once, to compare its checksums. It must not be written to while it is in use,
    though `save` may replace it.

    Parameters
    ----------
    folder : str or path
        The folder that was given to `save`.
    backend : "mpi" or MPIBackend, default=None
        With a backend all ranks call this, and each gets its own rows. Rank `r` of `k` gets those
        from ``n * r // k`` up to ``n * (r + 1) // k``, so it can take the same rows of y.

    Returns
    -------
    X : compact matrix of shape (n_samples, n_features)
        It has `shape`, ``X[rows]``, ``X @ w`` and ``tocsr()``.

    Raises
    ------
    FileNotFoundError
        If the folder holds no matrix.
    ValueError
        If a file is cut or damaged, or of a later version of the format.
    """
    with connect(backend) as comm:
        return read_folder(folder, comm).X


class Folder(NamedTuple):
    """This rank's rows of a saved matrix and of its vectors, and the writer's notes."""

    X: BlockMatrix
    vectors: dict[str, Array]
    notes: Any


def read_folder(folder: str | os.PathLike[str], comm: Communicator = ONE_RANK) -> Folder:
    """Do the work of `load`. The ranks of `comm` share the rows, and the checking."""
    path = Path(folder, MANIFEST)
    try:
        with ExitStack() as stack:
            whole = _describe(*_open_current(path, comm, stack), comm)
    except (KeyError, TypeError, AttributeError, _ManifestError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is damaged: {cause}.") from None
    n_rows = whole.X.shape[0]
    rows = slice(n_rows * comm.rank // comm.size, n_rows * (comm.rank + 1) // comm.size)
    try:
        X = whole.X if comm.size == 1 else whole.X[rows]
        check_matrix(X)
    except ValueError as error:
        raise ValueError(f"The matrix in {path.parent} is damaged. {error}") from None
    return Folder(X, {name: vector[rows] for name, vector in whole.vectors.items()}, whole.notes)


class _ManifestError(Exception):
    """The manifest contradicts itself or the format."""


def _require(holds: bool, fault: str) -> None:
    if not holds:
        raise _ManifestError(fault)


def _open_current(
    path: Path, comm: Communicator, stack: ExitStack
) -> tuple[dict[str, Any], BinaryIO]:
    """Return the manifest and its open data file, of the same save on all ranks.

    A save may come between the reading of the one and the opening of the other, or between two
    ranks. So a mismatch is a fault only if a second look finds the same.
    """
    before = None
    while True:
        manifest, file = _read_manifest(path), None
        name, contents = manifest["file"]["name"], [manifest["shape"], manifest["file"]["crc32"]]
        _require(bool(re.fullmatch(DATA_NAME, name)), "it names no data file")
        with suppress(FileNotFoundError):
            file = stack.enter_context(path.with_name(name).open("rb"))
        seen = comm.collect((name, file is not None, json.dumps(contents)))
        if seen == before or all(found and own == seen[0][2] for _, found, own in seen):
            break
        before = seen
        stack.close()
    require_same(comm, {"the saved matrix": contents})
    if file is None:
        raise ValueError(f"The matrix in {path.parent} is damaged: its file {name} is missing.")
    return manifest, file


def _read_manifest(path: Path) -> dict[str, Any]:
    try:
        manifest = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        message = f"No saved matrix, since there is no {MANIFEST} in this folder"
        raise FileNotFoundError(errno.ENOENT, message, os.fspath(path.parent)) from None
    except ValueError as error:
        raise ValueError(f"{path} is cut or damaged: {error}.") from None
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise ValueError(f"{path} is damaged, or does not describe a matrix of dbcd_sklearn.")
    if manifest.get("version") != VERSION:
        raise ValueError(
            f"{path} has version {manifest.get('version')} of the format, and this release of "
            f"dbcd_sklearn reads version {VERSION}. Upgrade it, or save the matrix again."
        )
    return manifest


def _count(value: Any) -> int:
    _require(type(value) is int and value >= 0, f"{value!r} stands where a count belongs")
    return int(value)


def _describe(manifest: dict[str, Any], file: BinaryIO, comm: Communicator) -> Folder:
    """All rows, as views of the checked data file."""
    _require(len(manifest["shape"]) == 2, "its shape is not two numbers")
    n_rows, n_columns = map(_count, manifest["shape"])
    data = _map_data(manifest["file"], file, comm)
    blocks = [_block(entry, data, n_rows) for entry in manifest["blocks"]]
    widths = [block.shape[1] for block in blocks]
    _require(bool(widths) and sum(widths) == n_columns <= MOST_COLUMNS, "its blocks miss its shape")
    vectors = {
        name: _array(entry, data, _NUMBERS, n_rows) for name, entry in manifest["vectors"].items()
    }
    return Folder(BlockMatrix(blocks), vectors, manifest["notes"])


def _map_data(stored: dict[str, Any], file: BinaryIO, comm: Communicator) -> Array:
    expected, checksums = _count(stored["bytes"]), stored["crc32"]
    _require(expected > 0 and len(checksums) == -(-expected // CHECKED_BYTES), "checksums are lost")
    size = os.fstat(file.fileno()).st_size
    if size != expected:
        fault = "cut" if size < expected else "damaged"
        raise ValueError(
            f"{file.name} is {fault}: it has {size} bytes, and should have {expected}."
        )
    first, last = (len(checksums) * rank // comm.size for rank in (comm.rank, comm.rank + 1))
    for run in range(first, last):
        _check_run(file, run * CHECKED_BYTES, checksums[run])
    # A plain array is pickled and indexed as any other, and still knows its map.
    return np.asarray(np.memmap(file, np.uint8, "r", shape=(size,)))


def _check_run(file: BinaryIO, start: int, checksum: int) -> None:
    file.seek(start)
    run = file.read(CHECKED_BYTES)
    if zlib.crc32(run) != checksum:
        raise ValueError(
            f"{file.name} is damaged: bytes {start} to {start + len(run)} do not match their "
            "checksum."
        )


def _array(entry: Any, data: Array, types: tuple[str, ...], expected: int | None = None) -> Array:
    _require(entry["dtype"] in types, f"{entry['dtype']!r} is not a type for its array")
    dtype = np.dtype(entry["dtype"]).newbyteorder("<")
    offset, count = _count(entry["offset"]), _count(entry["count"])
    end = offset + count * dtype.itemsize
    _require(offset % ALIGNMENT == 0 and end <= len(data), "an array lies outside the data file")
    _require(expected in (None, count), "an array's length does not fit the shape")
    return data[offset:end].view(dtype).astype(entry["dtype"], copy=False)


def _block(entry: dict[str, Any], data: Array, n_rows: int) -> Any:
    kind, width = entry["kind"], _count(entry["n_columns"])
    _require(width <= MOST_COLUMNS, "a block is too wide")
    if kind == "one_hot":
        return Codes(_array(entry["codes"], data, _CODES, n_rows)[:, None], (width,))
    if kind == "dense":
        _require(entry["order"] in ("C", "F"), "a block's order is neither C nor F")
        values = _array(entry["values"], data, _VALUES, n_rows * width)
        return values.reshape((n_rows, width), order=entry["order"])
    _require(kind == "sparse", f"{kind!r} is no kind of block")
    values = _array(entry["values"], data, _VALUES)
    indices = _array(entry["indices"], data, _INDICES, len(values))
    return csr_view(values, indices, _array(entry["pointers"], data, _INDICES, n_rows + 1), width)
