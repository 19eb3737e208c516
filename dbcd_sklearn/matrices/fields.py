"""Notice one-hot fields that have other columns than before, though their total is the same."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ..kernels.storage.blocks import Codes
from .block_matrix import blocks_of


def field_levels(X: Any) -> tuple[int, ...]:
    """The number of levels of each one-hot field of an X that `read_matrix` returned."""
    return tuple(n for block in blocks_of(X) if isinstance(block, Codes) for n in block.n_levels)


def require_same_levels(levels: Sequence[int], known: Sequence[int], where: str) -> None:
    """Raise a ValueError if as many fields as are `known` from `where` have other sizes."""
    if len(levels) != len(known):
        return
    for field, (own, other) in enumerate(zip(levels, known, strict=True)):
        if own != other:
            raise ValueError(
                f"One-hot field {field} of X has {own} levels, but {other} {where}, so the columns "
                "do not match. Give one_hot the same n_levels for all rows."
            )
