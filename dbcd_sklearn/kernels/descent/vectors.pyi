from collections.abc import Sequence
from typing import Any

from numpy.typing import NDArray

def products(
    us: Sequence[NDArray[Any]],
    vs: Sequence[NDArray[Any]],
    n_threads: int,
    mask: NDArray[Any] | None = None,
) -> NDArray[Any]: ...
def dot(u: NDArray[Any], v: NDArray[Any], n_threads: int) -> float: ...
def add(out: NDArray[Any], factor: float, vector: NDArray[Any], n_threads: int) -> None: ...
def combine(
    out: NDArray[Any],
    own: float,
    factors: Sequence[float] | NDArray[Any],
    vs: Sequence[NDArray[Any]],
    n_threads: int,
    mask: NDArray[Any] | None = None,
) -> None: ...
def gathered(
    vector: NDArray[Any], places: NDArray[Any], factors: NDArray[Any] | None, n_threads: int
) -> NDArray[Any]: ...
def scatter(
    values: NDArray[Any],
    places: NDArray[Any],
    factors: NDArray[Any] | None,
    out: NDArray[Any],
    n_threads: int,
) -> None: ...
def quantised(
    values: NDArray[Any], factors: NDArray[Any], factor: float, most: int
) -> NDArray[Any]: ...
def orthant(
    point: NDArray[Any],
    slopes: NDArray[Any],
    terms: NDArray[Any],
    pins: bool,
    rows: NDArray[Any],
    n_threads: int,
) -> None: ...
def add_rows(values: NDArray[Any], places: NDArray[Any], out: NDArray[Any]) -> None: ...
