from typing import Any

import numpy as np
from numpy.typing import NDArray

class Memory:
    n_bytes: int
    def __init__(self, n_bytes: int) -> None: ...
    def __buffer__(self, flags: int, /) -> memoryview: ...
    def reallocate(self, n_bytes: int) -> None: ...

class Block:
    text: bytes
    n_lines: int
    n_colons: int
    n_rows: int
    n_entries: int
    smallest: int
    largest: int
    def __init__(self, text: bytes, n_threads: int) -> None: ...
    def parse(
        self,
        lowest: int,
        highest: int,
        labels: NDArray[np.float64],
        lengths: NDArray[np.int32],
        indices: NDArray[np.int32],
        values: NDArray[np.floating[Any]],
    ) -> int | None: ...
