"""The features of a table's rows, kind by kind, and the matrices that they make."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .. import matrices

#: Arrays with an entry for each row, such as the target, by name.
Vectors = dict[str, NDArray[Any]]


@dataclass
class Features:
    """Some rows. The kinds are in the order of the matrix's columns."""

    #: Standardised, in the type of the matrix.
    numbers: NDArray[Any]
    flags: NDArray[np.bool_]
    #: For each column of categories, each row's feature in it. -1 is none.
    codes: list[NDArray[Any]]
    n_levels: list[int]
    #: A CSR matrix for each column of text.
    texts: list[Any]

    def __getitem__(self, rows: slice | NDArray[Any]) -> Features:
        codes, texts = [each[rows] for each in self.codes], [each[rows] for each in self.texts]
        return Features(self.numbers[rows], self.flags[rows], codes, self.n_levels, texts)

    def compact(self) -> Any:
        """Return a matrix of these very arrays, or one array if there are only numbers."""
        return self._beside(list(map(matrices.one_hot, self.codes, self.n_levels)))

    def _beside(self, fields: list[Any]) -> Any:
        if not fields and not self.texts:
            return np.hstack([self.numbers, self.flags]) if self.flags.shape[1] else self.numbers
        return matrices.hstack([self.numbers, self.flags, *fields, *self.texts])

    def plain(self) -> Any:
        """Return a CSR matrix, or an array if there are only numbers."""
        # One block for all fields costs a copy of the codes, and spares checking each by itself.
        fields = [matrices.one_hot(np.array(self.codes).T, self.n_levels)] if self.codes else []
        X = self._beside(fields)
        return X if isinstance(X, np.ndarray) else X.tocsr().astype(self.numbers.dtype, copy=False)


def code_type(n_levels: int, signed: bool) -> np.dtype[Any]:
    """The narrowest type for the codes of so many features."""
    return np.min_scalar_type(-max(n_levels, 1) if signed else max(n_levels - 1, 0))


def stacked(batches: Iterable[tuple[Features, Vectors]], n_rows: int) -> tuple[Features, Vectors]:
    """Join one or more batches of equal types. Each may be freed once it is copied."""
    wholes: list[NDArray[Any]] = []
    texts, stop = [], 0
    for batch, vectors in batches:
        parts = [batch.numbers, batch.flags, *batch.codes, *vectors.values()]
        wholes = wholes or [np.empty((n_rows, *p.shape[1:]), p.dtype, order="F") for p in parts]
        start, stop = stop, stop + len(batch.numbers)
        for whole, part in zip(wholes, parts, strict=True):
            whole[start:stop] = part
        texts.append(batch.texts)
    (numbers, flags, *rest), n_fields = wholes, len(batch.codes)
    joined = [sparse.vstack(column, "csr") for column in zip(*texts, strict=True)]
    features = Features(numbers, flags, rest[:n_fields], batch.n_levels, joined)
    return features, dict(zip(vectors, rest[n_fields:], strict=True))
