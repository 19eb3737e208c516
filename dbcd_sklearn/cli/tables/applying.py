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
from ...preprocessing.features import Features, Vectors, stacked
from ...preprocessing.missing import MissingCodes
from ..files import Counting, note, origin_of, warn
from ..rows import SLICE_ROWS, ModelInput, Sample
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
    columns = [pa.nulls(0, field.type) for field in schema]
    return Batch(pa.RecordBatch.from_arrays(columns, schema=schema), {}, str)


class TableSource:
    """The rows of tables as an encoder's features. Making one is collective."""

    def __init__(
        self,
        model: Any,
        classes: Any,
        targets: list[str],
        paths: list[str],
        options: Namespace,
        comm: Communicator,
        stack: ExitStack,
    ) -> None:
        """`classes` are the estimator's, or None. For `dbcd predict` the files need no target."""
        self._model, self._comm, self._scoring = model, comm, options.command != "predict"
        origin, missing = origin_of(model), MissingCodes(model.missing)
        roles = origin["roles"]
        if not self._scoring:
            targets = targets if len(targets) == 1 and "event" not in roles else []
            roles = {role: name for role, name in roles.items() if role == "exposure"}
        labels = (
            None if classes is None or not targets else KnownLabels(targets[0], missing, classes)
        )
        kinds, target = model.roles(), next(iter(targets), None)
        types = {name: TYPES[kinds[name]] for name in model.feature_names_in_}
        types |= dict.fromkeys(roles.values(), "number")
        types |= dict.fromkeys(targets, AS_STORED if labels and labels.by_name else "number")
        self._kept = kept = Kept(getattr(options, "keep", []), list(types))
        optional = [roles.get("weight"), None if self._scoring else target]
        needed = {roles.get("exposure"), *kept.sources}
        request = Request(
            target,
            [name for name in (*types, *kept.others) if name != target],
            types | dict.fromkeys(kept.others, AS_STORED),
            spelling_of(options, origin["header"]),
            predicting=not self._scoring,
            lenient=not self._scoring,
            optional=tuple(name for name in optional if name and name not in needed),
            missing=tuple(map(str, model.missing)),
            trained={name: Style(**style) for name, style in origin["styles"].items()},
            coded=True,
        )
        self._counting = Counting(options, paths, comm)
        self._table = table = Table(paths, request, comm, options.n_jobs, stack)
        if (weight := roles.get("weight")) not in (None, *table.request.wanted):
            note(f"not all files have the weights {weight!r}, so the rows count alike.")
            roles = {role: name for role, name in roles.items() if role != "weight"}
        self._targets = Targets(targets, roles, missing, labels)
        self._encoder = model.encoder(table.n_threads)

    def _encoded(self, batch: Batch) -> tuple[Features, Any, Any, Vectors]:
        known = y = None
        if self._table.request.target is not None:
            known, y = self._targets.of(batch)
            y = y[:, 0] if y.shape[1:] == (1,) else y
        per_row = self._targets.per_row(batch, known if self._scoring else True)
        columns = {name: batch.rows[name] for name in self._model.feature_names_in_}
        return self._encoder.encode(columns, batch.locate), known, y, per_row

    def batches(self) -> Iterator[ModelInput]:
        for batch in self._table.batches(self._counting):
            features, known, y, per_row = self._encoded(batch)
            kept, n_known = self._kept.of(batch, self._table), 0
            for start in range(0, len(features.numbers), SLICE_ROWS):
                rows, some, values = slice(start, start + SLICE_ROWS), None, None
                if known is not None:
                    some = known[rows]
                    values = y[n_known : (n_known := n_known + int(some.sum()))]
                yield ModelInput(
                    features.rows(rows).plain(),
                    some,
                    values,
                    {name: each[rows] for name, each in per_row.items()},
                    {name: each[rows] for name, each in kept.items()},
                )

    def sample(self) -> Sample:
        """Read all of this rank's rows that have a target, and finish. Collective."""
        shelf, batches = Shelf(), self._table.batches(self._counting)
        for batch in chain([no_rows(self._table.schema)], batches):
            features, known, y, per_row = self._encoded(batch)
            vectors = {name: values[known] for name, values in per_row.items()}
            shelf.put((features if known.all() else features.rows(known), {"y": y, **vectors}))
        self.finish()
        features, vectors = stacked(shelf.drain(), self._targets.n_known)
        return Sample(features.compact(), vectors.pop("y"), vectors)

    def finish(self) -> None:
        comm = self._comm
        self._table.warn()
        self._counting.finish(f" and {len(self._table.request.columns or []):,} columns")
        if self._scoring:
            self._targets.finish(comm)
        mine = Counter(self._encoder.n_unseen), Counter(self._encoder.n_far)
        unseen, far = (sum(each, Counter[str]()) for each in zip(*comm.collect(mine), strict=True))
        if found := ", ".join(f"{count:,} in {name!r}" for name, count in unseen.items()):
            note(f"categories that were not seen in training are ignored: {found}.")
        for name, count in far.items():
            first, last = np.array(self._model.spans_[name], "i8").astype("M8[s]").astype("M8[D]")
            warn(
                f"Column {name!r} has dates far outside those of training, {first} to {last}, in "
                f"{count:,} of the rows. The model carries its trend on to them. If it should "
                f"not, fit it with --ignore {name}."
            )


class FrameSource:
    """Frames for a pipeline from Python, which does not say what types its columns had."""

    def __init__(
        self, names: list[str], options: Namespace, comm: Communicator, stack: ExitStack
    ) -> None:
        self._names, self._kept = names, Kept(options.keep, names)
        types = dict.fromkeys(self._kept.others, AS_STORED)
        request = Request(None, [*names, *types], types, spelling_of(options), predicting=True)
        counting = Counting(options, options.files, comm)
        self._table = Table(options.files, request, comm, options.n_jobs, stack)
        self._table.read(lambda batches: deque(batches, 0), counting, counting.restart)
        counting.finish(f" and {len(names):,} columns")

    def batches(self) -> Iterator[ModelInput]:
        for batch in self._table.batches():
            frame = as_frame(batch.rows.select(self._names))
            yield ModelInput(frame, None, None, {}, self._kept.of(batch, self._table))

    def finish(self) -> None:
        """The first reading has made all checks."""
