from typing import Any

import numpy as np
from numpy.typing import NDArray

from .lines import Lines

def loads(
    rows: Lines, ids: NDArray[Any], constant: float, softness: NDArray[Any], n_threads: int
) -> NDArray[Any]: ...
def narrowest_values(rows: Lines) -> np.dtype[Any] | None: ...

class PackedRows:
    n_rows: int
    width: int
    nnz: int
    def __init__(
        self, rows: Lines, ids: NDArray[Any], counts: NDArray[Any], dtype: np.dtype[Any] | None
    ) -> None: ...
    def times(self, vector: NDArray[Any], constant: float) -> NDArray[Any]: ...
    def hessian_product(
        self, vector: NDArray[Any], constant: float, weights: NDArray[Any] | None
    ) -> tuple[NDArray[Any], float]: ...
    def moments(self, weights: NDArray[Any] | None) -> tuple[NDArray[Any], NDArray[Any]]: ...
