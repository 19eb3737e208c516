"""`dbcd predict`: from a saved model and files to one line for each row."""

from __future__ import annotations

import sys
import warnings
from argparse import Namespace
from collections.abc import Iterable
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from sklearn.base import is_classifier
from sklearn.pipeline import Pipeline

from ..atomic import atomic_write
from ..datasets.svmlight import Svmlight
from ..datasets.table import require_extra
from ..distributed import Communicator
from .files import (
    ZERO_BASED,
    check_output,
    encoder_of,
    load_model,
    look_like_tables,
    note,
    read_rows,
    report,
)
from .options import UsageError, check_format

_ROWS_AT_ONCE = 2**14
#: A warning names at most this many labels.
_NAMED_LABELS = 8
#: Whatever would end a line inside a label is written as its escape, such as `\n`.
_ESCAPES = {ord(end): ascii(end)[1:-1] for end in "\n\r\v\f\x1c\x1d\x1e\x85\u2028\u2029"}


def predict(options: Namespace, comm: Communicator) -> int:
    """Load, read, predict and write. Return the exit code."""
    model = load_model(options.model)
    final = model[-1] if isinstance(model, Pipeline) else model
    if not hasattr(model, options.method):
        raise UsageError(f"{type(final).__name__} has no --method {options.method}.")
    if options.output is not None:
        check_output(options.output, [options.model, *options.files], comm)

    encoder, names = encoder_of(model), getattr(model, "feature_names_in_", None)
    is_table = encoder is not None or (names is not None and look_like_tables(options.files))
    check_format(options, is_table, f"{options.model} was fitted on")
    classes = final.classes_ if is_classifier(final) else None
    if is_table:
        require_extra()
        from .tables import features_for, frame_for

        if encoder is None:
            X, targets = frame_for(list(model.feature_names_in_), options, comm), None
        else:
            (X, targets), model = features_for(encoder, classes, options, comm), model[1:]
    else:
        X, y = _read_for(model, options, comm)
        targets = np.ones(len(y), bool), y
    results = getattr(model, options.method)(X) if X.shape[0] else np.empty(0)
    texts = _gather(_format(results), comm)
    if comm.rank == 0:
        _write(texts, options.output)
    if options.method == "predict" and targets is not None:
        known, y = targets
        _report_error(options, classes is not None, results[known], y, comm)
        # Svmlight files need labels even where none is known, so theirs are often made up.
        if classes is not None and (is_table or options.verbose):
            _warn_of_other_labels(np.asarray(classes), y, comm)
    return 0


def _read_for(model: Any, options: Namespace, comm: Communicator) -> tuple[Any, Any]:
    """Read rows whose columns are the model's."""
    backend = "mpi" if comm.size > 1 else None
    found = read_rows(options, comm, zero_based=ZERO_BASED[options.zero_based], backend=backend)
    X, n_features = found.X, model.n_features_in_
    # The model's first feature is this column of X, which may be one to the left of X's first.
    first = _first_index(model, found, options) - (not found.zero_based)
    before = X.nnz
    if first > 0 or X.shape[1] > first + n_features:
        X = X[:, max(first, 0) : first + n_features]
    indices = X.indices - first if first < 0 else X.indices
    X = csr_array((X.data, indices, X.indptr), shape=(X.shape[0], n_features))
    if dropped := int(comm.sum(np.array([before - X.nnz], dtype=np.int64))[0]):
        lowest = first + (not found.zero_based)
        note(
            f"the model's features have the indices {lowest} to "
            f"{lowest + n_features - 1:,}. Entries of unseen features are ignored: "
            f"{dropped:,} of them."
        )
    return X, found.y


def _first_index(model: Any, found: Svmlight, options: Namespace) -> int:
    """The index that these files give to the model's first feature."""
    trained = getattr(model, "zero_based_", None)
    if options.zero_based != "auto" or found.stated:
        # Training files without index 0 were only guessed to start at 1. If these start at 0, so
        # did those, and an index must name the same feature in both.
        guessed = getattr(model, "base_guessed_", trained is False)
        return int(guessed or not found.zero_based)
    if trained is None:
        raise UsageError(
            f"{options.model} was not written by `dbcd fit`, so it does not say whether indices "
            "start at 0. Give --zero-based yes or no."
        )
    if found.uses_zero and not trained:
        raise ValueError(
            "In these files index 0 appears, but those of the model were taken to start at 1. "
            "If these start at 0, give --zero-based yes."
        )
    return int(not trained)


def _format(results: NDArray[Any]) -> bytearray:
    """Spell numbers with the fewest digits that read back exactly, and whole ones as integers."""
    text = bytearray()
    for start in range(0, len(results), _ROWS_AT_ONCE):
        part = results[start : start + _ROWS_AT_ONCE].tolist()
        rows: Iterable[str]
        rows = map(str, part) if results.ndim == 1 else (" ".join(map(str, row)) for row in part)
        if results.dtype.kind in "OU":
            rows = (row.translate(_ESCAPES) for row in rows)
        lines = "\n".join(rows) + "\n"
        if results.dtype.kind == "f":
            lines = lines.replace(".0\n", "\n").replace(".0 ", " ")
        text += lines.encode()
    return text


def _gather(text: bytearray, comm: Communicator) -> list[NDArray[np.uint8]]:
    """Send every rank's text to rank 0."""
    mine = np.frombuffer(text, dtype=np.uint8)
    return comm.all_to_all([mine] + [mine[:0]] * (comm.size - 1))


def _write(texts: Iterable[NDArray[np.uint8]], path: str | None) -> None:
    if path is None:
        sys.stdout.buffer.writelines(text.data for text in texts)
        sys.stdout.buffer.flush()
    else:
        with atomic_write(path) as file:
            file.writelines(text.data for text in texts)


def _report_error(
    options: Namespace, classes: bool, results: NDArray[Any], y: NDArray[Any], comm: Communicator
) -> None:
    """Score the predictions against the targets, if they can match."""
    total = n_rows = 0
    # A model saved from Python may predict several targets, or names, which no number can match.
    if results.shape == y.shape and (results.dtype.kind in "biuf") == (y.dtype.kind in "biuf"):
        n_rows = len(y)
        with np.errstate(over="ignore"):
            total = np.sum(results == y if classes else (results - y) ** 2)
    total, n_rows = comm.sum(np.array([total, n_rows], dtype=np.float64))
    if n_rows:
        name = "Accuracy" if classes else "Mean squared error"
        report(options, f"{name} against the files' labels: {total / n_rows:.6g}")


def _warn_of_other_labels(classes: NDArray[Any], y: NDArray[Any], comm: Communicator) -> None:
    """Name the files' labels that the model can never predict. Collective."""
    known = classes.ravel().tolist()
    mine = sorted(set(y.tolist()).difference(known))[:_NAMED_LABELS]
    if others := sorted(set(chain.from_iterable(comm.collect(mine))))[:_NAMED_LABELS]:
        warnings.warn(
            f"The files have labels that the model does not: {', '.join(map(repr, others))}. Its "
            f"classes {'include' if len(known) > _NAMED_LABELS else 'are'} "
            f"{', '.join(map(repr, known[:_NAMED_LABELS]))}.",
            stacklevel=1,
        )
