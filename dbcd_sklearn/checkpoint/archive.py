"""The checkpoint file: an uncompressed `.npz` of plain arrays, described in docs/checkpoints.md."""

from __future__ import annotations

import io
import math
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..atomic import atomic_write
from ..solver.spec import Array, Record, Solution, State
from ..upgrades import upgraded_checkpoint

VERSION = 2

#: The parts of a point or a solution, by name.
Entry = dict[str, Array]

_SCALARS = ("gap", "threshold", "status", "n_iter", "method", "tau", "beta", "holdout_error")
#: The parts of finished solutions, in the order of the array `shapes`. Add new ones at the end.
_PARTS = ("coef_indices", "coef_values", "intercept", "dual", "history", *_SCALARS)


@dataclass
class Archive:
    """How far one path has come. Dual variables cover all ranks' rows."""

    key: str
    strengths: Array
    #: The solutions at the first strengths.
    finished: list[Entry] = field(default_factory=list)
    #: The point reached at the next one.
    current: Entry | None = None

    def write(self, path: Path) -> None:
        arrays: dict[str, Any] = {
            "version": VERSION,
            "key": self.key,
            "strengths": self.strengths,
            "n_finished": len(self.finished),
        }
        arrays |= _join(self.finished)
        for name, array in (self.current or {}).items():
            arrays[f"{len(self.finished)}/{name}"] = array
        with atomic_write(path, 0o600) as file:
            np.savez(file, **arrays)

    @classmethod
    def parse(cls, content: bytes, key: str, n_samples: int, n_features: int) -> Archive:
        """Read a file's content. Whatever is wrong with it raises some `Exception`."""
        with zipfile.ZipFile(io.BytesIO(content)) as container:
            # First, because NumPy would trust a damaged header's shape.
            broken = container.testzip()
            n_listed = len(container.infolist())
        # The directory has no checksum, and a wrong length in it hides the entries that follow.
        # The zip's last record counts them, in 16 bits.
        if min(n_listed, 0xFFFF) != int.from_bytes(content[-12:-10], "little"):
            raise ValueError("its list of arrays is incomplete")
        if broken is not None:
            raise ValueError(f"{broken} fails its checksum")
        with np.load(io.BytesIO(content), allow_pickle=False) as file:
            arrays = dict(file)
        if arrays["version"] not in range(1, VERSION + 1):
            raise ValueError(
                f"it has version {arrays['version']}, and this release reads up to {VERSION}"
            )
        if arrays["key"] != key:
            raise ValueError("it belongs to another problem")

        strengths, n_finished = arrays["strengths"].astype(np.float64), int(arrays["n_finished"])
        if strengths.ndim != 1 or not 0 <= n_finished <= len(strengths):
            raise ValueError("its solutions do not match its strengths")
        entries: list[Entry] = [{} for _ in range(n_finished + 1)]
        _split(upgraded_checkpoint(arrays), entries[:-1])
        for name, array in arrays.items():
            index, _, part = name.partition("/")
            if part:
                entries[int(index)][part] = array
        archive = cls(key, strengths, entries[:-1], entries[-1] or None)
        for entry in archive.finished:
            _check(unpack_solution(entry, n_features).state, n_samples)
        if archive.current is not None:
            _check(unpack_state(archive.current, n_features), n_samples)
        return archive


def _join(entries: list[Entry]) -> dict[str, Array]:
    """Lay each part of all solutions end to end, since a file of many arrays is slow to write."""
    arrays = {}
    shapes = np.full((len(_PARTS), len(entries), 3), -1)
    for name, table in zip(_PARTS, shapes, strict=True):
        places = [index for index, entry in enumerate(entries) if name in entry]
        if parts := [entries[index][name] for index in places]:
            arrays[name] = np.concatenate(parts, axis=None)
            table[places] = [(part.ndim, *part.shape, 0, 0)[:3] for part in parts]
    return {**arrays, "shapes": shapes}


def _split(arrays: dict[str, Array], entries: list[Entry]) -> None:
    """Undo `_join`, into these entries."""
    for name, table in zip(_PARTS, arrays["shapes"].tolist(), strict=False):
        end = 0
        for entry, (ndim, *shape) in zip(entries, table, strict=True):
            if ndim >= 0:
                start, end = end, end + math.prod(shape[:ndim])
                entry[name] = arrays[name][start:end].reshape(shape[:ndim])


def _check(state: State, n_samples: int) -> None:
    if state.dual is not None and state.dual.shape != (n_samples,):
        raise ValueError("its dual variables do not match the samples")
    if not all(np.isfinite(part).all() for part in state if part is not None):
        raise ValueError("it holds a value that is not finite")


def pack_state(state: State) -> Entry:
    """Keep only the non-zero coefficients: a path has a hundred models, most of them sparse."""
    indices = np.flatnonzero(state.coef)
    entry = {
        "coef_indices": indices,
        "coef_values": state.coef.flat[indices],
        "intercept": np.array(state.intercept),
    }
    return entry if state.dual is None else {**entry, "dual": state.dual.copy()}


def unpack_state(entry: Entry, n_features: int) -> State:
    intercept = entry["intercept"].astype(np.float64)
    coef = np.zeros((*intercept.shape, n_features))
    coef.reshape(-1)[entry["coef_indices"]] = entry["coef_values"]
    dual = entry["dual"].astype(np.float64) if "dual" in entry else None
    return State(coef, intercept if intercept.ndim else float(intercept), dual)


def pack_solution(solution: Solution) -> Entry:
    scalars = {name: getattr(solution, name) for name in _SCALARS}
    return {
        **pack_state(solution.state),
        **{name: np.array(value) for name, value in scalars.items() if value is not None},
        "history": np.array(solution.history, dtype=np.float64).reshape(-1, len(Record._fields)),
    }


def unpack_solution(entry: Entry, n_features: int) -> Solution:
    scalars: dict[str, Any] = {"beta": None}
    scalars |= {name: entry[name].item() for name in _SCALARS if name in entry}
    history = [
        Record(time, objective, gap, passes, int(exchanges), int(n_bytes))
        for time, objective, gap, passes, exchanges, n_bytes in entry["history"].tolist()
    ]
    return Solution(state=unpack_state(entry, n_features), history=history, **scalars)
