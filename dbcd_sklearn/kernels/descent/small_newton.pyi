from typing import Any

from numpy.typing import NDArray

LOSSES: dict[str, tuple[int, float]]

class SmallNewton:
    z: NDArray[Any]
    centre: NDArray[Any]
    slopes: NDArray[Any]
    steepness: float
    value: float
    def __init__(
        self,
        columns: NDArray[Any],
        loss: str,
        y: NDArray[Any],
        weight: NDArray[Any],
        parameter: float,
        table: NDArray[Any],
        x: NDArray[Any],
    ) -> None: ...
    def restart(self) -> None: ...
    def kink_terms(self) -> tuple[float, float]: ...
    def step(self) -> float: ...
