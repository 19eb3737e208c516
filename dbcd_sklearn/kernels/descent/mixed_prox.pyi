from typing import Any

from numpy.typing import NDArray

from .prox import Prox

class MixedProx(Prox):
    def __init__(
        self,
        starts: NDArray[Any],
        strengths: NDArray[Any],
        bounds: NDArray[Any],
        hessians: NDArray[Any],
        hessian_starts: NDArray[Any],
    ) -> None: ...
