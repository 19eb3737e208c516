from typing import Any

from numpy.typing import NDArray

from dbcd_sklearn.kernels.storage.lines import Lines

class SmallDual:
    weights: NDArray[Any]
    def __init__(
        self, rows: Lines, constant: float, norms: NDArray[Any], table: NDArray[Any]
    ) -> None: ...
    @property
    def x(self) -> NDArray[Any]: ...
    def sweep(self, order: NDArray[Any], firm: float) -> tuple[int, float, float, float]: ...
