"""Tables, from files to the features that a model is fitted on or applied to."""

from __future__ import annotations

import time
import warnings
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ..datasets.tables.amounts import is_currency
from ..datasets.tables.columns import AS_STORED, AS_STORED_OF_OLD
from ..datasets.tables.dialect import Spelling
from ..datasets.tables.names import Names, folded, listed, shown
from ..datasets.tables.reading import Request, Table, read_table
from ..datasets.tables.values import Marks
from ..distributed import Communicator, MPIBackend
from ..preprocessing.table import TableEncoder
from .files import Counting, note, report, report_read
from .labels import as_numbers, labels_like, spelled_alike, training_labels
from .options import targets_of

#: A column of so many rows is taken for names or text if most of its values occur only once.
_MANY_ROWS = 50


def training_features(
    options: Namespace, comm: Communicator, classes: bool
) -> tuple[Any, Any, TableEncoder]:
    """Read this rank's rows, and return their features, their target and the fitted encoder."""
    types = dict.fromkeys(options.category, AS_STORED) | dict.fromkeys(options.text, "text")
    target, *others = targets_of(options)
    request = Request(target, None, types, _spelling(options), tuple(options.ignore), classes)
    table = _read(options, request, comm)
    names = Names(table.X.columns.tolist(), "--target")
    others = [names.names[names.require(name)] for name in others]
    features = table.X.drop(columns=others) if others else table.X
    encoder = _plan(_without_empty_columns(features, comm), table.kinds, options)
    _refuse_infinity(table, [*encoder.numbers, *others])
    targets = [table.y, *(table.X[name] for name in others)]
    as_written = folded(target) in map(folded, options.category)
    known = _with_targets(table, targets, classes, as_written, comm)
    frame, y = (features, table.y) if known.all() else (features[known], table.y[known])
    y = training_labels(y, as_written, comm) if classes else as_numbers(y)
    if options.model.startswith("multi-task"):
        y = np.column_stack([column[known].to_numpy(float) for column in targets])
    units, marks = table.units, table.marks
    del table, features, targets

    encoder.set_params(backend=MPIBackend(partition="samples") if comm.size > 1 else None)
    X = encoder.fit_transform(frame)
    encoder.set_params(backend=None)
    encoder.target_ = options.target
    encoder.units_ = {name: units[name] for name in encoder.numbers if name in units}
    # As plain dictionaries, so that model files do not name the reader's classes.
    encoder.marks_ = {name: marks[name]._asdict() for name in (*encoder.numbers, *encoder.times)}
    del frame
    pa.default_memory_pool().release_unused()

    n_rows = sum(comm.collect(len(y)))
    for name, values in zip(encoder.categories, encoder.categories_, strict=True):
        if name not in options.category and (doubt := _doubt(values, n_rows)):
            warnings.warn(f"Column {name!r} {doubt}", stacklevel=1)
    for line in describe(encoder):
        report(options, line)
    report(options, f"They make {X.shape[1]:,} features.")
    return X, y, encoder


def _doubt(values: Any, n_rows: int) -> str | None:
    """Say why a column may not be the categories that it was taken for."""
    if 2 * len(values) > n_rows >= _MANY_ROWS:
        return (
            f"was taken for categories, but has {len(values):,} different values in {n_rows:,} "
            "rows. Give it to --text or --ignore, or to --category to keep it so."
        )
    for one, other in spelled_alike(values):
        return (
            f"has both {shown(one)} and {shown(other)}, which count as two categories. "
            "Spell them alike, or give the column to --category to keep them so."
        )
    return None


def describe(encoder: TableEncoder) -> list[str]:
    """Say what each column was taken for."""
    kinds = ("numbers", "times", "categories", "texts")
    return [
        f"{kind.capitalize()}: {listed(names)}"
        for kind in kinds
        if (names := getattr(encoder, kind))
    ]


def features_for(
    encoder: TableEncoder, classes: Any, options: Namespace, comm: Communicator
) -> tuple[Any, tuple[Any, Any] | None]:
    """Read this rank's rows as the training rows were, for a model with these `classes` or None.

    Return the features and, if the files have the target, a mask of the rows that have a value of
    it and those values.
    """
    target = getattr(encoder, "target_", None)
    has_names = classes is not None and classes.dtype.kind not in "biuf"
    category = AS_STORED if hasattr(encoder, "numeric_categories_") else AS_STORED_OF_OLD
    types = {
        **dict.fromkeys(encoder.numbers, "number"),
        **dict.fromkeys(encoder.times, "time"),
        **dict.fromkeys(encoder.categories, category),
        **dict.fromkeys(encoder.texts, "text"),
        **({} if target is None else {target: AS_STORED if has_names else "number"}),
    }
    request = Request(
        target,
        encoder.feature_names_in_.tolist(),
        types,
        _spelling(options),
        labels=classes is not None,
        predicting=True,
        trained={name: Marks(**marks) for name, marks in getattr(encoder, "marks_", {}).items()},
    )
    table = _read(options, request, comm)
    _refuse_infinity(table, [*encoder.numbers])
    _check_units(encoder, table, comm)
    X, unseen = encoder.encode(table.X)
    counts = zip(encoder.categories, comm.sum(unseen).tolist(), strict=True)
    if found := [f"{count:,} in {name!r}" for name, count in counts if count]:
        note(f"categories that were not seen in training are ignored: {', '.join(found)}.")
    if table.y is None:
        return X, None
    if has_names:
        labels = labels_like(classes, table.y)
        return X, (known := pd.notna(labels), labels[known])
    return X, (known := table.y.notna().to_numpy(), as_numbers(table.y[known]))


