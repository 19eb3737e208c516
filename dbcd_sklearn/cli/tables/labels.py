"""A table's labels: the classes that they make, and how they compare with a model's."""

from __future__ import annotations

import unicodedata
import warnings
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...datasets.tables.names import shown
from ...datasets.tables.values import MISSING
from ...distributed import Communicator
from ...preprocessing.categories import Places, coded, distinct, name_of
from ...preprocessing.missing import MissingCodes

#: A warning names at most this many pairs of labels.
_NAMED_PAIRS = 4


def training_labels(column: Any, as_written: bool, comm: Communicator) -> NDArray[Any]:
    """Turn a column without missing values into numbers, booleans or text. Collective."""
    if column.dtype.kind in "biu":
        return as_numbers(column)
    codes, values = distinct(column)
    if column.dtype.kind == "f" or hasattr(getattr(column.dtype, "pyarrow_dtype", None), "scale"):
        # Fractions are classes only if the user says so. Otherwise the estimator refuses them.
        whole = all(comm.collect(all(value == int(value) for value in values)))
        short = all(comm.collect(all(float(value) == value for value in values)))
        if short if whole else not as_written:
            return np.array(values, np.float64)[codes]

    # Files of different formats may spell one label in two ways, of which the first is kept.
    names = list(map(name_of, values))
    mine = [(n, v if isinstance(v, str) else n) for n, v in zip(names, values, strict=True)]
    classes = dict(sorted(chain.from_iterable(comm.collect(mine)), reverse=True))
    pairs = list(islice(spelled_alike(sorted(classes.values())), _NAMED_PAIRS))
    if pairs and not as_written:
        both = ", and ".join(f"both {shown(one)} and {shown(other)}" for one, other in pairs)
        warnings.warn(
            f"The target {column.name!r} has {both}, which count as different classes. Spell "
            "them alike, or give the column to --category to keep them so.",
            stacklevel=1,
        )
    return np.array([classes[name] for name in names], object)[codes]


def labels_like(classes: NDArray[Any], column: Any, missing: MissingCodes) -> NDArray[Any]:
    """Spell labels as a model's classes of text are spelled. A missing label becomes None."""
    codes, names, numeric = coded(column)
    known = {name_of(label): label for label in classes}
    places, spellings = Places(list(known)).of(names, numeric), list(known.values())

    def is_missing(name: str) -> bool:
        return name.lower() in MISSING or name in missing.names

    labels = [
        spellings[place] if place >= 0 else None if is_missing(name) else name
        for name, place in zip(names, places, strict=True)
    ]
    return np.array(labels, object)[codes]


def as_numbers(column: Any) -> NDArray[Any]:
    """Give numbers of which none is missing to NumPy, in their own type if it has one."""
    dtype = getattr(column.dtype, "numpy_dtype", column.dtype)
    return np.asarray(column.to_numpy(dtype if dtype.kind in "biuf" else np.float64))


def spelled_alike(values: Iterable[str]) -> Iterator[tuple[str, str]]:
    """Yield the pairs that differ only in case, in blanks around them or in a final point."""
    spellings: dict[str, str] = {}
    for value in values:
        plain = value if value.isascii() else unicodedata.normalize("NFKC", value)
        plain = plain.casefold().strip().removesuffix(".")
        if (other := spellings.setdefault(plain, value)) != value:
            yield other, value
