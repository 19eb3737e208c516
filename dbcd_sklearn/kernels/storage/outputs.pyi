from typing import Any

from numpy.typing import NDArray

from .lines import Lines

def dots(
    lines: Lines,
    vectors: NDArray[Any],
    n_threads: int,
    line_shift: NDArray[Any] | None = None,
    index_shift: NDArray[Any] | None = None,
    squared: bool = False,
) -> NDArray[Any]: ...
def combine(
    lines: Lines,
    coefficients: NDArray[Any],
    n_threads: int,
    line_shift: NDArray[Any] | None = None,
    index_shift: NDArray[Any] | None = None,
    squared: bool = False,
) -> NDArray[Any]: ...
def hessian_product(
    rows: Lines,
    vectors: NDArray[Any],
    n_outputs: int,
    shift: NDArray[Any] | None,
    weights: NDArray[Any] | None,
    shares: NDArray[Any] | None,
    coupled: bool,
    n_threads: int,
) -> NDArray[Any]: ...
def aligned(shape: Any, dtype: Any) -> NDArray[Any]: ...
