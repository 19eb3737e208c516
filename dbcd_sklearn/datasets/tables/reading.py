"""The way from paths to a frame: read all rows, and agree on the types of their columns."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import reduce
from itertools import chain
from typing import Any

import pandas as pd
import pyarrow as pa

from ...distributed import Communicator
from ..paths import Paths
from .columns import Column, Evidence
from .request import Request
from .scan import Scan
from .storage import Contents, needs_arrow


def read_table(
    paths: Paths, request: Request, comm: Communicator, n_jobs: int | None
) -> tuple[Any, Any]:
    """Read this rank's share as a frame and its target. Collective."""
    with ExitStack() as stack:
        scan = Scan(paths, request, comm, n_jobs, stack)
        columns, gappy = _agree(scan)
    scan.warn(stacklevel=3)
    X, target = as_frame(columns, gappy), scan.request.target
    return X, None if target is None else X.pop(target)


def as_frame(columns: dict[str, Any], gappy: set[str]) -> Any:
    """Empty `columns` into a frame. Those in `gappy` have a missing value on some rank."""
    kept = {name: c for name, c in columns.items() if needs_arrow(c.type, name in gappy)}
    table = pa.table(columns | {name: pa.nulls(len(c), pa.float32()) for name, c in kept.items()})
    columns.clear()
    X = table.to_pandas(split_blocks=True, self_destruct=True, use_threads=False)
    for name, column in kept.items():
        X[name] = pd.arrays.ArrowExtensionArray(column)
    return X


def _agree(scan: Scan) -> tuple[dict[str, Any], set[str]]:
    """Give each column the type that one process would have found.

    Return the columns, and the names of those with a missing value on any rank.
    """
    parts, wanted, comm = list(scan.batches()), scan.request.wanted, scan.comm
    columns = [scan.request.column(name, parts) for name in wanted]
    with ThreadPoolExecutor(scan.n_threads) as pool:
        everyone = comm.collect(list(pool.map(Column.examine, columns)))
        evidence = [sum(shares, Evidence()) for shares in zip(*everyone, strict=True)]
        scan.notes += chain.from_iterable(map(Column.notes, columns, evidence))
        found = comm.collect(list(pool.map(Column.convert, columns, evidence)))
        contents = [reduce(Contents.join, shares) for shares in zip(*found, strict=True)]
        arrays = dict(zip(wanted, pool.map(Column.finish, columns, contents), strict=True))
    return arrays, {name for name, each in zip(wanted, contents, strict=True) if each.has_nulls}
