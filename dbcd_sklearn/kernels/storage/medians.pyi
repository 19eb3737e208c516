from typing import Any

from numpy.typing import NDArray

def far_medians(cells: NDArray[Any], ratio: float) -> NDArray[Any] | None: ...
