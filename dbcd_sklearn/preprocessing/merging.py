"""Merge what the ranks have counted, without any rank holding every rank's counts."""

from __future__ import annotations

import pickle
import zlib
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..distributed import Communicator

T = TypeVar("T")


def first_of(comm: Communicator, item: T | None) -> T | None:
    """Give every rank a copy of the item of the first rank that has one."""
    present = comm.collect(item is not None)
    root = present.index(True) if any(present) else 0
    return comm.collect(item if comm.rank == root else None)[root]


def sum_by_key(
    comm: Communicator,
    keys: Sequence[Any],
    counts: NDArray[Any],
    keep: Callable[[NDArray[Any]], NDArray[np.bool_]] | None = None,
) -> tuple[list[Any], NDArray[Any]]:
    """Sum the rows of `counts` over the ranks, matching them by key. The order is arbitrary.

    Each key is summed on one rank, where `keep` picks the sums that all ranks are to get.
    """
    if comm.size > 1:
        owners = np.fromiter(map(_hash, keys), np.int64, len(keys)) % comm.size
        shares = [np.flatnonzero(owners == rank) for rank in range(comm.size)]
        sent = [
            pickle.dumps(([keys[i] for i in share.tolist()], counts[share])) for share in shares
        ]
        parts = comm.all_to_all([np.frombuffer(part, np.uint8) for part in sent])
        keys, counts = _concatenate([pickle.loads(part.data) for part in parts])
    places: dict[Any, int] = {}
    rows = np.fromiter((places.setdefault(key, len(places)) for key in keys), np.intp, len(keys))
    sums = np.zeros((len(places), *counts.shape[1:]), counts.dtype)
    np.add.at(sums, rows, counts)
    kept = np.ones(len(sums), bool) if keep is None else keep(sums)
    mine = [key for key, wanted in zip(places, kept.tolist(), strict=True) if wanted]
    return _concatenate(comm.collect((mine, sums[kept])))


def _concatenate(parts: list[tuple[list[Any], NDArray[Any]]]) -> tuple[list[Any], NDArray[Any]]:
    return [key for keys, _ in parts for key in keys], np.concatenate([rows for _, rows in parts])


def _hash(key: Any) -> int:
    """Equal in all processes for equal keys, which Python's own hash of a string is not."""
    if isinstance(key, str):
        return zlib.crc32(key.encode(errors="replace"))
    if isinstance(key, int | float | np.number | np.bool_) and key == key:
        return hash(key)
    return 0
