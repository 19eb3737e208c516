"""Sort batches of rows into the arrays of a saved matrix, and describe those for its manifest."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..kernels.storage import packing
from ..kernels.storage.blocks import Array, Codes, is_by_rows
from ..kernels.storage.lines import common_dtype
from .block_matrix import BlockMatrix

#: One batch's part of an array, which is fetched only when it is written.
Piece = Callable[[], Array]
Keep = Callable[[Array], Piece]
#: Writes some pieces as one array of a type, and describes it.
Write = Callable[[Iterator[Array], "np.dtype[Any]"], dict[str, Any]]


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
        rows, first = block.tocsr(), not self._pointers.dtypes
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
    #: The codes that are recoded at once.
    _RECODED = 2**20

    def __init__(self, n_columns: int) -> None:
        self._codes, self._has_missing = _Strand(), False
        self.n_levels = 0
        self.new_codes: Array | None = None

    def add(self, field: tuple[Array, int], keep: Keep) -> None:
        if self.new_codes is not None:
            raise ValueError("No rows can be added once a field has been recoded.")
        self._codes.add(field[0], keep)
        self._has_missing |= bool(field[0].min(initial=0) < 0)
        self.n_levels = max(self.n_levels, field[1])

    def _final_codes(self, dtype: np.dtype[Any]) -> Iterator[Array]:
        """Every negative code becomes -1, which any signed type holds."""
        table = None if self.new_codes is None else np.append(self.new_codes, -1).astype(dtype)
        for piece in self._codes:
            for start in range(0, len(piece), self._RECODED):
                codes = piece[start : start + self._RECODED]
                codes = np.maximum(codes, -1) if codes.dtype.kind == "i" else codes
                yield codes if table is None else table[codes]

    def write(self, write: Write) -> dict[str, Any]:
        dropped = self.new_codes is not None and self.new_codes.min(initial=0) < 0
        signed = self._has_missing or dropped
        dtype = np.min_scalar_type(-max(self.n_levels, 1) if signed else max(self.n_levels - 1, 0))
        codes = write(self._final_codes(dtype), dtype)
        return {"kind": "one_hot", "n_columns": self.n_levels, "codes": codes}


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

    def recode(self, number: int, new_codes: Array, n_levels: int) -> None:
        field = [block for block in self._blocks if isinstance(block, _Field)][number]
        fits = len(new_codes) >= field.n_levels and new_codes.max(initial=-1) < n_levels
        if not fits or field.new_codes is not None:
            raise ValueError(f"Field {number} is recoded once, to codes below {n_levels}.")
        field.new_codes, field.n_levels = np.maximum(new_codes.astype(np.int64), -1), n_levels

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
