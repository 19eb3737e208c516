from typing import Any

from numpy.typing import NDArray

from dbcd_sklearn.kernels.storage.lines import Lines

class Bands:
    n_bands: int
    spans: NDArray[Any]
    def __init__(self, lines: Lines, n_bands: int) -> None: ...
