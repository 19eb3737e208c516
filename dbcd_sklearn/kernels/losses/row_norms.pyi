from typing import Any

from numpy.typing import NDArray

def row_excess(
    values: NDArray[Any], floors: NDArray[Any] | None, n_threads: int
) -> NDArray[Any]: ...
def row_growth(values: NDArray[Any], step: NDArray[Any] | None, n_threads: int) -> NDArray[Any]: ...
