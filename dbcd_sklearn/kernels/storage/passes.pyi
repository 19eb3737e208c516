from typing import Any

from numpy.typing import NDArray

from dbcd_sklearn.kernels.storage.lines import Lines

def dots(
    lines: Lines, vector: NDArray[Any], n_threads: int, shift: NDArray[Any] | None = None
) -> NDArray[Any]: ...
def dots_less(
    lines: Lines, vector: NDArray[Any], n_threads: int, shift: NDArray[Any] | None
) -> NDArray[Any]: ...
def squares(
    lines: Lines, weights: NDArray[Any] | None, n_threads: int, shift: NDArray[Any] | None = None
) -> NDArray[Any]: ...
def combine(
    lines: Lines, coefficients: NDArray[Any], n_threads: int, shift: NDArray[Any] | None = None
) -> NDArray[Any]: ...
def combine_powers(
    lines: Lines,
    coefficients: NDArray[Any],
    power: int,
    n_threads: int,
    shift: NDArray[Any] | None = None,
) -> NDArray[Any]: ...
def hessian_product(
    rows: Lines, vector: NDArray[Any], constant: float, weights: NDArray[Any] | None, n_threads: int
) -> tuple[NDArray[Any], float]: ...
def inspect(lines: Lines, n_threads: int) -> tuple[bool, bool, bool]: ...
def has_duplicates(lines: Lines, n_threads: int) -> bool: ...
def count_blocks(
    lines: Lines, starts: NDArray[Any], shift: NDArray[Any] | None = None
) -> NDArray[Any]: ...
