from typing import Any

from numpy.typing import NDArray

LARGEST_EXPONENT: float

def logistic_values(y: NDArray[Any], z: NDArray[Any], n_threads: int = 1) -> NDArray[Any]: ...
def logistic_derivatives(
    y: NDArray[Any], z: NDArray[Any], floor: float, n_threads: int = 1
) -> tuple[NDArray[Any], NDArray[Any]]: ...
def logistic_gaps(
    y: NDArray[Any], z: NDArray[Any], theta: NDArray[Any], slack: float, n_threads: int = 1
) -> NDArray[Any]: ...
def tweedie_values(
    b: float, y_to_the_a: NDArray[Any], log_y: NDArray[Any], z: NDArray[Any], n_threads: int = 1
) -> NDArray[Any]: ...
def tweedie_derivatives(
    b: float, y: NDArray[Any], z: NDArray[Any], floor: float, n_threads: int = 1
) -> tuple[NDArray[Any], NDArray[Any]]: ...
def poisson_divergences(
    y: NDArray[Any], log_means: NDArray[Any], means: NDArray[Any], slack: float, n_threads: int = 1
) -> NDArray[Any]: ...
