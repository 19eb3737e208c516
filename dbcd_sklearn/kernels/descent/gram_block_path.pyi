from typing import Any

from numpy.typing import NDArray

class GramBlockPath:
    def __init__(
        self,
        gram: NDArray[Any],
        c: NDArray[Any],
        squares: float,
        sizes: NDArray[Any],
        error: float,
        weights: NDArray[Any],
        l1_ratio: float,
        x: NDArray[Any],
        seed: int | None,
    ) -> None: ...
    def follow(
        self, prices: NDArray[Any], tol: float, threshold: float, budget: float
    ) -> tuple[NDArray[Any], NDArray[Any]]: ...
