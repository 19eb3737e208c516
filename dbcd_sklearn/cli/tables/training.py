"""Tables, from files to the compact matrix that a model is fitted on."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from ...datasets.tables.columns import AS_STORED
from ...datasets.tables.names import shown
from ...datasets.tables.request import Request
from ...datasets.tables.scan import Scan
from ...datasets.tables.streaming import read_into
from ...distributed import Communicator
from ...preprocessing.features import stacked
from ...preprocessing.table import TableEncoder
from ..cache import Encoded, cached
from ..files import Counting, report, warn
from ..models import ROLES, targets_of
from ..rows import Sample, Training
from ..show import describe
from .fields import spelling_of
from .gathering import Encoding, Gatherer
from .labels import spelled_alike
from .plain_state import encoder_from, state_of

#: A column of so many rows is taken for names or text if most of its values occur only once.
_MANY_ROWS = 50


def read_training(options: Namespace, has_labels: bool, comm: Communicator) -> Training:
    """Read this rank's rows, and fit an encoder on those of all ranks. Collective."""
    roles = {role: name for role in ROLES if (name := vars(options)[role]) is not None}
    encoding = Encoding(
        targets_of(options),
        has_labels,
        roles,
        options.text,
        options.category,
        options.ignore,
        options.missing,
        options.min_count or 1,
        options.float32,
    )
    read = _in_memory if options.cache is None else _on_disk
    (X, y, per_row), encoder = read(options, encoding, comm)
    pa.default_memory_pool().release_unused()
    for line in describe(encoder):
        report(options, line)
    report(options, f"They make {X.shape[1]:,} features.")
    is_one = y.ndim == 2 and y.shape[1] == 1 and not options.model.startswith("multi-task")
    sample, learnt = Sample(X, y[:, 0] if is_one else y, per_row), {}
    if has_labels and y.dtype.kind in "iuf" and options.cache is None:
        # Small whole labels are fitted as single bytes, and the model gets back their own type.
        classes = sample.classes(comm)
        if np.isin(classes.astype(np.float64), np.arange(-128, 128)).all():
            sample, learnt = sample._replace(y=sample.y.astype(np.int8)), {"classes_": classes}
    return Training(sample, encoder, learnt)


def _in_memory(
    options: Namespace, encoding: Encoding, comm: Communicator
) -> tuple[Sample, TableEncoder]:
    gatherer, encoder = _gather(options, encoding, comm)
    batches = (
        (features, {"y": gatherer.labels[y] if encoding.has_labels else y, **per_row})
        for features, y, per_row in gatherer.batches()
    )
    features, vectors = stacked(batches, gatherer.left_out.n_known)
    return Sample(features.compact(), vectors.pop("y"), vectors), encoder


def _on_disk(
    options: Namespace, encoding: Encoding, comm: Communicator
) -> tuple[Sample, TableEncoder]:
    def encode() -> Encoded:
        gatherer, encoder = _gather(options, encoding, comm)
        labels, names = gatherer.labels if encoding.has_labels else None, None
        if labels is not None and labels.dtype == object:
            # A saved vector holds numbers, so labels of text become places among their names.
            found, labels = np.unique(labels, return_inverse=True)
            labels, names = labels.astype(np.min_scalar_type(len(found))), found.tolist()

        def batches() -> Iterator[tuple[Any, dict[str, Any]]]:
            for features, y, per_row in gatherer.batches():
                columns = y.T if labels is None else [labels[y]]
                yield features.compact(), per_row | {f"y{k}": c for k, c in enumerate(columns)}

        return batches(), {"encoder": state_of(encoder), "labels": names}

    settings = encoding._asdict() | spelling_of(options)._asdict()
    X, vectors, notes = cached(options, settings, encode, comm)
    columns = [vectors.pop(name) for name in list(vectors) if name.startswith("y")]
    y = columns[0][:, None] if len(columns) == 1 else np.column_stack(columns)
    if notes["labels"] is not None:
        y = np.array(notes["labels"], object)[y]
    return Sample(X, y, vectors), encoder_from(notes["encoder"])


def _gather(
    options: Namespace, encoding: Encoding, comm: Communicator
) -> tuple[Gatherer, TableEncoder]:
    target, *others = encoding.targets
    types = dict.fromkeys(encoding.categories, AS_STORED) | dict.fromkeys(encoding.texts, "text")
    types |= dict.fromkeys([*others, *encoding.roles.values()], "number")
    request = Request(
        target,
        None,
        types,
        spelling_of(options),
        tuple(encoding.ignored),
        encoding.has_labels,
        missing=tuple(encoding.missing),
    )
    counting = Counting(options, options.files, comm)
    with ExitStack() as stack:
        scan = Scan(options.files, request, comm, options.n_jobs, stack)
        start = partial(Gatherer, encoding=encoding, folder=options.cache)
        gatherer = read_into(scan, scan.request.wanted, start, counting, counting.restart)
    counting.finish(f" and {len(scan.request.wanted) - 1:,} columns")
    pa.default_memory_pool().release_unused()
    encoder = gatherer.learn(comm)
    n_rows = sum(comm.collect(gatherer.left_out.n_known))
    for name, values, pooled in zip(
        encoder.categories, encoder.categories_, encoder.pooled_, strict=True
    ):
        if name not in scan.request.types:
            # A misspelt value is rare, so it may have been pooled.
            spellings = sorted({*values, *gatherer.names[name]}) if pooled else values
            if doubt := next(filter(None, comm.collect(_doubt(values, spellings, n_rows))), None):
                warn(f"Column {name!r} {doubt}")
    return gatherer, encoder


def _doubt(values: Any, spellings: Any, n_rows: int) -> str | None:
    """Say why a column may not be the categories that it was taken for."""
    if 2 * len(values) > n_rows >= _MANY_ROWS:
        return (
            f"was taken for categories, but has {len(values):,} different values in {n_rows:,} "
            "rows. Give it to --text or --ignore, or to --category to keep it so."
        )
    for one, other in spelled_alike(spellings):
        return (
            f"has both {shown(one)} and {shown(other)}, which count as two categories. "
            "Spell them alike, or give the column to --category to keep them so."
        )
    return None
