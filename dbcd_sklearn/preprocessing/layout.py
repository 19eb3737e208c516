"""Which features a fitted `TableEncoder` makes of each of its columns."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

#: The kinds of columns that are standardised.
QUANTITIES = ("numbers", "times")


class Column(NamedTuple):
    name: str
    #: The encoder's argument for such columns.
    kind: str
    #: Its index in the encoder's `mean_`, `categories_` or `vectorizers_`.
    place: int
    #: A quantity has its value and then any flag for missing ones. Categories have their known
    #: values and then any pool of rare ones. A text has its words.
    features: NDArray[np.intp]


def layout_of(encoder: Any) -> list[Column]:
    """Describe the columns, in the order of their first features."""
    quantities = [(name, kind) for kind in QUANTITIES for name in getattr(encoder, kind)]
    columns, start = [], len(quantities)
    for j, (name, kind) in enumerate(quantities):
        flags = [start] if encoder.had_missing_[j] else []
        columns.append(Column(name, kind, j, np.array([j, *flags])))
        start += len(flags)
    sizes = {
        "categories": encoder.pooled_ + [len(known) for known in encoder.categories_],
        "texts": [len(vectorizer.vocabulary_) for vectorizer in encoder.vectorizers_],
    }
    for kind, each in sizes.items():
        for j, (name, size) in enumerate(zip(getattr(encoder, kind), each, strict=True)):
            columns.append(Column(name, kind, j, np.arange(start, start + size)))
            start += size
    return columns
