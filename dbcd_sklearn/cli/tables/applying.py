"""Tables, read batch by batch as those were that a model was fitted on."""

from __future__ import annotations

from argparse import Namespace
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from ...datasets.shelf import Shelf
from ...datasets.tables.amounts import is_currency
from ...datasets.tables.columns import AS_STORED
from ...datasets.tables.reading import as_frame
from ...datasets.tables.request import Request
from ...datasets.tables.scan import Scan
from ...datasets.tables.storage import Contents, as_floats, common_type, converted
from ...datasets.tables.streaming import Batch, TableStream
from ...datasets.tables.values import Marks
from ...distributed import Communicator
from ...preprocessing.features import Features, stacked
from ...preprocessing.missing import MissingCodes
from ..files import Counting, note, warn
from ..rows import SLICE_ROWS, ModelInput, Sample
from .fields import numbers_of, per_row_of, spelling_of
from .keeping import Kept
from .labels import as_numbers, labels_like
from .levels import Levels
from .targets import LeftOut, numeric_targets

_Read = tuple[Features, Any, Any, dict[str, NDArray[Any]], dict[str, Any]]


class TableSource:
    """The rows of tables as an encoder's features. Making one is collective."""

    def __init__(
        self,
        encoder: Any,
        classes: Any,
        targets: list[str],
        paths: list[str],
        options: Namespace,
        comm: Communicator,
        stack: ExitStack,
    ) -> None:
        """`classes` are the model's, or None. For `dbcd predict` the files need no target."""
        self._encoder, self._classes, self._comm = encoder, classes, comm
        self._scoring, roles = options.command != "predict", encoder.roles_
        self._targets = (
            targets if self._scoring or (len(targets) == 1 and "event" not in roles) else []
        )
        self._roles = {r: n for r, n in roles.items() if self._scoring or r == "exposure"}
        self._has_names = classes is not None and classes.dtype.kind not in "biuf"
        self._missing = MissingCodes(encoder.missing)
        self._counting = Counting(options, paths, comm)

        types = self._types()
        self._kept = Kept(getattr(options, "keep", []), list(types))
        self._scan = scan = Scan(paths, self._request(types, options), comm, options.n_jobs, stack)
        self._kept_types = self._kept.types(scan)
        if scan.request.target is None:
            self._targets = []
        if self._roles.get("weight") not in (None, *scan.request.wanted):
            name = self._roles.pop("weight")
            note(f"not all files have the weights {name!r}, so the rows count alike.")
        self._converted = [name for name in types if name in scan.request.wanted]
        self._stream = TableStream(scan, self._converted)
        self._levels = {
            name: Levels(encoder, j, self._stream.columns[name])
            for j, name in enumerate(encoder.categories)
        }
        self._left_out = LeftOut(self._targets)
        #: The columns that have a value, and for each of times the rows far from training's.
        self._filled: set[str] = set()
        self._n_far = dict.fromkeys(encoder.spans_, 0)

    def _types(self) -> dict[str, str]:
        encoder = self._encoder
        kinds = {
            **dict.fromkeys(encoder.numbers, "number"),
            **dict.fromkeys(encoder.times, "time"),
            **dict.fromkeys(encoder.categories, AS_STORED),
            **dict.fromkeys(encoder.texts, "text"),
        }
        return {
            **{name: kinds[name] for name in encoder.feature_names_in_},
            **dict.fromkeys(self._roles.values(), "number"),
            **dict.fromkeys(self._targets, AS_STORED if self._has_names else "number"),
        }

    def _request(self, types: dict[str, str], options: Namespace) -> Request:
        encoder, target = self._encoder, next(iter(self._targets), None)
        optional = [self._roles.get("weight"), None if self._scoring else target]
        needed = {self._roles.get("exposure"), *self._kept.sources}
        return Request(
            target,
            [name for name in (*types, *self._kept.others) if name != target],
            types | dict.fromkeys(self._kept.others, AS_STORED),
            spelling_of(options, encoder.header_),
            labels=self._classes is not None,
            predicting=not self._scoring,
            lenient=not self._scoring,
            optional=tuple(name for name in optional if name and name not in needed),
            missing=tuple(map(str, encoder.missing)),
            trained={name: Marks(**each) for name, each in encoder.marks_.items()},
        )

    def batches(self) -> Iterator[ModelInput]:
        for features, known, y, per_row, kept in self._read():
            n_known = 0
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
        shelf, n_rows, types = Shelf(), 0, []
        for features, known, y, per_row, _ in self._read():
            if len(y):
                vectors = {name: values[known] for name, values in per_row.items()}
                shelf.put((features if known.all() else features.rows(known), {"y": y, **vectors}))
                n_rows += len(y)
                types.append(y.dtype)
        self.finish()
        if not n_rows:
            features, _, y, per_row, _ = self._encoded(self._no_rows())
            return Sample(features.compact(), y, per_row)
        # Files may store their labels in different types.
        dtype = np.result_type(*set(types))
        batches = ((part, each | {"y": each["y"].astype(dtype)}) for part, each in shelf.drain())
        features, vectors = stacked(batches, n_rows)
        return Sample(features.compact(), vectors.pop("y"), vectors)

    def _no_rows(self) -> Batch:
        columns = {
            name: np.empty(0, np.uint8) if column.is_coded else pa.chunked_array([], pa.float64())
            for name, column in self._stream.columns.items()
        }
        return Batch(0, columns, {}, str)

    def _read(self) -> Iterator[_Read]:
        return map(self._encoded, self._stream.batches(self._counting, self._kept.sources))

    def _encoded(self, batch: Batch) -> _Read:
        encoder = self._encoder
        self._check_units()
        numbers = numbers_of(batch, [*encoder.numbers, *encoder.times], self._missing)
        self._watch(numbers)
        codes = [levels.of(batch.columns[name]) for name, levels in self._levels.items()]
        texts = encoder._tfidf({name: batch.columns[name].to_pandas() for name in encoder.texts})
        known, y = self._targets_in(batch) if self._targets else (None, None)
        per_row = per_row_of(batch, self._roles, self._missing, known if self._scoring else True)
        if self._scoring and known is not None:
            self._left_out.add(batch, known)
        kept = self._kept.of(batch.stored, self._kept_types)
        return encoder._features(numbers, codes, texts), known, y, per_row, kept

    def _targets_in(self, batch: Batch) -> tuple[Any, Any]:
        name = self._targets[0]
        if self._classes is None:
            known, y = numeric_targets(
                batch, self._targets, self._roles.get("event"), self._missing
            )
            return known, y[:, 0] if y.shape[1] == 1 else y
        array = batch.columns[name]
        if self._has_names:
            labels = labels_like(
                self._classes, as_frame({name: array}, {name})[name], self._missing
            )
            return (known := pd.notna(labels)), labels[known]
        known = ~np.isnan(self._missing.blanked(as_floats(array)))
        if not known.any():
            return known, self._classes[:0]
        array = converted(array.filter(known), common_type(Contents.of(array), True), True)
        return known, as_numbers(as_frame({name: array}, set())[name])

    def _watch(self, numbers: NDArray[np.float64]) -> None:
        encoder = self._encoder
        for name, values in zip([*encoder.numbers, *encoder.times], numbers.T, strict=True):
            if name not in self._filled and not np.isnan(values).all():
                self._filled.add(name)
            if name in self._n_far:
                first, last = encoder.spans_[name]
                is_far = (values < first - (last - first)) | (values > last + (last - first))
                # A date that never varied has no coefficient.
                self._n_far[name] += int(is_far.sum()) * (last > first)

    def _check_units(self) -> None:
        """Refuse a unit that is not that of training. A currency may be added or left off."""
        if self._encoder.units_ is None:
            return
        for name in [*self._encoder.numbers, *self._roles.values()]:
            fitted, found = self._encoder.units_.get(name), self._stream.columns[name].unit
            if found and found != fitted and (fitted or not is_currency(found)):
                how = f"in {fitted!r}" if fitted else "without a unit"
                raise ValueError(f"Column {name!r} is in {found!r}, but was fitted {how}.")

    def finish(self) -> None:
        comm, stream = self._comm, self._stream
        evidence = stream.evidence()
        quantities = [*self._encoder.numbers, *self._roles.values()]
        if not all(comm.collect(all(stream.columns[n].was_right(evidence[n]) for n in quantities))):
            # Parts of a column have different units. This reading names the first that is wrong.
            deque(TableStream(self._scan, quantities, evidence).batches(lambda n_rows: None), 0)
        stream.finish(evidence)
        self._counting.finish(f" and {len(self._scan.request.columns or []):,} columns")
        if self._scoring:
            self._left_out.finish(comm)
        filled = set().union(*comm.collect(self._filled))
        for name, unit in (self._encoder.units_ or {}).items():
            if unit == "%" and name in filled and not stream.columns[name].unit:
                note(f"column {name!r} was fitted in '%', so 0.5 without that sign is read as 50%.")
        unseen = comm.sum(np.array([each.n_unseen for each in self._levels.values()], np.int64))
        counts = zip(self._levels, unseen.tolist(), strict=True)
        if found := [f"{count:,} in {name!r}" for name, count in counts if count]:
            note(f"categories that were not seen in training are ignored: {', '.join(found)}.")
        for name, count in self._n_far.items():
            if count := sum(comm.collect(count)):
                ends = (np.datetime64(int(end), "s") for end in self._encoder.spans_[name])
                span = " to ".join(str(end.astype("M8[D]")) for end in ends)
                warn(
                    f"Column {name!r} has dates far outside those of training, {span}, in "
                    f"{count:,} of the rows. The model carries its trend on to them. If it should "
                    f"not, fit it with --ignore {name}."
                )
