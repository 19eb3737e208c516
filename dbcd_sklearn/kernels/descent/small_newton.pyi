from typing import Any

from numpy.typing import NDArray

from dbcd_sklearn.kernels.descent.small_design import SmallDesign

LOSSES: dict[str, tuple[int, float]]

class SmallNewton:
    z: NDArray[Any]
    centre: NDArray[Any]
    slopes: NDArray[Any]
    steepness: float
    value: float
    def __init__(
        self,
        design: SmallDesign,
        loss: str,
        y: NDArray[Any],
        weight: NDArray[Any],
        parameter: float,
        table: NDArray[Any],
        x: NDArray[Any],
    ) -> None: ...
    def restart(self) -> None: ...
    def kink_terms(self) -> tuple[float, float]: ...
    def gradient(self) -> NDArray[Any]: ...
    def shortfall(self) -> float: ...
    def step(self, ids: NDArray[Any]) -> float: ...
