"""Tables as frames, for a model that was fitted on a frame in Python."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any, NamedTuple

from ...datasets.tables.columns import AS_STORED
from ...datasets.tables.reading import as_frame
from ...datasets.tables.request import Request
from ...datasets.tables.scan import Scan
from ...datasets.tables.storage import common_type, converted
from ...datasets.tables.streaming import Batch, TableStream, read_into
from ...distributed import Communicator
from ..files import Counting
from ..rows import ModelInput
from .fields import spelling_of
from .keeping import Kept


class _Survey(NamedTuple):
    stream: TableStream

    def add(self, batch: Batch) -> None:
        """Drop the rows, since the stream keeps what they show of the types."""


class FrameSource:
    """Such a model does not say what its columns were, so a first reading finds their types."""

    def __init__(
        self, names: list[str], options: Namespace, comm: Communicator, stack: ExitStack
    ) -> None:
        self._kept = kept = Kept(options.keep, names)
        types, spelling = dict.fromkeys(kept.others, AS_STORED), spelling_of(options)
        request = Request(None, names + kept.others, types, spelling, predicting=True)
        counting = Counting(options, options.files, comm)
        scan = Scan(options.files, request, comm, options.n_jobs, stack)
        self._kept_types = kept.types(scan)
        self._surveyed = read_into(scan, names, _Survey, counting, counting.restart, False).stream
        counting.finish(f" and {len(names):,} columns")

    def batches(self) -> Iterator[ModelInput]:
        columns = self._surveyed.columns
        evidence: dict[str, Any] = {name: column.assumed for name, column in columns.items()}
        types = {name: common_type(column.contents, False) for name, column in columns.items()}
        gappy = {name for name, column in columns.items() if column.contents.has_nulls}
        stream = TableStream(self._surveyed.scan, columns, evidence, coded=False)
        for batch in stream.batches(lambda n_rows: None, self._kept.sources):
            arrays = {n: converted(array, types[n], False) for n, array in batch.columns.items()}
            kept = self._kept.of(batch.stored, self._kept_types)
            yield ModelInput(as_frame(arrays, gappy), None, None, {}, kept)

    def finish(self) -> None:
        """The first reading has made all checks."""
