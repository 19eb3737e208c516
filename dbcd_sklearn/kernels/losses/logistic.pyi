from typing import Any

from numpy.typing import NDArray

def values(y: NDArray[Any], z: NDArray[Any], n_threads: int = 1) -> NDArray[Any]: ...
def derivatives(
    y: NDArray[Any], z: NDArray[Any], floor: float, n_threads: int = 1
) -> tuple[NDArray[Any], NDArray[Any]]: ...
def gaps(
    y: NDArray[Any], z: NDArray[Any], theta: NDArray[Any], slack: float, n_threads: int = 1
) -> NDArray[Any]: ...
