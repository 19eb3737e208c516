"""What `fit` and `predict` both do with their files."""

from __future__ import annotations

import errno
import os
import sys
import tempfile
import time
from argparse import Namespace
from typing import Any

import numpy as np

from ..atomic import is_stream
from ..datasets.svmlight import Svmlight, read_svmlight
from ..datasets.text import STDIN, name_of
from ..distributed import Communicator

ZERO_BASED: dict[str, bool | str] = {"yes": True, "no": False, "auto": "auto"}


def report(options: Namespace, message: str) -> None:
    """Show progress, if it is wanted."""
    if options.verbose:
        print(message, file=sys.stderr, flush=True)


def check_output(path: str, inputs: list[str], comm: Communicator) -> None:
    """Refuse now what could not be written after the work. Only rank 0 will write."""
    if comm.rank:
        return
    if os.path.isdir(path) or not os.path.basename(path):
        raise OSError(errno.EISDIR, "the output must be a file, not a directory", path)
    if is_stream(path):
        return
    if os.path.exists(path) and any(
        os.path.samestat(os.stat(path), os.stat(0 if other == STDIN else other)) for other in inputs
    ):
        raise ValueError(f"{path}: the output would replace an input.")
    directory = os.path.dirname(os.path.realpath(path))
    if not os.path.isdir(directory):
        raise OSError(errno.ENOENT, "the output's directory does not exist", path)
    try:
        # Permissions alone do not tell, least of all for root.
        tempfile.TemporaryFile(dir=directory).close()
    except OSError as error:
        cause = f"the output's directory is not writable ({error.strerror})"
        raise OSError(error.errno, cause, path) from error


def read_rows(options: Namespace, comm: Communicator, **settings: Any) -> Svmlight:
    """Read this rank's rows and labels."""
    report(options, "Reading...")
    started = time.monotonic()
    found = read_svmlight(options.files, n_jobs=options.n_jobs, **settings)
    X = found.X
    n_rows, n_entries = comm.sum(np.array([X.shape[0], X.nnz], dtype=np.int64)).tolist()
    if n_rows == 0:
        raise ValueError(f"There are no rows in {', '.join(map(name_of, options.files))}.")
    report(
        options,
        f"Read {n_rows:,} rows, {X.shape[1]:,} features (indices from {int(not found.zero_based)}) "
        f"and {n_entries:,} entries in {time.monotonic() - started:.1f} s"
        + (f" on {comm.size} ranks." if comm.size > 1 else "."),
    )
    return found
