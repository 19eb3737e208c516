from typing import Any

from numpy.typing import NDArray

class Prox:
    n_blocks: int
    n_coordinates: int
    widest: int

class SeparableProx(Prox):
    def __init__(self, curvature: NDArray[Any], table: NDArray[Any]) -> None: ...
