"""The texts that stand for a column's categories, for exports, which can only look a text up."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any
from uuid import UUID

import numpy as np
from numpy.typing import NDArray

from ..datasets.tables.numbers import MISSING as NA_WORDS
from .batches import Levels
from .categories import FAILED_CELLS, MISSING, name_of
from .missing import MissingCodes

_MOMENT = re.compile(r"(\d{4}-\d\d-\d\d)(?: (\d\d:\d\d:\d\d)(?:\.(\d+))?)?|(\d\d:\d\d:\d\d)\.(\d+)")
_NUMBER = re.compile(r"-?\d+(\.\d+)?")
_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")


def listed_levels(encoder: Any, j: int, used: NDArray[np.bool_]) -> list[int]:
    """Give the categories of the `j`th column that an export must tell from unknown values.

    `used` marks those of its features that count. If the pool of rare values does, a category that
    does not must still be known, or it would fall into the pool.
    """
    n_known = len(encoder.categories_[j])
    return np.flatnonzero(used[:n_known] | used[n_known:].any()).tolist()


def levels_by_text(encoder: Any, j: int, wanted: list[int], typed: bool) -> dict[str, int]:
    """Map the usual spellings of the `wanted` categories to their places. Their names come last.

    With `typed`, a text may have been made by `str` of a value of any type.
    """
    known, levels = encoder.categories_[j].tolist(), Levels(encoder, j)
    own = {known[level]: level for level in wanted}
    names = [*own, MISSING, *MissingCodes(encoder.missing).names, *FAILED_CELLS, *NA_WORDS]
    spellings = {}
    if typed:
        spellings = {text: name for name in map(name_of, names) for text in _typed_spellings(name)}
    spellings |= {text: name_of(text) for name in names for text in _spellings(name)}
    # The encoder decides, so that a spelling means here what it means there.
    places = levels.of_names([*spellings.values()], typed).tolist()
    found = {text: k for text, k in zip(spellings, places, strict=True) if 0 <= k < len(known)}
    if levels.naming is not None:
        # Such a naming goes by a value's type, which its text does not show.
        forms = ((each, level) for name, level in own.items() for each in (name, name_of(name)))
        found = {text: level for each, level in forms for text in _spellings(each)} | found
    exact = set(known)
    others = {text: k for text, k in found.items() if text not in exact and known[k] in own}
    return others | own


def _typed_spellings(name: str) -> Iterator[str]:
    """The texts of bytes, UUIDs and float32 that have this name, which their text does not show."""
    yield repr(name.encode())
    if _UUID.fullmatch(name):
        yield repr(UUID(name).bytes)
    elif _NUMBER.fullmatch(name) and abs(float(name)) <= np.finfo(np.float32).max:
        single = np.float32(name)
        if float(str(single)) == float(name) != float(single):
            yield repr(float(single))


def _spellings(name: str) -> Iterator[str]:
    """The texts that pandas makes of a value of this name, in the types that it may have."""
    yield name
    if name in ("True", "False"):
        yield from (
            name.lower(),
            name.upper(),
            str(int(name == "True")),
            str(float(name == "True")),
        )
    elif _NUMBER.fullmatch(name):
        bare = name.lstrip("0") or "0"
        yield from (f"{name}.0", repr(float(name)), bare)
        yield from {"0": ("False", "-0.0"), "1": ("True",)}.get(name, ())
    elif found := _MOMENT.fullmatch(name):
        day, clock, digits = (
            found[1],
            found[2] or found[4] or "00:00:00",
            found[3] or found[5] or "",
        )
        fractions = [f".{digits:0<{width}}" for width in (3, 6, 9) if len(digits) <= width]
        for start in [f"{day} ", f"{day}T"] if day else [""]:
            for fraction in fractions + [""] * (not digits):
                yield from (start + clock + fraction + zone for zone in ("", "+00:00", "Z"))
