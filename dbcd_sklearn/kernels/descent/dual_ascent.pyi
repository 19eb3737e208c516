from typing import Any

from ..storage.blocks import Array
from ..storage.lines import Lines

LOSSES: dict[str, int]

class DualSweeps:
    def __init__(self, rows: Lines, loss: Any, constant: float, r: Array, z: Array) -> None: ...
    def set_inverse(self, inverse: Array) -> None: ...
    def sweep(self, order: Array, weights: Array, n_repeats: int) -> tuple[float, int]: ...
