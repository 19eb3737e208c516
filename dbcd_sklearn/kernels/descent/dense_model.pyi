from typing import Any

from numpy.typing import NDArray

from dbcd_sklearn.kernels.descent.prox import Prox, SeparableProx

def sweep_dense(
    hessian: NDArray[Any],
    prox: Prox,
    x: NDArray[Any],
    gradient: NDArray[Any],
    order: NDArray[Any],
    max_sweeps: int,
    enough: float,
) -> tuple[float, int]: ...
def cholesky(system: NDArray[Any]) -> bool: ...
def solve_on_support(
    hessian: NDArray[Any], prox: SeparableProx, x: NDArray[Any], gradient: NDArray[Any]
) -> float: ...
