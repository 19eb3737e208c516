from typing import Any

from numpy.typing import NDArray

class Margins:
    shortfall: NDArray[Any]
    multiplier: NDArray[Any]
    centre: NDArray[Any]
    curvature: NDArray[Any]
    multiplier_change: NDArray[Any]
    curvature_change: NDArray[Any]
    steepness: float
    def __init__(
        self,
        y: NDArray[Any],
        weight: NDArray[Any],
        squared: bool,
        n_threads: int,
        epsilon: float | None = None,
    ) -> None: ...
    def advance(self, change: NDArray[Any] | None, step: float) -> NDArray[Any]: ...
    def probe(self, change: NDArray[Any], step: float) -> NDArray[Any]: ...
