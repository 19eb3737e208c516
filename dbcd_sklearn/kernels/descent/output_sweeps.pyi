from typing import Any

from numpy.typing import NDArray

from ..storage.lines import Lines

class OutputSweeper:
    moved: NDArray[Any]
    slope: NDArray[Any]
    previous: NDArray[Any]
    def __init__(
        self,
        lines: Lines,
        terms: Any,
        x: NDArray[Any],
        gradient: NDArray[Any],
        curvature: NDArray[Any],
        shift: NDArray[Any] | None = None,
        scale: NDArray[Any] | None = None,
        weights: NDArray[Any] | None = None,
        probabilities: NDArray[Any] | None = None,
        on_gram: bool = False,
    ) -> None: ...
    def sweep(
        self,
        blocks: NDArray[Any],
        bounds: NDArray[Any],
        views: NDArray[Any],
        boost: float = 1,
        frozen: NDArray[Any] | None = None,
        alone: bool = True,
    ) -> int: ...

def level_rows(x: NDArray[Any], terms: Any) -> None: ...
def crowded_squares(
    lines: Lines, starts: NDArray[Any], shift: NDArray[Any] | None, diagonal: NDArray[Any]
) -> NDArray[Any]: ...
