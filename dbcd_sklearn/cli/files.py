"""What the commands all do with their files."""

from __future__ import annotations

import errno
import io
import os
import pickle
import re
import sys
import tempfile
import time
import warnings
from argparse import Namespace
from contextlib import suppress
from pathlib import Path
from typing import Any

import joblib
from sklearn.pipeline import Pipeline

from ..atomic import atomic_write, is_stream
from ..datasets.table import require_extra
from ..datasets.text import STDIN, name_of, open_binary
from ..distributed import Communicator
from ..preprocessing import TableEncoder
from . import unpickling

ZERO_BASED: dict[str, bool | str] = {"yes": True, "no": False, "auto": "auto"}
_TABLE_NAME = re.compile(r"(?i)\.(parquet|pq|csv|tsv)(\.(gz|bz2|xz))?$")
#: Endings that promise a format. An output has one only if it is written in that format.
_FORMATS = re.compile(
    r"\.(joblib|pkl|pickle|[ct]sv|parquet|pq|arrow|feather|orc|avro|xlsx?|ods|db|sqlite|jsonl?"
    r"|ndjson|xml|html|ya?ml|np[yz]|mat|h5|hdf5|rds|dta|onnx|pmml|skops|safetensors"
    r"|gz|bz2|xz|zst|lz4|zip|7z|tar)$"
)
#: So much of a file is searched for a second line.
_TOP_BYTES = 2**22
_PROGRESS_SECONDS = 2.0


def report(options: Namespace, message: str) -> None:
    """Show progress, if it is wanted."""
    if options.verbose:
        print(message, file=sys.stderr, flush=True)


def note(message: str) -> None:
    """Say something that the user should know, whether or not progress is wanted."""
    print(f"dbcd: note: {message}", file=sys.stderr)


def warn(message: str) -> None:
    warnings.warn(message, UserWarning, stacklevel=2)


def ending_of(path: str) -> str | None:
    """The ending of a name, if it promises a format."""
    return found[0] if (found := _FORMATS.search(path.lower())) else None


def check_output(path: str, inputs: list[str], comm: Communicator, is_model: bool = True) -> None:
    """Refuse now what could not or should not be written after the work. Only rank 0 will write."""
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
    if is_model:
        _check_model_output(path)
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


def _check_model_output(path: str) -> None:
    """`-o *.csv` makes the first file of rows the output, and leaves the others as inputs."""
    if (ending := ending_of(path)) not in (None, ".joblib", ".pkl", ".pickle"):
        raise ValueError(f"{path}: a model is a joblib file, and cannot be written as {ending}.")
    with suppress(OSError), open(path, "rb") as file:
        top = file.read(_TOP_BYTES)
        if not top.startswith(pickle.PROTO) and len(top.splitlines()) > 1:
            raise ValueError(
                f"{path} exists and is not a model, so it is not replaced. Give -o another name."
            )


def load_model(path: str, trust: bool) -> Any:
    """Load a fitted model. Only with `trust` may the file run code."""
    load = joblib.load if trust else unpickling.load
    with open_binary(path) as file:
        try:
            model = load(file if file.seekable() else io.BytesIO(file.read()))
        except unpickling.Untrusted as error:
            raise ValueError(
                f"{path} holds {str(error)!r}, which no model of `dbcd fit` does, so loading it "
                "could run any code. If you trust whoever made the file, give --trust."
            ) from None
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


def parts_of(model: Any) -> tuple[Any, Any]:
    """Give the encoder that `dbcd fit` has fitted on a table, or None, and the last step."""
    if not isinstance(model, Pipeline):
        return None, model
    return model[0].named() if isinstance(model[0], TableEncoder) else None, model[-1]


def origin_of(encoder: Any) -> dict[str, Any]:
    """Give what `dbcd fit` has recorded of an encoder's files, if it has."""
    nothing: dict[str, Any] = {"target": None, "roles": {}, "header": True, "styles": {}}
    return getattr(encoder, "origin", None) or nothing


def save_model(model: Any, path: str) -> None:
    with atomic_write(path) as file:
        # joblib asks for the position in the file, which a pipe does not have.
        joblib.dump(model, pickled := io.BytesIO())
        file.write(pickled.getbuffer())


def look_like_tables(paths: list[str]) -> bool:
    """Go by the names."""
    return any(os.path.isdir(path) or _TABLE_NAME.search(path) for path in paths)


class Counting:
    """Shows now and then how many rows of one reading of the files have been read."""

    def __init__(self, options: Namespace, comm: Communicator) -> None:
        self._options, self._comm = options, comm
        self._started = self._shown = time.monotonic()
        self.n_rows = 0
        report(options, "Reading...")

    def __call__(self, n_rows: int) -> None:
        self.n_rows += n_rows
        if time.monotonic() - self._shown >= _PROGRESS_SECONDS:
            self._shown, whose = time.monotonic(), " on rank 0" * (self._comm.size > 1)
            report(self._options, f"{self.n_rows:,} rows so far{whose}...")

    def restart(self) -> None:
        self.n_rows = 0
        report(self._options, "Reading again, since the first rows were not like all...")

    def finish(self, what: str) -> None:
        """Say what all ranks have read, and refuse to go on without rows. Collective."""
        n_rows = sum(self._comm.collect(self.n_rows))
        if n_rows == 0:
            names = ", ".join(map(name_of, self._options.files))
            raise ValueError(f"There are no rows in {names}.")
        where = f" on {self._comm.size} ranks" * (self._comm.size > 1)
        seconds = time.monotonic() - self._started
        report(self._options, f"Read {n_rows:,} rows{what} in {seconds:.1f} s{where}.")