def _check_units(encoder: TableEncoder, table: Table, comm: Communicator) -> None:
    """Refuse numbers whose unit is not that of training. A currency may be added or left off."""
    if not hasattr(encoder, "units_"):
        return
    for name in encoder.numbers:
        fitted, found = encoder.units_.get(name), table.units.get(name)
        if found and found != fitted and (fitted or not is_currency(found)):
            how = f"in {fitted!r}" if fitted else "without a unit"
            raise ValueError(f"Column {name!r} is in {found!r}, but was fitted {how}.")
        if fitted == "%" and not found and any(comm.collect(table.X[name].count())):
            note(f"column {name!r} was fitted in '%', so 0.5 without that sign is read as 50%.")


def frame_for(columns: list[str], options: Namespace, comm: Communicator) -> Any:
    """Read this rank's rows for a model that was fitted on a frame in Python."""
    return _read(options, Request(None, columns, {}, _spelling(options), predicting=True), comm).X


def _spelling(options: Namespace) -> Spelling:
    return Spelling(
        options.separator, options.decimal, options.day_first, options.quotes, options.encoding
    )


def _read(options: Namespace, request: Request, comm: Communicator) -> Table:
    report(options, "Reading...")
    started = time.monotonic()
    table = read_table(options.files, request, comm, options.n_jobs, Counting(options, comm))
    report_read(options, comm, len(table.X), f" and {table.X.shape[1]:,} columns", started)
    return table


def _without_empty_columns(frame: Any, comm: Communicator) -> Any:
    """Such a column has no type, so it could not be read from other files."""
    filled = np.any(comm.collect((frame.count() > 0).to_numpy()), axis=0)
    if not filled.all():
        note(f"columns without any value are left out: {listed(frame.columns[~filled].tolist())}.")
    return frame if filled.all() else frame.loc[:, filled]


def _plan(frame: Any, kinds: dict[str, str], options: Namespace) -> TableEncoder:
    """Decide what each column is."""
    if not frame.shape[1]:
        raise ValueError(f"There is no column to learn from, besides {options.target!r}.")

    def named(names: list[str]) -> set[str]:
        inexact = {folded(name) for name in names if name not in frame}
        return {name for name in frame if name in names or folded(name) in inexact}

    texts, categories = named(options.text), named(options.category)
    plan: dict[str, list[str]] = {"numbers": [], "times": [], "categories": [], "texts": []}
    for name, dtype in frame.dtypes.items():
        if name in texts:
            kind = "texts"
        elif name in categories or (dtype.kind == "O" and kinds[name] != "number"):
            kind = "categories"
        else:
            kind = {"M": "times", "m": ""}.get(dtype.kind, "numbers")
        if not kind or (dtype == np.dtype(object) and _is_nested(frame[name])):
            raise ValueError(
                f"Column {name!r} holds neither numbers, dates nor text. Give it to --ignore."
            )
        plan[kind].append(name)
    columns: dict[str, Any] = {kind: tuple(names) for kind, names in plan.items()}
    return TableEncoder(**columns, dtype=np.float32 if options.float32 else np.float64)


def _is_nested(column: Any) -> bool:
    first = column.first_valid_index()
    return first is not None and isinstance(column[first], np.ndarray | list | dict)


def _refuse_infinity(table: Table, names: list[str]) -> None:
    for column in [*(table.X[name] for name in names), *([] if table.y is None else [table.y])]:
        if column.dtype.kind == "f" and (infinite := np.isinf(column.to_numpy())).any():
            where = table.locate(int(infinite.argmax()))
            raise ValueError(f"{where}: column {column.name!r} holds an infinite number.")


def _with_targets(
    table: Table, targets: list[Any], classes: bool, as_written: bool, comm: Communicator
) -> Any:
    """Mark the rows that have all their targets."""
    known = np.ones(len(table.X), bool)
    for y in targets:
        present = y.notna().to_numpy()
        is_number = table.kinds[y.name] in ("number", "boolean")
        if present.any() and not (is_number or (classes and (as_written or y.dtype.kind == "O"))):
            row = int(present.argmax())
            needs = "labels." if classes else "numbers. For classes, choose a classifier."
            raise ValueError(
                f"{table.locate(row)}: the target {y.name!r} holds {str(y.iloc[row])!r}, but this "
                f"model needs {needs}"
            )
        known &= present
    name = " and ".join(repr(y.name) for y in targets)
    first = None if known.all() else table.locate(int(known.argmin()))
    firsts, n_known, n_rows = zip(*comm.collect((first, int(known.sum()), len(known))), strict=True)
    if not sum(n_known):
        raise ValueError(f"No row has a value of the target {name}.")
    if any(firsts):
        warnings.warn(
            f"Rows without a value of {name} are left out: {sum(n_rows) - sum(n_known):,} of "
            f"them, from {next(filter(None, firsts))}.",
            stacklevel=1,
        )
    return known
