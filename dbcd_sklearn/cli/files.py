"""What the commands all do with their files."""

from __future__ import annotations

import errno
import io
import os
import re
import sys
import tempfile
import time
from argparse import Namespace
from pathlib import Path
from typing import Any

import joblib
from sklearn.pipeline import Pipeline

from ..atomic import is_stream
from ..datasets.svmlight import Svmlight, read_svmlight
from ..datasets.table import require_extra
from ..datasets.text import STDIN, name_of, open_binary
from ..distributed import Communicator

ZERO_BASED: dict[str, bool | str] = {"yes": True, "no": False, "auto": "auto"}
_TABLE_NAME = re.compile(r"(?i)\.(parquet|pq|csv|tsv)(\.(gz|bz2|xz))?$")
_PROGRESS_SECONDS = 2.0


def report(options: Namespace, message: str) -> None:
    """Show progress, if it is wanted."""
    if options.verbose:
        print(message, file=sys.stderr, flush=True)


def note(message: str) -> None:
    """Say something that the user should know, whether or not progress is wanted."""
    print(f"dbcd: note: {message}", file=sys.stderr)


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
    for folder in filter(os.path.isdir, inputs):
        if Path(directory).is_relative_to(os.path.realpath(folder)):
            raise ValueError(f"{path}: the output would be among the input files of {folder}.")
    if not os.path.isdir(directory):
        raise OSError(errno.ENOENT, "the output's directory does not exist", path)
    try:
        # Permissions alone do not tell, least of all for root.
        tempfile.TemporaryFile(dir=directory).close()
    except OSError as error:
        cause = f"the output's directory is not writable ({error.strerror})"
        raise OSError(error.errno, cause, path) from error


def load_model(path: str) -> Any:
    """Load a fitted model."""
    with open_binary(path) as file:
        try:
            model = joblib.load(file if file.seekable() else io.BytesIO(file.read()))
        except Exception as error:  # Unpickling other data can raise anything.
            if isinstance(error, ImportError) and error.name in ("pandas", "pyarrow"):
                require_extra()
            raise ValueError(
                f"{path} cannot be loaded as a model ({type(error).__name__}: {error}). "
                "The first argument must be a file written by `dbcd fit`."
            ) from error
    if not (hasattr(model, "predict") and hasattr(model, "n_features_in_")):
        raise ValueError(f"{path} holds a {type(model).__name__}, not a fitted model.")
    return model


def encoder_of(model: Any) -> Any:
    """Give the first step of a model that `dbcd fit` has fitted on a table, or None."""
    first = model[0] if isinstance(model, Pipeline) else None
    # By name, since importing the class needs pandas.
    return first if type(first).__name__ == "TableEncoder" else None


def look_like_tables(paths: list[str]) -> bool:
    """Go by the names."""
    return any(os.path.isdir(path) or _TABLE_NAME.search(path) for path in paths)


class Counting:
    """Shows now and then how many rows have been read."""

    def __init__(self, options: Namespace, comm: Communicator) -> None:
        self._options, self._whose = options, " on rank 0" * (comm.size > 1)
        self._n_rows, self._shown = 0, time.monotonic()

    def __call__(self, n_rows: int) -> None:
        self._n_rows += n_rows
        if time.monotonic() - self._shown >= _PROGRESS_SECONDS:
            self._shown = time.monotonic()
            report(self._options, f"{self._n_rows:,} rows so far{self._whose}...")


def read_rows(options: Namespace, comm: Communicator, **settings: Any) -> Svmlight:
    """Read this rank's rows and labels from svmlight files."""
    report(options, "Reading...")
    started = time.monotonic()
    progress = Counting(options, comm)
    found = read_svmlight(options.files, n_jobs=options.n_jobs, progress=progress, **settings)
    X, base = found.X, int(not found.zero_based)
    n_entries = sum(comm.collect(X.nnz))
    what = f", {X.shape[1]:,} features (indices from {base}) and {n_entries:,} entries"
    report_read(options, comm, X.shape[0], what, started)
    return found


def report_read(
    options: Namespace, comm: Communicator, n_rows: int, what: str, started: float
) -> None:
    """Say what all ranks have read, and refuse to go on without rows."""
    n_rows = sum(comm.collect(n_rows))
    if n_rows == 0:
        raise ValueError(f"There are no rows in {', '.join(map(name_of, options.files))}.")
    where = f" on {comm.size} ranks" * (comm.size > 1)
    report(options, f"Read {n_rows:,} rows{what} in {time.monotonic() - started:.1f} s{where}.")
