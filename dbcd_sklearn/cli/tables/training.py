"""Tables, from files to the compact matrix that a model is fitted on."""

from __future__ import annotations

import base64
import io
import pickle
from argparse import Namespace
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ...datasets.shelf import Shelf
from ...datasets.tables.names import Names
from ...datasets.tables.reader import AS_STORED, Batch, Request, Table
from ...distributed import Communicator
from ...preprocessing.features import Features, Vectors, stacked
from ...preprocessing.missing import MissingCodes
from ...preprocessing.table import TableEncoder
from .. import unpickling
from ..cache import Encoded, cached
from ..files import Counting, note, report
from ..models import ROLES, targets_of
from ..rows import Sample, Training, rows_of
from ..show import describe
from ..usage import UsageError
from .applying import TYPES, no_rows, spelling_of
from .labels import Labels
from .remedies import OPTIONS
from .targets import Targets

#: The options that decide the rows of a fit, besides those that say how the files are written.
_SETTINGS = (*ROLES, "text", "category", "number", "ignore", "missing", "min_count", "float32")


class _Read(NamedTuple):
    encoder: TableEncoder
    n_rows: int
    #: At least one batch. Its "y" holds the targets, or places among the `classes`.
    batches: Iterator[tuple[Features, Vectors]]
    classes: Any
    notes: list[str]


def read_training(options: Namespace, has_labels: bool, comm: Communicator) -> Training:
    """Read this rank's rows, and fit an encoder on those of all ranks. Collective."""
    if options.cache is None:
        encoder, n_rows, batches, classes, notes = _read(options, has_labels, comm)
        features, vectors = stacked(batches, n_rows)
        X, y = features.compact(), vectors.pop("y")
    else:
        settings = {name: vars(options)[name] for name in _SETTINGS}
        settings |= {"targets": [targets_of(options), has_labels], "files": spelling_of(options)}
        X, vectors, packed = cached(
            options, settings, partial(_saved, options, has_labels, comm), comm
        )
        encoder, classes, notes = unpickling.load(io.BytesIO(base64.b64decode(packed)))
        columns = [vectors.pop(name) for name in list(vectors) if name.startswith("y")]
        y = columns[0] if len(columns) == 1 else np.column_stack(columns)
    pa.default_memory_pool().release_unused()
    for line in notes:
        note(line)
    for line in [*describe(encoder), f"They make {X.shape[1]:,} features."]:
        report(options, line)
    if y.ndim == 1 and options.model.startswith("multi-task"):
        y = y[:, None]
    if not has_labels:
        return Training(Sample(X, y, vectors), encoder, {})
    # Small whole labels are fitted as single bytes, and the model gets back their own type.
    is_small = classes.dtype.kind in "iu" and classes[0] >= -128 and classes[-1] < 128
    y = (classes.astype(np.int8) if is_small else classes)[y]
    return Training(Sample(X, y, vectors), encoder, {"classes_": classes} if is_small else {})


def _saved(options: Namespace, has_labels: bool, comm: Communicator) -> Encoded:
    encoder, _, batches, classes, notes = _read(options, has_labels, comm)

    def parts() -> Iterator[tuple[Any, Vectors]]:
        for features, vectors in batches:
            columns = np.atleast_2d(vectors.pop("y").T)
            yield features.compact(), vectors | {f"y{k}": y for k, y in enumerate(columns)}

    return parts(), base64.b64encode(pickle.dumps((encoder, classes, notes))).decode()


def _request(options: Namespace, has_labels: bool) -> Request:
    targets = targets_of(options)
    if not has_labels and set(targets).intersection(options.category):
        raise UsageError(f"--model {options.model} needs numbers, so its target is no --category.")
    numbers = [*options.number, *filter(None, map(vars(options).get, ROLES))]
    types = dict.fromkeys(numbers if has_labels else numbers + targets, "number")
    return Request(
        targets[0],
        None,
        types | dict.fromkeys(options.category, AS_STORED) | dict.fromkeys(options.text, "text"),
        spelling_of(options),
        ignored=tuple(options.ignore),
        missing=tuple(options.missing),
        coded=True,
        advice="" if has_labels else "For classes, choose a classifier.",
    )


def _read(options: Namespace, has_labels: bool, comm: Communicator) -> _Read:
    request, counting = _request(options, has_labels), Counting(options, comm)
    with ExitStack() as stack:
        table = Table(options.files, request, comm, options.n_jobs, stack)
        gather = partial(_Gathered, table, options, has_labels)
        rows = table.read(gather, counting, counting.restart)
    counting.finish(f" and {len(table.schema) - 1:,} columns")
    pa.default_memory_pool().release_unused()
    rows.targets.finish(comm)
    encoder, notes, classes = rows.learner.finish(comm), rows.learner.notes, None
    styled = [*encoder.numbers, *encoder.times, *rows.roles.values()]
    encoder.origin = {
        "target": ",".join(targets_of(options)),
        "roles": rows.roles,
        "header": request.spelling.header,
        "styles": {name: table.style_of(name)._asdict() for name in styled},
    }
    vectors = rows.vectors.drain()
    if rows.labels is not None:
        classes, places, said = rows.labels.classes(table.schema.field(request.target).type, comm)
        vectors, notes = (each | {"y": places[each["y"]]} for each in vectors), notes + said
    batches = zip(rows.learner.features(), vectors, strict=True)
    return _Read(encoder, rows.targets.n_known, batches, classes, notes)


class _Gathered:
    """One reading of this rank's rows that have a target."""

    def __init__(
        self, table: Table, options: Namespace, has_labels: bool, batches: Iterator[Batch]
    ) -> None:
        own, types = Names(table.schema.names, "the table"), table.request.types
        names = [own.names[own.require(name)] for name in targets_of(options)]
        given = {role: name for role in ROLES if (name := vars(options)[role]) is not None}
        self.roles = {role: own.names[own.require(name)] for role, name in given.items()}
        fields = [f for f in table.schema if f.name not in (*names, *self.roles.values())]
        if not fields:
            raise ValueError(f"There is no column to learn from, besides {options.target!r}.")
        stated = {
            role: [field.name for field in fields if types.get(field.name) == kind]
            for role, kind in TYPES.items()
        }
        model = TableEncoder(min_count=options.min_count or 1, missing=tuple(options.missing))
        model.set_params(**stated, dtype=np.float32 if options.float32 else np.float64)
        self.learner = model.learner(fields, options.cache, table.n_threads, remedies=OPTIONS)
        missing = MissingCodes(options.missing)
        self.labels = Labels(names[0], missing, types.get(names[0])) if has_labels else None
        self.targets = Targets(names, self.roles, missing, self.labels)
        self.vectors = Shelf(options.cache)
        deque(map(self._add, batches), 0)
        if not len(self.vectors):
            self._add(no_rows(table.schema))

    def _add(self, batch: Batch) -> None:
        known, y = self.targets.of(batch)
        per_row = self.targets.per_row(batch, known)
        rows = batch.rows if known.all() else batch.rows.filter(known)
        self.learner.add(rows, lambda row: batch.locate(int(np.flatnonzero(known)[row])))
        self.vectors.put(rows_of({"y": y, **per_row}, known))
