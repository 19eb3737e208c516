from typing import Any

from numpy.typing import NDArray

from ..storage.lines import Lines
from .sweeps import Sweeper

class OutputSweeper(Sweeper): ...
class TileSweeper(OutputSweeper): ...

def crowded_squares(
    lines: Lines, starts: NDArray[Any], shift: NDArray[Any] | None, diagonal: NDArray[Any]
) -> NDArray[Any]: ...
