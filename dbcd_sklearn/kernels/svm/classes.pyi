from typing import Any

from numpy.typing import NDArray

from dbcd_sklearn.kernels.storage.lines import Lines

class Batches:
    multipliers: NDArray[Any]
    def __init__(
        self, rows: Lines, norms: NDArray[Any], constant: float, costs: NDArray[Any], squared: bool
    ) -> None: ...
    def sweep(
        self, order: NDArray[Any], firm: NDArray[Any], stretch: float
    ) -> tuple[NDArray[Any], int]: ...
