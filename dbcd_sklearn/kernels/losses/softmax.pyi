from typing import Any

from numpy.typing import NDArray

def evaluate(
    z: NDArray[Any],
    labels: NDArray[Any],
    n_classes: int,
    n_threads: int,
    change: NDArray[Any] | None = None,
    length: float = 0,
    probabilities: NDArray[Any] | None = None,
    kept: float = 0,
) -> NDArray[Any]: ...
def divergences(
    z: NDArray[Any],
    labels: NDArray[Any],
    n_classes: int,
    n_threads: int,
    slopes: NDArray[Any],
    factors: NDArray[Any],
) -> NDArray[Any]: ...
def hessian_product(
    probabilities: NDArray[Any],
    weights: NDArray[Any] | None,
    change: NDArray[Any],
    result: NDArray[Any],
    n_threads: int,
) -> NDArray[Any]: ...
