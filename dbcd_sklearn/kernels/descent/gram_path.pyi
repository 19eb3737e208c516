from collections.abc import Callable
from typing import Any

from numpy.typing import NDArray

class GramPath:
    price: float
    def __init__(
        self,
        gram: NDArray[Any],
        c: NDArray[Any],
        squares: float,
        sizes: NDArray[Any],
        rounding: float,
        weights: NDArray[Any],
        l1_ratio: float,
        positive: bool,
        x: NDArray[Any],
        seed: int | None,
        newton: Callable[[NDArray[Any], NDArray[Any]], float],
    ) -> None: ...
    def follow(
        self, prices: NDArray[Any], share: float, threshold: float, budget: float
    ) -> tuple[NDArray[Any], NDArray[Any]]: ...
