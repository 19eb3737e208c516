"""Cross-validation folds over the rows of all ranks, as weights on this rank's rows."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from sklearn.model_selection import KFold, check_cv
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping

from ...distributed import require_same
from ...matrices.missing import refuse_masked
from ...solver.spec import Array
from ..arguments import is_integer
from ..fitting.session import Session
from .as_passed import ShapeOnly, as_passed, gathered
from .held_out import joined

DEFAULT_FOLDS = 5


class Split(NamedTuple):
    """How often each of this rank's rows is trained on, and how often it is held out."""

    train: Array
    test: Array

    def weights(self, sample_weight: Array | None) -> tuple[Array, Array]:
        """Return the weights of the rows in training, and in scoring."""
        train, test = (counts.astype(np.float64) for counts in self)
        if sample_weight is None:
            return train, test
        return train * sample_weight, test * sample_weight


def make_splits(
    session: Session,
    cv: Any,
    metadata: dict[str, Any],
    passed: tuple[Any, Any],
    restore: Callable[[Array], Array] = np.asarray,
) -> list[Split]:
    """Split the rows, which are numbered through the ranks in order. Collective.

    `passed` is X and y as the caller passed them, and `restore` is `Statement.as_passed`.
    """
    refuse_masked(**metadata)
    data, n_rows = session.data, len(session.y)
    first = sum(data.sample_comm.collect(n_rows)[: data.sample_comm.rank])
    if data.comm.size > 1:
        require_same(data.comm, {"the names of the metadata": sorted(metadata)})
    # Metadata always reaches a splitter, which warns if it has no use for it.
    if (cv is None or is_integer(cv)) and not metadata:
        splits = _consecutive(int(cv or DEFAULT_FOLDS), data.n_samples, first, n_rows)
    elif type(cv) is KFold and not cv.shuffle and not metadata:
        splits = _consecutive(cv.n_splits, data.n_samples, first, n_rows)
    else:
        splits = [
            Split(_own(train, first, n_rows), _own(test, first, n_rows))
            for train, test in _global_splits(session, cv, metadata, passed, restore)
        ]
    if not splits:
        raise ValueError("cv gave no splits. If it is a generator, an earlier fit has used it up.")
    check_weights(session, splits, session.sample_weight)
    return splits


def router_of(search: Any, own: Any) -> MetadataRouter:
    """Return a router with a search's `own` requests, which sends metadata to its splitter too."""
    if not isinstance(own, MetadataRouter):  # It is one where callbacks take metadata.
        own = MetadataRouter(owner=type(search).__name__).add_self_request(search)
    # Explicit splits take no metadata, and wrapping a generator of them would exhaust it.
    splitter = check_cv(search.cv if hasattr(search.cv, "split") else None)
    return own.add(
        splitter=splitter, method_mapping=MethodMapping().add(caller="fit", callee="split")
    )


def check_weights(session: Session, splits: list[Split], weight: Array | None) -> None:
    """Refuse a fold of which one side has no weight. Collective."""
    sums = [[part.sum() for part in split.weights(weight)] for split in splits]
    totals = session.data.sample_comm.sum(np.array(sums))
    if not totals.all():
        fold, side = np.argwhere(totals == 0)[0]
        raise ValueError(
            f"Fold {fold + 1} of cv has no {('training', 'held-out')[side]} row of non-zero weight."
        )


def check_fold_count(n_folds: int, n_samples: int) -> None:
    """Refuse more folds than rows."""
    if n_folds > n_samples:
        raise ValueError(f"cv asks for {n_folds} folds, but there are only n_samples={n_samples}.")


def _consecutive(n_folds: int, n_samples: int, first: int, n_rows: int) -> list[Split]:
    """Mark the folds of an unshuffled `KFold`, which takes no communication."""
    check_fold_count(n_folds, n_samples)
    size, longer = divmod(n_samples, n_folds)
    ends = np.cumsum(size + (np.arange(n_folds) < longer))
    fold_of_row = np.searchsorted(ends, np.arange(first, first + n_rows), side="right")
    return [Split(fold_of_row != fold, fold_of_row == fold) for fold in range(n_folds)]


def _global_splits(
    session: Session,
    cv: Any,
    metadata: dict[str, Any],
    passed: tuple[Any, Any],
    restore: Callable[[Array], Array],
) -> list[list[Array]]:
    """Return rank 0's splits: a splitter that shuffles would give each rank different ones."""
    data, comm = session.data, session.data.comm
    if data.partition == "samples":
        metadata = {name: _join(session, name, metadata[name]) for name in sorted(metadata)}

    def split_of(X: Any, y: Any) -> list[list[Array]]:
        pairs = check_cv(cv).split(X, y, **metadata) if comm.rank == 0 else ()
        return [
            [_read_rows(rows, data.n_samples) for rows in (train, test)] for train, test in pairs
        ]

    splits, needs_X = [], data.partition == "replicated"
    if not needs_X:
        # Few splitters read X, which may be too large for one rank.
        y = restore(joined(data.sample_comm, session.y))
        try:
            splits = split_of(ShapeOnly(data.n_samples, data.n_features), y)
        except (AttributeError, IndexError, TypeError):
            if not hasattr(cv, "split"):
                raise
            needs_X = True
        needs_X = comm.collect(needs_X)[0]
    if needs_X:
        own = as_passed(passed[0], session.X), as_passed(passed[1], session.y)
        splits = split_of(*gathered(data, *own, restore))
    if comm.size == 1:
        return splits
    lengths = comm.collect([[len(rows) for rows in split] for split in splits])[0]
    if comm.rank != 0:
        splits = [[np.empty(length, dtype=np.int64) for length in pair] for pair in lengths]
    return [[comm.broadcast(rows) for rows in split] for split in splits]


def _join(session: Session, name: str, values: Any) -> Array | None:
    """Join the ranks' shares of one piece of metadata."""
    if values is not None and len(values) != len(session.y):
        raise ValueError(f"{name} has {len(values)} entries for {len(session.y)} rows.")
    parts = session.data.comm.collect(None if values is None else np.asarray(values))
    filled = [part for part in parts if part is not None and len(part)]
    return np.concatenate(filled) if filled else None


def _read_rows(rows: Any, n_samples: int) -> Array:
    """Return the numbers of the rows that indices, a mask or a slice select."""
    if not isinstance(rows, slice):
        rows = np.asarray(rows) if len(rows) else np.empty(0, dtype=np.int64)
    try:
        return np.arange(n_samples, dtype=np.int64)[rows].flatten()
    except IndexError as error:
        raise ValueError(f"cv gave a split that does not fit {n_samples} rows: {error}") from None


def _own(rows: Array, first: int, n_rows: int) -> Array:
    """Count how often each of this rank's rows is listed, in as few bytes as will do."""
    counts = np.bincount(rows[(rows >= first) & (rows < first + n_rows)] - first, minlength=n_rows)
    return counts.astype(np.min_scalar_type(counts.max(initial=0)))
