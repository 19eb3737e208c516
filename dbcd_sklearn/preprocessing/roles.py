"""What a column is taken for when no argument names it, and which columns are left out."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from ..distributed import Communicator
from .columns import kind_in

#: In fewer rows, a column of true categories may well have no value twice.
_FEWEST_ROWS = 10
#: A column identifies its rows if it has more values than this share of them.
_NEARLY_ALL = 0.8
#: So many hashes count distinct values to within 2%, and fewer values exactly.
_HASHES = 4096
_RECORDS = (
    "account|case|client|customer|employee|id|item|member|order|passenger|patient|person|product|"
    "record|row|serial|student|subject|transaction|user"
)
_ID_NAME = re.compile(
    rf"\b(id|uid|uuid|guid|identifier|({_RECORDS}) ?(id|key|no|nr|num|number))\b"
    r"|^(index|idx|key|no|nr|obs|row|row ?names?|serial|unnamed)?$"
)


class Remedies(NamedTuple):
    """How to overrule each rule, in the words of the interface that the user has."""

    #: For a column of a type that has no role.
    no_role: str
    #: For identifiers that are numbers, and for those that are text.
    use_numbers: str
    use_words: str
    #: For spellings that were merged.
    keep_spellings: str


#: Naming one column leaves the others out, so the remedies say to name all.
ARGUMENTS = Remedies(
    "Drop it, or name the columns to use. A duration in numbers= counts as its seconds.",
    "To use it, name all columns to use, and this one in numbers=.",
    "To use it, name all columns to use, and this one in categories= or texts=.",
    "To keep them as written, name all columns to use, and this one in categories=.",
)


def role_of(name: str, kind: Any, remedies: Remedies) -> str:
    """Name the argument of `TableEncoder` that suits a column of this Arrow type."""
    if pa.types.is_nested(kind) or pa.types.is_duration(kind):
        raise ValueError(
            f"Column {name!r} holds neither numbers, dates nor text. {remedies.no_role}"
        )
    if pa.types.is_dictionary(kind):
        return "categories"
    roles = {"number": "numbers", "boolean": "numbers", "time": "times"}
    return roles.get(kind_in(kind), "categories")


def is_named_like_id(name: str) -> bool:
    """Tell `id`, `user_id` and `PassengerId` from `paid` and `price_index`."""
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))
    return bool(_ID_NAME.search(" ".join(words).lower())) and (bool(words) or name == "#")


def identifies_rows(n_values: float, n_rows: int) -> bool:
    """Tell whether nearly every row that has a value has its own."""
    return n_rows >= _FEWEST_ROWS and n_values > _NEARLY_ALL * n_rows


class WholeNumbers:
    """Counts a column's distinct numbers by their smallest hashes (Bar-Yossef et al., 2002)."""

    def __init__(self) -> None:
        self._smallest, self._n_rows, self._are_whole = np.zeros(0, np.uint64), 0, True

    def add(self, array: Any, floats: Any) -> None:
        present = ~np.isnan(floats)
        self._are_whole &= not (floats[present] % 1).any()
        if self._are_whole:
            # As text, since floats would round long ids.
            texts = np.asarray(array.filter(present).cast(pa.string()))
            hashes = pd.util.hash_array(texts, categorize=False)
            self._smallest = np.union1d(self._smallest, hashes)[:_HASHES].copy()
            self._n_rows += len(texts)

    def identify_rows(self, comm: Communicator) -> bool:
        """Judge the rows of all ranks. Collective."""
        mine = self._smallest, self._n_rows, self._are_whole
        hashes, n_rows, are_whole = zip(*comm.collect(mine), strict=True)
        smallest = np.unique(np.concatenate(hashes))[:_HASHES]
        n_values = len(smallest) * (2.0**64 / smallest[-1] if len(smallest) == _HASHES else 1)
        return all(are_whole) and identifies_rows(n_values, sum(n_rows))
