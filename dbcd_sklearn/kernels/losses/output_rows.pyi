from typing import Any

from numpy.typing import NDArray

def softmax(
    scores: NDArray[Any], labels: NDArray[Any], n_classes: int, n_threads: int
) -> tuple[NDArray[Any], NDArray[Any]]: ...
def softmax_gaps(
    scores: NDArray[Any],
    labels: NDArray[Any],
    losses: NDArray[Any],
    slopes: NDArray[Any],
    multiple: float,
    n_classes: int,
    n_threads: int,
) -> NDArray[Any]: ...
def softmax_curve(
    probabilities: NDArray[Any], weights: NDArray[Any] | None, change: NDArray[Any], n_threads: int
) -> NDArray[Any]: ...
def row_excess(
    values: NDArray[Any], floors: NDArray[Any] | None, n_threads: int
) -> NDArray[Any]: ...
def row_growth(
    values: NDArray[Any], step: NDArray[Any] | None, length: float, n_threads: int
) -> NDArray[Any]: ...
