from collections.abc import Callable
from typing import Any

from numpy.typing import NDArray

from dbcd_sklearn.kernels.descent.prox import Prox

INERTIA: int
FACTOR_SPEED: int

class DenseModel:
    work: float
    point: NDArray[Any]
    def __init__(
        self,
        hessian: NDArray[Any],
        prox: Prox,
        x: NDArray[Any],
        gradient: NDArray[Any],
        seed: int | None = None,
        newton: Callable[[NDArray[Any], NDArray[Any]], float] | None = None,
    ) -> None: ...
    def descend(self, progress: float, most_work: float) -> NDArray[Any]: ...
    def solve_on_support(self) -> NDArray[Any]: ...

def cholesky(system: NDArray[Any]) -> bool: ...
