"""Read svmlight files, in one process or a share on each rank."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from math import lgamma, log
from numbers import Integral
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, overload

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ..distributed import Communicator, MPIBackend, connect, require_same, thread_budget
from ..kernels.runtime import team_size
from .faults import MAX_INDEX
from .paths import Paths, check_paths
from .rows import IndexUse, ParsedRows
from .shares import share_of

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

#: Rows without index 0 have another base if, with one base, they would lack it by a smaller chance.
_IMPLAUSIBLE = 1e-6


@overload
def load_svmlight(
    paths: Paths,
    n_features: int | None = ...,
    zero_based: bool | str = ...,
    backend: str | MPIBackend | None = ...,
    *,
    dtype: DTypeLike = ...,
    n_jobs: int | None = ...,
    return_zero_based: Literal[False] = ...,
) -> tuple[csr_matrix, NDArray[np.float64]]: ...


@overload
def load_svmlight(
    paths: Paths,
    n_features: int | None = ...,
    zero_based: bool | str = ...,
    backend: str | MPIBackend | None = ...,
    *,
    dtype: DTypeLike = ...,
    n_jobs: int | None = ...,
    return_zero_based: Literal[True],
) -> tuple[csr_matrix, NDArray[np.float64], bool]: ...


def load_svmlight(
    paths: Paths,
    n_features: int | None = None,
    zero_based: bool | str = "auto",
    backend: str | MPIBackend | None = None,
    *,
    dtype: DTypeLike = np.float64,
    n_jobs: int | None = None,
    return_zero_based: bool = False,
) -> tuple[Any, ...]:
    """Read svmlight (LIBSVM) files into one sparse matrix.

    Parameters
    ----------
    paths : path or iterable of paths
        The files, whose rows are stacked in this order. Each is plain text or is compressed with
        gzip, bzip2 or xz, whatever its name. The string "-" is standard input.
    n_features : int, default=None
        The width of `X`. By default it just holds the largest index in any file.
    zero_based : bool or "auto", default="auto"
        Whether the first column has index 0, and not 1. "auto" says so if any file uses index 0,
        or has the comment in which scikit-learn's `dump_svmlight_file` states that base.
        It refuses files of which some seem to start at 0 and others at 1.
        Read test files with the answer for the training files, or their columns may be shifted.
    backend : "mpi" or MPIBackend, default=None
        If given, every rank passes the same arguments and gets a share of the rows, with about
        the same amount of text. The shares follow one another in rank order. The index base and
        the width are decided over all of them.
    dtype : numpy.float64 or numpy.float32, default=numpy.float64
        The type of the values in `X`.
    n_jobs : int, default=None
        Threads that parse. None is the cores that this process may use.
    return_zero_based : bool, default=False
        Whether to return the index base too.

    Returns
    -------
    X : scipy.sparse.csr_matrix of shape (n_samples, n_features)
        The rows. Indices are int32, or int64 from 2**31 stored entries on.
    y : ndarray of shape (n_samples,)
        The labels, as float64.
    zero_based : bool
        Whether indices were taken to start at 0. Only returned if `return_zero_based` is true.

    Raises
    ------
    ValueError
        If a line cannot be read. The message gives the file, the line and the cause. An index
        can be at most 2**31 - 2, and a line at most 256 MiB long.
    """
    with connect(backend) as comm:
        reader = SvmlightReader(paths, n_features, zero_based, dtype, n_jobs, comm)
        X, y, indexing = reader.read()
    return (X, y, indexing.zero_based) if return_zero_based else (X, y)


class Indexing(NamedTuple):
    """What the files of all ranks say of their indices."""

    zero_based: bool
    n_features: int
    #: What each file shows, by its name.
    uses: dict[str, IndexUse]


class SvmlightReader:
    """This rank's share of some files, to be read once. Making one is collective."""

    def __init__(
        self,
        paths: Paths,
        n_features: int | None,
        zero_based: bool | str,
        dtype: DTypeLike,
        n_jobs: int | None,
        comm: Communicator,
    ) -> None:
        names = check_paths(paths)
        _check_options(n_features, zero_based, dtype)
        options = {"n_features": n_features, "zero_based": zero_based}
        require_same(comm, options | {"dtype": np.dtype(dtype).name})
        self._comm, self._n_features, self._guess = comm, n_features, zero_based == "auto"
        self._lowest = 0 if self._guess or zero_based else 1
        highest = MAX_INDEX
        if n_features is not None:
            highest = min(highest, int(n_features) - (1 if zero_based and not self._guess else 0))
        n_threads = team_size(thread_budget(n_jobs, comm))
        self.rows = ParsedRows(np.dtype(dtype), self._lowest, highest, n_threads)
        self._pieces = share_of(names, comm)

    def read(
        self, progress: Callable[[int], None] = lambda n_rows: None
    ) -> tuple[Any, NDArray[np.float64], Indexing]:
        """Return all rows as one matrix, and their labels. Collective."""
        for piece in self._pieces:
            self.rows.read(piece, progress)
        found = self.indexing()
        return *self.rows.finish(int(not found.zero_based), found.n_features), found

    def batches(self) -> Iterator[tuple[Any, NDArray[np.float64]]]:
        """Yield rows and their labels. A column's number is its index in the files."""
        for piece in self._pieces:
            yield from self.rows.batches(piece)

    def indexing(self) -> Indexing:
        """Settle the base and the width, once all rows are read. Collective."""
        uses: defaultdict[str, IndexUse] = defaultdict(IndexUse)
        for share in self._comm.collect(self.rows.uses):
            for name, use in share.items():
                uses[name] = uses[name].joined(use)
        (_, uses_zero, largest, _), n_features = together(uses.values()), self._n_features
        base = _find_base(uses) if self._guess else self._lowest
        width = max(largest + 1 - base, 1)
        if n_features is not None and width > n_features:
            cause = "use both index 0 and" if uses_zero else "are zero-based and use"
            raise ValueError(
                f"The files {cause} index {largest}, so they have {width} features, "
                f"but n_features is {n_features}."
            )
        return Indexing(base == 0, int(n_features or width), uses)


