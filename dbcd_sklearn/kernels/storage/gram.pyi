from typing import Any

from numpy.typing import NDArray

from dbcd_sklearn.kernels.storage.lines import Lines

def gram_panel(
    lines: Lines,
    by_rows: bool,
    ids: NDArray[Any],
    n_known: int,
    shift: NDArray[Any] | None,
    weights: NDArray[Any] | None,
    direction: NDArray[Any] | None,
    rows: NDArray[Any],
    n_threads: int,
    single: bool = False,
) -> NDArray[Any]: ...
def block_grams(
    lines: Lines,
    starts: NDArray[Any],
    offsets: NDArray[Any],
    shift: NDArray[Any] | None,
    weights: NDArray[Any] | None,
    n_threads: int,
) -> NDArray[Any]: ...
def triangle(panel: NDArray[Any], dtype: type) -> NDArray[Any]: ...
def from_triangle(cells: NDArray[Any], panel: NDArray[Any]) -> None: ...
