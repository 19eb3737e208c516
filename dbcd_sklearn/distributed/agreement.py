"""Checks that the ranks were given the same arguments, and data that fits together."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from .backend import MPIBackend, as_backend
from .communicator import Communicator

_HASHED_AT_ONCE = 1 << 17
#: Rows or entries in a sample of the data.
_SAMPLED = 64


def require_same(comm: Communicator, arguments: dict[str, Any]) -> None:
    """Raise a ValueError on all ranks, naming the first argument that differs between them."""
    if comm.size == 1:
        return
    everyone = comm.collect(_describe_all(arguments))
    for name in dict.fromkeys(name for described in everyone for name in described):
        _require_equal(
            [described.get(name, "nothing") for described in everyone],
            f"All ranks must pass the same {name}",
        )


def partition_of(backend: object, comm: Communicator) -> str:
    """Give the partition that the user stated, which may be "auto". One rank has everything."""
    return "replicated" if comm.size == 1 else as_backend(backend).partition


def infer_partition(comm: Communicator, X: Any, y: Any, rows_are_split: bool) -> str:
    """Say what "auto" means for this data: "samples" or "replicated".

    X is read only if nothing cheaper settles the matter, and then as plain bytes, so its indices
    need not be valid. If the caller knows that `rows_are_split`, equal targets are chance.
    """
    shapes, target_shapes = zip(*comm.collect((X.shape, y.shape)), strict=True)
    as_long = len(set(target_shapes)) == 1
    same_X = as_long and len(set(shapes)) == 1 and same_data(comm, X)
    if same_X and same_everywhere(comm, y):
        return "replicated"
    if same_X:
        raise ValueError(
            "The ranks passed the same X but a different y, which is ambiguous. If each holds "
            "all the data, make y equal to the last bit, as by a broadcast. Use "
            "MPIBackend(partition='samples') if each holds its own rows."
        )
    if as_long and not rows_are_split and (same_everywhere(comm, y) or _nearly_same(comm, y)):
        raise ValueError(
            "The ranks passed the same y, but for any rounding, and a different X, which is "
            "ambiguous. Use MPIBackend(partition='features') if each holds its own columns, "
            "or MPIBackend(partition='samples') if each holds its own rows."
        )
    return "samples"


def check_partition(partition: str, comm: Communicator, X: Any, y: Any) -> None:
    """Check that the ranks hold what the partition says."""
    shapes, target_shapes = zip(*comm.collect((X.shape, y.shape)), strict=True)
    rule = f"With partition='{partition}', all ranks must pass the same"
    if partition != "features":
        _require_equal([shape[1] for shape in shapes], f"{rule} number of features")
    if partition == "samples":
        _require_equal([shape[1:] for shape in target_shapes], f"{rule} shape of each row of y")
        return
    _require_equal([shape[0] for shape in shapes], f"{rule} number of samples")
    _require_equal(comm.collect(describe(y)), f"{rule} y")
    if partition == "replicated":
        _require_equal(comm.collect(describe(X)), f"{rule} X, stored in the same way")


def same_everywhere(comm: Communicator, value: Any) -> bool:
    """Tell whether all ranks hold this same value."""
    return len(set(comm.collect(describe(value)))) == 1


def same_data(comm: Communicator, data: Any) -> bool:
    """Like `same_everywhere`, but a sample tells most shares apart without a pass over them."""
    parts: list[Any] = getattr(data, "stored_arrays", [data])
    if sp.issparse(data):
        parts = [getattr(data, name, None) for name in ("data", "indices")]
    samples = [
        getattr(part, "iloc", part)[:: len(part) // _SAMPLED + 1]
        for part in parts
        if isinstance(part, list) or len(getattr(part, "shape", ())) > 0
    ]
    return same_everywhere(comm, samples) and same_everywhere(comm, data)


def _nearly_same(comm: Communicator, y: Any) -> bool:
    """Tell whether the ranks' y, of one shape, differ at most in their type or by rounding."""
    numeric = y.dtype.kind in "fiub" and y.size > 0
    if not all(comm.collect(numeric)):
        return same_everywhere(comm, y.tolist())
    # Sums over runs of entries stand in for y. Uneven factors make the order in a run count.
    values, run = y.astype(np.float64).ravel(), y.size // _SAMPLED + 1
    with np.errstate(all="ignore"):
        rounding = 1e-6 * values.std() + 1e-15 * np.abs(values).max()
        values *= 2 + np.cos(np.arange(y.size))
        sums = np.add.reduceat(values, np.arange(0, y.size, run))
        everyone, roundings = zip(*comm.collect((sums, rounding)), strict=True)
        return bool(np.ptp(everyone, axis=0).max() <= 3 * min(roundings) * run**0.5)


def _require_equal(values: Sequence[Any], rule: str) -> None:
    for rank, value in enumerate(values):
        if value != values[0]:
            raise ValueError(f"{rule}, but rank 0 has {values[0]} and rank {rank} has {value}.")


def _describe_all(arguments: Mapping[str, Any]) -> dict[str, str]:
    """Describe each argument, and a backend's options under the names that a search uses."""
    described: dict[str, str] = {}
    for name, value in arguments.items():
        if isinstance(value, MPIBackend):
            options = value.get_params(deep=False)
            del options["comm"]
            described |= {f"{name}__{key}": describe(option) for key, option in options.items()}
        else:
            described[name] = describe(value)
    return described


def describe(value: Any) -> str:
    """Put a value into a short text that is equal in two processes if the values are."""
    if isinstance(value, np.generic):
        return repr(value.item())
    if sp.issparse(value):
        if value.format not in ("csr", "csc"):
            value = value.tocsr()
        checksum = _checksum(value.data, value.indices, value.indptr)
        return f"a {value.format} matrix of shape {value.shape} with checksum {checksum}"
    if hasattr(value, "stored_arrays"):
        return f"a matrix of shape {value.shape} with checksum {_checksum(*value.stored_arrays)}"
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        return f"an array of shape {array.shape} with checksum {_checksum(array)}"
    if isinstance(value, np.random.RandomState):
        return f"a RandomState with checksum {_text_checksum(describe(value.get_state()))}"
    if isinstance(value, Mapping):
        items = sorted(f"{describe(key)}: {describe(item)}" for key, item in value.items())
        return _shortened("{" + ", ".join(items) + "}")
    if isinstance(value, list | tuple):
        return _shortened("[" + ", ".join(map(describe, value)) + "]")
    return _shortened(re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value)))


def _shortened(text: str) -> str:
    return text if len(text) <= 200 else f"{text[:100]}... with checksum {_text_checksum(text)}"


def _text_checksum(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _checksum(*arrays: Any) -> str:
    """Hash arrays in row-major order, whatever their strides, a small piece at a time."""
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(array.dtype.str.encode())
        rows = np.atleast_1d(array)
        step = max(_HASHED_AT_ONCE * len(rows) // max(rows.size, 1), 8)
        for start in range(0, len(rows), step):
            piece = rows[start : start + step]
            digest.update(
                repr(piece.tolist()).encode() if piece.dtype.hasobject else piece.tobytes()
            )
    return digest.hexdigest()[:16]
