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
def there_and_back(
    lines: Lines,
    vectors: NDArray[Any],
    factors: NDArray[Any],
    n_threads: int,
    line_shift: NDArray[Any] | None = None,
) -> NDArray[Any]: ...
