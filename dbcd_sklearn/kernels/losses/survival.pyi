from typing import Any

from numpy.typing import NDArray

def decayed_sums(terms: NDArray[Any], decay: NDArray[Any], backward: bool) -> NDArray[Any]: ...
def weight_below(
    ranks: NDArray[Any], weights: NDArray[Any], starts: NDArray[Any], limits: NDArray[Any]
) -> NDArray[Any]: ...
