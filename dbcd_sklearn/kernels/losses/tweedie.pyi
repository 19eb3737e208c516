from typing import Any

from numpy.typing import NDArray

LARGEST_EXPONENT: float

def values(
    b: float, y_to_the_a: NDArray[Any], log_y: NDArray[Any], z: NDArray[Any], n_threads: int = 1
) -> NDArray[Any]: ...
def derivatives(
    b: float, y: NDArray[Any], z: NDArray[Any], floor: float, n_threads: int = 1
) -> tuple[NDArray[Any], NDArray[Any]]: ...
def divergences(
    y: NDArray[Any], logs: NDArray[Any], means: NDArray[Any], slack: float, n_threads: int = 1
) -> NDArray[Any]: ...
