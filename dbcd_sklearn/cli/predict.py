"""`dbcd predict`: from a saved model and files to a prediction for each row, batch by batch."""

from __future__ import annotations

import sys
from argparse import Namespace
from collections import deque
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..atomic import atomic_write
from ..datasets.table import require_extra
from ..distributed import Communicator
from .files import check_output, ending_of, load_model, parts_of, report
from .formats import TextFormat
from .relay import in_order
from .rows import offset_of
from .show import label_text
from .sources import OtherLabels, classes_of, open_source, targets_in
from .usage import UsageError

_ENDINGS = {".csv": "csv", ".tsv": "tsv", ".parquet": "parquet", ".pq": "parquet"}
_COLUMN_NAMES = {
    "predict": "prediction",
    "decision_function": "score",
    "predict_proba": "probability",
}


def predict(options: Namespace, comm: Communicator) -> int:
    """Load, read, predict and write. Return the exit code."""
    model = load_model(options.model, options.trust)
    final = parts_of(model)[1]
    if not hasattr(model, options.method):
        raise UsageError(f"{type(final).__name__} has no --method {options.method}.")
    if options.output is not None:
        check_output(options.output, [options.model, *options.files], comm, is_model=False)
    form, tally = _format(model, options), _Tally(classes_of(final))
    batches, step = open_source(model, options, comm)

    def rendered() -> Iterator[Any]:
        for X, known, y, per_row, kept in batches:
            results = getattr(step, options.method)(X, **offset_of(per_row))
            results = results.toarray() if sparse.issparse(results) else np.asarray(results)
            if options.method == "predict" and y is not None:
                tally.add(results[known], y[known])
            yield form.render(results, kept)

    _write(in_order(rendered(), options.output, comm), form, options, comm)
    tally.report(options, comm)
    return 0


def _format(model: Any, options: Namespace) -> Any:
    name = options.format or ("csv" if options.keep else "text")
    if ending := ending_of(options.output or ""):
        if ending not in _ENDINGS:
            raise UsageError(
                f"Predictions cannot be written as {ending}. Let -o end in .txt, .csv, .tsv or "
                ".parquet."
            )
        if options.format not in (None, name := _ENDINGS[ending]):
            raise UsageError(f"--format {options.format} does not go with a name in {ending}.")
    if name == "text":
        return TextFormat()
    require_extra()
    from .tables.formats import CsvFormat, ParquetFormat

    names = _column_names(model, options.method)
    if taken := set(names).intersection(options.keep):
        raise UsageError(f"--keep {taken.pop()} would clash with the output's column of that name.")
    if name == "parquet":
        return ParquetFormat(names)
    return CsvFormat(names, "," if name == "csv" else "\t")


def _column_names(model: Any, method: str) -> list[str]:
    stem, classes = _COLUMN_NAMES[method], classes_of(parts_of(model)[1])
    if classes is None:
        endings = targets_in(model)
    elif method == "predict_proba" or (method == "decision_function" and len(classes) > 2):
        endings = list(map(label_text, np.asarray(classes).tolist()))
    else:
        endings = []
    return [f"{stem}_{ending}" for ending in endings] if len(endings) > 1 else [stem]


def _write(batches: Iterator[Any], form: Any, options: Namespace, comm: Communicator) -> None:
    if comm.rank:
        deque(batches, 0)
        return
    # The file is opened only once there is something to write.
    batches = chain([next(batches)], batches)
    if options.output is None:
        form.write(batches, sys.stdout.buffer)
        sys.stdout.buffer.flush()
    else:
        with atomic_write(options.output) as file:
            form.write(batches, file)


class _Tally:
    """Compares predictions with the files' targets, where those can match."""

    def __init__(self, classes: Any) -> None:
        self._others = None if classes is None else OtherLabels(classes)
        self._sums = np.zeros(2)

    def add(self, results: NDArray[Any], y: NDArray[Any]) -> None:
        if self._others is not None:
            self._others.add(y)
        # A model saved from Python may predict several targets, or names that no number matches.
        if results.shape == y.shape and (results.dtype.kind in "biuf") == (y.dtype.kind in "biuf"):
            with np.errstate(over="ignore"):
                errors = (results - y) ** 2 if self._others is None else results == y
                self._sums += np.sum(errors), len(y)

    def report(self, options: Namespace, comm: Communicator) -> None:
        total, n_rows = comm.sum(self._sums)
        if n_rows:
            name = "Mean squared error" if self._others is None else "Accuracy"
            report(options, f"{name} against the files' labels: {total / n_rows:.6g}")
        if self._others is not None:
            self._others.warn(comm)
