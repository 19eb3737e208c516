import numpy as np
from numpy.typing import NDArray

FAULTS: dict[int, str]

def follow_quotes(text: bytes, separator: int, quoted: bool) -> tuple[bool, int]: ...

class Tidied:
    text: bytes
    n_bytes: int
    n_lines: int
    n_records: int
    fault: int
    n_fields: int
    def __init__(
        self,
        text: bytes,
        separator: int,
        quotes: bool,
        width: int,
        full_width: int,
        header: bytes,
        lines: NDArray[np.int64],
        empty: NDArray[np.uint8],
    ) -> None: ...
