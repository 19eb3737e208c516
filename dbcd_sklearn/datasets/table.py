"""`load_table`. Its workings are in `tables/`, which needs pyarrow and pandas."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from typing import Any

from ..distributed import MPIBackend, connect
from .paths import Paths


def load_table(
    paths: Paths,
    target: str | None,
    columns: Iterable[str] | None = None,
    backend: str | MPIBackend | None = None,
    *,
    types: Mapping[str, str] | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    quotes: bool | None = None,
    encoding: str | None = None,
    header: bool = True,
    header_line: int | None = None,
    keep_totals: bool = False,
    n_jobs: int | None = None,
) -> tuple[Any, Any]:
    """Read Parquet, CSV or TSV files into one pandas frame. It needs the extra `tables`.

    Parameters
    ----------
    paths : path or iterable of paths
        Files and folders, whose rows are stacked in this order. Columns are matched by name. Text
        may be compressed with gzip, bzip2 or xz. The string "-" is standard input.
    target : str or None
        The column to return as `y`.
    columns : list of str, default=None
        The columns of `X`, in order. By default all but the target, as the first file orders them.
    backend : "mpi" or MPIBackend, default=None
        If given, every rank passes the same arguments and reads a share of the rows. The shares
        follow one another in rank order, and have the same columns and types.
    types : dict, default=None
        Maps names to "number", "time" or "text". By default a column of a text file has the type
        of most of its values, over all files.
    separator : str, default=None
        The character between fields. By default, for this and the next three, the top of each text
        file decides.
    decimal : {".", ","}, default=None
        The decimal mark.
    day_first : bool, default=None
        Whether 01/02/2024 is in February.
    quotes : bool, default=None
        Whether a field that starts with a double quote ends with one, as usual.
    encoding : str, default=None
        Any of Python's codecs, for text files that are not UTF-8 and have no byte-order mark.
    header : bool, default=True
        Whether text files have a header. Without one, the columns are named "1", "2" and so on.
    header_line : int, default=None
        The header's line, from 1. By default it is the line that names the columns asked for.
    keep_totals : bool, default=False
        Whether rows of sums and averages at either end of a text file are data.
    n_jobs : int, default=None
        Threads that read. None is the cores that this process may use.

    Returns
    -------
    X : pandas.DataFrame
        The rows. Whole numbers and booleans become float64 if any is missing, on any rank. Whole
        numbers that float64 would round get one of pandas's Arrow types instead.
    y : pandas.Series or None
        The target.

    Raises
    ------
    ValueError
        If a file is broken or ambiguous. The message gives the file, the line and the cause.
    """
    with connect(backend) as comm, ExitStack() as stack:
        require_extra()
        import pyarrow as pa

        from .tables.frames import as_frame
        from .tables.reader import Request, Spelling, Table

        if isinstance(columns, str):
            raise TypeError(f"columns must be a list of names, not the string {columns!r}.")
        request = Request(
            target,
            None if columns is None else list(columns),
            dict(types or {}),
            Spelling(
                separator, decimal, day_first, quotes, encoding, header, header_line, keep_totals
            ),
            keep_whole=True,
        )
        table = Table(paths, request, comm, n_jobs, stack)
        X = as_frame(
            table.read(lambda found: pa.Table.from_batches((b.rows for b in found), table.schema)),
            comm,
        )
        return X, None if target is None else X.pop(target)


def require_extra() -> None:
    """Say how to install what tables need, if it is missing."""
    try:
        import pandas  # noqa: F401
        import pyarrow  # noqa: F401
    except ImportError as error:
        raise ImportError(
            "Tables need pandas and pyarrow, the extra `tables`. Run `pip install pandas pyarrow`. "
            f"The import failed with: {error}"
        ) from error
