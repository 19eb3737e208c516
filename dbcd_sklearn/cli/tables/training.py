"""Tables, from files to the compact matrix that a model is fitted on."""

from __future__ import annotations

import base64
import io
import pickle
from argparse import Namespace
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
from ..rows import Sample, Training
from ..show import describe
from .applying import no_rows, spelling_of
from .labels import Labels
from .targets import Targets

#: The options that decide the rows of a fit, besides those that say how the files are written.
_SETTINGS = (*ROLES, "text", "category", "number", "ignore", "missing", "min_count", "float32")


class _Read(NamedTuple):
    encoder: TableEncoder
    n_rows: int
    #: At least one batch. Its "y" has a column for each target, or is places among the `classes`.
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
        y = columns[0][:, None] if len(columns) == 1 else np.column_stack(columns)
    pa.default_memory_pool().release_unused()
    for line in notes:
        note(line)
    for line in [*describe(encoder), f"They make {X.shape[1]:,} features."]:
        report(options, line)
    if y.ndim == 2 and y.shape[1] == 1 and not options.model.startswith("multi-task"):
        y = y[:, 0]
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


def _read(options: Namespace, has_labels: bool, comm: Communicator) -> _Read:
    target, *others = targets_of(options)
    roles = {role: name for role in ROLES if (name := vars(options)[role]) is not None}
    numbers = [*others, *roles.values(), *options.number, *[target] * (not has_labels)]
    types = dict.fromkeys(options.category, AS_STORED) | dict.fromkeys(options.text, "text")
    types |= dict.fromkeys(numbers, "number")
    request = Request(
        target,
        None,
        types,
        spelling_of(options),
        ignored=tuple(options.ignore),
        missing=tuple(options.missing),
        coded=True,
        advice="" if has_labels else "For classes, choose a classifier.",
    )
    counting, missing = Counting(options, options.files, comm), MissingCodes(options.missing)
    with ExitStack() as stack:
        table = Table(options.files, request, comm, options.n_jobs, stack)
        known = Names(table.schema.names, "the table")

        def own(names: Any) -> list[str]:
            return [known.names[known.require(name)] for name in names]

        roles = dict(zip(roles, own(roles.values()), strict=True))
        taken = {target, *own(others), *roles.values()}
        if taken.issuperset(known.names):
            raise ValueError(f"There is no column to learn from, besides {options.target!r}.")
        named = {"numbers": options.number, "categories": options.category, "texts": options.text}
        model = TableEncoder(
            dtype=np.float32 if options.float32 else np.float64,
            min_count=options.min_count or 1,
            missing=tuple(options.missing),
        ).set_params(
            **{k: [n for n in dict.fromkeys(own(v)) if n not in taken] for k, v in named.items()}
        )

        def consume(batches: Iterator[Batch]) -> tuple[Any, ...]:
            fields = [field for field in table.schema if field.name not in taken]
            learner = model.learner(fields, options.cache, table.n_threads)
            labels = (
                Labels(target, missing, table.request.types.get(target)) if has_labels else None
            )
            targets = Targets([target, *own(others)], roles, missing, labels)
            shelf = Shelf(options.cache)

            def add(batch: Batch) -> None:
                used, y = targets.of(batch)
                per_row, places = targets.per_row(batch, used), np.flatnonzero(used)
                rows = batch.rows if used.all() else batch.rows.filter(used)
                columns = {field.name: rows[field.name] for field in fields}
                learner.add(columns, lambda row: batch.locate(int(places[row])))
                shelf.put({"y": y, **{name: values[used] for name, values in per_row.items()}})

            for batch in batches:
                add(batch)
            if not len(shelf):
                add(no_rows(table.schema))
            return learner, targets, labels, shelf

        learner, targets, labels, shelf = table.read(consume, counting, counting.restart)
    counting.finish(f" and {len(known.names) - 1:,} columns")
    pa.default_memory_pool().release_unused()
    targets.finish(comm)
    encoder, notes, classes = learner.finish(comm), learner.notes, None
    styled = [*encoder.numbers, *encoder.times, *roles.values()]
    encoder.origin = {
        "target": ",".join(targets_of(options)),
        "roles": roles,
        "header": request.spelling.header,
        "styles": {name: table.style_of(name)._asdict() for name in styled},
    }
    vectors = shelf.drain()
    if labels is not None:
        classes, places, said = labels.classes(table.schema.field(target).type, comm)
        vectors, notes = (each | {"y": places[each["y"]]} for each in vectors), notes + said
    return _Read(
        encoder, targets.n_known, zip(learner.features(), vectors, strict=True), classes, notes
    )
