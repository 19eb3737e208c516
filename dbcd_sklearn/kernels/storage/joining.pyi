from collections.abc import Sequence
from typing import Any

from numpy.typing import NDArray

from .lines import Lines

def joined_rows(
    n_rows: int, parts: Sequence[NDArray[Any] | Lines | tuple[NDArray[Any], int]]
) -> Lines: ...
