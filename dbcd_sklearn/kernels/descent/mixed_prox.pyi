from typing import Any

from numpy.typing import NDArray

from .prox import Prox

class MixedProx(Prox):
    def __init__(
        self,
        starts: NDArray[Any],
        strengths: NDArray[Any],
        bounds: NDArray[Any],
        hessians: NDArray[Any] | None = None,
        hessian_starts: NDArray[Any] | None = None,
        n_classes: int = 0,
    ) -> None: ...

class GroupProx(MixedProx): ...

def level_rows(x: NDArray[Any], terms: Any) -> None: ...