def together(uses: Iterable[IndexUse]) -> IndexUse:
    return reduce(IndexUse.joined, uses, IndexUse())


def refuse_other_base(uses: dict[str, IndexUse], from_zero: IndexUse, whose: str) -> None:
    """Refuse files that seem to start at 1, beside rows that are known to start at 0.

    Such a file has no index 0 and states no base. A sparse file may well be so, and is refused only
    if its indices end one later, or if index 0 is too common in the known rows to be absent.
    """
    silent = {name: use for name, use in uses.items() if not (use.n_with_zero or use.stated)}
    largest, (n, k, last, _) = together(silent.values()).largest, from_zero
    for name, use in silent.items():
        # The logarithm of the chance that all k rows with index 0 fall among the n known ones.
        both = n + use.n_rows
        chance = lgamma(n + 1) - lgamma(n - k + 1) - lgamma(both + 1) + lgamma(both - k + 1)
        if use.largest > 0 and (use.largest == largest == last + 1 or chance < log(_IMPLAUSIBLE)):
            raise ValueError(
                f"In {whose} indices start at 0, but {name} seems to start at 1: it has no index "
                f"0, and its largest is {use.largest}. Read files of one base at a time, and state "
                "it with --zero-based yes or no, which is `zero_based` in Python."
            )


def _find_base(uses: dict[str, IndexUse]) -> int:
    from_zero = {name: use for name, use in uses.items() if use.n_with_zero or 0 in use.stated}
    if not from_zero:
        return 1
    first = next(iter(from_zero))
    if from_one := [name for name, use in uses.items() if 1 in use.stated]:
        raise ValueError(
            f"A comment in {from_one[0]} says that indices start at 1, but in {first} they "
            "start at 0. Write all the files with one base, or state it with --zero-based."
        )
    refuse_other_base(uses, together(from_zero.values()), first)
    return 0


def _check_options(n_features: Any, zero_based: Any, dtype: Any) -> None:
    whole = isinstance(n_features, Integral) and not isinstance(n_features, bool)
    if n_features is not None and not (whole and 1 <= n_features <= MAX_INDEX + 1):
        raise ValueError(
            f"n_features must be None or an integer from 1 to the limit of {MAX_INDEX + 1}, "
            f"not {n_features!r}."
        )
    if zero_based not in (True, False, "auto"):
        raise ValueError(f"zero_based must be True, False or 'auto', not {zero_based!r}.")
    if np.dtype(dtype) not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float32 or float64, not {np.dtype(dtype)}.")
