from typing import Any

from numpy.typing import NDArray

from dbcd_sklearn.kernels.storage.lines import Lines

class SmallDesign:
    n_rows: int
    n_coordinates: int
    n_read: int
    def __init__(
        self,
        lines: tuple[Lines, Lines | None],
        shift: NDArray[Any] | None,
        offset: NDArray[Any] | None,
        scale: NDArray[Any] | None,
        slack: float,
        n_threads: int,
    ) -> None: ...
    def apply(self, x: NDArray[Any]) -> NDArray[Any]: ...
    def adjoint(self, vector: NDArray[Any], out: NDArray[Any]) -> None: ...
    def gram(
        self, ids: NDArray[Any], weights: NDArray[Any], ridge: NDArray[Any]
    ) -> NDArray[Any]: ...
