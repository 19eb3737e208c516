"""Tables, read batch by batch for a fitted model."""

from __future__ import annotations

from argparse import Namespace
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from ...datasets.shelf import Shelf
from ...datasets.tables.frames import as_frame
from ...datasets.tables.reader import AS_STORED, Batch, Request, Spelling, Style, Table
from ...distributed import Communicator
from ...preprocessing.features import stacked
from ...preprocessing.missing import MissingCodes
from ..files import Counting, note, origin_of, warn
from ..rows import SLICE_ROWS, ModelInput, Sample, rows_of
from .keeping import Kept
from .labels import KnownLabels
from .targets import Targets

#: What the reader is asked for, by the encoder's word for a column.
TYPES = {"numbers": "number", "times": "time", "categories": AS_STORED, "texts": "text"}


def spelling_of(options: Namespace, header: bool = True) -> Spelling:
    given = Spelling._make(vars(options)[name] for name in Spelling._fields)
    return given._replace(header=header and options.header is not False)


def no_rows(schema: Any) -> Batch:
    """A batch that gives a rank without rows the shapes and types of the others."""
    columns = {field.name: pa.nulls(0, field.type) for field in schema}
    return Batch(pa.record_batch(columns), {}, str)


def table_batches(
    model: Any, classes: Any, targets: list[str], options: Namespace, comm: Communicator
) -> Iterator[ModelInput]:
    """Yield this rank's rows as the features of a fitted encoder. Collective at either end.

    `classes` are the estimator's, or None. For `dbcd predict` the files need no target.
    """
    for X, known, y, per_row, kept in _encoded(model, classes, targets, options, comm):
        for start in range(0, len(X.numbers), SLICE_ROWS):
            rows = slice(start, start + SLICE_ROWS)
            some, values = (None, None) if y is None else (known[rows], y[rows])
            others = rows_of(per_row, rows), rows_of(kept, rows)
            yield ModelInput(X[rows].plain(), some, values, *others)


def table_sample(
    model: Any, classes: Any, targets: list[str], options: Namespace, comm: Communicator
) -> Sample:
    """Read all of this rank's rows that have a target into one compact matrix. Collective."""
    shelf, n_rows = Shelf(), 0
    for X, y, per_row in map(ModelInput.sample, _encoded(model, classes, targets, options, comm)):
        shelf.put((X, {"y": y, **per_row}))
        n_rows += len(y)
    features, vectors = stacked(shelf.drain(), n_rows)
    return Sample(features.compact(), vectors.pop("y"), vectors)


def _encoded(
    model: Any, classes: Any, names: list[str], options: Namespace, comm: Communicator
) -> Iterator[ModelInput]:
    """Yield batches whose X is `Features`. For `dbcd fit` there is at least one."""
    origin, missing = origin_of(model), MissingCodes(model.missing)
    roles, scoring = origin["roles"], options.command != "predict"
    if not scoring:
        names = names if len(names) == 1 and "event" not in roles else []
        roles = {role: name for role, name in roles.items() if role == "exposure"}
    labels = None if classes is None or not names else KnownLabels(names[0], missing, classes)
    kinds, target = model.roles(), next(iter(names), None)
    types = {name: TYPES[kinds[name]] for name in model.feature_names_in_}
    types |= dict.fromkeys(roles.values(), "number")
    types |= dict.fromkeys(names, AS_STORED if labels and labels.by_name else "number")
    kept = Kept(getattr(options, "keep", []), list(types))
    optional = [roles.get("weight"), None if scoring else target]
    needed = {roles.get("exposure"), *kept.sources}
    request = Request(
        target,
        [name for name in (*types, *kept.others) if name != target],
        types | dict.fromkeys(kept.others, AS_STORED),
        spelling_of(options, origin["header"]),
        predicting=not scoring,
        optional=tuple(name for name in optional if name and name not in needed),
        missing=tuple(map(str, model.missing)),
        trained={name: Style(**style) for name, style in origin["styles"].items()},
        coded=True,
    )
    counting = Counting(options, comm)
    with ExitStack() as stack:
        table = Table(options.files, request, comm, options.n_jobs, stack)
        if (weight := roles.get("weight")) not in (None, *table.request.wanted):
            note(f"not all files have the weights {weight!r}, so the rows count alike.")
            roles = {role: name for role, name in roles.items() if role != "weight"}
        targets, encoder = Targets(names, roles, missing, labels), model.encoder(table.n_threads)
        first_batch = [no_rows(table.schema)] * (options.command == "fit")
        for batch in chain(first_batch, table.batches(counting)):
            known, y = (None, None) if table.request.target is None else targets.of(batch)
            per_row = targets.per_row(batch, known if scoring else True)
            features = encoder.encode(batch.rows, batch.locate)
            yield ModelInput(features, known, y, per_row, kept.of(batch, table))
        table.warn()
    counting.finish(f" and {len(table.request.columns or []):,} columns")
    if scoring:
        targets.finish(comm)
    mine = Counter(encoder.n_unseen), Counter(encoder.n_far)
    unseen, far = (sum(each, Counter[str]()) for each in zip(*comm.collect(mine), strict=True))
    if found := ", ".join(f"{count:,} in {name!r}" for name, count in unseen.items()):
        note(f"categories that were not seen in training are ignored: {found}.")
    for name, count in far.items():
        first, last = np.array(model.spans_[name], "i8").astype("M8[s]").astype("M8[D]")
        warn(
            f"Column {name!r} has dates far outside those of training, {first} to {last}, in "
            f"{count:,} of the rows. The model carries its trend on to them. If it should not, "
            f"fit it with --ignore {name}."
        )


def frame_batches(names: list[str], options: Namespace, comm: Communicator) -> Iterator[ModelInput]:
    """Yield frames for a pipeline from Python, which does not say what types its columns had."""
    kept, counting = Kept(options.keep, names), Counting(options, comm)
    types = dict.fromkeys(kept.others, AS_STORED)
    request = Request(None, [*names, *types], types, spelling_of(options), predicting=True)
    with ExitStack() as stack:
        table = Table(options.files, request, comm, options.n_jobs, stack)
        table.read(lambda batches: deque(batches, 0), counting, counting.restart)
        counting.finish(f" and {len(names):,} columns")
        for batch in table.batches():
            frame = as_frame(batch.rows.select(names))
            yield ModelInput(frame, None, None, {}, kept.of(batch, table))
