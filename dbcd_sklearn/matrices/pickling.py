"""Pickle blocks so that joblib's workers get the same values, and map files where they can.

joblib sends a view of a memory map as the name of its file, which the worker maps once for each
view. It takes the view to be in the map's own order, with no negative step, and the file to be
still there. So it is shown only views of which all that is true, and few of them. Any other pickler
stores the values.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..kernels.storage.blocks import Array, Codes, arrays_of, is_by_rows, mapped_file, sparse_view
from ..kernels.storage.inspection import check_mapping
from .layout import ALIGNMENT

#: Each array may cost a worker an open file, of which macOS allows 256. The rest go as bytes.
_MOST_ARRAYS = 64
#: So many bytes of a map are compared with the file that now has its name.
_COMPARED = 256

#: The number of a piece and, unless the array is that piece, its offset, type, shape and order.
Place = tuple[Any, ...]


def taken_apart(blocks: Sequence[Any]) -> tuple[list[Any], list[Place], list[Any]]:
    """Return the blocks' forms, the places of their arrays, and the pieces that hold those."""
    arrays = [array for block in blocks for array in arrays_of(block)]
    pieces: list[Any] = []
    places: dict[int, Place] = {}
    for whole, numbers in _contiguous_by_map(arrays):
        flat = _bytes_of(whole)
        starts = {k: arrays[k].ctypes.data - flat.ctypes.data for k in numbers}
        first = end = -ALIGNMENT
        # Arrays that follow each other in a file, as those of a saved matrix do, share a piece.
        for k in sorted(numbers, key=starts.__getitem__):
            if starts[k] >= end + ALIGNMENT:
                first = starts[k]
                pieces.append(None)
            end = max(end, starts[k] + arrays[k].nbytes)
            pieces[-1] = flat[first:end]
            places[k] = len(pieces) - 1, starts[k] - first, *_layout(arrays[k])
    for k, array in enumerate(arrays):
        if k not in places:
            places[k] = (len(pieces),)
            pieces.append(array)
    by_size = sorted(range(len(pieces)), key=lambda number: -pieces[number].nbytes)
    for rank, number in enumerate(by_size):
        piece = pieces[number]
        if rank >= _MOST_ARRAYS or not _survives_joblib(piece):
            dtype, shape, order = _layout(piece)
            pieces[number] = piece.tobytes(order), 0, dtype, shape, order
    return [*map(_form, blocks)], [places[k] for k in range(len(arrays))], pieces


def put_together(forms: list[Any], places: list[Place], pieces: list[Any]) -> list[Any]:
    """Undo `taken_apart`."""
    pieces = [_view(*piece) if isinstance(piece, tuple) else piece for piece in pieces]
    arrays = (_view(pieces[k], *place) if place else pieces[k] for k, *place in places)
    blocks: list[Any] = []
    for kind, size in forms:
        values = next(arrays)
        if kind == "dense":
            blocks.append(values)
        elif kind == "codes":
            blocks.append(Codes(values, size))
        else:
            blocks.append(sparse_view(kind, values, next(arrays), next(arrays), size))
    return blocks


def _form(block: Any) -> tuple[str, Any]:
    if isinstance(block, np.ndarray):
        return "dense", None
    return ("codes", block.n_levels) if isinstance(block, Codes) else (block.format, block.shape)


def _layout(array: Array) -> tuple[str, tuple[int, ...], Any]:
    return array.dtype.str, array.shape, "C" if array.ndim < 2 or is_by_rows(array) else "F"


def _view(buffer: Any, offset: int, dtype: str, shape: tuple[int, ...], order: Any) -> Array:
    return np.require(np.ndarray(shape, dtype, buffer, offset, order=order), requirements="A")


def _bytes_of(whole: Array) -> Array:
    return np.asarray(whole).reshape(-1, order="A").view(np.uint8)


def _contiguous_by_map(arrays: Sequence[Array]) -> list[tuple[Array, list[int]]]:
    """Each memory map, with the numbers of the arrays that are one run of its bytes."""
    found: dict[int, tuple[Array, list[int]]] = {}
    for k, array in enumerate(arrays):
        check_mapping(array)
        if (whole := mapped_file(array)) is not None and array.size and array.flags.forc:
            found.setdefault(id(whole), (whole, []))[1].append(k)
    return list(found.values())


def _survives_joblib(array: Array) -> bool:
    """Whether a worker would find these values. Changes to a copy-on-write map are in no file."""
    if (whole := mapped_file(array)) is None:
        return True
    if not array.size or any(step <= 0 or step % array.itemsize for step in array.strides):
        return False
    if whole.mode == "c" or whole.filename is None:
        return False
    try:
        named = np.memmap(whole.filename, np.uint8, "r", whole.offset, whole.nbytes)
    except (OSError, ValueError):
        return False
    # A map does not tell which file it is of. Saved matrices never reuse a name, but others may.
    sample = slice(None, None, whole.nbytes // _COMPARED | 1)
    return np.array_equal(named[sample], _bytes_of(whole)[sample])
