from typing import Any

from numpy.typing import NDArray

class Lines:
    n_lines: int
    length: int
    nnz: int
    value_bytes: int
    index_bytes: int
    increasing: bool
    @staticmethod
    def dense(array: NDArray[Any]) -> Lines: ...
    @staticmethod
    def sparse(
        values: NDArray[Any], indices: NDArray[Any], indptr: NDArray[Any], length: int
    ) -> Lines: ...
    def take(self, ids: NDArray[Any]) -> Lines: ...
    @staticmethod
    def joined(parts: list[Lines]) -> Lines: ...
    def sizes(self) -> NDArray[Any]: ...
    def split(self, n_parts: int, only: NDArray[Any] | None = None) -> NDArray[Any]: ...
