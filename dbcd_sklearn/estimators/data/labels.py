"""Classes and their weights, over the rows of all ranks."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, column_or_1d

from ...distributed.communicator import Communicator
from ...matrices.conversion import check_matrix, read_matrix
from ...solver.spec import Array
from .inputs import read_weights

#: Whole-number labels within this bound are counted rather than sorted.
_COUNTABLE = 2**16


class Labels(NamedTuple):
    """The classes of a fit."""

    classes: Array
    #: Each local row's place in `classes`.
    codes: Array
    #: One per class, or None if the classes are not weighted.
    weights: Array | None
    #: Each class's weight over all ranks' rows, with both kinds of weight. It may be zero.
    totals: Array

    def attributes(self) -> dict[str, Any]:
        """Return what a fitted classifier keeps of them."""
        return {"classes_": self.classes, "_weightless": np.flatnonzero(self.totals == 0)}


def read_labels(y: Any) -> Array:
    """Return class labels as a vector."""
    if type(y) is np.ndarray and y.ndim == 1 and y.dtype.kind in "fiubU":
        return np.ascontiguousarray(y)
    y = check_array(y, dtype=None, ensure_2d=False, ensure_min_samples=0, input_name="y")
    return column_or_1d(y, warn=True)


def read_labels_or_matrix(y: Any) -> Array:
    """Return class labels as a vector, or a column of 0 and 1 for each of several labels."""
    if not sparse.issparse(y):
        values = np.asarray(y)
        if values.ndim != 2 or values.shape[1] < 2:
            return read_labels(y)
        y = values
    elif y.ndim == 1 or y.shape[1] < 2:
        return read_labels(y.toarray())
    else:
        y = read_matrix(y, may_be_empty=True)
        check_matrix(y)
        y = y.copy()
        y.data = y.data.astype(np.float64, copy=False)
        y.sum_duplicates()
        values = y.data
    if not ((values == 0) | (values == 1)).all():
        raise ValueError(
            "y should be a 1d array of classes, or a matrix of labels that holds only 0 and 1. "
            f"Its shape is {y.shape}, and it holds other values."
        )
    marks = y.astype(np.uint8)
    return np.ascontiguousarray(marks.toarray() if sparse.issparse(y) else marks)


def find_classes(
    y: Array, sample_weight: Array | None, class_weight: Any, comm: Communicator
) -> Labels:
    """Find the classes, also those of zero weight: an ensemble needs the same from each fit."""
    classes, codes = _encode(y)
    if comm.size > 1:
        everyone = _merge(comm.collect(classes))
        if len(classes):
            codes = _narrow(np.searchsorted(everyone, classes), everyone)[codes]
        classes = everyone

    if len(classes) < 2:
        raise ValueError(
            "A classifier needs at least 2 classes, but y has only one class: "
            f"{classes.tolist()[0]!r}."
        )
    return weigh_classes(classes, _narrow(codes, classes), sample_weight, class_weight, comm)


def _narrow(codes: Array, classes: Array) -> Array:
    """The codes stay in memory for the whole fit, so they take the smallest type."""
    return codes.astype(np.min_scalar_type(len(classes)), copy=False)


def weigh_classes(
    classes: Array, codes: Array, sample_weight: Array | None, class_weight: Any, comm: Communicator
) -> Labels:
    """Find the weights of classes that are known."""
    weights = None
    if isinstance(class_weight, dict):
        weights = compute_class_weight(class_weight, classes=classes, y=classes)
        weights = read_weights(weights, "class_weight", len(classes), "class")
    totals = comm.sum(np.bincount(codes, sample_weight, len(classes)).astype(np.float64))
    if class_weight == "balanced":
        mean = totals[totals > 0].mean()
        weights = mean / np.where(totals > 0, totals, mean)
    if weights is not None:
        totals *= weights
    if not totals.any():
        raise ValueError("class_weight is zero for every class whose rows have weight.")
    return Labels(classes, codes, weights, totals)


def places_in(classes: Array, y: Array) -> Array:
    """Return the place of each label among the classes of a fit, or refuse an unknown one."""
    labels, codes = _encode(y)
    known = {label: place for place, label in enumerate(classes.tolist())}
    if unknown := [label for label in labels.tolist() if label not in known]:
        raise ValueError(
            f"The held-out rows have the label {unknown[0]!r}, which is no class of the training "
            "rows, so the model has no loss there."
        )
    return np.array([known[label] for label in labels.tolist()], dtype=np.intp)[codes]


def _encode(y: Array) -> tuple[Array, Array]:
    """Return what `np.unique(y, return_inverse=True)` does, once y is known to hold classes."""
    if not len(y):
        return y, np.empty(0, dtype=np.intp)
    if y.dtype.kind in "fiub":
        low, high = y.min().item(), y.max().item()
        if -_COUNTABLE < low < high < _COUNTABLE and low % 1 == high % 1 == 0:
            is_high = y == high
            if np.count_nonzero(is_high) + np.count_nonzero(y == low) == len(y):
                return np.array([low, high], dtype=y.dtype), is_high.view(np.uint8)
            whole = y.astype(np.intp)
            if y.dtype.kind != "f" or (whole == y).all():
                whole -= int(low)
                seen = np.bincount(whole) > 0
                classes = (seen.nonzero()[0] + int(low)).astype(y.dtype)
                return classes, whole if len(classes) == len(seen) else (seen.cumsum() - 1)[whole]
    try:
        classes = np.unique(y)
    except TypeError as error:
        raise ValueError(f"The labels in y are of types that cannot be ordered: {error}") from None
    if y.dtype.kind != "U":
        check_array(classes, dtype=None, ensure_2d=False, input_name="y")
        # Twice over, or scikit-learn warns that so many distinct labels look like a regression.
        check_classification_targets(np.tile(classes, 2))
    return classes, np.searchsorted(classes, y)


def _merge(parts: list[Array]) -> Array:
    """Join the ranks' classes. The dtype of a rank without rows means nothing."""
    parts = [part for part in parts if len(part)]
    if len({isinstance(part[0], str) for part in parts}) > 1:
        raise ValueError("The labels in y are strings on some ranks and numbers on others.")
    return np.unique(np.concatenate(parts))
