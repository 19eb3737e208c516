"""Choose how to read the files that a saved model is applied to."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import is_classifier
from sklearn.pipeline import Pipeline

from ..datasets.table import require_extra
from ..distributed import Communicator
from .files import look_like_tables, origin_of, parts_of, warn
from .rows import ModelInput, labels_in
from .svmlight import svmlight_batches
from .usage import UsageError, check_format

#: A warning names at most this many labels.
_NAMED_LABELS = 8


def open_source(
    model: Any, options: Namespace, comm: Communicator
) -> tuple[Iterator[ModelInput], Any]:
    """Return this rank's rows, and the part of the model that takes them.

    Going through the rows is collective at their start, and at their end, where they are checked.
    """
    (encoder, final), names = parts_of(model), getattr(model, "feature_names_in_", None)
    is_table = encoder is not None or (names is not None and look_like_tables(options.files))
    check_format(options, is_table, f"{options.model} was fitted on")
    if not is_table:
        return svmlight_batches(model.n_features_in_, vars(model), options, comm), model
    require_extra()
    from .tables.applying import frame_batches, table_batches

    targets = targets_in(model)
    if options.command == "evaluate" and not targets:
        raise UsageError(f"{options.model} was not written by `dbcd fit`, so it names no target.")
    if encoder is None:
        return frame_batches(list(model.feature_names_in_), options, comm), model
    batches = table_batches(encoder, classes_of(final), targets, options, comm)
    return batches, final if len(model) == 2 else Pipeline(model.steps[1:])


def classes_of(estimator: Any) -> Any:
    return estimator.classes_ if is_classifier(estimator) else None


def targets_in(model: Any) -> list[str]:
    """The columns that a model predicts, if `dbcd fit` has fitted it on a table."""
    encoder, final = parts_of(model)
    if (target := origin_of(encoder)["target"]) is None:
        return []
    is_multi_task = not is_classifier(final) and np.ndim(getattr(final, "coef_", 0)) == 2
    return target.split(",") if is_multi_task else [target]


class OtherLabels:
    """Finds the files' labels that a model can never predict."""

    def __init__(self, classes: Any) -> None:
        self._known = np.ravel(classes).tolist()
        self._found: list[Any] = []

    def add(self, y: NDArray[Any]) -> None:
        others = labels_in(y).difference(self._known).union(self._found)
        self._found = sorted(others)[:_NAMED_LABELS]

    def warn(self, comm: Communicator) -> bool:
        """Name them, and tell whether there are any. Collective."""
        known = self._known
        if others := sorted(set(chain.from_iterable(comm.collect(self._found))))[:_NAMED_LABELS]:
            warn(
                f"The files have labels that the model does not: {', '.join(map(repr, others))}. "
                f"Its classes {'include' if len(known) > _NAMED_LABELS else 'are'} "
                f"{', '.join(map(repr, known[:_NAMED_LABELS]))}."
            )
        return bool(others)
