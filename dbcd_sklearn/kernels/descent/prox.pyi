from typing import Any

from numpy.typing import NDArray

class Prox:
    n_blocks: int
    n_coordinates: int
    widest: int

class SeparableProx(Prox):
    def __init__(self, curvature: NDArray[Any], table: NDArray[Any]) -> None: ...

class GroupProx(Prox):
    def __init__(
        self,
        starts: NDArray[Any],
        strength: NDArray[Any],
        eigenvalues: NDArray[Any],
        bases: NDArray[Any],
        basis_starts: NDArray[Any],
    ) -> None: ...
