from typing import Any

from numpy.typing import NDArray

def gap(
    shortfall: NDArray[Any],
    multipliers: NDArray[Any],
    cost: NDArray[Any],
    lowest: float,
    highest: float,
    squared: bool,
    n_threads: int,
) -> float: ...
