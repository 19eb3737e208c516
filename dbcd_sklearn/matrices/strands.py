"""Sort batches of rows into the arrays of a saved matrix, and describe those for its manifest."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..kernels.storage import packing
from ..kernels.storage.blocks import Array, Codes, is_by_rows
from ..kernels.storage.inspection import without_duplicates
from ..kernels.storage.lines import common_dtype
from .block_matrix import BlockMatrix

#: One batch's part of an array, which is fetched only when it is written.
Piece = Callable[[], Array]
Keep = Callable[[Array], Piece]
#: Writes some pieces as one array of a type, and describes it.
Write = Callable[[Iterator[Array], "np.dtype[Any]"], dict[str, Any]]
#: So many codes are copied at once, which is small beside a field on disk.
_CLIPPED_CODES = 2**20


class _Strand:
    """The pieces of one array, and their types."""

    def __init__(self) -> None:
        self._pieces: list[Piece] = []
        self.dtypes: set[np.dtype[Any]] = set()

    def add(self, array: Array, keep: Keep) -> None:
        self._pieces.append(keep(array))
        self.dtypes.add(array.dtype)

    def __iter__(self) -> Iterator[Array]:
        return (piece() for piece in self._pieces)


class _Dense:
    def __init__(self, n_columns: int) -> None:
        self._n_columns, self._values, self._orders = n_columns, _Strand(), ""

    def add(self, block: Array, keep: Keep) -> None:
        self._values.add(block, keep)
        self._orders += "C" if is_by_rows(block) else "F"

    def write(self, write: Write) -> dict[str, Any]:
        # Only a single batch can be written column after column.
        order = "F" if self._orders == "F" else "C"
        pieces = (piece.T if order == "F" else piece for piece in self._values)
        values = write(pieces, common_dtype(self._values.dtypes))
        return {"kind": "dense", "n_columns": self._n_columns, "order": order, "values": values}


class _Sparse:
    def __init__(self, n_columns: int) -> None:
        self._n_columns, self._n_stored = n_columns, 0
        self._values, self._indices, self._pointers = _Strand(), _Strand(), _Strand()

    def add(self, block: Any, keep: Keep) -> None:
        rows, first = without_duplicates([block])[0].tocsr(), not self._pointers.dtypes
        end = int(rows.indptr[-1])
        self._values.add(rows.data[:end], keep)
        self._indices.add(rows.indices[:end], keep)
        self._pointers.add(rows.indptr[0 if first else 1 :].astype(np.int64) + self._n_stored, keep)
        self._n_stored += end

    def write(self, write: Write) -> dict[str, Any]:
        longest = max(self._n_columns, self._n_stored)
        return {
            "kind": "sparse",
            "n_columns": self._n_columns,
            "values": write(iter(self._values), common_dtype(self._values.dtypes)),
            "indices": write(iter(self._indices), np.dtype(packing.index_type(self._n_columns))),
            "pointers": write(iter(self._pointers), np.dtype(packing.index_type(longest))),
        }


class _Field:
    def __init__(self, n_columns: int) -> None:
        self._n_levels, self._codes, self._has_missing = n_columns, _Strand(), False

    def add(self, field: tuple[Array, int], keep: Keep) -> None:
        codes, n_levels = field
        self._codes.add(codes, keep)
        self._has_missing |= bool(codes.min(initial=0) < 0)
        self._n_levels = max(self._n_levels, n_levels)

    def _clipped(self) -> Iterator[Array]:
        """Every negative code becomes -1, which any signed type holds."""
        for piece in self._codes:
            for start in range(0, len(piece), _CLIPPED_CODES):
                codes = piece[start : start + _CLIPPED_CODES]
                yield np.maximum(codes, -1) if codes.dtype.kind == "i" else codes

    def write(self, write: Write) -> dict[str, Any]:
        n_levels = max(self._n_levels, 1)
        codes = write(
            self._clipped(), np.min_scalar_type(-n_levels if self._has_missing else n_levels - 1)
        )
        return {"kind": "one_hot", "n_columns": self._n_levels, "codes": codes}


def _parts(X: BlockMatrix) -> Iterator[tuple[type, int, Any]]:
    """Each block or field with its kind, and with its width unless that may grow."""
    for block in X.blocks:
        if isinstance(block, Codes):
            yield from ((_Field, 0, field) for field in block.fields())
        else:
            yield _Dense if isinstance(block, np.ndarray) else _Sparse, block.shape[1], block


class Strands:
    """The batches so far, array by array."""

    def __init__(self, keep: Keep) -> None:
        self._keep, self._n_rows = keep, 0
        self._form: Any = None
        self._blocks: list[Any] = []
        self._vectors: dict[str, _Strand] = {}

    def append(self, X: BlockMatrix, vectors: dict[str, Array]) -> None:
        parts = list(_parts(X)) or [(_Dense, 0, np.empty(X.shape))]
        form = [part[:2] for part in parts], sorted(vectors)
        if self._form is None:
            self._form, self._blocks = form, [kind(width) for kind, width in form[0]]
            self._vectors = {name: _Strand() for name in vectors}
        if form != self._form:
            raise ValueError("Every batch must have the blocks and the vectors of the first.")
        for name, vector in vectors.items():
            if vector.shape != X.shape[:1] or vector.dtype.kind not in "fiub":
                raise ValueError(f"{name} must have one real number for each row of its batch.")
        for block, part in zip(self._blocks, parts, strict=True):
            block.add(part[2], self._keep)
        for name, vector in vectors.items():
            self._vectors[name].add(vector, self._keep)
        self._n_rows += X.shape[0]

    def write(self, write: Write) -> dict[str, Any]:
        if self._form is None:
            raise ValueError("A saved matrix needs at least one batch, which may have no rows.")
        blocks = [block.write(write) for block in self._blocks]
        vectors = {
            name: write(iter(strand), np.result_type(*strand.dtypes))
            for name, strand in self._vectors.items()
        }
        shape = [self._n_rows, sum(block["n_columns"] for block in blocks)]
        return {"shape": shape, "blocks": blocks, "vectors": vectors}
